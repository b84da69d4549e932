"""The one way that an experiment is summed up."""

from collections.abc import Sequence
from typing import Any

from carma_abm.analysis import fairness, frames
from carma_abm.analysis.adoption import adoption_gains
from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.data import RunData
from carma_abm.analysis.launch import launch_block, launch_frame
from carma_abm.analysis.money import by_vot, rows_frame
from carma_abm.analysis.shocks import shock_entries
from carma_abm.analysis.summary import HEADLINES, Block, Gains, Summary, most_exact
from carma_abm.analysis.window import no_queue_warnings, off_grid_warnings, short_window_warnings
from carma_abm.behaviours.loading import unsaved_warnings
from carma_abm.equilibrium.others import Equilibria
from carma_abm.pipeline.answers import Answers
from carma_abm.pipeline.cautions import (
    doubt_warnings,
    instability_warning,
    other_equilibria_warning,
    simulation_warnings,
)
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.rivals import Rivals
from carma_abm.policy.policy import Policy
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.state import ByInterval
from carma_abm.version import FORMAT, __version__


def _policy_followed(experiment: Experiment, records: Sequence[Record]) -> Policy | None:
    """The given or solved policy, with the tables that others had at the end of the first replication."""
    game, policy = experiment.game, experiment.given or (experiment.solved.policy if experiment.solved else None)
    if policy is None and experiment.finite and ("equilibrium" in experiment.behaviours):
        policy = experiment.finite.policy
    tables, census = dict(policy.tables) if policy else {}, fairness.census_of(records[:1])
    for g, cohort in enumerate(game.cohorts if records else ()):
        table = records[0].tables[g]
        if table is not None and cohort.kind.behaviour != "equilibrium":
            tables[cohort.name] = table if cohort.kind.behaviour == FINITE else table.held_by(census[g])
    noise = policy.noise if policy and experiment.behaviours <= set(SOLVED) else 0.0
    if records and experiment.behaviours == {FINITE}:
        noise = experiment.policy(finite=True).noise
    source = _policy_source(experiment, bool(records))
    return Policy(game.scenario.departures, game.scenario.time.step, tables, source, noise) if tables else None


def _policy_source(experiment: Experiment, simulated: bool) -> str:
    if experiment.given:
        return experiment.given.source
    return "learned" if simulated and experiment.behaviours.isdisjoint(SOLVED) else "solved"


def _mean_field_block(equilibria: Equilibria | None) -> Block | None:
    if equilibria is None:
        return None
    return equilibrium_block(equilibria.chosen) | {"others": [equilibrium_block(own) for own in equilibria.others]}


def _tolled(scale: float, toll: Block | None, untolled: Block | None, equity: dict[str, Any] | None) -> Gains | None:
    """A type can gain on average while its members with the lowest VOT gain nothing."""
    if (gains := fairness.across_types(scale, toll, untolled)) and equity and equity["unhelped_by_toll"] > 0:
        gains["strong_pareto"] = False
    return gains


def warnings_of(experiment: Experiment, answers: Answers, advice: str = "") -> list[str]:
    """See `simulation_warnings` for the `advice`."""
    scenario, game, equilibrium = experiment.scenario, experiment.game, experiment.solved
    simulation, equilibria = answers.simulation, experiment.equilibria
    if equilibrium:
        wait = equilibrium.market.wait
    elif simulation:
        wait = frames.mean_by_interval(simulation.records)[ByInterval.WAIT]
    else:
        wait = experiment.finite_equilibrium().market.mean_wait
    said = [f"mean_field is missing: {experiment.failure or 'it was skipped on request.'}"] * (equilibrium is None)
    said += [f"finite is missing: {experiment.finite_failure}"] * bool(experiment.finite_failure)
    said += off_grid_warnings(scenario) + short_window_warnings(game, wait) + no_queue_warnings(scenario, wait)
    said += other_equilibria_warning(equilibria) if equilibria else []
    if simulation and answers.simulated:
        said += simulation_warnings(experiment, simulation, answers.simulated, advice)
        said += doubt_warnings(experiment, answers)
        if equilibrium and not simulation.settings.launch and experiment.given in (None, equilibrium.policy):
            said += instability_warning(game, equilibrium, simulation.records, answers.simulated["cost"])
    return [*scenario.notes, *said, *unsaved_warnings(scenario)]


def summarise(experiment: Experiment, answers: Answers, rivals: Rivals | None = None) -> Summary:
    """Without `rivals`, the only benchmark is no control on the grid."""
    scenario, game, simulation, simulated = experiment.scenario, experiment.game, answers.simulation, answers.simulated
    theory, records = _mean_field_block(experiment.equilibria), simulation.records if simulation else []
    rivals = rivals or Rivals(experiment, answers, every=False)
    benchmarks, equity = rivals.blocks, by_vot(game, rivals.costs()) if rivals.blocks.get("toll_on_grid") else None
    grid, toll, no_control = (benchmarks.get(name) for name in ("no_control_on_grid", "toll", "no_control"))
    same_roads, finite = benchmarks.get("no_control_disrupted", grid), answers.finite
    solution = experiment.finite if answers.basis == "finite" else experiment.solved or experiment.finite
    settings = simulation.settings if simulation else None
    return Summary(
        format=FORMAT,
        version=__version__,
        seed=settings.seed if settings else None,
        settings=settings.model_dump(include={"days", "burn_in", "replications", "trace"}) if settings else None,
        options=answers.options,
        scenario=scenario.to_dict(),
        policy_source=_policy_source(experiment, bool(simulation)),
        mean_field=theory,
        simulated=simulated,
        finite=finite,
        no_control=no_control,
        toll=toll,
        no_control_on_grid=grid,
        no_control_disrupted=benchmarks.get("no_control_disrupted"),
        toll_on_grid=benchmarks.get("toll_on_grid"),
        lottery=benchmarks.get("lottery"),
        first_best=benchmarks.get("first_best"),
        gap={m: simulated[m] - theory[m] for m in HEADLINES} if simulated and theory else None,
        fairness={
            "mean_field": fairness.across_types(game.scale, theory, grid),
            "simulated": fairness.across_types(game.scale, simulated, same_roads),
            "finite": fairness.across_types(game.scale, finite and (finite["simulated"] or finite), same_roads),
            "toll": _tolled(game.scale, most_exact(toll), most_exact(no_control), equity),
            "toll_on_grid": _tolled(game.scale, benchmarks.get("toll_on_grid"), grid, equity),
            "by_vot": equity,
            "basis": answers.basis,
            "commuters": fairness.across_commuters(game, records) if records else None,
        },
        adoption=adoption_gains(solution) if solution else None,
        launch=launch_block(game, simulation, same_roads) if simulation and simulation.settings.launch else None,
        disruptions=shock_entries(scenario, simulation) if simulation else [],
        warnings=[*warnings_of(experiment, answers), *rivals.missing],
    )


def analyse(experiment: Experiment, answers: Answers) -> RunData:
    """The summary, with the tables and policies."""
    game, equilibrium, simulation = experiment.game, experiment.solved, answers.simulation
    records, tables = simulation.records if simulation else [], dict[str, Any]()
    if simulation:
        tables = {
            "days": frames.days_frame(simulation),
            "commuters": frames.commuters_frame(game, records) if simulation.settings.per_commuter else None,
            "traces": frames.traces_frame(game, records) if simulation.settings.trace else None,
            "launch": launch_frame(game, simulation) if simulation.settings.launch else None,
            "learning": frames.learning_frame(records) if records[0].curve else None,
        }
    rivals = Rivals(experiment, answers, every=True)
    return RunData(
        scenario=game.scenario,
        summary=dict(summarise(experiment, answers, rivals)),
        policy=_policy_followed(experiment, records),
        intervals=frames.intervals_frame(game, equilibrium, records),
        karma=frames.karma_frame(game, equilibrium, records),
        rows=rows_frame(game, rivals.costs()),
        finite_policy=experiment.finite.policy if experiment.finite else None,
        other_policies=tuple(own.policy for own in experiment.equilibria.others) if experiment.equilibria else (),
        given_policy=experiment.given,
        **tables,
    )
