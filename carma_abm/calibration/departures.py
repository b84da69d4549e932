"""Who leaves when, and in which lane, given the waits that were observed and the lane as it is today.

With a taste above 0, a commuter who wants to arrive at a leaves at t with a known chance. Beside an express lane, they
ask for a place if it saves more than the toll, and the cost of leaving at t is

    urgency slow[a, t] - psi[t] max(urgency (slow - fast)[a, t] - toll[t], 0)

Each `Access` has an unknown y[t] from 0 to 1, which sets its chance psi or its toll: the least at which it admits no
more than its places. Flows are in multiples of the general lanes' capacity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, weighted_count
from carma_abm.game.access import FREE_PASS, TOLL, Access, LaneFillingToll, in_turn
from carma_abm.game.cohorts import Cohort
from carma_abm.game.options import logit, option_weights

Unknowns = dict[int, Floats]  # y, by access
_HALVINGS, _SHARP = 22, 1e-12
_NEGLIGIBLE = 1e-6  # of the general lanes' capacity


class Lane(NamedTuple):
    """Today's express lane. An open road has one with no places."""

    places: Floats  # by interval
    accesses: Mapping[int, Access]


class Choices(NamedTuple):
    """By interval and desired arrival, of one head."""

    leaving: Floats
    asking: dict[int, Floats]  # by access
    by_class: dict[int, Floats]  # (K, A, T) who leaves, in each class that may use the access


class _Classes(NamedTuple):
    """K classes that may use one access: a cohort in one VOT state. Costs are by class, arrival and interval."""

    share: Floats  # (K, 1, 1), as are the next two
    taste: Floats
    money_per_cost: Floats
    slow: Floats  # the cost of the general lanes, and after the last interval that of the alternative
    saving: Floats  # by the express lane, before any toll


def _classes(cohorts: Sequence[Cohort], arrivals: Floats, times: Floats, waits: Floats) -> _Classes:
    rows = []
    for cohort in cohorts:
        trips = cohort.trip._replace(desired_arrival=arrivals[:, None])
        slow = trips.expected_cost(times, waits, np.full(len(waits), 1 / len(waits)))
        options = np.c_[slow, np.full(len(arrivals), cohort.alternative_cost)]
        saving = slow - trips.cost(times)
        for urgency, days in zip(cohort.urgency, cohort.vot_shares, strict=True):
            alike = cohort.share * cohort.kind.travel_chance * days, cohort.kind.taste, cohort.money_per_cost
            rows.append((*np.reshape(alike, (3, 1, 1)), urgency * options, urgency * saving))
    return _Classes(*map(np.array, zip(*rows, strict=True)))


class Departures:
    def __init__(self, cohorts: Sequence[Cohort], arrivals: Floats, times: Floats, waits: Floats, lane: Lane) -> None:
        self.places, self._accesses = lane.places, dict(lane.accesses)
        self._weights = option_weights(len(times), times[1] - times[0])[:-1]
        by_access = {turn: [c for c in cohorts if c.goes_free == (turn == FREE_PASS)] for turn in (FREE_PASS, TOLL)}
        self._classes = {turn: _classes(some, arrivals, times, waits) for turn, some in by_access.items() if some}
        if isinstance(toll := self._accesses.get(TOLL), LaneFillingToll):
            most_worth = (self._classes[TOLL].saving * self._classes[TOLL].money_per_cost).max()
            self._accesses[TOLL] = replace(toll, unit=float(most_worth))

    def open_to_all(self) -> Unknowns:
        """A first guess: nobody is kept out, unless there is no place at all."""
        return dict.fromkeys(self._accesses, 1.0 * (self.places == 0))

    def terms(self, turn: int, unknowns: Floats) -> tuple[Floats, Floats]:
        """The chance of a place, and its price."""
        clearing = self._accesses[turn].clearing(unknowns, _SHARP)
        return clearing.chance, clearing.price

    def choices(self, unknowns: Unknowns) -> Choices:
        by_class, asking = dict[int, Floats](), dict[int, Floats]()
        for turn, classes in self._classes.items():
            costs = classes.slow.copy()
            if turn in unknowns:
                chance, price = self.terms(turn, unknowns[turn])
                worth = classes.saving - price / classes.money_per_cost
                costs[..., :-1] -= chance * worth.clip(min=0)
            by_class[turn] = classes.share * logit(costs, self._weights, classes.taste)[0][..., :-1]
            if turn in unknowns:
                asking[turn] = (by_class[turn] * (worth > -_SHARP)).sum(axis=0).T
        return Choices(np.concatenate(list(by_class.values())).sum(axis=0).T, asking, by_class)

    def _cleared(self, turn: int, now: Floats, leaving: Floats, offered: Floats) -> tuple[Floats, Floats]:
        """By bisection: y, and those who are then admitted. Each interval is cleared as if the others stayed put."""
        classes, among = self._classes[turn], leaving > _NEGLIGIBLE
        k, _, t = among.nonzero()
        flow = leaving[among]
        saving = classes.saving[among]
        taste, money_per_cost = classes.taste.ravel()[k], classes.money_per_cost.ravel()[k]

        def pull(unknowns: Floats) -> tuple[Floats, Floats]:
            """The log of how much the lane adds to the odds of leaving then; and the chance of getting in."""
            chance, price = self.terms(turn, unknowns)
            worth = saving - price[t] / money_per_cost
            return chance[t] * worth.clip(min=0) / taste, chance[t] * (worth > -_SHARP)

        def admitted(unknowns: Floats) -> Floats:
            odds, gets_in = pull(unknowns)
            return weighted_count(t, flow * gets_in * np.exp((odds - odds_now).clip(max=20)), len(now))

        odds_now = pull(now)[0]
        low = np.zeros(len(now))
        high = np.ones(len(now))
        wanting = admitted(low)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            too_many = admitted(middle) > offered
            low, high = np.where(too_many, middle, low), np.where(too_many, high, middle)
        return np.where(offered > 0, high * (wanting > offered), 1.0), np.minimum(wanting, offered)

    def clear(self, unknowns: Unknowns, choices: Choices, heads: Floats) -> tuple[Unknowns, dict[int, Floats]]:
        """New unknowns, and the flow that each access admits, if these `heads` come."""
        cleared, flows = {}, {}

        def admit(turn: int, offered: Floats) -> Floats:
            leaving = choices.by_class[turn] * heads[:, None]
            cleared[turn], flows[turn] = self._cleared(turn, unknowns[turn], leaving, offered)
            return flows[turn]

        in_turn(self._accesses, self.places, admit)
        return cleared, flows

    def general_lanes(self, choices: Choices, is_full: Flags) -> tuple[Floats, Floats]:
        """Their inflow is  first @ heads - second.  A full express lane takes its places, and another all who ask."""
        asking = sum(choices.asking.values(), np.zeros(choices.leaving.shape))
        return choices.leaving - asking * ~is_full[:, None], self.places * is_full
