"""Telling a gap that comes from an unstable equilibrium from one that comes from a small population."""

from collections.abc import Sequence

from carma_abm.mean_field.drift import eventual_cost
from carma_abm.mean_field.solver import Equilibrium
from carma_abm.scenario.cohorts import cohorts_of
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.recorder import Record

_WIDE_GAP = 0.03  # of the mean-field cost


def instability_warning(
    scenario: Scenario, equilibrium: Equilibrium, records: Sequence[Record], theory: float, simulated: float
) -> list[str]:
    """For a run on the equilibrium's own policy, given its system cost in `theory` and as `simulated`.

    An infinite population is let go from the simulated balances.
    """
    fixed = all(kind.behaviour == "equilibrium" for kind in scenario.types) and not scenario.disruptions
    if not fixed or abs(simulated - theory) <= _WIDE_GAP * theory or not records[0].anyone_paid:
        return []
    census, tables = records[0].last_census, equilibrium.policy._tables
    held = {c.name: tables[c.name].held_by(census[g]) for g, c in enumerate(cohorts_of(scenario)) if c.share > 0}
    cost = eventual_cost(scenario, held)
    if abs(cost - theory) <= _WIDE_GAP * theory:
        return []
    return [
        f"The equilibrium does not hold when nobody re-plans. From the simulated balances, even an infinite population "
        f"on this policy goes on to cost {cost:.3f}, not {theory:.3f}, so more commuters will not close the gap. "
        'To let commuters adapt, set behaviour = "actor-critic".'
    ]
