"""The two main jobs, to solve a scenario and to simulate it, and the results that users get."""

import sys
from dataclasses import replace
from pathlib import Path

from carma_abm.equilibrium.adapt import adapt, binned_for
from carma_abm.equilibrium.certificate import Certificate
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.equilibrium.finite.solver import examine_finite, finite_game
from carma_abm.equilibrium.mean_field.solver import examine
from carma_abm.equilibrium.threads import solver_threads
from carma_abm.errors import InputError
from carma_abm.files.text import StrPath
from carma_abm.game.game import Game
from carma_abm.machine import use_polars
from carma_abm.pipeline.assemble import analyse
from carma_abm.pipeline.request import Request
from carma_abm.policy.policy import Policy
from carma_abm.report.latex import run_table, sweep_table
from carma_abm.report.pilot import describe_pilots, save_pilots
from carma_abm.report.text import describe, describe_sweep
from carma_abm.results.data import RunData, SweepData
from carma_abm.results.pilots import PilotData
from carma_abm.results.storage import read_result, read_sweep
from carma_abm.scenario.load import ScenarioSource, load_scenario
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import launched
from carma_abm.simulation.experience import exact_responses
from carma_abm.simulation.settings import counts_would_be_faster, settings_for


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


def _loaded(scenario: ScenarioSource, tolerance: float | None) -> Scenario:
    return load_scenario(scenario, None if tolerance is None else {"tolerance": tolerance})


def solve(
    scenario: ScenarioSource = "homogeneous",
    *,
    policy: Policy | StrPath | None = None,
    finite: bool | None = None,
    starts: int | None = None,
    threads: int | None = None,
    time_limit: float | None = None,
    tolerance: float | None = None,
    progress: bool = True,
) -> Result:
    """The certified mean-field equilibrium of a preset, a TOML file or a `Scenario`, with the benchmarks.

    A `policy` that passes the certificate is taken as it is. `finite` adds the equilibrium of the scenario's
    own number of commuters, and `starts` searches harder for other mean-field equilibria.
    `tolerance` is the certificate's limit on exploitability, in cost.
    Many types are shared among `threads` (all cores by default), which changes no number.
    Raises `NotCertifiedError` if none is found within `time_limit`: 300 seconds by default, for all solves together.
    """
    use_polars()
    request = Request.checked(
        _loaded(scenario, tolerance), policy, finite=finite, starts=starts, time_limit=time_limit, progress=progress
    )
    with one_time_limit(), solver_threads(threads):
        return Result(**vars(analyse(request)))


def run(
    scenario: ScenarioSource = "homogeneous",
    *,
    days: int | None = None,
    burn_in: int | None = None,
    replications: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    policy: Policy | StrPath | None = None,
    mean_field: bool = True,
    finite: bool | None = None,
    starts: int | None = None,
    launch: bool = False,
    engine: str = "commuters",
    trace: int = 0,
    per_commuter: bool | None = None,
    time_limit: float | None = None,
    tolerance: float | None = None,
    progress: bool = True,
) -> Result:
    """Simulate a finite population, and compare it with the mean field.

    By default: 4 replications from `seed` 1, on all cores, after a `burn_in` of 1,000 (less under decay, and 18,000
    with table learners). They last 250 to 8,000 `days`, until the gain is known to a fiftieth or to 0.02 minutes;
    with learners or disruptions, 2,000. `policy` is a `Policy` or a folder to use rather than
    solving; table learners start from it. `trace` keeps every day of that many commuters.
    `per_commuter` keeps each commuter's means; left out, it is on up to a million rows.
    `finite` also solves and simulates the equilibrium of this many commuters; left out, that is done
    if the mean-field policy does not hold among them. `starts` and `tolerance` are as in `solve`.
    `launch` studies the first days (500, in 8 replications), from equal balances and today's habits.
    `engine="counts"` simulates head counts: as fast for billions, on fixed policies, with no personal histories.
    """
    use_polars()
    scenario = launched(_loaded(scenario, tolerance)) if launch else _loaded(scenario, tolerance)
    counts = {"days": days, "burn_in": burn_in, "replications": replications, "seed": seed, "threads": threads}
    kept = {"trace": trace, "per_commuter": per_commuter}
    settings = settings_for(scenario, may_stop_early=True, **counts, **kept, launch=launch, engine=engine)
    if progress and counts_would_be_faster(scenario, settings):
        print("note: --engine counts would be much faster, and has no personal histories.", file=sys.stderr)
    request = Request.checked(
        scenario,
        policy,
        settings=settings,
        mean_field=mean_field,
        finite=finite,
        starts=starts,
        time_limit=time_limit,
        progress=progress,
    )
    with one_time_limit(), solver_threads(settings.threads):
        return Result(**vars(analyse(request)))


def best_response(result: Result) -> Policy:
    """Each type's exact best response to what the commuters of a run did, with its `values`.

    A result that was loaded from its folder is simulated again, from its seed.
    """
    if not (settings := result.summary["settings"]):
        raise InputError("result: it has no simulated days; give one from carma_abm.run")
    options = {**settings, **result.summary["options"], "seed": result.summary["seed"], "policy": result.given_policy}
    days = result.simulated or run(result.scenario, **options).simulated
    assert days
    assert days.simulation
    seen = (stretch for record in days.simulation.records for batch in record.batches for stretch in batch)
    names, tables, values = zip(*exact_responses(seen, days.game), strict=True)
    found = Policy(result.scenario.departures, days.game.step, dict(zip(names, tables, strict=True)), "a best response")
    return replace(found, made_for=result.scenario, cost_to_go=dict(zip(names, values, strict=True)))


def certify(scenario: Scenario, policy: Policy, *, finite: bool = False) -> Certificate:
    """Test with an exact best response whether `policy` is an equilibrium of the mean field, or the `finite` one."""
    scenario = binned_for(policy, scenario)
    policy = adapt(policy, game := finite_game(scenario) if finite else Game(scenario))
    if missing := [cohort.name for cohort in game.present if cohort.name not in policy.tables]:
        raise InputError(f"types.name: the policy has no type {scenario.describe(missing[0])}; give one for each")
    return (examine_finite if finite else examine)(game, policy).certificate
