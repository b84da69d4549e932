"""The paper's closed forms, in continuous time. Each function returns None where its form does not apply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.cohorts import Cohort
from carma_abm.game.cost import Trip
from carma_abm.game.counted import Sum
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import CommuterType

_METHOD = "closed form"


def merged_levels(vots: Floats, mass: Floats, most: int) -> tuple[Floats, Floats, Ints]:
    """At most so many levels with their masses, and which of them each VOT went to.

    They are finest at the top, which is where the toll tells people apart.
    """
    levels, level_of = np.unique(vots, return_inverse=True)
    if len(levels) > most:
        held = weighted_count(level_of, mass)
        rank = (held.cumsum() - held / 2) / held.sum()
        band = (most * (1 - np.sqrt(1 - rank))).astype(np.int64).clip(max=most - 1)
        level_of = np.unique(band, return_inverse=True)[1][level_of]
    total = weighted_count(level_of, mass)
    return np.exp(weighted_count(level_of, mass * np.log(vots)) / total), total, level_of


def daily_vots(cohort: Cohort) -> tuple[Floats, Floats, Floats]:
    """Each VOT that a member may have on a day, its share of the cohort, and its ratio to that member's mean."""
    spread = np.array(cohort.spread)
    seen = cohort.vot_shares > 0
    vots = np.outer(spread, cohort.vot[seen]).ravel()
    return vots, np.tile(cohort.vot_shares[seen] / len(spread), len(spread)), np.tile(cohort.urgency[seen], len(spread))


def members_of(cohorts: Sequence[Cohort]) -> tuple[Ints, Floats, Floats, Floats]:
    """`daily_vots` of all the cohorts, after the cohort that each belongs to."""
    parts = list(map(daily_vots, cohorts))
    vots, shares, urgency = (np.concatenate(column) for column in zip(*parts, strict=True))
    return np.arange(len(parts)).repeat([len(part[0]) for part in parts]), vots, shares, urgency


@dataclass(frozen=True)
class Benchmark:
    """Arrays are by cohort. Costs and tolls are divided by the cohort's mean VOT, and delays are minutes."""

    method: str
    cost: Floats
    queue_delay: Floats
    drive_share: Floats
    toll_paid: Floats | None = None
    caveat: str = ""  # why the paper's closed form is not exact here, if it is not

    def per_trip(self, cohorts: Sequence[Cohort]) -> Floats:
        """By cohort and `Sum`. In continuous time the wait is the queue delay."""
        sums = np.full((len(Sum), len(cohorts)), np.nan)
        sums[Sum.COST] = self.cost
        sums[Sum.TASTE] = 0.0
        sums[Sum.TOLLS] = 0.0 if self.toll_paid is None else self.toll_paid
        sums[Sum.WAIT] = sums[Sum.DELAY] = self.queue_delay
        sums[Sum.DRIVERS] = self.drive_share / np.array([cohort.kind.travel_chance for cohort in cohorts])
        return sums.T


def _mean_schedule_cost(first: float, last: float, trip: Trip) -> float:
    """Of arrivals spread evenly from `first` to `last` minutes after the desired time."""
    times = np.array([first, np.clip(0, first, last), last])
    return float(np.trapezoid(trip.cost(trip.desired_arrival + times), times) / (last - first))


def _two_peaks(scenario: Scenario, gap: float, early_share: float) -> tuple[Floats, Floats] | None:
    """Cost and schedule cost of the earlier and the later group, whose desired arrivals are `gap` apart."""
    trip = Trip.of(scenario, scenario.types[0])._replace(leeway=0.0)
    early, late = trip.early, trip.late
    c, rush = scenario.no_control_cost, scenario.commuters / scenario.road.capacity
    lengths = rush * np.array([early_share, 1 - early_share])
    before = late / (early + late)  # the part of a lone rush that comes before its desired arrival
    if gap >= (1 - before) * lengths[0] + before * lengths[1]:  # the queues never meet
        cost = c * lengths / rush
        # The paper's pre-congestion case: an early few who fit in one interval pass at no cost.
        cost[0] *= early_share * scenario.commuters >= scenario.road.slow * scenario.time.step
        return cost, cost / 2
    if lengths[0] <= before * rush - gap:  # one peak: the earlier group mixes evenly into its first part
        cost = np.array([c - early * gap / 60, c])
        mean_queueing = (c / 2 - early_share * cost[0] / 2) / (1 - early_share)
        return cost, np.array([cost[0] / 2, c - mean_queueing])
    if lengths[1] <= (1 - before) * rush - gap:  # one peak, led by the earlier group: not in the paper
        return None
    start = (gap - before * rush - lengths[0]) / 2  # relative to the earlier desired arrival
    boundary, end = start + lengths[0], start + rush
    spans = ((start, boundary), (boundary - gap, end - gap))
    cost = np.array([-early * start, late * (end - gap)]) / 60
    return cost, np.array([_mean_schedule_cost(*span, trip) for span in spans])


def _arrivals(cohorts: Sequence[Cohort]) -> list[float]:
    return sorted({cohort.kind.desired_arrival for cohort in cohorts})


def _all_drive_daily(cohorts: Sequence[Cohort]) -> bool:
    return all(cohort.kind.travel_chance == 1 and cohort.kind.alternative_cost is None for cohort in cohorts)


def no_control(scenario: Scenario, cohorts: Sequence[Cohort]) -> Benchmark | None:
    usual = Trip.of(scenario, CommuterType())[1:]
    if any(cohort.trip[1:] != usual for cohort in cohorts) or not _all_drive_daily(cohorts):
        return None
    arrivals = _arrivals(cohorts)
    group = np.array([arrivals.index(cohort.kind.desired_arrival) for cohort in cohorts])
    found: tuple[Floats, Floats] | None = None
    if len(arrivals) == 1:
        found = np.array([scenario.no_control_cost]), np.array([scenario.no_control_cost / 2])
    elif len(arrivals) == 2:
        early_share = sum(cohort.share for cohort, index in zip(cohorts, group, strict=True) if index == 0)
        found = _two_peaks(scenario, arrivals[1] - arrivals[0], early_share)
    if found is None:
        return None
    cost, schedule_cost = found
    delay = (cost - schedule_cost) * 60 / scenario.penalties.queue
    caveat = "" if cost.all() else "lets a small early group pass at no cost"
    return Benchmark(_METHOD, cost[group], delay[group], drive_share=np.ones(len(group)), caveat=caveat)


def no_control_when_varying(scenario: Scenario, cohorts: Sequence[Cohort]) -> float | None:
    """Arnott, de Palma and Lindsey's cost (1999), for one desired arrival and a last departure that comes after it:

    cost = early late / (early + late) * the mean of N / s over the worst late / (queue + late) of days
    """
    trip = cohorts[0].trip
    chances = scenario.road.days()[1]
    if any(cohort.trip != trip or cohort.kind.taste for cohort in cohorts) or not _all_drive_daily(cohorts):
        return None
    hours = scenario.commuters / scenario.road.open_capacities() / 60
    worst = trip.late / (trip.queue + trip.late)
    weights = np.diff(np.minimum(chances.cumsum(), worst), prepend=0.0) / worst
    mean_hours = weights @ hours
    departures_last = hours[np.flatnonzero(weights)[-1]]
    before = trip.late / (trip.early + trip.late) * mean_hours
    return float(trip.early * before) if departures_last >= before else None


def _vot_levels(cohort: Cohort) -> dict[float, float]:
    levels: dict[float, float] = {}
    for vot, share in zip(*daily_vots(cohort)[:2], strict=True):
        levels[vot] = levels.get(vot, 0.0) + round(share, 12)
    return levels


def _nested(scenario: Scenario, cohorts: Sequence[Cohort], untolled: Benchmark) -> Benchmark:
    """VOT levels fill the fast lane in windows that nest around the desired arrival, the highest innermost."""
    fast_share = scenario.road.fast / scenario.road.capacity
    owner, vots, shares, urgency = members_of(cohorts)
    levels, level = np.unique(-vots, return_inverse=True)
    levels = -levels
    mass = weighted_count(level, shares * np.array([cohort.share for cohort in cohorts])[owner])

    # Each level's window, as shares of the fast lane's whole rush.
    outer = np.minimum(mass.cumsum(), fast_share) / (fast_share or 1)
    inner = np.r_[0, outer[:-1]]
    width = outer - inner
    in_fast = width * fast_share / np.maximum(mass, 1e-300)

    # The toll rises inwards, across each window by its level times its width.
    rise = levels * width
    toll_at_outer = rise[::-1].cumsum()[::-1] - rise
    cost_by_level = 1 - in_fast + in_fast * (inner + outer) / 2
    paid_by_level = in_fast * (toll_at_outer / levels + width / 2)

    cost = weighted_count(owner, shares * urgency * cost_by_level[level])
    paid = weighted_count(owner, shares * urgency * paid_by_level[level])
    delay = untolled.queue_delay * weighted_count(owner, shares * (1 - in_fast)[level])
    return Benchmark(_METHOD, untolled.cost * cost, delay, untolled.drive_share, untolled.cost * paid)


def toll(scenario: Scenario, cohorts: Sequence[Cohort]) -> Benchmark | None:
    """For one desired arrival, or for the paper's two with a common VOT distribution.

    With two, the paper carries over from one that schedule delay is half of each group's cost. That
    fails where the queues meet, so there the result carries a caveat.
    """
    untolled = no_control(scenario, cohorts)
    if untolled is None:
        return None
    if len(_arrivals(cohorts)) == 2:
        levels, road = _vot_levels(cohorts[0]), scenario.road
        one_level_fills = levels[max(levels)] * road.capacity >= road.fast - 1e-9
        if not one_level_fills or any(_vot_levels(cohort) != levels for cohort in cohorts):
            return None
    half_is_queueing = np.allclose(untolled.cost / 2, untolled.queue_delay * scenario.penalties.queue / 60)
    caveat = untolled.caveat if half_is_queueing else "takes schedule delay as half of each group's cost"
    return replace(_nested(scenario, cohorts, untolled), caveat=caveat)
