"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import carma_abm as carma
from carma_abm.cli import options as o
from carma_abm.errors import CarmaError

if TYPE_CHECKING:
    from carma_abm import Result, Scenario, SweepResult

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _changes(assignments: list[str] | None) -> dict[str, Any]:
    from carma_abm.scenario.overrides import parse_assignment

    return dict(map(parse_assignment, assignments or ()))


def _prepare(
    source: str, assignments: list[str] | None, commuters: int | None, out: Path | None, force: bool, *tables: str
) -> "Scenario":
    """What was read is said at once, so that it is seen before the wait, and even if the solve fails."""
    scenario = carma.load_scenario(source, _changes(assignments), commuters=commuters)
    remarks = scenario.survey_rows.remarks if scenario.survey_rows else ()
    for note in (*scenario.notes[-1:], *scenario.notes[:-1]):  # the last is the account of the file
        print(f"{'warning' if note in remarks else 'note'}: {note}", file=sys.stderr)
    if out is not None:
        from carma_abm.report.folder import check_run_destination

        check_run_destination(out, scenario, force, *tables)
    return scenario


def _show(result: "Result | SweepResult", as_json: bool, said: Collection[str] = ()) -> None:
    from carma_abm.results.storage import to_json

    try:
        print(to_json(result.summary) if as_json else f"{result!r}\n", end="", flush=True)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:  # a fault in the words must not cost the run
        print(to_json(result.summary), end="", flush=True)
        raise CarmaError(f"the results could not be put into words ({error!r}), so the summary is shown") from error
    for warning in result.warnings:
        if warning not in said:
            print(f"warning: {warning}", file=sys.stderr)


def _announce(out: Path) -> None:
    print(f"Results are in {out}; open {out / 'report.html'}", file=sys.stderr)


def _finish(result: "Result", out: Path | None, force: bool, as_json: bool) -> None:
    """The numbers are shown even if they cannot be saved."""
    try:
        if out is not None:
            result.save(out, force=force)
    finally:
        _show(result, as_json, [*result.scenario.notes, *([] if as_json else result.answer["doubts"])])
    if out is not None:
        _announce(out)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"carma-abm {carma.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Simulate commuters who bid karma for a fast lane, and compare them with the mean-field equilibrium."""


@app.command()
def run(
    scenario: o.Source = "homogeneous",
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
    assignments: o.Set = None,
    commuters: o.Commuters = None,
    days: o.Days = None,
    burn_in: o.BurnIn = None,
    replications: o.Replications = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    policy: o.PolicyFolder = None,
    no_mean_field: o.NoMeanField = False,
    launch: o.Launch = False,
    engine: o.Engine = None,
    trace: o.Trace = 0,
    finite: o.Finite = None,
    starts: o.Starts = None,
    time_limit: o.TimeLimit = None,
    tolerance: o.Tolerance = None,
) -> None:
    """Solve or load a policy, simulate, and compare with the mean field."""
    individuals = engine != "counts"
    wanted = {"days": True, "commuters": individuals, "traces": trace, "launch": launch}
    tables = [name for name, kept in wanted.items() if kept]
    result = carma.run(
        _prepare(scenario, assignments, commuters, out, force, *tables),
        days=days,
        burn_in=burn_in,
        replications=replications,
        seed=seed,
        threads=threads,
        policy=policy,
        mean_field=not no_mean_field,
        finite=finite,
        starts=starts,
        launch=launch,
        engine=engine or "commuters",
        trace=trace,
        per_commuter=None if out is None else individuals,
        time_limit=time_limit,
        tolerance=tolerance,
    )
    _finish(result, out, force, as_json)


@app.command()
def solve(
    scenario: o.Source = "homogeneous",
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
    assignments: o.Set = None,
    commuters: o.Commuters = None,
    policy: o.PolicyFolder = None,
    finite: o.Finite = None,
    starts: o.Starts = None,
    time_limit: o.TimeLimit = None,
    tolerance: o.Tolerance = None,
    seed: o.Ignored = None,
    threads: o.Threads = None,
) -> None:
    """The equilibrium and the benchmarks, with no simulation."""
    resolved = _prepare(scenario, assignments, commuters, out, force)
    result = carma.solve(
        resolved,
        policy=policy,
        finite=finite,
        starts=starts,
        threads=threads,
        time_limit=time_limit,
        tolerance=tolerance,
    )
    _finish(result, out, force, as_json)


@app.command()
def sweep(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml")],
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    assignments: o.Set = None,
    commuters: o.Commuters = None,
    days: o.Days = None,
    burn_in: o.BurnIn = None,
    replications: o.Replications = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    policy: o.PolicyFolder = None,
    no_mean_field: o.NoMeanField = False,
    launch: o.Launch = False,
    engine: o.Engine = None,
    finite: o.Finite = None,
    starts: o.Starts = None,
    time_limit: o.TimeLimit = None,
    tolerance: o.Tolerance = None,
) -> None:
    """Run many scenarios. With --out, the same command goes on where it stopped."""
    overrides = {"days": days, "burn_in": burn_in, "replications": replications, "seed": seed, "policy": policy}
    overrides |= {"finite": finite, "starts": starts, "launch": launch or None, "engine": engine}
    result = carma.sweep(
        study,
        out=out,
        force=force,
        workers=workers,
        scheduler=scheduler,
        threads=1 if threads is None else threads,
        time_limit=time_limit,
        overrides=overrides
        | {"tolerance": tolerance}
        | {"set": _changes(assignments), "resize": commuters, "mean_field": False if no_mean_field else None},
    )
    _show(result, as_json)
    if out is not None:
        _announce(out)


@app.command()
def design(
    scenario: o.Source = "homogeneous",
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
    search_cap: Annotated[bool, typer.Option("--search-cap", help="Search the cap as well.")] = False,
    search_decay: Annotated[bool, typer.Option("--search-decay", help="Search the decay as well.")] = False,
    search_fast_lane: Annotated[
        bool, typer.Option("--search-fast-lane", help="Search the winners' grant too.")
    ] = False,
    evaluations: Annotated[int | None, typer.Option(metavar="N", help="Rules to try.  [default: 2400 to 4800]")] = None,
    minutes: Annotated[float, typer.Option(help="Stop searching after this long.")] = 18.0,
    learners: Annotated[bool, typer.Option(help="Test whether learners reach the winner.")] = True,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    assignments: o.Set = None,
    commuters: o.Commuters = None,
    days: o.Days = None,
    burn_in: o.BurnIn = None,
    replications: o.Replications = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
) -> None:
    """Search for a better redistribution rule."""
    result = carma.design(
        _prepare(scenario, assignments, commuters, out, force, "days", "commuters", "design"),
        search_cap=search_cap,
        search_decay=search_decay,
        search_fast_lane=search_fast_lane,
        evaluations=evaluations,
        minutes=minutes,
        learners=learners,
        days=days,
        burn_in=burn_in,
        replications=replications,
        seed=seed,
        threads=threads,
        workers=workers,
        scheduler=scheduler,
    )
    _finish(result, out, force, as_json)


@app.command()
def calibrate(
    road: Annotated[Path, typer.Argument(metavar="ROAD.toml", help="A scenario with an [observed] table.")],
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
    assignments: o.Set = None,
    alternatives: Annotated[bool, typer.Option(help="Refit with other assumptions, for the range.")] = True,
    threads: o.Threads = None,
    time_limit: o.TimeLimit = None,
) -> None:
    """Fit a scenario to a road's travel times, and say what karma would do there."""
    from carma_abm.calibration.stated import read_source
    from carma_abm.report.folder import check_run_destination

    changes = _changes(assignments)
    if out is not None:
        check_run_destination(out, read_source(road, changes).scenario, force, "fit", "observations")
    result = carma.calibrate(road, changes, alternatives=alternatives, threads=threads, time_limit=time_limit)
    _finish(result, out, force, as_json)


@app.command()
def pilot(
    source: Annotated[str, typer.Argument(metavar="FOLDER", help="A calibration's folder, or a scenario.")],
    days: Annotated[int, typer.Option(metavar="N", help="That the trial may last.")] = 60,
    out: o.Out = None,
    force: o.Force = False,
    places: Annotated[list[float] | None, typer.Option(metavar="SHARE", help="Of the lane. Repeatable.")] = None,
    members: Annotated[list[float] | None, typer.Option(metavar="SHARE", help="Of the commuters. Repeatable.")] = None,
    threads: o.Threads = None,
    time_limit: o.TimeLimit = None,
) -> None:
    """Size a pilot on an express lane: how many of its places, and how many commuters?"""
    shares: dict[str, Any] = {name: some for name, some in (("places", places), ("members", members)) if some}
    print(repr(carma.pilot(source, days=days, out=out, force=force, threads=threads, time_limit=time_limit, **shares)))
    if out is not None:
        _announce(out)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    out: Annotated[Path | None, typer.Option(metavar="NEW", help="Write the report there, and not into DIR.")] = None,
) -> None:
    """Rebuild the report from saved results."""
    from carma_abm.report.folder import rebuild_report

    rebuild_report(folder, out or folder)
    print(f"Open {(out or folder) / 'report.html'}", file=sys.stderr)


@app.command()
def scenarios(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the presets, or print one as commented TOML."""
    from carma_abm.scenario.load import preset_text

    listing = "".join(f"{preset:<16}{about}\n" for preset, about in carma.presets().items())
    print(listing if name is None else preset_text(name), end="")


@app.command()
def dashboard(
    scenario: o.Source = "homogeneous",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 8765,
    browser: Annotated[bool, typer.Option(help="Open a browser.")] = True,
) -> None:
    """Explore in a browser."""
    from carma_abm.dashboard.launch import serve

    serve(scenario, port, browser)
