"""Who is who: types split by adoption and by level of VOT, and shares turned into head counts."""

import itertools
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any, TypeVar

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.game.cost import Trip
from carma_abm.labels import NON_ADOPTERS
from carma_abm.scenario.chain import largest_remainder, stationary_distribution
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import CommuterType

K = TypeVar("K")
_LEVELS, _FINEST = 300, 0.05  # of VOT: about how many all types may have together, and their least width in log VOT
_GOLDEN = 0.618034  # moves the rounding on from type to type
_OF_NO_ACCOUNT_WITHOUT_KARMA = {
    *("name", "group", "share", "behaviour", "adopts", "access", "discount", "grant_weight"),
    *("vot", "probabilities", "transition", "vot_spread"),
}


@dataclass(frozen=True, eq=False)
class Cohort:
    """The adopters, or the non-adopters, of one type. Where there is a toll, they also share a level of VOT."""

    name: str  # names it in a policy
    label: str  # names it in results; cohorts of one group share it
    kind: CommuterType
    trip: Trip
    holds_karma: bool
    scale: float  # their VOT, as a multiple of the type's
    spread: tuple[float, ...]  # and that of equally many members, as multiples of this
    share: float  # of the whole population, before rounding to head counts
    chain: Floats  # (U, U)
    vot_shares: Floats  # (U,) the chain's stationary distribution

    @property
    def goes_free(self) -> bool:
        return self.kind.access == "free"

    @cached_property
    def vot(self) -> Floats:
        return self.scale * np.array(self.kind.vot, float)

    @cached_property
    def mean_vot(self) -> float:
        return float(self.vot_shares @ self.vot)

    @property
    def minutes_per_cost(self) -> float:
        """The minutes of queueing that a normalised cost of 1 is worth."""
        return 60 / self.trip.queue

    @cached_property
    def money_per_cost(self) -> float:
        """The same in money, where a VOT is so much for an hour in the queue."""
        return self.mean_vot * fmean(self.spread) / self.trip.queue

    @cached_property
    def urgency(self) -> Floats:
        """VOT over its mean, shape (U,). Costs weighted by it are the paper's normalised costs."""
        return self.vot / self.mean_vot

    @cached_property
    def chain_rows(self) -> tuple[Floats, Ints]:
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


def _levels_of_vot(scenario: Scenario, copies: int) -> list[list[Floats]]:
    """Each type's `vot_spread`, in bands of equal width in log VOT. Only a toll tells any apart."""
    spreads = [np.array(kind.vot_spread or [1.0]) for kind in scenario.types]
    if not (scenario.toll and scenario.toll.charges):
        return [[spread] for spread in spreads]
    ranges = [float(np.ptp(np.log(spread))) for spread in spreads]
    width = max(copies * sum(ranges) / _LEVELS, _FINEST)
    levels = []
    for spread, span in zip(spreads, ranges, strict=True):
        band = np.floor(np.log(spread / spread.min()) / (span + 1e-9) * math.ceil(span / width))
        levels.append([spread[band == number] for number in np.unique(band)])
    return levels


def _parts(scenario: Scenario, kind: CommuterType) -> list[tuple[str, bool, float]]:
    """By adoption: the end of the name, whether they hold karma, and their share of the type."""
    if kind.takes_part and (scenario.non_adopters or any(event.non_adopters for event in scenario.disruptions)):
        return [("", True, 1 - scenario.non_adopters), (NON_ADOPTERS, False, scenario.non_adopters)]
    return [("", kind.takes_part, 1.0)]


def cohorts_of(scenario: Scenario, copies: int = 1) -> list[Cohort]:
    """In the order of the commuters: by type, then by level of VOT, and then adopters before non-adopters.

    The levels are those that they would have among so many `copies` of each type.
    """
    total = math.fsum(kind.share for kind in scenario.types)
    cohorts = []
    for kind, levels in zip(scenario.types, _levels_of_vot(scenario, copies), strict=True):
        chain, trip = kind.chain(), Trip.of(scenario, kind)
        vot_shares = stationary_distribution(chain)
        usual = min(levels, key=lambda level: abs(level.mean() - 1))  # this one goes by the type's own name
        for level, (suffix, holds_karma, part) in itertools.product(levels, _parts(scenario, kind)):
            scale = float(level.mean()) if levels[1:] else 1.0
            name = kind.name + f" (VOT x {scale:.4g})" * (level is not usual) + suffix
            share = len(level) / sum(map(len, levels)) * part * kind.share / total
            who = name, (kind.group or kind.name) + suffix, kind, trip, holds_karma
            cohorts.append(Cohort(*who, scale, tuple(level / scale), share, chain, vot_shares))
    return cohorts


def distinct(keys: Iterable[K]) -> tuple[list[K], Ints]:
    """Each key once, in order, and which of them each item has."""
    places: dict[K, int] = {}
    which = [places.setdefault(key, len(places)) for key in keys]
    return list(places), np.array(which, np.int64)


def head_counts(scenario: Scenario, cohorts: Sequence[Cohort], non_adopters: float) -> Ints:
    """Commuters per cohort. The last of each level opt out. Running totals are rounded, so that errors cancel."""
    sizes = largest_remainder(np.array([kind.share for kind in scenario.types]), scenario.commuters)
    counts = []
    for number, (_, of_type) in enumerate(itertools.groupby(cohorts, lambda cohort: cohort.kind.name)):
        levels = [list(level) for _, level in itertools.groupby(of_type, lambda cohort: cohort.scale)]
        reached = np.cumsum([0, *(sum(cohort.share for cohort in level) + 1e-300 for level in levels)])
        ends = np.floor(sizes[number] * (reached / reached[-1]) + (0.5 + number * _GOLDEN) % 1)
        leaving = np.diff(np.floor(ends * non_adopters + 0.5))
        for level, size, out in zip(levels, np.diff(ends), leaving, strict=True):
            counts += [size - out, out] if level[1:] else [size]
    return np.array(counts, dtype=np.int64)
