"""The test of an equilibrium. It sees only a policy and its distribution, and of the solver's prices only a toll."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carma_abm.equilibrium.best_response import Decision, exploitability_without_karma
from carma_abm.equilibrium.market import Market
from carma_abm.game.game import Game
from carma_abm.policy.table import Table

EDGE_MASS = 1e-5
_BALANCE, _FILLED = 1e-4, 1e-3


@dataclass(frozen=True)
class Certificate:
    """How far a policy is from a stationary Nash equilibrium. Each figure is the worst type's."""

    exploitability: float  # a day
    tolerance: float  # for the saving on a trip
    drift: float  # how much of the distribution moves in a day
    karma_error: float  # of the mean balance, against karma.average
    edge_mass: float  # at the end of a karma grid that stops short of the cap, or above the cap
    saving_per_trip: float = 0.0  # above the exploitability only where there are days off
    unfilled: float = 0.0  # the share of its places by which a toll that should just fill the lane misses that

    @property
    def failures(self) -> list[str]:
        """The conditions that are not met."""
        checks = (
            ("exploitability", max(self.exploitability, self.saving_per_trip), self.tolerance),
            ("daily drift of the distribution", self.drift, _BALANCE),
            ("error in mean karma", self.karma_error, _BALANCE),
            ("the lane-filling toll's error in places", self.unfilled, _FILLED),
            ("mass at the end of the karma grid", self.edge_mass, EDGE_MASS),
        )
        return [f"{name} is {value:.3g}, over {limit:.3g}" for name, value, limit in checks if not value <= limit]

    @property
    def balanced(self) -> bool:
        """Whether the distribution is stationary, with the right mean."""
        return self.drift <= _BALANCE and self.karma_error <= _BALANCE

    @property
    def certified(self) -> bool:
        return not self.failures


def certificate_of(game: Game, tables: Mapping[str, Table], market: Market, hopeless: float = np.inf) -> Certificate:
    """Once one type could save over `hopeless` on a trip, the rest go untested: the figures are then lower bounds."""
    cap = game.scenario.karma.cap
    exploitability, per_trip, drift, edge_mass = [0.0], [0.0], [0.0], [0.0]
    karma = adopters = 0.0
    seen = set()
    for cohort in game.present:
        table = tables[cohort.name]
        if cohort.holds_karma:
            karma = karma + cohort.share * table.mean_karma
            adopters = adopters + cohort.share
            if table.top != cap and game.bids(cohort):
                edge = table.top if cap is None else min(table.top, cap + 1)
                edge_mass.append(table.distribution[edge:].sum())
        if (problem := (id(table), game.decision_of(cohort))) in seen or max(per_trip) > hopeless:
            continue
        seen.add(problem)
        if game.bids(cohort) or table.highest_bid:
            decision = Decision(cohort, market.odds(cohort), table.top)
            exploitability.append(decision.exploitability(table))
            drift.append(decision.drift(table))
        else:
            exploitability.append(exploitability_without_karma(cohort, market.odds(cohort), table))
            vot_shares = table.distribution.sum(axis=0)
            drift.append(float(np.abs(vot_shares @ cohort.chain - vot_shares).sum()))
        per_trip.append(exploitability[-1] / cohort.kind.travel_chance)
    return Certificate(  # np.max keeps a NaN, which then fails its check
        exploitability=float(np.max(exploitability)),
        tolerance=game.tolerance * game.scale,
        drift=float(np.max(drift)),
        karma_error=abs(karma / adopters - game.average) if adopters else 0.0,
        edge_mass=float(np.max(edge_mass)),
        saving_per_trip=float(np.max(per_trip)),
        unfilled=market.unfilled,
    )
