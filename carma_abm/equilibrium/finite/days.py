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
from carma_abm.compiled import inlined, kernel, lean_inlined
from carma_abm.game.access import KARMA, NO_ACCESS, newcomers_chance, take_turns
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.road import next_queue

BLOCK = 256  # days that are worked on together


class Met(IntEnum):
    """Sums over days."""

    DAYS = 0
    COST = 1
    WAIT = 2
    DELAY = 3


class Types(NamedTuple):
    heads: Ints  # (H,)
    leaving: Floats  # (H, T * W) the chance of each interval and access
    marks: Ints  # (H,) days are classed by the sum of the marks of an interval's rivals for karma's places
    trips: Floats  # (H, 5)
    departures: Floats  # (H, T) the minute at which one leaves for the slow lane


class Capacities(NamedTuple):
    """In vehicles an interval."""

    step: float
    fast: Floats  # (T,)
    shares: Floats  # (W,) of each access
    rationed: Ints  # the accesses that go by lot
    slow: Floats  # (F, T)
    chances: Floats  # (F,)


class Strata(NamedTuple):
    draws: Floats  # one uniform draw from each of so many equal strata, shuffled
    normals: Floats  # their normal quantiles


class _Dealt(NamedTuple):
    """A block of D days."""

    heads: Floats  # (T * W, D)
    marks: Floats  # (T, D)
    rounding: Floats  # (2, T, D) draws that make whole the places of the fast lane, and then of karma
    member: Ints  # (H, D) the interval and access of one member of each type, or T * W if they are off the road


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
        mass = np.exp(trials * log_usual)
        odds = rare / (1 - rare)
        while left > mass and count < trials:
            left -= mass
            mass *= (trials - count) * odds / (count + 1)
            count += 1
    return count if chance < 0.5 else trials - count


@kernel
def _deal(types: Types, strata: Strata, first_day: int) -> _Dealt:
    (kinds, choices), days = types.leaving.shape, strata.draws.size
    intervals = types.departures.shape[1]
    accesses = choices // intervals
    wrap = days - 1  # a mask, as `days` is a power of 2
    dealt = _Dealt(
        np.zeros((choices, BLOCK)),
        np.zeros((intervals, BLOCK)),
        np.empty((2, intervals, BLOCK)),
        np.empty((kinds, BLOCK), np.int64),
    )
    for t in range(intervals):
        for turn in range(2):
            at, stride = _walk(t + turn * (kinds + 1) * (intervals + 1), first_day, days)
            for d in range(BLOCK):
                dealt.rounding[turn, t, d] = strata.draws[(at + d * stride) & wrap]

    left = np.empty(BLOCK, np.int64)
    members_draw = np.empty(BLOCK)
    for h in range(kinds):
        first_decision, undecided = (h + 1) * (intervals + 1), 1.0
        at, stride = _walk(first_decision + intervals, first_day, days)
        for d in range(BLOCK):
            left[d] = max(types.heads[h] - 1, 0)
            dealt.member[h, d] = choices
            members_draw[d] = strata.draws[(at + d * stride) & wrap] if types.heads[h] else -1.0
        taken = np.zeros(intervals, np.int64)
        for choice in range(choices):
            share = types.leaving[h, choice]
            t = choice // accesses
            if share <= 1e-12:
                continue
            mark = types.marks[h] * (choice % accesses == KARMA)
            chance = min(share / max(undecided, 1e-12), 1.0)
            log_usual = np.log(max(chance, 1 - chance))
            undecided -= share
            at, stride = _walk(first_decision + t + taken[t] * (kinds + 2) * (intervals + 1), first_day, days)
            taken[t] += 1
            for d in range(BLOCK):
                stratum = np.uint64((at + d * stride) & wrap)
                count = _binomial_quantile(left[d], chance, log_usual, strata.draws[stratum], strata.normals[stratum])
                left[d] -= count
                if 0 <= members_draw[d] < share:
                    dealt.member[h, d] = choice
                    count += 1
                members_draw[d] -= share
                dealt.heads[choice, d] += count
                dealt.marks[t, d] += mark * count
    return dealt


class _Turns(NamedTuple):
    """See `take_turns`."""

    asking: Floats
    offered: Floats
    left: Floats


@kernel
def _room_for_turns(lanes: Capacities) -> _Turns:
    return _Turns(np.zeros((lanes.shares.size, BLOCK)), np.zeros((lanes.shares.size, BLOCK)), np.empty(BLOCK))


@kernel
def _turn_away(dealt: _Dealt, lanes: Capacities, h: int, t: int, slow: Floats, turns: _Turns) -> None:
    """Among the rivals of a member of type h, fill in the `turns`, and who joins the `slow` lane."""
    (asking, offered, left), member = turns, dealt.member[h]
    for d in range(BLOCK):
        left[d] = np.floor(lanes.fast[t] + dealt.rounding[0, t, d])
        slow[d] = -left[d]
    for turn in range(lanes.shares.size):
        choice = lanes.shares.size * t + turn
        for d in range(BLOCK if lanes.shares[turn] or turn == NO_ACCESS else 0):
            asking[turn, d] = dealt.heads[choice, d] - (member[d] == choice)
            slow[d] += asking[turn, d]
    take_turns(lanes.shares, asking, dealt.rounding[1, t], left, offered)
    for d in range(BLOCK):
        slow[d] += left[d]


@kernel
def first_inflows(types: Types, lanes: Capacities, strata: Strata) -> Floats:
    """The `inflows` of `slow_lane_days`, on its first block alone."""
    dealt, turns = _deal(types, strata, 0), _room_for_turns(lanes)
    inflows = np.empty((types.departures.shape[1], BLOCK))
    for t in range(len(inflows)):
        _turn_away(dealt, lanes, 0, t, inflows[t], turns)
    return inflows


@lean_inlined
def _add_day(sums: Floats, weight: float, cost: float, wait: float, delay: float) -> None:
    sums[Met.DAYS.value] += weight
    sums[Met.COST.value] += weight * cost
    sums[Met.WAIT.value] += weight * wait
    sums[Met.DELAY.value] += weight * delay


@kernel
def slow_lane_days(
    types: Types,
    lanes: Capacities,
    crowds: Floats,
    strata: Strata,
    block: int,
    met: tuple[Floats, Floats],
    inflows: Floats,
) -> None:
    """For one block of days, add to `met` what one member of type h meets in the slow lane.

    Its first array is by [h, t, extra place, crowd]. Its second is by [h, t, access], and counts a day by the chance
    of losing its lot. `crowds[t]` has the middle of the lowest class of days, and their width. `inflows[t, day]`
    gets the rivals of type 0 who enter the slow lane.
    """
    dealt = _deal(types, strata, block * BLOCK)
    step = lanes.step
    by_class, by_lot = met
    slow, cost, wait, delay = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    turns, accesses = _room_for_turns(lanes), lanes.shares.size
    for h in range(types.heads.size):
        queues = np.zeros((len(lanes.slow), BLOCK))
        member = dealt.member[h]
        arrival, alpha, beta, gamma = types.trips[h, 0], types.trips[h, 1], types.trips[h, 2], types.trips[h, 3]
        for t in range(types.departures.shape[1]):
            _turn_away(dealt, lanes, h, t, slow, turns)
            for d in range(BLOCK):
                cost[d] = wait[d] = delay[d] = 0.0
                if h == 0:
                    inflows[t, block * BLOCK + d] = slow[d]

            for f in range(len(lanes.slow)):
                served = lanes.slow[f, t]
                chance = lanes.chances[f]
                queue = queues[f]
                departure = types.departures[h, t]
                minutes_each = step / served
                minutes_before = step / lanes.slow[f, max(t - 1, 0)]
                for d in range(BLOCK):
                    today = next_queue(queue[d], slow[d] + 1, served) * minutes_each
                    cost[d] += chance * compiled_trip_cost(departure, today, arrival, alpha, beta, gamma)
                    wait[d] += chance * today
                    delay[d] += chance * (queue[d] * minutes_before + today) / 2
                    queue[d] = next_queue(queue[d], slow[d], served)

            lowest = crowds[t, 0]
            per_mark = 1 / crowds[t, 1]
            sums = by_class[h, t]
            for d in range(BLOCK):
                marked = dealt.marks[t, d] - (member[d] == accesses * t + KARMA) * types.marks[h]
                crowd = np.uint64(min(max(int((marked - lowest) * per_mark + 0.500001), 0), sums.shape[1] - 1))
                extra = np.uint64(np.floor(lanes.fast[t] + dealt.rounding[0, t, d]) > lanes.fast[t])
                _add_day(sums[extra, crowd], 1.0, cost[d], wait[d], delay[d])
            for turn in lanes.rationed:
                losing = by_lot[h, t, turn]
                for d in range(BLOCK):
                    admitted = newcomers_chance(turns.offered[turn, d], turns.asking[turn, d])
                    _add_day(losing, 1 + 1e-9 - admitted, cost[d], wait[d], delay[d])
