"""What `run`, `solve`, `sweep` and `pilot` return: their data, which can save and show itself."""

from pathlib import Path

from carma_abm.files.text import StrPath
from carma_abm.report.latex import run_table, sweep_table
from carma_abm.report.pilot import describe_pilots, save_pilots
from carma_abm.report.text import describe, describe_sweep
from carma_abm.results.data import RunData, SweepData
from carma_abm.results.pilots import PilotData
from carma_abm.results.storage import read_result, read_sweep


def _notebook_html(data: RunData | SweepData) -> str:
    from carma_abm.report.page import notebook_html  # matplotlib is slow to import

    return notebook_html(data)


class Result(RunData):
    """`summary` is summary.json, and each frame the Parquet file of its name, or None if there is none."""

    __repr__, _repr_html_, to_latex = describe, _notebook_html, run_table

    def save(self, folder: StrPath, *, force: bool = False) -> None:
        """Write the results folder, report included. Earlier results are replaced only with `force`."""
        from carma_abm.report.folder import save_result

        save_result(self, Path(folder), force)


class SweepResult(SweepData):
    """`results` has a row per point, replication and type. `points` has their means, intervals and
    paired differences from the base scenario, with a null type for the whole population."""

    __repr__, _repr_html_, to_latex = describe_sweep, _notebook_html, sweep_table


class PilotResult(PilotData):
    """`pilots` has a row for each pilot, and `chosen` is the row of the one to choose, or None."""

    __repr__ = describe_pilots

    def save(self, folder: StrPath, *, force: bool = False) -> None:
        """Write pilots.parquet and the page. Earlier ones are replaced only with `force`."""
        save_pilots(self, Path(folder), force)


def load_result(folder: StrPath) -> Result:
    """The result that `Result.save` or `--out` wrote. Nothing in the folder is run."""
    return Result(**vars(read_result(Path(folder))))


def load_sweep(folder: StrPath) -> SweepResult:
    """The finished sweep in `folder`."""
    return SweepResult(**vars(read_sweep(Path(folder))))
