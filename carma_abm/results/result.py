"""What `run` and `solve` return."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from carma_abm.files.text import StrPath
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario

BLOCKS = ("simulated", "mean_field", "no_control_on_grid", "no_control", "toll")


def _with_bounds(entry: dict[str, Any], measure: str) -> list[float | None]:
    return [entry[measure], *(entry.get(f"{measure}_interval") or (None, None))]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`summary` is summary.json, and each frame the Parquet file of its name, or None if there is none."""

    scenario: Scenario
    summary: dict[str, Any]
    policy: Policy | None
    intervals: pl.DataFrame
    karma: pl.DataFrame
    days: pl.DataFrame | None = None
    commuters: pl.DataFrame | None = None
    traces: pl.DataFrame | None = None
    learning: pl.DataFrame | None = None
    design: pl.DataFrame | None = None

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def comparison(self) -> pl.DataFrame:
        """Cost and queue delay by source and type. A null type is the whole population."""
        rows = [
            [source, label, *_with_bounds(own, "cost"), *_with_bounds(own, "queue_delay")]
            for source in BLOCKS
            if (block := self.summary[source])
            for label, own in ({None: block} | block["types"]).items()
        ]
        numbers = [f"{measure}{end}" for measure in ("cost", "queue_delay") for end in ("", "_low", "_high")]
        schema = {"source": pl.String, "type": pl.String} | dict.fromkeys(numbers, pl.Float64)
        return pl.DataFrame(rows, schema=schema, orient="row")

    def save(self, folder: StrPath, *, force: bool = False) -> None:
        """Write the results folder, report included. Earlier results are replaced only with `force`."""
        from carma_abm.report.folder import save_result

        save_result(self, Path(folder), force)

    def __repr__(self) -> str:
        from carma_abm.report.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from carma_abm.report.page import notebook_html

        return notebook_html(self)
