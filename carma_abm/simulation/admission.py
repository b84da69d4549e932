"""Who gets the fast lane today, by the rules of `game.access`. Nothing is sorted."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, lean, lean_inlined
from carma_abm.game.access import KARMA, NO_ACCESS, Gates, compiled_access_used, newcomers_chance, take_turns
from carma_abm.game.auction import newcomers_threshold, real_threshold, threshold_bid, win_chance
from carma_abm.game.road import next_queue
from carma_abm.game.rules import charge
from carma_abm.simulation.randomness import CAPACITY, bits, count_drawn, draw_lot, kind_of_day, stream, uniform
from carma_abm.simulation.state import Account, ByInterval, Cells, Conditions, Cut, Scratch


@lean
def _count_demand(cells: Cells, conditions: Conditions, scratch: Scratch) -> None:
    scratch.demand.fill(0.0)
    scratch.asking.fill(0.0)
    scratch.by_interval.fill(0.0)
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        heads = scratch.heads[2 * c]
        g = cells.cohort[c]
        t = cells.interval[c]
        access = compiled_access_used(conditions.gates, conditions.routes[g, cells.access[c]], t, cells.bid[c])
        scratch.access[c] = access
        scratch.asking[access, t] += heads
        scratch.by_interval[ByInterval.SLOW.value, t] += heads
        scratch.by_interval[ByInterval.ADOPTERS.value, t] += heads * conditions.holds_karma[g]
        if access == KARMA:
            scratch.demand[t, cells.bid[c]] += heads


@inlined
def _publish_price(
    conditions: Conditions, scratch: Scratch, t: int, cut: tuple[int, float, float], places: float
) -> None:
    """Where the fast lane has places and none is karma's, the threshold is above every bid."""
    bid, spare, tied = cut
    price = bid + conditions.gates.credits[KARMA, t]
    threshold = real_threshold(price, spare, tied)
    if scratch.by_interval[ByInterval.PLACES.value, t] and not places:
        threshold = max(threshold, scratch.demand.shape[1])
    scratch.by_interval[ByInterval.PRICE.value, t] = price
    scratch.by_interval[ByInterval.THRESHOLD.value, t] = threshold


@lean
def _offer_places(conditions: Conditions, scratch: Scratch) -> None:
    for t in range(scratch.left.size):
        scratch.left[t] = scratch.by_interval[ByInterval.PLACES.value, t]
    take_turns(conditions.gates.share, scratch.asking, scratch.rounding, scratch.left, scratch.offered)


@lean
def open_lane(cells: Cells, conditions: Conditions, scratch: Scratch, day: int) -> None:
    """From each cell's heads, all in the slow lane so far, find today's capacities and the cuts."""
    key = stream(conditions.key, day, CAPACITY)
    gates = conditions.gates
    intervals = conditions.times.size
    weather = 1 + conditions.capacity_noise * (2 * uniform(key, 0) - 1)
    kind = kind_of_day(conditions.key, day, conditions.day_chances)
    _count_demand(cells, conditions, scratch)
    scratch.accounts[Account.POOL.value] = 0
    for t in range(intervals):
        places = weather * conditions.fast_capacities[t] * conditions.step
        scratch.by_interval[ByInterval.PLACES.value, t] = np.floor(places + uniform(key, 1 + t))
        scratch.rounding[t] = uniform(key, 1 + intervals + t)
        scratch.slow_capacity[t] = weather * conditions.slow_capacities[kind, t]
    _offer_places(conditions, scratch)
    for access in range(gates.share.size):
        for t in range(intervals if gates.share[access] else 0):
            bid = 0
            spare = scratch.offered[access, t]
            tied = scratch.asking[access, t]
            if gates.by_bid[access]:
                bid, spare = threshold_bid(scratch.demand[t], spare)
                tied = scratch.demand[t, bid]
            scratch.cut[access, t, Cut.BID.value] = bid
            scratch.cut[access, t, Cut.TIED.value] = int(tied)
            scratch.cut[access, t, Cut.PLACES.value] = int(min(spare, tied))
            if access == KARMA:
                _publish_price(conditions, scratch, t, (bid, spare, tied), scratch.offered[access, t])


@lean_inlined
def admit(cells: Cells, conditions: Conditions, scratch: Scratch, c: int) -> int:
    """Above 0 if cell c wins, below 0 if it loses, and 0 if it draws lots."""
    access, t = scratch.access[c], cells.interval[c]
    if access == NO_ACCESS or t >= conditions.times.size:
        return -1
    return int(cells.bid[c] - scratch.cut[access, t, Cut.BID.value]) if conditions.gates.by_bid[access] else 0


@lean_inlined
def award(cells: Cells, conditions: Conditions, scratch: Scratch, c: int, heads: int, winners: int) -> None:
    """Of so many `heads` in cell c, move the winners to the fast lane, and all payments to the pool."""
    t = cells.interval[c]
    bid = int(np.int64(cells.bid[c])) * (scratch.access[c] == KARMA)
    going_price = scratch.by_interval[ByInterval.PRICE.value, t] if t < conditions.times.size else np.inf
    for won in range(2):
        price = int(charge(conditions.tariff, bid, won, going_price))
        scratch.price[2 * c + won] = price
        scratch.accounts[Account.POOL.value] += price * (winners if won else heads - winners)
    grant_class = conditions.first_class[cells.cohort[c]] + t
    scratch.grant_class[2 * c] = grant_class
    scratch.grant_class[2 * c + 1] = grant_class + conditions.winners_from
    if winners:
        scratch.heads[2 * c] -= winners
        scratch.heads[2 * c + 1] += winners
        scratch.by_interval[ByInterval.SLOW.value, t] -= winners
        scratch.by_interval[ByInterval.FAST.value, t] += winners
        scratch.by_interval[ByInterval.FAST_ADOPTERS.value, t] += winners * conditions.holds_karma[cells.cohort[c]]


@lean
def deal_tickets(cells: Cells, conditions: Conditions, scratch: Scratch, key: np.uint64) -> None:
    """Give each cell its run of tickets, and award its winners.

    Tied cells share the lot of their interval and access. The others get tickets that all win or all lose.
    """
    unused, intervals, cut = 0, conditions.times.size, scratch.cut
    for access in range(len(cut)):
        for t in range(intervals * (conditions.gates.share[access] > 0)):
            tied = cut[access, t, Cut.TIED.value]
            draw_lot(scratch.lot, unused, tied, cut[access, t, Cut.PLACES.value], bits(key, access * intervals + t))
            cut[access, t, Cut.TICKET.value] = unused
            unused = unused + tied
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        t = cells.interval[c]
        margin = admit(cells, conditions, scratch, c)
        winners = 0
        for part in range(cells.heads.shape[0]):
            heads = int(np.int64(cells.heads[part, c]))
            if margin == 0:
                first = cut[scratch.access[c], t, Cut.TICKET.value]
                winners += count_drawn(scratch.lot[first : first + heads])
                cut[scratch.access[c], t, Cut.TICKET.value] += heads
            else:
                first = unused
                scratch.lot[first : first + heads].fill(margin > 0)
                winners += heads * (margin > 0)
                unused += heads
            cells.tickets[part, c] = first
        award(cells, conditions, scratch, c, int(scratch.heads[2 * c]), winners)


@lean
def observe_rivals(cells: Cells, conditions: Conditions, scratch: Scratch, c: int) -> None:
    """Take one commuter of cell c away, and record what they would meet on coming back with any action."""
    home = cells.interval[c]
    own = scratch.access[c]
    bid = cells.bid[c]
    by_interval = scratch.by_interval
    scratch.demand[home, bid] -= own == KARMA
    scratch.asking[own, home] -= 1
    _offer_places(conditions, scratch)
    for access in range(conditions.gates.share.size):
        for t in range(conditions.times.size if conditions.gates.share[access] else 0):
            places = scratch.offered[access, t]
            if conditions.gates.by_bid[access]:
                by_interval[ByInterval.RIVAL_THRESHOLD.value, t] = newcomers_threshold(scratch.demand[t], places)
            else:
                by_interval[ByInterval.LOT.value + access, t] = newcomers_chance(places, scratch.asking[access, t])
    queue = 0.0
    for t in range(conditions.times.size):
        leaving = by_interval[ByInterval.SLOW.value, t] + by_interval[ByInterval.FAST.value, t] - (t == home)
        slow = leaving - by_interval[ByInterval.PLACES.value, t] + scratch.left[t]
        capacity = scratch.slow_capacity[t]
        by_interval[ByInterval.RIVAL_WAIT.value, t] = next_queue(queue, slow + 1, capacity * conditions.step) / capacity
        queue = next_queue(queue, slow, capacity * conditions.step)
    scratch.demand[home, bid] += own == KARMA


@inlined
def published_chance(news: Floats, gates: Gates, access: int, t: int, bid: int) -> float:
    """Of a place through this access, as learners read it from a day's `ByInterval` or from a mean of some."""
    if compiled_access_used(gates, access, t, bid) == NO_ACCESS:
        return 0.0
    if gates.by_bid[access]:
        return win_chance(bid, news[ByInterval.THRESHOLD.value, t])
    return float(news[ByInterval.LOT.value + access, t])
