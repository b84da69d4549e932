"""Who gets the fast lane, and what everyone's trip costs. Nothing is sorted."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import lean
from carma_abm.rules.auction import real_threshold, threshold_bid
from carma_abm.rules.cost import compiled_trip_cost
from carma_abm.rules.queue import fill_queue, next_queue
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
from carma_abm.simulation.state import Book, Cells, Crowd, Lane, Rules, Scratch, Sum


@lean
def _count_demand(adopts: Ints, cells: Cells, scratch: Scratch) -> None:
    scratch.demand.fill(0.0)
    scratch.lanes.fill(0.0)
    for c in range(cells.bid.size):
        heads = 0.0
        for part in range(cells.heads.shape[0]):
            heads += cells.heads[part, c]
        scratch.outcomes[2 * c, 2], scratch.outcomes[2 * c + 1, 2] = heads, 0.0
        if heads:
            scratch.lanes[Lane.SLOW.value, cells.interval[c]] += heads
            if adopts[cells.cohort[c]]:
                scratch.lanes[Lane.ADOPTERS.value, cells.interval[c]] += heads
                scratch.demand[cells.interval[c], cells.bid[c]] += heads


@lean
def _set_thresholds(scratch: Scratch, places: float, capacity_key: np.uint64, ties_key: np.uint64) -> int:
    """Find each interval's threshold, and draw the lot among those tied at it. Returns the tickets used."""
    ticket = 0
    for t in range(scratch.demand.shape[0]):
        whole_places = np.floor(places + uniform(capacity_key, 1 + t))
        bid, left = threshold_bid(scratch.demand[t], whole_places)
        tied = scratch.demand[t, bid]
        scratch.cut[t, 0], scratch.cut[t, 1] = bid, ticket
        draw_lot(scratch.lot, ticket, int(tied), int(min(left, tied)), bits(ties_key, t))
        ticket += int(tied)
        scratch.lanes[Lane.PLACES.value, t] = whole_places
        scratch.lanes[Lane.THRESHOLD.value, t] = real_threshold(bid, left, tied)
    return ticket


@lean
def _deal_tickets(adopts: Ints, cells: Cells, scratch: Scratch, unused: int) -> None:
    """Give each cell its run of tickets, and count its winners and their payments.

    Tied cells share their interval's lot. The others get tickets from `unused` on, that all win or all lose.
    """
    pool = 0
    for c in range(cells.bid.size):
        if scratch.outcomes[2 * c, 2] == 0:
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
        scratch.price[2 * c + 1] = bid
        scratch.outcomes[2 * c, 2] -= winners
        scratch.outcomes[2 * c + 1, 2] = winners
        scratch.lanes[Lane.SLOW.value, t] -= winners
        scratch.lanes[Lane.FAST.value, t] += winners
        pool += winners * bid
    scratch.books[Book.POOL.value] = pool


@lean
def _cost_trips(cells: Cells, rules: Rules, scratch: Scratch, sums: Floats) -> None:
    queue, early, late = rules.penalties
    outcomes, lanes = scratch.outcomes, scratch.lanes
    sums.fill(0.0)
    for c in range(cells.bid.size):
        slow, fast = outcomes[2 * c, 2], outcomes[2 * c + 1, 2]
        if slow + fast == 0:
            continue
        g, t = cells.cohort[c], cells.interval[c]
        wait, delay, arrival = lanes[Lane.WAIT.value, t], lanes[Lane.DELAY.value, t], rules.desired_arrival[g]
        slow_cost = cells.urgency[c] * compiled_trip_cost(rules.times[t], wait, arrival, queue, early, late)
        fast_cost = cells.urgency[c] * compiled_trip_cost(rules.times[t], 0.0, arrival, queue, early, late)
        outcomes[2 * c, 0], outcomes[2 * c, 1] = slow_cost, delay
        outcomes[2 * c + 1, 0], outcomes[2 * c + 1, 1] = fast_cost, 0.0
        sums[g, Sum.COMMUTERS.value] += slow + fast
        sums[g, Sum.COST.value] += slow * slow_cost + fast * fast_cost
        sums[g, Sum.DELAY.value] += slow * delay
        sums[g, Sum.WAIT.value] += slow * wait
        sums[g, Sum.FAST.value] += fast


@lean
def _observe_rivals(crowd: Crowd, cells: Cells, scratch: Scratch, capacity: float, step: float, key: np.uint64) -> None:
    """Take one random commuter away, and record what they would meet on coming back with any action."""
    c = crowd.cell[below(key, 0, crowd.cell.size)]
    home, lanes = cells.interval[c], scratch.lanes
    scratch.demand[home, cells.bid[c]] -= crowd.adopts[cells.cohort[c]]
    queue = 0.0
    for t in range(lanes.shape[1]):
        demand, places = scratch.demand[t], lanes[Lane.PLACES.value, t]
        bid, left = threshold_bid(demand, places)
        lanes[Lane.RIVAL_THRESHOLD.value, t] = real_threshold(bid, left, demand[bid] + 1)
        fast = min(places, lanes[Lane.ADOPTERS.value, t] - (t == home) * crowd.adopts[cells.cohort[c]])
        slow = lanes[Lane.SLOW.value, t] + lanes[Lane.FAST.value, t] - (t == home) - fast
        lanes[Lane.RIVAL_WAIT.value, t] = next_queue(queue, slow + 1, capacity * step) / capacity
        queue = next_queue(queue, slow, capacity * step)
    scratch.demand[home, cells.bid[c]] += crowd.adopts[cells.cohort[c]]


@lean
def settle_auction(crowd: Crowd, cells: Cells, rules: Rules, scratch: Scratch, day: int, sums: Floats) -> None:
    """From the cells' counts: thresholds, lots, the queue, each outcome's cost, and the cohorts' `sums`."""
    capacity_key = stream(rules.key, day, CAPACITY)
    weather = 1 + rules.capacity_noise * (2 * uniform(capacity_key, 0) - 1)
    slow_capacity, lanes = weather * rules.slow_capacity, scratch.lanes
    _count_demand(crowd.adopts, cells, scratch)
    places = weather * rules.fast_capacity * rules.step
    tied = _set_thresholds(scratch, places, capacity_key, stream(rules.key, day, TIES))
    _deal_tickets(crowd.adopts, cells, scratch, tied)
    fill_queue(lanes[Lane.SLOW.value], slow_capacity, rules.step, lanes[Lane.WAIT.value], lanes[Lane.DELAY.value])
    _cost_trips(cells, rules, scratch, sums)
    _observe_rivals(crowd, cells, scratch, slow_capacity, rules.step, stream(rules.key, day, OBSERVER))


@lean
def pay(karma: Ints, cell: Ints, rank: Ints, tickets: Ints, lot: Ints, price: Ints) -> None:
    """Each commuter looks up their ticket. Winners pay their bid, and cells become outcomes."""
    for i in range(cell.size):
        c = cell[i]
        outcome = np.uint32(2 * c + lot[np.uint32(tickets[c] + rank[i])])
        karma[i] -= price[outcome]
        cell[i] = outcome
