"""No control and the optimal toll for any population, in continuous time.

A class (a desired arrival and a VOT) with equilibrium cost v will put up with a queue worth
v - s(t) to arrive at t, where s is its schedule cost, or pay VOT times that as a toll. Each moment
of each lane goes to the highest offer, and v is whatever gets the whole class served. With no toll
this is the dual of the linear program that minimises schedule cost. A small entropy term makes it
smooth enough for Newton's method, and mixes evenly the classes that can swap places at no cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carma_abm.analysis.benchmarks.closed_form import Benchmark
from carma_abm.arrays import Floats, weighted_count
from carma_abm.game.cohorts import Cohort
from carma_abm.game.cost import Trip, trip_cost
from carma_abm.scenario.model import Scenario

_MOMENTS = 30_000  # fewer where there are many classes
_CELLS = 1_000_000


@dataclass(frozen=True)
class _Lane:
    places: float  # share of the population per moment
    stake: Floats  # (classes, 1) offer per unit of cost saved: 1 for a queue, the VOT for a toll

    def allocate(self, surplus: Floats, smoothing: float) -> tuple[Floats, Floats]:
        """Each class's share of each moment, and the winning offer."""
        offers = self.stake * surplus
        price = offers.max(axis=0).clip(min=0)
        odds = np.exp(((offers - price) / smoothing).clip(min=-200))
        return odds / (odds.sum(axis=0) + np.exp((-price / smoothing).clip(min=-200))), price


def _newton(
    cost: Floats, mass: Floats, schedule: Floats, lanes: Sequence[_Lane], smoothing: float
) -> tuple[Floats, float]:
    def excess(cost: Floats) -> tuple[Floats, list[Floats]]:
        shares = [lane.allocate(cost[:, None] - schedule, smoothing)[0] for lane in lanes]
        return np.log(sum(lane.places * s.sum(axis=1) for lane, s in zip(lanes, shares, strict=True)) / mass), shares

    error, shares = excess(cost)
    for _ in range(60):
        if np.abs(error).max() < 1e-5:
            break
        pairs = zip(lanes, shares, strict=True)
        jacobian = sum(lane.places * (np.diag(s.sum(axis=1)) - s @ s.T) * lane.stake.T for lane, s in pairs)
        jacobian = jacobian / (mass * np.exp(error))[:, None]
        step = -smoothing * np.linalg.solve(jacobian + 1e-9 * np.eye(len(mass)), error)
        step /= max(1.0, np.abs(step).max() / (20 * smoothing))
        for _ in range(12):
            trial = excess(cost + step)
            if np.linalg.norm(trial[0]) < np.linalg.norm(error):
                break
            step /= 2
        cost, (error, shares) = cost + step, trial
    return cost, float(mass @ np.abs(error))


def _by_class(scenario: Scenario, arrival: Floats, vot: Floats, mass: Floats, tolled: bool) -> Floats | None:
    """Each class's cost, queueing cost and toll, per unit of VOT. None if Newton's method does not settle."""
    road, (_, queue, early, late) = scenario.road, Trip.of(scenario, scenario.types[0])
    stake = vot / np.exp(mass @ np.log(vot))
    rush = scenario.commuters / (road.fast_capacity + road.slow_capacity)
    first = arrival.min() - rush * (late / (early + late) + 0.15)
    span = arrival.max() + rush * (early / (early + late) + 0.15) - first
    finest = min(_MOMENTS, max(2000, _CELLS // len(mass)))
    cost: Floats = np.zeros(len(mass))
    smoothing, moments = scenario.no_control_cost / 2, 0
    found: list[Floats] = []
    while moments < finest / 2 or len(found) < 2:
        smoothing /= 2
        # Moments are just short enough that the schedule cost changes by half the smoothing across one.
        moments = int(np.clip(2 * max(early, late) / 60 * span / smoothing, 200, finest))
        times, places = first + span * (np.arange(moments) + 0.5) / moments, span / moments / scenario.commuters
        schedule = trip_cost(times, 0.0, arrival[:, None], queue, early, late)
        lanes = (
            _Lane(road.slow_capacity * places, np.ones((len(mass), 1))),
            _Lane(road.fast_capacity * places, stake[:, None]),
        )
        cost, error = _newton(cost, mass, schedule, lanes, smoothing)
        (slow, queueing), (fast, price) = (lane.allocate(cost[:, None] - schedule, smoothing) for lane in lanes)
        slow, fast = slow * lanes[0].places / mass[:, None], fast * lanes[1].places / mass[:, None]
        queued, paid = slow @ queueing + (not tolled) * fast @ price, fast @ price / stake
        found.append(np.array([((slow + fast) * schedule).sum(axis=1) + queued, queued, paid]))
    # What the entropy term adds is about proportional to the smoothing, so extrapolate to none.
    return (2 * found[-1] - found[-2]).clip(min=0) if error < 1e-3 else None


def solve(scenario: Scenario, cohorts: Sequence[Cohort], tolled: bool) -> Benchmark | None:
    members = [
        (g, cohort.kind.desired_arrival, vot if tolled else 1.0, share, vot / cohort.mean_vot)
        for g, cohort in enumerate(cohorts)
        for vot, share in zip(cohort.kind.vot, cohort.vot_shares, strict=True)
        if share > 0
    ]
    owner, arrival, vot, share, urgency = np.array(members).T
    owner = owner.astype(np.int64)
    classes, member_of = np.unique(np.c_[arrival, vot], axis=0, return_inverse=True)
    mass = weighted_count(member_of, share * np.array([cohort.share for cohort in cohorts])[owner])
    found = _by_class(scenario, classes[:, 0], classes[:, 1], mass, tolled)
    if found is None:
        return None
    weights = (share * urgency, share * 60 / scenario.penalties.queue, share * urgency)
    cost, delay, paid = (weighted_count(owner, own[member_of] * w) for own, w in zip(found, weights, strict=True))
    return Benchmark("numerical", cost, delay, paid if tolled else None)
