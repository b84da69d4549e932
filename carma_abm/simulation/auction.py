"""Who gets the fast lane, and what everyone's trip costs. Nothing is sorted."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import lean
from carma_abm.game.auction import compiled_payment, newcomers_threshold, real_threshold, threshold_bid
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.grants import NO_CAP
from carma_abm.game.options import ALTERNATIVE, OFF_ROAD
from carma_abm.game.queue import fill_queue, next_queue
from carma_abm.simulation.randomness import (
    CAPACITY,
    OBSERVER,
    TIES,
    below,
    bits,
    count_drawn,
    draw_lot,
    stream,
    uniform,
)
from carma_abm.simulation.state import Account, ByInterval, Cells, Conditions, Crowd, Scratch, Sum


@lean
def _count_demand(adopts: Ints, cells: Cells, scratch: Scratch) -> None:
    scratch.demand.fill(0.0)
    scratch.by_interval.fill(0.0)
    for c in range(cells.bid.size):
        heads = 0.0
        for part in range(cells.heads.shape[0]):
            heads += cells.heads[part, c]
        scratch.heads[2 * c], scratch.heads[2 * c + 1] = heads, 0.0
        if heads:
            scratch.by_interval[ByInterval.SLOW.value, cells.interval[c]] += heads
            if adopts[cells.cohort[c]]:
                scratch.by_interval[ByInterval.ADOPTERS.value, cells.interval[c]] += heads
                scratch.demand[cells.interval[c], cells.bid[c]] += heads


@lean
def _set_thresholds(scratch: Scratch, places: float, capacity_key: np.uint64, ties_key: np.uint64) -> int:
    """Find each interval's threshold, and draw the lot among those tied at it. Returns the tickets used."""
    ticket = 0
    scratch.cut[-OFF_ROAD:, 0] = NO_CAP  # no bid wins off the road
    for t in range(scratch.demand.shape[0] - OFF_ROAD):
        whole_places = np.floor(places + uniform(capacity_key, 1 + t))
        bid, left = threshold_bid(scratch.demand[t], whole_places)
        tied = scratch.demand[t, bid]
        scratch.cut[t, 0], scratch.cut[t, 1] = bid, ticket
        draw_lot(scratch.lot, ticket, int(tied), int(min(left, tied)), bits(ties_key, t))
        ticket += int(tied)
        scratch.by_interval[ByInterval.PLACES.value, t] = whole_places
        scratch.by_interval[ByInterval.PRICE.value, t] = bid
        scratch.by_interval[ByInterval.THRESHOLD.value, t] = real_threshold(bid, left, tied)
    return ticket


@lean
def _deal_tickets(adopts: Ints, cells: Cells, conditions: Conditions, scratch: Scratch, unused: int) -> None:
    """Give each cell its run of tickets, and count its winners and their payments.

    Tied cells share their interval's lot. The others get tickets from `unused` on, that all win or all lose.
    """
    pool = 0
    for c in range(cells.bid.size):
        if scratch.heads[2 * c] == 0:
            continue
        t, bid, winners = cells.interval[c], cells.bid[c], 0
        margin = bid - scratch.cut[t, 0] if adopts[cells.cohort[c]] else -1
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
        scratch.price[2 * c + 1] = price = compiled_payment(conditions.pays_threshold, np.int64(bid), scratch.cut[t, 0])
        scratch.grant_class[2 * c], scratch.grant_class[2 * c + 1] = t, t + conditions.winners_from
        scratch.heads[2 * c] -= winners
        scratch.heads[2 * c + 1] = winners
        scratch.by_interval[ByInterval.SLOW.value, t] -= winners
        scratch.by_interval[ByInterval.FAST.value, t] += winners
        pool += winners * price
    scratch.accounts[Account.POOL.value] = pool


@lean
def _cost_trips(cells: Cells, conditions: Conditions, scratch: Scratch, sums: Floats) -> None:
    sums.fill(0.0)
    for c in range(cells.bid.size):
        slow, fast = scratch.heads[2 * c], scratch.heads[2 * c + 1]
        if slow + fast == 0:
            continue
        g, t = cells.cohort[c], cells.interval[c]
        sums[g, Sum.COMMUTERS.value] += slow + fast
        if t >= conditions.times.size:
            trip = t == conditions.times.size + ALTERNATIVE
            scratch.cost[2 * c] = cells.urgency[c] * conditions.alternative_cost[g] if trip else 0.0
            scratch.delay[2 * c] = 0.0
            sums[g, Sum.TRIPS.value] += trip * slow
            sums[g, Sum.COST.value] += slow * scratch.cost[2 * c]
            continue
        wait, delay = scratch.by_interval[ByInterval.WAIT.value, t], scratch.by_interval[ByInterval.DELAY.value, t]
        arrival, queue, early, late = conditions.trips[g]
        slow_cost = cells.urgency[c] * compiled_trip_cost(conditions.times[t], wait, arrival, queue, early, late)
        fast_cost = cells.urgency[c] * compiled_trip_cost(conditions.times[t], 0.0, arrival, queue, early, late)
        scratch.cost[2 * c], scratch.cost[2 * c + 1], scratch.delay[2 * c] = slow_cost, fast_cost, delay
        sums[g, Sum.TRIPS.value] += slow + fast
        sums[g, Sum.DRIVERS.value] += slow + fast
        sums[g, Sum.COST.value] += slow * slow_cost + fast * fast_cost
        sums[g, Sum.DELAY.value] += slow * delay
        sums[g, Sum.WAIT.value] += slow * wait
        sums[g, Sum.FAST.value] += fast


@lean
def _observe_rivals(crowd: Crowd, cells: Cells, scratch: Scratch, capacity: float, step: float, key: np.uint64) -> None:
    """Take one random commuter away, and record what they would meet on coming back with any action."""
    c = crowd.cell[below(key, 0, crowd.cell.size)]
    home, by_interval = cells.interval[c], scratch.by_interval
    scratch.demand[home, cells.bid[c]] -= crowd.adopts[cells.cohort[c]]
    queue = 0.0
    for t in range(by_interval.shape[1] - OFF_ROAD):
        demand, places = scratch.demand[t], by_interval[ByInterval.PLACES.value, t]
        by_interval[ByInterval.RIVAL_THRESHOLD.value, t] = newcomers_threshold(demand, places)
        fast = min(places, by_interval[ByInterval.ADOPTERS.value, t] - (t == home) * crowd.adopts[cells.cohort[c]])
        slow = by_interval[ByInterval.SLOW.value, t] + by_interval[ByInterval.FAST.value, t] - (t == home) - fast
        by_interval[ByInterval.RIVAL_WAIT.value, t] = next_queue(queue, slow + 1, capacity * step) / capacity
        queue = next_queue(queue, slow, capacity * step)
    scratch.demand[home, cells.bid[c]] += crowd.adopts[cells.cohort[c]]


@lean
def settle_auction(
    crowd: Crowd, cells: Cells, conditions: Conditions, scratch: Scratch, day: int, sums: Floats
) -> None:
    """From the cells' counts: thresholds, lots, the queue, each outcome's cost, and the cohorts' `sums`."""
    capacity_key = stream(conditions.key, day, CAPACITY)
    weather = 1 + conditions.capacity_noise * (2 * uniform(capacity_key, 0) - 1)
    slow_capacity, by_interval = weather * conditions.slow_capacity, scratch.by_interval
    _count_demand(crowd.adopts, cells, scratch)
    places = weather * conditions.fast_capacity * conditions.step
    tied = _set_thresholds(scratch, places, capacity_key, stream(conditions.key, day, TIES))
    _deal_tickets(crowd.adopts, cells, conditions, scratch, tied)
    fill_queue(
        by_interval[ByInterval.SLOW.value][:-OFF_ROAD],
        slow_capacity,
        conditions.step,
        by_interval[ByInterval.WAIT.value],
        by_interval[ByInterval.DELAY.value],
    )
    _cost_trips(cells, conditions, scratch, sums)
    _observe_rivals(crowd, cells, scratch, slow_capacity, conditions.step, stream(conditions.key, day, OBSERVER))


@lean
def pay(karma: Ints, cell: Ints, rank: Ints, tickets: Ints, lot: Ints, price: Ints) -> None:
    """Each commuter looks up their ticket. Winners pay, and cells become outcomes."""
    for i in range(cell.size):
        c = cell[i]
        outcome = np.uint32(2 * c + lot[np.uint32(tickets[c] + rank[i])])
        karma[i] -= price[outcome]
        cell[i] = outcome
