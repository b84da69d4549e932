"""The one way that an experiment is summed up."""

import itertools
from collections.abc import Sequence
from typing import Any

import polars as pl

from carma_abm.analysis import fairness, frames
from carma_abm.analysis.adoption import adoption_gains
from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.data import RunData
from carma_abm.analysis.launch import launch_block, launch_frame
from carma_abm.analysis.money import by_vot, rows_frame
from carma_abm.analysis.schemes import schemes_frame
from carma_abm.analysis.shocks import shock_entries
from carma_abm.analysis.summary import HEADLINES, Block, Fairness, Gains, Summary, most_exact
from carma_abm.equilibrium.others import Equilibria
from carma_abm.game.game import Game
from carma_abm.pipeline.answer import Answer, adapted_answers
from carma_abm.pipeline.benchmarks import Benchmarks
from carma_abm.pipeline.cautions import warnings_of
from carma_abm.pipeline.doubt import of_kind
from carma_abm.pipeline.length import full_answer
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.runs import finite_block
from carma_abm.pipeline.steps import with_range_of_steps
from carma_abm.policy.policy import Policy
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.version import FORMAT, __version__


def _policy_followed(experiment: Experiment, records: Sequence[Record]) -> Policy | None:
    """The given or solved policy, with the tables that others had at the end of the first replication."""
    game, policy = experiment.game, experiment.given or (experiment.solved.policy if experiment.solved else None)
    if policy is None and experiment.finite and ("equilibrium" in experiment.behaviours):
        policy = experiment.finite.policy
    tables, census = dict(policy.tables) if policy else {}, fairness.census_of(records[:1])
    for g, cohort in enumerate(game.cohorts if records else ()):
        table = records[0].tables[g]
        if table is not None and cohort.kind.behaviour != "equilibrium" and cohort.kind.share:
            tables[cohort.name] = table if cohort.kind.behaviour == FINITE else table.held_by(census[g])
    noise = policy.noise if policy and experiment.behaviours <= set(SOLVED) else 0.0
    method = policy.method if policy and (not records or experiment.behaviours == {"equilibrium"}) else None
    if records and experiment.behaviours == {FINITE}:
        played = experiment.policy(finite=True)
        noise, method = played.noise, played.method
    source = _policy_source(experiment, bool(records))
    fixed = experiment.given and not experiment.behaviours.isdisjoint(SOLVED)
    made_for = experiment.given.made_for if experiment.given and fixed else game.scenario
    times, step = game.scenario.departures, game.scenario.time.step
    return Policy(times, step, tables, source, noise, made_for, method) if tables else None


def _policy_source(experiment: Experiment, simulated: bool) -> str:
    if experiment.given:
        return experiment.given.source
    return "learned" if simulated and experiment.behaviours.isdisjoint(SOLVED) else "solved"


def _mean_field_block(equilibria: Equilibria | None) -> Block | None:
    if equilibria is None:
        return None
    others = [equilibrium_block(other) for other in equilibria.others]
    return equilibrium_block(equilibria.chosen) | {"others": others, "starts": equilibria.starts._asdict()}


def _tolled(
    yardstick: float, toll: Block | None, untolled: Block | None, equity: dict[str, Any] | None
) -> Gains | None:
    """A type can gain on average while its members with the lowest VOT gain nothing."""
    if (gains := fairness.across_types(yardstick, toll, untolled)) and equity and equity["unhelped_by_toll"] > 0:
        gains["strong_pareto"] = False
    return gains


def _fairness(experiment: Experiment, answer: Answer, benchmarks: Benchmarks, finite: Block | None) -> Fairness:
    """The answer's own source is tested on the answer's gains. Another simulation is held against the same baseline."""
    yardstick, blocks, runs = experiment.yardstick, benchmarks.blocks, answer.runs
    grid = blocks["no_control_on_grid"]
    baseline = answer.baseline.run.block if answer.baseline.run else grid
    theory = equilibrium_block(experiment.solved) if experiment.solved else None
    by_source = {
        "mean_field": fairness.across_types(yardstick, theory, grid),
        "simulated": fairness.across_types(yardstick, runs.stated.block if runs.stated else None, baseline),
        "finite": fairness.across_types(yardstick, runs.finite.block if runs.finite else finite, baseline),
    }
    if experiment.scenario.baseline_name == "today":
        by_source = dict.fromkeys(by_source)
    if answer.baseline.side:
        by_source[runs.source] = fairness.tests_across(yardstick, answer.block["types"])
    equity = by_vot(benchmarks.schemes.get("karma"), benchmarks.schemes.get("toll"), yardstick)
    run = runs.trusted or runs.stated
    return Fairness(
        mean_field=by_source["mean_field"],
        simulated=by_source["simulated"],
        finite=by_source["finite"],
        toll=_tolled(yardstick, most_exact(blocks.get("toll")), most_exact(blocks.get("no_control")), equity),
        toll_on_grid=_tolled(yardstick, blocks.get("toll_on_grid"), grid, equity),
        by_vot=equity,
        basis=runs.source,
        commuters=fairness.across_commuters(experiment.game, run.simulation.records) if run else None,
    )


def _baseline_days(answer: Answer) -> Simulation | None:
    return answer.baseline.run.simulation if answer.baseline.run else None


def summarise(answer: Answer, benchmarks: Benchmarks | None = None) -> Summary:
    """Without `benchmarks`, the only one is no control on the grid."""
    runs, experiment = answer.runs, answer.runs.experiment
    scenario, benchmarks = experiment.scenario, benchmarks or Benchmarks(answer, every=False)
    warnings = warnings_of(runs) + of_kind("missing", benchmarks.missing)
    blocks, theory, finite = benchmarks.blocks, _mean_field_block(experiment.equilibria), finite_block(runs)
    simulated, settings = (runs.stated.block, runs.stated.simulation.settings) if runs.stated else (None, None)
    solution = experiment.finite if runs.source == "finite" else experiment.solved or experiment.finite
    launch = None
    if runs.stated and runs.stated.simulation.settings.launch:
        launch = launch_block(experiment.game, runs.stated.simulation, _baseline_days(answer), experiment.yardstick)
    return Summary(
        format=FORMAT,
        version=__version__,
        name=scenario.name,
        seed=settings.seed if settings else None,
        settings=settings.model_dump(include={"days", "burn_in", "replications", "trace"}) if settings else None,
        options=experiment.request.options,
        answer=answer.block,
        scenario=scenario.to_dict(),
        policy_source=_policy_source(experiment, bool(runs.stated)),
        mean_field=theory,
        simulated=simulated,
        finite=finite,
        no_control=blocks.get("no_control"),
        toll=blocks.get("toll"),
        no_control_on_grid=blocks["no_control_on_grid"],
        toll_on_grid=blocks.get("toll_on_grid"),
        given_toll=blocks.get("given_toll"),
        lottery=blocks.get("lottery"),
        first_best=blocks.get("first_best"),
        gap={m: simulated[m] - theory[m] for m in HEADLINES} if simulated and theory else None,
        fairness=_fairness(experiment, answer, benchmarks, finite),
        adoption=adoption_gains(solution) if solution else None,
        launch=launch,
        disruptions=shock_entries(scenario, runs.trusted.simulation) if runs.trusted else [],
        warnings=[doubt.text for doubt in warnings],
        warning_kinds=[doubt.kind for doubt in warnings],
    )


def _daily_tables(game: Game, simulation: Simulation) -> dict[str, pl.DataFrame | None]:
    records, settings = simulation.records, simulation.settings
    return {
        "days": frames.days_frame(simulation),
        "commuters": frames.commuters_frame(game, records) if settings.per_commuter else None,
        "traces": frames.traces_frame(game, records) if settings.trace else None,
    }


def _simulated_tables(game: Game, answer: Answer) -> dict[str, Any]:
    stated, trusted = answer.runs.stated, answer.runs.trusted
    if stated is None:
        return {}
    simulation, tables = stated.simulation, _daily_tables(game, stated.simulation)
    if simulation.settings.launch:
        tables["launch"] = launch_frame(game, simulation, _baseline_days(answer))
    if simulation.records[0].curve:
        tables["learning"] = frames.learning_frame(simulation.records)
    if trusted and trusted.simulation is not simulation:
        tables |= {f"stated_{name}": tables[name] for name in ("days", "commuters", "traces")}
        tables |= _daily_tables(game, trusted.simulation)
    return tables


def _add_adapted(experiment: Experiment, summary: Summary) -> None:
    entries = summary["disruptions"]
    days = [entry["day"] for entry in entries] if summary["options"].get("mean_field", True) else []
    adapted, missing = adapted_answers(experiment, days)
    for entry, readapted in itertools.zip_longest(entries, adapted):
        entry["adapted"] = readapted
    summary["warnings"] += missing
    summary["warning_kinds"] += ["missing"] * len(missing)


def analyse(request: Request) -> RunData:
    """The summary, with the tables and policies."""
    found = with_range_of_steps(full_answer(request))
    runs, experiment = found.runs, found.runs.experiment
    game, equilibrium = experiment.game, experiment.solved
    benchmarks = Benchmarks(found, every=True)
    summary = summarise(found, benchmarks)
    _add_adapted(experiment, summary)
    records = {
        name: run.simulation.records if run else []
        for name, run in (("simulated", runs.stated), ("finite", runs.finite))
    }
    return RunData(
        scenario=game.scenario,
        summary=dict(summary),
        policy=_policy_followed(experiment, records["simulated"]),
        intervals=frames.intervals_frame(game, equilibrium, records).with_columns(benchmarks.profiles()),
        karma=frames.karma_frame(game, equilibrium, records),
        rows=rows_frame(game, found.karma, found.baseline.side, benchmarks.schemes.get("toll"), experiment.yardstick),
        schemes=schemes_frame(game, benchmarks.schemes),
        finite_policy=experiment.finite.policy if experiment.finite else None,
        other_policies=tuple(other.policy for other in experiment.equilibria.others) if experiment.equilibria else (),
        given_policy=experiment.given,
        **_simulated_tables(game, found),
    )
