"""Who is who: types split by adoption, and shares turned into head counts."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.game.access import Way
from carma_abm.game.cost import Trip
from carma_abm.game.options import PAY_TOLL
from carma_abm.labels import NON_ADOPTERS
from carma_abm.scenario.chain import largest_remainder, stationary_distribution
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import CommuterType

K = TypeVar("K")
_OF_NO_ACCOUNT_WITHOUT_KARMA = {
    *("name", "group", "share", "behaviour", "adopts", "access", "discount"),
    *("vot", "probabilities", "transition", "vot_spread"),
}


@dataclass(frozen=True, eq=False)
class Cohort:
    """The adopters, or the non-adopters, of one type."""

    name: str  # names it in a policy
    label: str  # names it in results; cohorts of one group share it
    kind: CommuterType
    trip: Trip
    own_way: Way  # that a bid asks for: FREE, KARMA, or NONE for a non-adopter
    may_pay_toll: bool
    share: float  # of the whole population, before rounding to head counts
    chain: Floats  # (U, U)
    vot_shares: Floats  # (U,) the chain's stationary distribution

    @property
    def holds_karma(self) -> bool:
        return self.own_way == Way.KARMA

    @property
    def lowest_bid(self) -> int:
        return PAY_TOLL if self.may_pay_toll else 0

    @property
    def mean_vot(self) -> float:
        return float(self.vot_shares @ self.kind.vot)

    @property
    def minutes_per_cost(self) -> float:
        """The minutes of queueing that a normalised cost of 1 is worth."""
        return 60 / self.trip.queue

    @property
    def money_per_cost(self) -> float:
        """The same in money, where a VOT is so much for an hour in the queue."""
        return self.mean_vot / self.trip.queue

    @cached_property
    def urgency(self) -> Floats:
        """VOT over its mean, shape (U,). Costs weighted by it are the paper's normalised costs."""
        return np.array(self.kind.vot) / self.mean_vot

    @cached_property
    def outlooks(self) -> tuple[Floats, Ints]:
        """The chain's distinct rows, and which of them each VOT state has."""
        which = distinct(row.tobytes() for row in self.chain)[1]
        return self.chain[np.unique(which, return_index=True)[1]], which

    @property
    def alternative_cost(self) -> float:
        """At a VOT of 1. Infinite if there is no alternative."""
        return math.inf if self.kind.alternative_cost is None else float(self.kind.alternative_cost)

    @cached_property
    def traits(self) -> dict[str, Any]:
        """The keys of a type that would choose as this one does with no control. A new key counts unless it is listed.

        Urgency then matters only against a taste.
        """
        penalties = {"queue": self.trip.queue, "early": self.trip.early, "late": self.trip.late}
        keys = {key: value for key, value in self.kind if key not in _OF_NO_ACCOUNT_WITHOUT_KARMA}
        keys |= {"desired_arrival": self.trip.desired_arrival, "penalties": penalties}
        if not self.kind.taste:
            return keys | {"vot": 1}
        return keys | {"vot": self.urgency.round(10).tolist(), "probabilities": self.vot_shares.round(12).tolist()}

    @cached_property
    def daily_problem(self) -> str:
        """Equal for cohorts with the same `traits`."""
        return repr(json.loads(json.dumps(self.traits), parse_int=float))  # so that 480 is 480.0

    @cached_property
    def problem_without_karma(self) -> tuple[object, ...]:
        """The same, on a road with a fast lane. Against a toll, the VOT counts in money."""
        vots = self.money_per_cost * self.urgency
        in_money = (vots.round(10).tobytes(), self.vot_shares.round(12).tobytes()) if self.may_pay_toll else ()
        return self.daily_problem, self.own_way == Way.FREE, *in_money

    @cached_property
    def problem(self) -> tuple[object, ...]:
        """Equal for cohorts that face the same decision: with no toll, they may differ by a scale of VOT."""
        vot = self.urgency.round(10).tobytes(), self.chain.round(12).tobytes()
        return self.problem_without_karma, self.own_way, self.kind.discount, *vot


def cohorts_of(scenario: Scenario) -> list[Cohort]:
    """In the order of the commuters: type by type, each type's non-adopters after its adopters."""
    splits = scenario.non_adopters > 0 or any(event.non_adopters for event in scenario.disruptions)
    total = math.fsum(kind.share for kind in scenario.types)
    cohorts = []
    for kind in scenario.types:
        own_way = Way.FREE if kind.access == "free" else Way.KARMA if kind.adopts else Way.NONE
        parts = [("", own_way, 1.0)]
        if kind.takes_part and splits:
            parts = [("", Way.KARMA, 1 - scenario.non_adopters), (NON_ADOPTERS, Way.NONE, scenario.non_adopters)]
        tolled = scenario.toll_in_force and own_way != Way.FREE
        chain, trip = kind.chain(), Trip.of(scenario, kind)
        vot_shares = stationary_distribution(chain)
        for suffix, way, part in parts:
            name, label = kind.name + suffix, (kind.group or kind.name) + suffix
            cohorts.append(Cohort(name, label, kind, trip, way, tolled, part * kind.share / total, chain, vot_shares))
    return cohorts


def distinct(keys: Iterable[K]) -> tuple[list[K], Ints]:
    """Each key once, in order, and which of them each item has."""
    places: dict[K, int] = {}
    which = [places.setdefault(key, len(places)) for key in keys]
    return list(places), np.array(which, np.int64)


def head_counts(scenario: Scenario, cohorts: Sequence[Cohort], non_adopters: float) -> Ints:
    """Commuters per cohort. The last of each type opt out, so a higher rate only adds to them."""
    sizes = largest_remainder(np.array([kind.share for kind in scenario.types]), scenario.commuters)
    size_of = {kind.name: int(size) for kind, size in zip(scenario.types, sizes, strict=True)}
    counts = []
    for cohort in cohorts:
        size = size_of[cohort.kind.name]
        leaving = math.floor(size * non_adopters + 0.5) if cohort.kind.takes_part else size
        counts.append(size - leaving if cohort.holds_karma else leaving)
    return np.array(counts, dtype=np.int64)
