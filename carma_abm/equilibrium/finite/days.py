"""The slow lane as one commuter meets it, over a fixed set of evenly spread days.

Each day deals every type's fixed head count out over the intervals. The same days serve every policy,
so the result moves with the policy, and not with luck.
"""

import functools
from enum import IntEnum

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.queue import next_queue


class Met(IntEnum):
    """Sums over days. BACKLOG is the queue, or minus the capacity that is left unused."""

    DAYS = 0
    COST = 1
    WAIT = 2
    DELAY = 3
    BACKLOG = 4
    BACKLOG_SQUARED = 5


@functools.cache
def spread_draws(days: int) -> tuple[Floats, Floats]:
    """One uniform draw from each of so many equal strata, shuffled; and their normal quantiles."""
    from scipy.special import ndtri

    draws = (np.random.default_rng(0).permutation(days) + 0.5) / days
    return draws, ndtri(draws)


@kernel
def _stratum(day: int, decision: int, days: int) -> int:
    """Each decision runs through the strata in an order of its own: a Latin hypercube. `days` is a power of 2."""
    return (day * (2 * (decision // days) + 1) + 7919 * decision) & (days - 1)


@kernel
def _binomial_quantile(trials: int, chance: float, draw: float, normal: float) -> int:
    variance = trials * chance * (1 - chance)
    if variance > 25:  # Cornish and Fisher's expansion
        quantile = trials * chance + np.sqrt(variance - 1 / 12) * normal + (1 - 2 * chance) * (normal**2 - 1) / 6
        return min(max(int(quantile + 0.5), 0), trials)
    rare, left = (chance, draw) if chance < 0.5 else (1 - chance, 1 - draw)
    count, mass = 0, (1 - rare) ** float(trials)
    while left > mass and count < trials:
        left -= mass
        mass *= (trials - count) / (count + 1) * rare / (1 - rare)
        count += 1
    return count if chance < 0.5 else trials - count


@kernel
def _deal(day: int, types: tuple[Ints, Floats, Ints, Ints], strata: tuple[Floats, Floats], counts: Floats) -> Ints:
    """Fill `counts[adopts, t]`, and `counts[2, t]` with the sum of their marks.

    Returns the interval of one member of each type, or T if they are off the road.
    """
    (heads, leaving, adopts, marks), (draws, normals) = types, strata
    intervals = leaving.shape[1]
    counts.fill(0.0)
    last = np.empty(heads.size, np.int64)
    for h in range(heads.size):
        first, left, rest, last[h] = (h + 1) * (intervals + 1), max(heads[h] - 1, 0), 1.0, intervals
        own = draws[_stratum(day, first + intervals, draws.size)] if heads[h] else -1.0
        for t in range(intervals):
            if leaving[h, t] > 1e-12:
                at, chance = _stratum(day, first + t, draws.size), min(leaving[h, t] / max(rest, 1e-12), 1.0)
                count = _binomial_quantile(left, chance, draws[at], normals[at])
                left, rest = left - count, rest - leaving[h, t]
                last[h] = t if 0 <= own < leaving[h, t] else last[h]
                own -= leaving[h, t]
                counts[adopts[h], t] += count + (last[h] == t)
                counts[2, t] += marks[h] * (count + (last[h] == t))
    return last


@kernel
def slow_lane_days(
    types: tuple[Ints, Floats, Ints, Ints],
    trips: Floats,
    road: tuple[Floats, float, float, float],
    crowds: Floats,
    strata: tuple[Floats, Floats],
    met: Floats,
) -> None:
    """Add up, in `met[h, t, extra place, crowd]`, what one member of type h meets in the slow lane at t.

    Days are classed by the sum of the rivals' marks. `crowds[t]` has the middle of the lowest class, and their width.
    """
    (heads, _, adopts, marks), (times, step, places, served) = types, road
    counts, today = np.empty((3, times.size)), np.empty(times.size)
    for day in range(strata[0].size):
        last = _deal(day, types, strata, counts)
        for t in range(times.size):
            today[t] = np.floor(places + strata[0][_stratum(day, t, strata[0].size)])
        for h in range(heads.size):
            queue, arrival, alpha, beta, gamma = 0.0, trips[h, 0], trips[h, 1], trips[h, 2], trips[h, 3]
            for t in range(times.size):
                bidders = counts[1, t] - (last[h] == t) * adopts[h]
                slow = max(bidders - today[t], 0.0) + counts[0, t] - (last[h] == t) * (1 - adopts[h])
                wait, backlog = next_queue(queue, slow + 1, served) / served * step, queue + slow - served
                marked = counts[2, t] - (last[h] == t) * marks[h]
                crowd = min(max(int((marked - crowds[t, 0]) / crowds[t, 1] + 0.5), 0), met.shape[3] - 1)
                sums = met[h, t, int(today[t] > places), crowd]
                sums[Met.DAYS.value] += 1
                sums[Met.COST.value] += compiled_trip_cost(times[t], wait, arrival, alpha, beta, gamma)
                sums[Met.WAIT.value] += wait
                sums[Met.DELAY.value] += (queue / served * step + wait) / 2
                sums[Met.BACKLOG.value] += backlog
                sums[Met.BACKLOG_SQUARED.value] += backlog**2
                queue = next_queue(queue, slow, served)
