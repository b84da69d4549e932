"""The one way that an experiment is summed up."""

from collections.abc import Sequence

from carma_abm.analysis import fairness, frames
from carma_abm.analysis.blocks import continuous_block, equilibrium_block, grid_block
from carma_abm.analysis.cautions import instability_warning, simulation_warnings
from carma_abm.analysis.data import RunData
from carma_abm.analysis.shocks import shock_entries
from carma_abm.analysis.simulated import simulated_block
from carma_abm.analysis.summary import HEADLINES, Block, Summary, most_exact
from carma_abm.analysis.window import no_queue_warnings, off_grid_warnings, short_window_warnings
from carma_abm.errors import NotCertifiedError
from carma_abm.experiment import Experiment
from carma_abm.game.game import Game
from carma_abm.policy.policy import Policy
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import ByInterval
from carma_abm.version import FORMAT, __version__


def _policy_followed(game: Game, policy: Policy | None, records: Sequence[Record]) -> Policy | None:
    """`policy`, with the tables that learners had at the end of the first replication in place of theirs."""
    tables, census = dict(policy.tables) if policy else {}, fairness.census_of(records[:1])
    for g, cohort in enumerate(game.cohorts if records else ()):
        table = records[0].tables[g]
        if table is not None and cohort.kind.behaviour != "equilibrium":
            tables[cohort.name] = table.held_by(census[g])
    source = policy.source if policy else "learned"
    return Policy(game.scenario.departures, game.scenario.time.step, tables, source) if tables else None


def _policy_source(experiment: Experiment, simulated: bool) -> str:
    if experiment.given:
        return experiment.given.source
    return (
        "learned" if simulated and all(c.kind.behaviour != "equilibrium" for c in experiment.game.cohorts) else "solved"
    )


def _benchmarks(experiment: Experiment, continuous: bool) -> tuple[list[Block | None], list[str]]:
    """No control, the toll, and no control on the grid; and why any is missing."""
    names = ("no_control", "toll")
    blocks = [continuous_block(experiment.game, name == "toll") if continuous else None for name in names]
    unsettled = [name for name, block in zip(names, blocks, strict=True) if continuous and not block]
    said = [f"{name} is missing: its numerical solution did not settle" for name in unsettled]
    try:
        return [*blocks, grid_block(experiment.game, experiment.time_limit)], said
    except NotCertifiedError as error:
        return [*blocks, None], [*said, f"no_control_on_grid is missing: {error}"]


def summarise(experiment: Experiment, simulation: Simulation | None = None, continuous: bool = True) -> Summary:
    """The benchmarks in `continuous` time can be left out."""
    scenario, game, equilibrium = experiment.scenario, experiment.game, experiment.solved
    records = simulation.records if simulation else []
    theory = equilibrium_block(game, equilibrium) if equilibrium else None
    simulated = simulated_block(game, simulation) if simulation else None
    (no_control, toll, grid), missing = _benchmarks(experiment, continuous)

    wait = equilibrium.market.wait if equilibrium else frames.mean_by_interval(records)[ByInterval.WAIT]
    said = [f"mean_field is missing: {experiment.failure or 'it was skipped on request.'}"] * (theory is None)
    said += off_grid_warnings(scenario) + short_window_warnings(game, wait) + no_queue_warnings(scenario, wait)
    if simulation and simulated:
        said += simulation_warnings(experiment, simulation, simulated)
        if equilibrium and theory and experiment.given in (None, equilibrium.policy):
            said += instability_warning(game, equilibrium, records, theory["cost"], simulated["cost"])
    settings = simulation.settings if simulation else None
    return Summary(
        format=FORMAT,
        version=__version__,
        seed=settings.seed if settings else None,
        settings=settings.model_dump(include={"days", "burn_in", "replications", "trace"}) if settings else None,
        scenario=scenario.to_dict(),
        policy_source=_policy_source(experiment, bool(simulation)),
        mean_field=theory,
        simulated=simulated,
        no_control=no_control,
        toll=toll,
        no_control_on_grid=grid,
        gap={m: simulated[m] - theory[m] for m in HEADLINES} if simulated and theory else None,
        fairness={
            "mean_field": fairness.across_types(game.scale, theory, grid),
            "simulated": fairness.across_types(game.scale, simulated, grid),
            "toll": fairness.across_types(game.scale, most_exact(toll), most_exact(no_control)),
            "commuters": fairness.across_commuters(game, records) if records else None,
        },
        disruptions=shock_entries(scenario, simulation) if simulation else [],
        warnings=[*scenario.notes, *said, *missing],
    )


def analyse(experiment: Experiment, simulation: Simulation | None = None) -> RunData:
    """The summary, with the tables."""
    game, equilibrium, records = experiment.game, experiment.solved, simulation.records if simulation else []
    policy = _policy_followed(game, experiment.given or (equilibrium.policy if equilibrium else None), records)
    tables = {}
    if simulation:
        tables = {
            "days": frames.days_frame(simulation),
            "commuters": frames.commuters_frame(game, records) if simulation.settings.per_commuter else None,
            "traces": frames.traces_frame(game, records) if simulation.settings.trace else None,
            "learning": frames.learning_frame(records) if records[0].curve else None,
        }
    intervals, karma = (
        frames.intervals_frame(game, equilibrium, records),
        frames.karma_frame(game, equilibrium, records),
    )
    return RunData(game.scenario, dict(summarise(experiment, simulation)), policy, intervals, karma, **tables)
