"""Writing a results folder with its report, and rebuilding the report."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import polars as pl
import tomli_w

from carma_abm.errors import CarmaError, InputError
from carma_abm.files.atomic import write_atomically
from carma_abm.files.folder import TakenError, locked, our_files, replacing
from carma_abm.files.systems import command_line
from carma_abm.files.tables import spreadsheet_csv, write_parquet
from carma_abm.policy.policy import POLICY_FILES, Policy, write_policy
from carma_abm.report.figures import SWEEP_FIGURES, overview, pictures, run_figures
from carma_abm.report.page import page_html
from carma_abm.report.rendering import font_warnings
from carma_abm.results.data import RunData, SweepData
from carma_abm.results.storage import (
    STUDY,
    Sources,
    check_destination,
    policy_folders,
    read_result,
    read_summary,
    read_sweep,
    write_result,
    write_summary,
)
from carma_abm.scenario.model import Scenario


def _write_report(folder: Path, result: RunData | SweepData) -> None:
    drawn = pictures(result)
    files: dict[str, bytes | str] = {"comparison.png": overview(result), "report.html": page_html(result, drawn)}
    for picture in drawn:
        files |= {f"figures/{picture.name}.svg": picture.svg, f"figures/{picture.name}.pdf": picture.pdf}
    for name, content in files.items():
        write_atomically(folder / name, content)
    for text in font_warnings(drawn):
        warnings.warn(text, stacklevel=5)


def _report_files(figures: Iterable[str]) -> list[str]:
    return ["report.html", "comparison.png", *(f"figures/{n}.{kind}" for n in figures for kind in ("svg", "pdf"))]


def check_run_destination(folder: Path, scenario: Scenario, force: bool, *tables: str) -> None:
    """Before any work is done. `tables` are those that the command adds to a solve's."""
    if "days" in tables and not scenario.on_fixed_policies:
        tables += ("learning",)
    if "days" in tables:
        tables += ("days_by_type",)
    if scenario.survey_rows:
        tables += ("rows",)
    tables += tuple(f"stated_{name}" for name in ("days", "commuters", "traces") if name in tables)
    names = [f"{name}.parquet" for name in ("intervals", "karma", "schemes", *tables)]
    names += [(inner / name).as_posix() for inner in policy_folders(9) for name in POLICY_FILES]
    names += [STUDY] if "fit" in tables else []
    check_destination(folder, [*names, *_report_files(run_figures(tables))], scenario, force)


def check_sweep_destination(folder: Path, scenario: Scenario, copies: Iterable[str], force: bool) -> None:
    tables = "results.parquet", "points.parquet", "points.csv", "sensitivity.parquet"
    check_destination(folder, [*copies, "again.toml", *tables, *_report_files(SWEEP_FIGURES)], scenario, force)


def _add_report(folder: Path, result: RunData | SweepData) -> None:
    """To results that are saved already, so that no fault in a page or a figure can cost them."""
    try:
        with replacing(folder, keep_others=True) as staging:
            _write_report(staging, result)
    except Exception as error:
        raise CarmaError(
            f"{folder}: the results are saved, but their report could not be made ({type(error).__name__}: {error}). "
            f"To try again, run: {command_line(['carma', 'report', str(folder)])}"
        ) from error


def save_result(result: RunData, folder: Path, force: bool) -> None:
    with locked(folder):
        with replacing(folder) as staging:
            tables = [name for name, frame in vars(result).items() if isinstance(frame, pl.DataFrame)]
            check_destination(folder, _report_files(run_figures(tables)), result.scenario, force)
            write_result(staging, folder, result)
        _add_report(folder, result)


def save_sweep(sweep: SweepData, folder: Path, known: Sources, copies: dict[str, bytes], policy: Policy | None) -> None:
    """The `copies` and the `policy` are the inputs that again.toml names."""
    with replacing(folder) as staging:
        for name, content in copies.items():
            write_atomically(staging / name, content)
        if policy:
            write_policy(staging / sweep.summary["study"]["file"]["policy"], policy)
        write_summary(staging, folder, sweep.summary, known)
        write_atomically(staging / "again.toml", tomli_w.dumps(sweep.summary["study"]["file"]))
        write_parquet(staging / "results.parquet", sweep.results)
        write_parquet(staging / "points.parquet", sweep.points)
        if sweep.sensitivity is not None:
            write_parquet(staging / "sensitivity.parquet", sweep.sensitivity)
        write_atomically(staging / "points.csv", spreadsheet_csv(sweep.points))
    _add_report(folder, sweep)


def _write_stored_report(staging: Path, folder: Path) -> None:
    result = read_sweep(folder) if "study" in read_summary(folder) else read_result(folder)
    try:
        _write_report(staging, result)
    except (AttributeError, LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        problem = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(f"{folder}: the stored results are damaged ({problem}); run the scenario again") from error


def rebuild_report(folder: Path, out: Path) -> None:
    """Of the results in `folder`. The page and its figures go to `out`."""
    if "summary.json" in our_files(out) and not out.samefile(folder):
        raise InputError(f"--out {out}: it holds other results, whose report would be lost; name another folder")
    read_summary(folder)
    try:
        with replacing(out, keep_others=True) as staging:
            _write_stored_report(staging, folder)
    except TakenError as error:
        raise InputError(f"{out}: {error.cause}. To write the report elsewhere, use --out with a new folder") from None
