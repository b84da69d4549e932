"""Who leaves when, and in which lane, given the waits that were observed and the lane as it is today.

With a taste above 0, a commuter who wants to arrive at a leaves at t with a known chance. Beside an express lane, they
ask for a place if it saves more than the toll, and the cost of leaving at t is

    urgency slow[a, t] - psi[t] max(urgency (slow - fast)[a, t] - toll[t], 0)

where psi is the chance in their lot. Flows are in multiples of the general lanes' capacity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.game import access as game_access
from carma_abm.game.access import FREE_PASS, TOLL, FreePass, in_turn
from carma_abm.game.cohorts import Cohort
from carma_abm.game.options import logit, option_weights

_ACCESSES = {FREE_PASS: FreePass(), TOLL: game_access.Toll()}


class Lane(NamedTuple):
    """Today's express lane. An open road has one with no places."""

    places: float
    tolls: Floats  # by interval; infinite if no place is for sale


class Choosing(NamedTuple):
    """By interval and desired arrival, of one head."""

    leaving: Floats
    asking: dict[int, Floats]

    def admitted(self, chances: dict[int, Floats]) -> Floats:
        return np.sum([chances[way][:, None] * asking for way, asking in self.asking.items()], axis=0)


@dataclass(frozen=True)
class Departures:
    """On a window with so many intervals more than the road's."""

    cohorts: Sequence[Cohort]
    arrivals: Floats
    times: Floats
    waits: Floats  # (F, T)
    lane: Lane

    def _of(self, cohort: Cohort, chance: Floats) -> tuple[Floats, Floats]:
        """Who leaves, and who asks for a place."""
        trips, urgency = cohort.trip._replace(desired_arrival=self.arrivals[:, None]), cohort.urgency[:, None, None]
        slow = trips.expected_cost(self.times, self.waits, np.full(len(self.waits), 1 / len(self.waits)))
        is_free = cohort.goes_free
        toll = 0.0 if is_free else self.lane.tolls / cohort.money_per_cost
        worth = (urgency * (slow - trips.cost(self.times)) - toll).clip(min=0)
        alternative = urgency * np.full((len(self.arrivals), 1), cohort.alternative_cost)
        costs = np.concatenate([urgency * slow - chance * worth, alternative], axis=-1)
        weights = option_weights(len(self.times), self.times[1] - self.times[0])[:-1]
        leaving = logit(costs, weights, cohort.kind.taste)[0][..., :-1]
        by_state = cohort.share * cohort.kind.travel_chance * cohort.vot_shares
        return np.tensordot(by_state, leaving, 1).T, np.tensordot(by_state, leaving * (is_free | (worth > 0)), 1).T

    def flows(self, chances: dict[int, Floats]) -> Choosing:
        shape = len(self.times), len(self.arrivals)
        leaving = np.zeros(shape)
        asking: dict[int, Floats] = {way: np.zeros(shape) for way in chances}
        for cohort in self.cohorts:
            way = FREE_PASS if cohort.goes_free else TOLL
            own_leaving, own_asking = self._of(cohort, chances[way])
            leaving += own_leaving
            asking[way] += own_asking
        return Choosing(leaving, asking)

    def chances(self, flows: Choosing | None = None, heads: Floats | None = None) -> dict[int, Floats]:
        """In each lot, if these `heads` come. With none, there is a place for all if there is any."""
        chances = {}

        def admit(turn: int, offered: Floats) -> Floats:
            asking = 0 * offered if flows is None or heads is None else flows.asking[turn] @ heads
            chances[turn] = _ACCESSES[turn].chances(offered, asking[:, None])[:, 0]
            return chances[turn] * asking

        in_turn(_ACCESSES, np.full(len(self.times), self.lane.places), admit)
        return chances
