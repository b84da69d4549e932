"""Who gets the fast lane, and what everyone's trip costs. Nothing is sorted."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, lean
from carma_abm.game.auction import newcomers_threshold, real_threshold, threshold_bid
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.grants import NO_CAP
from carma_abm.game.options import ALTERNATIVE, OFF_ROAD
from carma_abm.game.queue import fill_queue, next_queue
from carma_abm.game.reliability import LATE, Tally, compiled_is_urgent, compiled_wait_bin
from carma_abm.game.rules import charge
from carma_abm.simulation.randomness import (
    CAPACITY,
    OBSERVER,
    TIES,
    below,
    bits,
    count_drawn,
    draw_lot,
    kind_of_day,
    stream,
    uniform,
)
from carma_abm.simulation.state import CACHE_LINE, Account, ByInterval, Cells, Conditions, Crowd, Log, Scratch, Sum


class Today(NamedTuple):
    day: int
    slow_capacity: float
    observed: int  # the cell of a commuter who is drawn at random


@lean
def _count_demand(adopts: Ints, cells: Cells, scratch: Scratch) -> None:
    scratch.demand.fill(0.0)
    scratch.by_interval.fill(0.0)
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        heads = scratch.heads[2 * c]
        scratch.by_interval[ByInterval.SLOW.value, cells.interval[c]] += heads
        if adopts[cells.cohort[c]]:
            scratch.by_interval[ByInterval.ADOPTERS.value, cells.interval[c]] += heads
            scratch.demand[cells.interval[c], cells.bid[c]] += heads


@lean
def open_auction(adopts: Ints, cells: Cells, conditions: Conditions, scratch: Scratch, day: int) -> float:
    """From each cell's heads, all in the slow lane so far, find the cuts. Returns today's slow capacity."""
    key = stream(conditions.key, day, CAPACITY)
    weather = 1 + conditions.capacity_noise * (2 * uniform(key, 0) - 1)
    _count_demand(adopts, cells, scratch)
    scratch.accounts[Account.POOL.value] = 0
    scratch.cut[-OFF_ROAD:, 0] = NO_CAP  # no bid wins off the road
    for t in range(scratch.demand.shape[0] - OFF_ROAD):
        places = np.floor(weather * conditions.fast_capacity * conditions.step + uniform(key, 1 + t))
        bid, left = threshold_bid(scratch.demand[t], places)
        scratch.cut[t, 0], scratch.cut[t, 1] = bid, int(min(left, scratch.demand[t, bid]))
        scratch.by_interval[ByInterval.PLACES.value, t] = places
        scratch.by_interval[ByInterval.PRICE.value, t] = bid
        scratch.by_interval[ByInterval.THRESHOLD.value, t] = real_threshold(bid, left, scratch.demand[t, bid])
    return float(weather * conditions.slow_capacities[kind_of_day(conditions.key, day, conditions.day_chances)])


@inlined
def admit(adopts: Ints, cells: Cells, scratch: Scratch, c: int) -> int:
    """Above 0 if cell c wins, below 0 if it loses, and 0 if it draws lots."""
    return int(cells.bid[c] - scratch.cut[cells.interval[c], 0]) if adopts[cells.cohort[c]] else -1


@inlined
def award(cells: Cells, conditions: Conditions, scratch: Scratch, c: int, heads: int, winners: int) -> None:
    """Of so many `heads` in cell c, move the winners to the fast lane, and all payments to the pool."""
    t, bid = cells.interval[c], int(np.int64(cells.bid[c]))
    for won in range(2):
        price = int(charge(conditions.tariff, bid, won, float(scratch.cut[t, 0])))
        scratch.price[2 * c + won] = price
        scratch.accounts[Account.POOL.value] += price * (winners if won else heads - winners)
    scratch.grant_class[2 * c], scratch.grant_class[2 * c + 1] = t, t + conditions.winners_from
    if winners:
        scratch.heads[2 * c] -= winners
        scratch.heads[2 * c + 1] += winners
        scratch.by_interval[ByInterval.SLOW.value, t] -= winners
        scratch.by_interval[ByInterval.FAST.value, t] += winners


@lean
def _deal_tickets(adopts: Ints, cells: Cells, conditions: Conditions, scratch: Scratch, key: np.uint64) -> None:
    """Give each cell its run of tickets, and award its winners.

    Tied cells share their interval's lot. The others get tickets that all win or all lose.
    """
    unused = 0
    for t in range(conditions.times.size):
        tied = int(scratch.demand[t, scratch.cut[t, 0]])
        draw_lot(scratch.lot, unused, tied, scratch.cut[t, 1], bits(key, t))
        scratch.cut[t, 1], unused = unused, unused + tied
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        t, margin, winners = cells.interval[c], admit(adopts, cells, scratch, c), 0
        for part in range(cells.heads.shape[0]):
            heads = int(np.int64(cells.heads[part, c]))
            if margin == 0:
                first = scratch.cut[t, 1]
                winners += count_drawn(scratch.lot[first : first + heads])
                scratch.cut[t, 1] += heads
            else:
                first = unused
                scratch.lot[first : first + heads].fill(margin > 0)
                winners += heads * (margin > 0)
                unused += heads
            cells.tickets[part, c] = first
        award(cells, conditions, scratch, c, int(scratch.heads[2 * c]), winners)


@lean
def _cost_trips(cells: Cells, conditions: Conditions, scratch: Scratch, sums: Floats) -> None:
    sums.fill(0.0)
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        slow, fast = scratch.heads[2 * c], scratch.heads[2 * c + 1]
        g, t = cells.cohort[c], cells.interval[c]
        sums[g, Sum.COMMUTERS.value] += slow + fast
        if t >= conditions.times.size:
            trip = t == conditions.times.size + ALTERNATIVE
            scratch.cost[2 * c] = cells.urgency[c] * conditions.alternative_cost[g] if trip else 0.0
            scratch.delay[2 * c] = 0.0
            sums[g, Sum.TRIPS.value] += trip * slow
            sums[g, Sum.COST.value] += slow * scratch.cost[2 * c]
            sums[g, Sum.UNWEIGHTED_COST.value] += slow * conditions.alternative_cost[g] if trip else 0.0
            continue
        wait, delay = scratch.by_interval[ByInterval.WAIT.value, t], scratch.by_interval[ByInterval.DELAY.value, t]
        arrival, queue, early, late = conditions.trips[g]
        slow_trip = compiled_trip_cost(conditions.times[t], wait, arrival, queue, early, late)
        fast_trip = compiled_trip_cost(conditions.times[t], 0.0, arrival, queue, early, late)
        slow_cost, fast_cost = cells.urgency[c] * slow_trip, cells.urgency[c] * fast_trip
        scratch.cost[2 * c], scratch.cost[2 * c + 1], scratch.delay[2 * c] = slow_cost, fast_cost, delay
        sums[g, Sum.TRIPS.value] += slow + fast
        sums[g, Sum.DRIVERS.value] += slow + fast
        sums[g, Sum.COST.value] += slow * slow_cost + fast * fast_cost
        sums[g, Sum.DELAY.value] += slow * delay
        sums[g, Sum.WAIT.value] += slow * wait
        sums[g, Sum.FAST.value] += fast
        sums[g, Sum.UNWEIGHTED_COST.value] += slow * slow_trip + fast * fast_trip
        sums[g, Sum.CREDITS_PAID.value] += slow * scratch.price[2 * c] + fast * scratch.price[2 * c + 1]


@lean
def _tally_trips(cells: Cells, conditions: Conditions, scratch: Scratch, tally: Tally) -> None:
    """A trip by the alternative has no wait, and is never late."""
    intervals, waits = conditions.times.size, scratch.by_interval[ByInterval.WAIT.value]
    for t in range(intervals):
        scratch.wait_bin[t] = compiled_wait_bin(waits[t]) if waits[t] else 0
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        slow, fast, g, t = scratch.heads[2 * c], scratch.heads[2 * c + 1], cells.cohort[c], cells.interval[c]
        label, urgent = np.uint64(conditions.label[g]), np.uint64(compiled_is_urgent(cells.urgency[c]))
        if t < intervals:
            lateness = conditions.times[t] - conditions.trips[g, 0]
            tally.waits[label, urgent, np.uint64(scratch.wait_bin[t])] += slow
            if fast:
                tally.waits[label, urgent, 0] += fast
            if lateness + waits[t] > LATE:
                tally.late[label, urgent] += slow + fast * (lateness > LATE)
        elif t == intervals + ALTERNATIVE:
            tally.waits[label, urgent, 0] += slow


@lean
def _observe_rivals(adopts: Ints, cells: Cells, scratch: Scratch, capacity: float, step: float, c: int) -> None:
    """Take one commuter of cell c away, and record what they would meet on coming back with any action."""
    home, by_interval = cells.interval[c], scratch.by_interval
    scratch.demand[home, cells.bid[c]] -= adopts[cells.cohort[c]]
    queue = 0.0
    for t in range(by_interval.shape[1] - OFF_ROAD):
        demand, places = scratch.demand[t], by_interval[ByInterval.PLACES.value, t]
        by_interval[ByInterval.RIVAL_THRESHOLD.value, t] = newcomers_threshold(demand, places)
        fast = min(places, by_interval[ByInterval.ADOPTERS.value, t] - (t == home) * adopts[cells.cohort[c]])
        slow = by_interval[ByInterval.SLOW.value, t] + by_interval[ByInterval.FAST.value, t] - (t == home) - fast
        by_interval[ByInterval.RIVAL_WAIT.value, t] = next_queue(queue, slow + 1, capacity * step) / capacity
        queue = next_queue(queue, slow, capacity * step)
    scratch.demand[home, cells.bid[c]] += adopts[cells.cohort[c]]


@lean
def drive(adopts: Ints, cells: Cells, conditions: Conditions, scratch: Scratch, today: Today, log: Log) -> None:
    """The queue, each outcome's cost, and the day's sums."""
    slow_capacity, by_interval = today.slow_capacity, scratch.by_interval
    fill_queue(
        by_interval[ByInterval.SLOW.value][:-OFF_ROAD],
        slow_capacity,
        conditions.step,
        by_interval[ByInterval.WAIT.value],
        by_interval[ByInterval.DELAY.value],
    )
    _cost_trips(cells, conditions, scratch, log.sums[today.day % len(log.sums)])
    if log.tally.late.size:
        _tally_trips(cells, conditions, scratch, log.tally)
    _observe_rivals(adopts, cells, scratch, slow_capacity, conditions.step, today.observed)


@lean
def settle_auction(crowd: Crowd, cells: Cells, conditions: Conditions, scratch: Scratch, day: int, log: Log) -> None:
    """From the parts' counts of each cell: thresholds, lots and the trips."""
    count, first = 0, cells.heads[0]
    for start in range(np.uint64(0), np.uint64(cells.bid.size), np.uint64(CACHE_LINE)):
        anyone = np.uint32(cells.heads.shape[0] > 1)  # learners leave long runs of cells empty
        for step in range(CACHE_LINE):
            anyone |= first[start + np.uint64(step)]
        if not anyone:
            continue
        for c in range(start, start + np.uint64(CACHE_LINE)):
            heads = first[c]
            for part in range(1, cells.heads.shape[0]):
                heads += cells.heads[part, c]
            scratch.occupied[np.uint64(count)] = c
            count += heads > 0
    for c in scratch.occupied[:count]:
        heads = first[c]
        for part in range(1, cells.heads.shape[0]):
            heads += cells.heads[part, c]
        scratch.heads[2 * c], scratch.heads[2 * c + 1] = heads, 0.0
    scratch.accounts[Account.OCCUPIED.value] = count
    slow_capacity = open_auction(crowd.adopts, cells, conditions, scratch, day)
    _deal_tickets(crowd.adopts, cells, conditions, scratch, stream(conditions.key, day, TIES))
    observed = np.int64(crowd.cell[below(stream(conditions.key, day, OBSERVER), 0, crowd.cell.size)])
    drive(crowd.adopts, cells, conditions, scratch, Today(day, slow_capacity, int(observed)), log)


@lean
def pay(karma: Ints, cell: Ints, rank: Ints, tickets: Ints, lot: Ints, price: Ints) -> None:
    """Each commuter looks up their ticket and pays, and cells become outcomes."""
    for i in range(cell.size):
        c = cell[i]
        outcome = np.uint32(2 * c + lot[np.uint32(tickets[c] + rank[i])])
        karma[i] -= price[outcome]
        cell[i] = outcome
