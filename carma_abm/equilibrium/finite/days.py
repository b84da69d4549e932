"""The slow lane as one commuter meets it, over a fixed set of evenly spread days.

Each day deals every type's fixed head count out over the intervals, and is then driven on every kind of road. The
same days serve every policy, so the result moves with the policy, and not with luck.

Days are the last axis of the working arrays, so that the loops over them become vector code.
"""

import functools
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.queue import next_queue

BLOCK = 256  # days that are worked on together


class Met(IntEnum):
    """Sums over days."""

    DAYS = 0
    COST = 1
    WAIT = 2
    DELAY = 3


class Types(NamedTuple):
    heads: Ints  # (H,)
    leaving: Floats  # (H, T) the chance of each interval
    adopts: Ints  # (H,)
    marks: Ints  # (H,) days are classed by the sum of the marks of an interval's rivals
    trips: Floats  # (H, 4)


class Lanes(NamedTuple):
    """In vehicles an interval."""

    times: Floats
    step: float
    fast: float
    slow: Floats  # (F,)
    chances: Floats  # (F,)


class Strata(NamedTuple):
    draws: Floats  # one uniform draw from each of so many equal strata, shuffled
    normals: Floats  # their normal quantiles


class _Dealt(NamedTuple):
    """A block of D days."""

    heads: Floats  # (2, T, D) of non-adopters, and of adopters
    marks: Floats  # (T, D)
    places: Floats  # (T, D) in the fast lane
    member: Ints  # (H, D) the interval of one member of each type, or T if they are off the road


@functools.cache
def spread_draws(days: int) -> Strata:
    from scipy.special import ndtri

    draws = (np.random.default_rng(0).permutation(days) + 0.5) / days
    return Strata(draws, ndtri(draws))


@inlined
def _walk(decision: int, first_day: int, days: int) -> tuple[int, int]:
    """Where a decision starts among the strata, and its stride. Each has an order of its own: a Latin hypercube."""
    stride = 2 * (decision // days) + 1
    return first_day * stride + 7919 * decision, stride


@inlined
def _binomial_quantile(trials: int, chance: float, log_usual: float, draw: float, normal: float) -> int:
    """`log_usual` is the log of the chance of the likelier outcome."""
    variance = trials * chance * (1 - chance)
    if variance > 25:  # Cornish and Fisher's expansion
        quantile = trials * chance + np.sqrt(variance - 1 / 12) * normal + (1 - 2 * chance) * (normal**2 - 1) / 6
        return min(max(int(quantile + 0.5), 0), trials)
    rare, left = (chance, draw) if chance < 0.5 else (1 - chance, 1 - draw)
    count = 0
    if left > 1 - trials * rare:  # or else the count is surely 0
        mass, odds = np.exp(trials * log_usual), rare / (1 - rare)
        while left > mass and count < trials:
            left -= mass
            mass *= (trials - count) * odds / (count + 1)
            count += 1
    return count if chance < 0.5 else trials - count


@kernel
def _deal(types: Types, fast_places: float, strata: Strata, first_day: int) -> _Dealt:
    (kinds, intervals), days = types.leaving.shape, strata.draws.size
    wrap = days - 1  # a mask, as `days` is a power of 2
    dealt = _Dealt(
        np.zeros((2, intervals, BLOCK)),
        np.zeros((intervals, BLOCK)),
        np.empty((intervals, BLOCK)),
        np.empty((kinds, BLOCK), np.int64),
    )
    for t in range(intervals):
        at, stride = _walk(t, first_day, days)
        for d in range(BLOCK):
            dealt.places[t, d] = np.floor(fast_places + strata.draws[(at + d * stride) & wrap])

    left, members_draw = np.empty(BLOCK, np.int64), np.empty(BLOCK)
    for h in range(kinds):
        first_decision, undecided = (h + 1) * (intervals + 1), 1.0
        at, stride = _walk(first_decision + intervals, first_day, days)
        for d in range(BLOCK):
            left[d], dealt.member[h, d] = max(types.heads[h] - 1, 0), intervals
            members_draw[d] = strata.draws[(at + d * stride) & wrap] if types.heads[h] else -1.0
        for t in range(intervals):
            share = types.leaving[h, t]
            if share <= 1e-12:
                continue
            chance = min(share / max(undecided, 1e-12), 1.0)
            log_usual = np.log(max(chance, 1 - chance))
            undecided -= share
            at, stride = _walk(first_decision + t, first_day, days)
            for d in range(BLOCK):
                stratum = np.uint64((at + d * stride) & wrap)
                count = _binomial_quantile(left[d], chance, log_usual, strata.draws[stratum], strata.normals[stratum])
                left[d] -= count
                if 0 <= members_draw[d] < share:
                    dealt.member[h, d] = t
                    count += 1
                members_draw[d] -= share
                dealt.heads[types.adopts[h], t, d] += count
                dealt.marks[t, d] += types.marks[h] * count
    return dealt


@kernel
def slow_lane_days(
    types: Types, lanes: Lanes, crowds: Floats, strata: Strata, block: int, met: Floats, inflows: Floats
) -> None:
    """For one block of days, add to `met[h, t, extra place, crowd]` what one member of type h meets in the slow lane.

    `crowds[t]` has the middle of the lowest class of days, and their width. `inflows[t, day]` gets the rivals of type 0
    who enter the slow lane.
    """
    dealt, step = _deal(types, lanes.fast, strata, block * BLOCK), lanes.step
    slow, cost, wait, delay = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for h in range(types.heads.size):
        queues, adopts, member = np.zeros((lanes.slow.size, BLOCK)), types.adopts[h], dealt.member[h]
        arrival, alpha, beta, gamma = types.trips[h, 0], types.trips[h, 1], types.trips[h, 2], types.trips[h, 3]
        for t in range(lanes.times.size):
            for d in range(BLOCK):
                is_here = member[d] == t
                losers = max(dealt.heads[1, t, d] - is_here * adopts - dealt.places[t, d], 0.0)
                slow[d] = losers + dealt.heads[0, t, d] - is_here * (1 - adopts)
                cost[d] = wait[d] = delay[d] = 0.0
            if h == 0:
                for d in range(BLOCK):
                    inflows[t, block * BLOCK + d] = slow[d]

            for f in range(lanes.slow.size):
                served, chance, queue, departure = lanes.slow[f], lanes.chances[f], queues[f], lanes.times[t]
                minutes_each = step / served
                for d in range(BLOCK):
                    today = next_queue(queue[d], slow[d] + 1, served) * minutes_each
                    cost[d] += chance * compiled_trip_cost(departure, today, arrival, alpha, beta, gamma)
                    wait[d] += chance * today
                    delay[d] += chance * (queue[d] * minutes_each + today) / 2
                    queue[d] = next_queue(queue[d], slow[d], served)

            lowest, per_mark, sums = crowds[t, 0], 1 / crowds[t, 1], met[h, t]
            for d in range(BLOCK):
                marked = dealt.marks[t, d] - (member[d] == t) * types.marks[h]
                crowd = np.uint64(min(max(int((marked - lowest) * per_mark + 0.500001), 0), met.shape[3] - 1))
                extra = np.uint64(dealt.places[t, d] > lanes.fast)
                sums[extra, crowd, Met.DAYS.value] += 1
                sums[extra, crowd, Met.COST.value] += cost[d]
                sums[extra, crowd, Met.WAIT.value] += wait[d]
                sums[extra, crowd, Met.DELAY.value] += delay[d]
