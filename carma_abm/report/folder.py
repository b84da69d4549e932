"""Writing a results folder with its report, and rebuilding the report."""

from pathlib import Path

import polars as pl
import tomli_w

from carma_abm.errors import InputError
from carma_abm.files import StrPath, write_atomically
from carma_abm.parquet import write_parquet
from carma_abm.report.figures import overview, pictures
from carma_abm.report.page import page_html
from carma_abm.results.result import Result
from carma_abm.results.storage import (
    check_destination,
    load_result,
    locked,
    read_summary,
    replacing,
    write_result,
    write_summary,
)
from carma_abm.results.sweep_result import SweepResult, load_sweep


def _write_report(folder: Path, result: Result | SweepResult) -> None:
    drawn = pictures(result)
    files: dict[str, bytes | str] = {"comparison.png": overview(result), "report.html": page_html(result, drawn)}
    for picture in drawn:
        files |= {f"figures/{picture.name}.svg": picture.svg, f"figures/{picture.name}.pdf": picture.pdf}
    for name, content in files.items():
        write_atomically(folder / name, content)


def save_result(result: Result, folder: StrPath, force: bool) -> None:
    check_destination(folder, force)
    with replacing(Path(folder)) as staging:
        check_destination(folder, force)  # another run may have finished there meanwhile
        write_result(staging, result)
        _write_report(staging, result)


def spreadsheet_csv(frame: pl.DataFrame) -> str:
    """CSV that a spreadsheet opens as UTF-8, with an apostrophe before any text that it would run as a formula."""
    formula = r"^([\s]*[=+\-@]|[\t\r])"
    frame = frame.with_columns(pl.col(pl.String).str.replace(formula, "'${1}"))
    return "\ufeff" + frame.write_csv()


def save_sweep(sweep: SweepResult, folder: Path, known: dict[str, bytes]) -> None:
    with replacing(folder) as staging:
        write_summary(staging, sweep.summary, known)
        write_atomically(staging / "again.toml", tomli_w.dumps(sweep.summary["study"]["file"]))
        write_parquet(staging / "results.parquet", sweep.results)
        write_parquet(staging / "points.parquet", sweep.points)
        write_atomically(staging / "points.csv", spreadsheet_csv(sweep.points))
        _write_report(staging, sweep)


def rebuild_report(folder: Path) -> None:
    result = load_sweep(folder) if "study" in read_summary(folder) else load_result(folder)
    with locked(folder):
        try:
            _write_report(folder, result)
        except (AttributeError, LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
            problem = f"{type(error).__name__}: {str(error).splitlines()[0]}"
            raise InputError(f"{folder}: the stored results are damaged ({problem}); run the scenario again") from error
