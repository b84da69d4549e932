"""What `sweep` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from carma_abm.errors import InputError
from carma_abm.files.tables import read_parquet
from carma_abm.files.text import StrPath
from carma_abm.results.storage import read_summary


def value_text(value: Any) -> str:
    """A varied key's value, as tables and figures show it."""
    return f"{value:g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """`results` has a row per point, replication and type. `points` has their means, intervals and
    paired differences from the base scenario, with a null type for the whole population."""

    summary: dict[str, Any]
    results: pl.DataFrame
    points: pl.DataFrame

    @property
    def keys(self) -> list[str]:
        """The varied keys, each of which is a column in both frames."""
        return list(self.summary["study"]["vary"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def __repr__(self) -> str:
        from carma_abm.report.text import describe_sweep

        return describe_sweep(self)

    def _repr_html_(self) -> str:
        from carma_abm.report.page import notebook_html

        return notebook_html(self)


def load_sweep(folder: StrPath) -> SweepResult:
    """The finished sweep in `folder`."""
    summary = read_summary(Path(folder))
    if "study" not in summary:
        raise InputError(f"{folder}: this holds a single run; open it with load_result")
    return SweepResult(summary, *(read_parquet(Path(folder, f"{name}.parquet"))[0] for name in ("results", "points")))
