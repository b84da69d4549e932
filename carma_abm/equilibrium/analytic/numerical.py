"""No control and the optimal toll for any population, in continuous time.

A class (a trip, any alternative and a VOT) with equilibrium cost v will put up with a queue worth
v - s(t) to arrive at t, where s is its schedule cost, or pay VOT times that as a toll. Each moment
of each lane goes to the highest offer, and v is whatever gets the whole class served, or else the cost of
its alternative. With no toll
this is the dual of the linear program that minimises schedule cost. A small entropy term makes it
smooth enough for Newton's method, and mixes evenly the classes that can swap places at no cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.compiled import kernel
from carma_abm.equilibrium.analytic.closed_form import Benchmark, members_of, merged_levels
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.cost import Trip
from carma_abm.machine import one_blas_thread
from carma_abm.scenario.model import Scenario

_MOMENTS = 30_000  # fewer where there are many classes
_CELLS = 1_000_000
_HOPELESS = 20.0  # times the smoothing, behind a class's own best moment
_CLASSES = 192  # beyond this many, near levels of VOT are merged


class _Lane(NamedTuple):
    places: float  # share of the population per moment
    stake: Floats  # by class, the offer per unit of cost saved: minutes of queue, or money


@kernel
def _allocate(stake: Floats, cost: Floats, schedule: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
    """Each class's share of each moment, the sum of those, and each moment's winning offer.

    A class that wins nothing keeps a tiny share of its best moments, which shows how far behind it is.
    """
    moments, classes = schedule.shape
    shares = np.empty((moments, classes))
    price = np.empty(moments)
    served, least = np.zeros(classes), np.empty(classes)
    for i in range(classes):
        least[i] = -np.inf
    for t in range(moments):
        odd = even = 0.0
        for i in range(classes):
            shares[t, i] = stake[i] * (cost[i] - schedule[t, i])
        for i in range(np.uint64(classes)):
            odd, even = even, shares[t, i] if shares[t, i] > odd else odd
        price[t] = highest = max(odd, even)
        for i in range(classes):
            behind = shares[t, i] - highest - _HOPELESS * smoothing
            least[i] = behind if behind > least[i] else least[i]
    for t in range(moments):
        highest = price[t]
        total = np.exp(max(-highest / smoothing, -200))
        for i in range(np.uint64(classes)):
            behind = shares[t, i] - highest
            shares[t, i] = 0.0
            if behind >= least[i]:
                shares[t, i] = np.exp(max(behind / smoothing, -200))
                total += shares[t, i]
        for i in range(classes):
            shares[t, i] *= 1 / total
            served[i] += shares[t, i]
    return shares, served, price


def _off_road(cost: Floats, alternative: Floats, smoothing: float) -> Floats:
    """The share of each class that takes its alternative."""
    return np.asarray(np.exp(((cost - alternative) / smoothing).clip(-700, 200)))


def _newton(
    cost: Floats, mass: Floats, alternative: Floats, schedule: Floats, lanes: Sequence[_Lane], smoothing: float
) -> tuple[Floats, float, list[tuple[Floats, ...]]]:
    """The costs, their error, and each lane's `_allocate`."""

    def excess(cost: Floats) -> tuple[Floats, list[tuple[Floats, ...]]]:
        shares: list[tuple[Floats, ...]] = [_allocate(lane.stake, cost, schedule, smoothing) for lane in lanes]
        served = sum(lane.places * lane_shares[1] for lane, lane_shares in zip(lanes, shares, strict=True))
        return np.log(served / mass + _off_road(cost, alternative, smoothing)), shares

    error, shares = excess(cost)
    for _ in range(60):
        if np.abs(error).max() < 1e-5:
            break
        pairs = zip(lanes, shares, strict=True)
        jacobian = sum(lane.places * (np.diag(served) - s.T @ s) * lane.stake for lane, (s, served, _) in pairs)
        jacobian = jacobian + np.diag(mass * _off_road(cost, alternative, smoothing))
        jacobian = jacobian / (mass * np.exp(error))[:, None]
        step = -smoothing * np.linalg.solve(jacobian + 1e-9 * np.eye(len(mass)), error)
        step /= max(1.0, np.abs(step).max() / (20 * smoothing))
        for _ in range(12):
            trial = excess(cost + step)
            if np.linalg.norm(trial[0]) < np.linalg.norm(error):
                break
            step /= 2
        cost, (error, shares) = cost + step, trial
    return cost, float(mass @ np.abs(error)), shares


def _by_class(scenario: Scenario, classes: Floats, mass: Floats, tolled: bool) -> Floats | None:
    """Each class's cost, queue delay, toll and share who drive. None if Newton's method does not settle.

    A row of `classes` is a `Trip` with no leeway, the alternative's cost and the VOT. Costs are per unit of VOT.
    """
    road = scenario.road
    trip = Trip(*classes.T[:4, :, None])
    alternative, vot = classes.T[4:]
    arrival = trip.desired_arrival
    early = trip.early
    late = trip.late
    patience = 1 / trip.queue[:, 0]
    stakes = [
        stake / np.exp(np.average(np.log(stake), weights=mass)) for stake in (patience, patience * vot)[: 1 + tolled]
    ]
    capacities = (road.slow, road.fast) if tolled else (road.capacity,)
    rush = scenario.commuters * mass.sum() / road.capacity
    first = (arrival - rush * (late / (early + late) + 0.15)).min()
    span = (arrival + rush * (early / (early + late) + 0.15)).max() - first
    finest = min(_MOMENTS, max(2000, _CELLS // len(mass)))
    cost: Floats = np.zeros(len(mass))
    smoothing, moments = scenario.no_control_cost / 2, 0
    found: list[Floats] = []
    trips, trip_of = np.unique(classes[:, :4], axis=0, return_inverse=True)
    while moments < finest / 2 or len(found) < 2:
        smoothing /= 2
        # Moments are just short enough that the schedule cost changes by half the smoothing across one.
        moments = int(
            np.clip(2 * np.average(np.maximum(early, late)[:, 0], weights=mass) / 60 * span / smoothing, 200, finest)
        )
        times = first + span * (np.arange(moments) + 0.5) / moments
        places = span / moments / scenario.commuters
        schedule = Trip(*trips.T).cost(times[:, None]).take(trip_of.ravel(), axis=1)
        lanes = [_Lane(capacity * places, stake) for capacity, stake in zip(capacities, stakes, strict=True)]
        cost, error, allocations = _newton(cost, mass, alternative, schedule, lanes, smoothing)
        by_lane = [
            lane.places
            / mass
            * np.array([served, np.einsum("ti,ti->i", shares, schedule), price @ shares / lane.stake])
            for lane, (shares, served, price) in zip(lanes, allocations, strict=True)
        ]
        _, total, _ = np.sum(by_lane, axis=0)
        queued = by_lane[0][2]
        paid = tolled * by_lane[-1][2]
        driving = 1 - _off_road(cost, alternative, smoothing)  # the solver's error must not count as a dear alternative
        total += queued + (1 - driving) * np.nan_to_num(alternative, posinf=0)
        found.append(np.array([total, 60 * queued * patience, paid, driving]))
    # What the entropy term adds is about proportional to the smoothing, so extrapolate to none.
    return (2 * found[-1] - found[-2]).clip(min=0) if error < 1e-3 else None


def solve(scenario: Scenario, cohorts: Sequence[Cohort], tolled: bool) -> Benchmark | None:
    owner, vot, share, urgency = members_of(cohorts)
    travel = np.array([cohort.kind.travel_chance for cohort in cohorts])
    mass = share * (travel * [cohort.share for cohort in cohorts])[owner]
    trips, trip_of = distinct((*cohort.trip[:4], cohort.alternative_cost) for cohort in cohorts)
    classes = list[tuple[float, ...]]()
    class_of = np.zeros(len(owner), np.int64)
    for index, trip in enumerate(trips):
        members = trip_of[owner] == index
        levels, _, level_of = merged_levels(
            vot[members], mass[members], max(4, _CLASSES // len(trips)) if tolled else 1
        )
        class_of[members] = len(classes) + level_of
        classes += [(*trip, level) for level in levels]
    with one_blas_thread():
        found = _by_class(scenario, np.array(classes), weighted_count(class_of, mass), tolled)
    if found is None:
        return None
    weights = (share * urgency, share, share * urgency, share * travel[owner])
    cost, delay, paid, driving = (
        weighted_count(owner, solution[class_of] * w) for solution, w in zip(found, weights, strict=True)
    )
    return Benchmark("numerical", cost, delay, np.minimum(driving, travel), paid)
