"""The test of an equilibrium. It sees only a policy and its distribution, none of the solver's prices."""

from dataclasses import dataclass

import numpy as np

from carma_abm.errors import InputError
from carma_abm.mean_field.best_response import Decision
from carma_abm.mean_field.market import Market, market_of
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Policy
from carma_abm.scenario.cohorts import cohorts_of
from carma_abm.scenario.model import Scenario

TOLERANCE = 0.00025  # of c*
EDGE_MASS = 1e-5
_BALANCE = 1e-4


@dataclass(frozen=True)
class Certificate:
    """How far a policy is from a stationary Nash equilibrium. Each figure is the worst type's."""

    exploitability: float
    tolerance: float
    drift: float  # how much of the distribution moves in a day
    karma_error: float  # of the mean balance, against karma.average
    edge_mass: float  # at the end of a karma grid that stops short of the cap, or above the cap

    @property
    def failures(self) -> list[str]:
        """The conditions that are not met."""
        checks = (
            ("exploitability", self.exploitability, self.tolerance),
            ("daily drift of the distribution", self.drift, _BALANCE),
            ("error in mean karma", self.karma_error, _BALANCE),
            ("mass at the end of the karma grid", self.edge_mass, EDGE_MASS),
        )
        return [f"{name} is {value:.3g}, over {limit:.3g}" for name, value, limit in checks if not value <= limit]

    @property
    def certified(self) -> bool:
        return not self.failures


def examine(scenario: Scenario, policy: Policy) -> tuple[Certificate, Market]:
    """The certificate of a policy that fits the scenario, and the market that it makes."""
    cohorts = [cohort for cohort in cohorts_of(scenario) if cohort.share > 0]
    market = market_of(scenario, cohorts, policy._tables)
    cap = scenario.karma.cap
    exploitability, drift, edge_mass = [0.0], [0.0], [0.0]
    karma = adopters = 0.0
    seen = set()
    for cohort in cohorts:
        table = policy._tables[cohort.name]
        if cohort.adopts:
            karma, adopters = karma + cohort.share * table.mean_karma, adopters + cohort.share
            if table.top != cap and scenario.road.fast_capacity > 0:
                edge = table.top if cap is None else min(table.top, cap + 1)
                edge_mass.append(table.distribution[edge:].sum())
        if (problem := (id(table), cohort.problem)) not in seen:
            seen.add(problem)
            decision = Decision(cohort, market.odds(cohort), table.top)
            exploitability.append(decision.exploitability(table))
            drift.append(decision.drift(table))
    certificate = Certificate(  # np.max keeps a NaN, which then fails its check
        exploitability=float(np.max(exploitability)),
        tolerance=TOLERANCE * scenario.no_control_cost,
        drift=float(np.max(drift)),
        karma_error=abs(karma / adopters - scenario.karma.average) if adopters else 0.0,
        edge_mass=float(np.max(edge_mass)),
    )
    return certificate, market


def certify(scenario: Scenario, policy: Policy) -> Certificate:
    """Test whether `policy` is an equilibrium of `scenario`, with an exact best response."""
    policy = adapt(policy, scenario)
    for cohort in cohorts_of(scenario):
        if cohort.share > 0 and cohort.name not in policy._tables:
            raise InputError(f"types.name: the policy has no type {scenario.describe(cohort.name)}; give one for each")
    return examine(scenario, policy)[0]
