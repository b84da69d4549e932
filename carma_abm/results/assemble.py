"""Putting a result together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from carma_abm.arrays import Floats
from carma_abm.mean_field.solver import Equilibrium
from carma_abm.policy.policy import Policy
from carma_abm.results import fairness, frames, simulated
from carma_abm.results.blocks import benchmark_blocks, mean_field_block, most_exact
from carma_abm.results.instability import instability_warning
from carma_abm.results.result import Result
from carma_abm.results.shocks import shock_entries
from carma_abm.results.window import no_queue_warnings, off_grid_warnings, short_window_warnings
from carma_abm.scenario.cohorts import cohorts_of
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.settings import Settings
from carma_abm.simulation.state import Sum
from carma_abm.version import FORMAT, __version__


@dataclass(frozen=True)
class Simulation:
    settings: Settings
    records: Sequence[Record]
    undisturbed: Sequence[Record]  # the same replications with no disruption; empty if there is none

    def cost(self, records: Sequence[Record]) -> Floats:
        return simulated.daily_mean(simulated.measured_sums(records, self.settings).sum(axis=2), Sum.COST)

    def shocks(self, scenario: Scenario) -> list[dict[str, Any]]:
        if not self.undisturbed:
            return []
        return shock_entries(scenario, self.cost(self.records), self.cost(self.undisturbed))


def _simulated(scenario: Scenario, simulation: Simulation, warnings: list[str]) -> dict[str, Any]:
    records, settings = simulation.records, simulation.settings
    block = simulated.simulated_block(scenario, records, settings)
    entries = simulated.exploitability_entries(scenario, records)
    for label, entry in entries.items():
        block["types"][label] |= entry
    block |= max(entries.values(), key=lambda entry: -1 if entry["exploitability"] is None else entry["exploitability"])
    steady = simulation.undisturbed or records
    block["cycling"] = swing = simulated.cycling(steady, settings) if records[0].curve else None
    if swing:
        warnings.append(
            f"Learning is cycling, not settling: cost swings between {swing['low']:.2f} and {swing['high']:.2f} about "
            f"every {swing['period']:.0f} days. Smaller steps in [learning], such as revision_share, damp this."
        )
    warnings += simulated.burn_in_warning(scenario, records, settings)
    if late := [event.day for event in scenario.disruptions if event.day >= settings.days]:
        warnings.append(f"The disruption on day {late[0]} comes after the last measured day. Raise --days.")
    if not block["cost_interval"]:
        warnings.append("One measured day gives no confidence interval. Raise --days.")
    return block


def _policy_followed(scenario: Scenario, policy: Policy | None, records: Sequence[Record]) -> Policy | None:
    """`policy`, with the tables that learners had at the end of the first replication in place of theirs."""
    tables = dict(policy._tables) if policy else {}
    census = fairness.census_of(records[:1])
    for g, cohort in enumerate(cohorts_of(scenario) if records else ()):
        table = records[0].tables[g]
        if table is not None and cohort.kind.behaviour != "equilibrium":
            tables[cohort.name] = table.held_by(census[g])
    return (
        Policy(scenario.departures, scenario.time.step, tables, policy.source if policy else "learned")
        if tables
        else None
    )


def _policy_source(scenario: Scenario, policy: Policy | None, given: bool) -> str:
    if policy and (given or any(kind.behaviour == "equilibrium" for kind in scenario.types)):
        return policy.source
    return "learned"


def assemble(
    scenario: Scenario,
    equilibrium: Equilibrium | None,
    given: Policy | None = None,
    simulation: Simulation | None = None,
    warnings: Sequence[str] = (),
) -> Result:
    """`given` is a policy that the user supplied, already adapted to the scenario."""
    said = [*scenario.notes, *warnings, *off_grid_warnings(scenario)]
    records = simulation.records if simulation else []
    policy = given or (equilibrium.policy if equilibrium else None)
    intervals = frames.intervals_frame(scenario, equilibrium, records)
    wait = intervals["mean_field_wait" if equilibrium else "simulated_wait"].to_numpy()
    said += short_window_warnings(scenario, wait) + no_queue_warnings(scenario, wait)
    said += simulated.frozen_warning(equilibrium, records) if records else []
    summary: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "seed": simulation.settings.seed if simulation else None,
        "settings": simulation.settings.model_dump(include={"days", "burn_in", "replications", "trace"})
        if simulation
        else None,
        "scenario": scenario.to_dict(),
        "policy_source": _policy_source(scenario, policy, bool(given) or not simulation),
        "mean_field": mean_field_block(scenario, equilibrium) if equilibrium else None,
        "simulated": _simulated(scenario, simulation, said) if simulation else None,
        **benchmark_blocks(scenario, said),
    }
    both = summary["simulated"] and summary["mean_field"]
    summary["gap"] = (
        {m: summary["simulated"][m] - summary["mean_field"][m] for m in ("cost", "queue_delay")} if both else None
    )
    if equilibrium and records and policy is equilibrium.policy:
        costs = summary["mean_field"]["cost"], summary["simulated"]["cost"]
        said += instability_warning(scenario, equilibrium, records, *costs)
    summary["fairness"] = {
        "mean_field": fairness.across_types(scenario, summary["mean_field"], summary["no_control_on_grid"]),
        "simulated": fairness.across_types(scenario, summary["simulated"], summary["no_control_on_grid"]),
        "toll": fairness.across_types(scenario, most_exact(summary["toll"]), most_exact(summary["no_control"])),
        "commuters": fairness.across_commuters(scenario, records) if records else None,
    }
    summary["disruptions"] = simulation.shocks(scenario) if simulation else []
    summary["warnings"] = said
    tables = {}
    if simulation:
        settings = simulation.settings
        undisturbed = simulation.cost(simulation.undisturbed) if simulation.undisturbed else None
        tables = {
            "days": frames.days_frame(records, settings, undisturbed),
            "commuters": frames.commuters_frame(scenario, records) if settings.per_commuter else None,
            "traces": frames.traces_frame(scenario, records) if settings.trace else None,
            "learning": frames.learning_frame(records) if records[0].curve else None,
        }
    karma = frames.karma_frame(scenario, equilibrium, records)
    return Result(scenario, summary, _policy_followed(scenario, policy, records), intervals, karma, **tables)
