"""Who gets the fast lane today, by the rules of `game.access`. Nothing is sorted."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, lean, lean_inlined
from carma_abm.game.access import WAYS, Way, newcomers_chance, way_asked, whole_share
from carma_abm.game.auction import newcomers_threshold, real_threshold, threshold_bid, win_chance
from carma_abm.game.queue import next_queue
from carma_abm.game.rules import charge
from carma_abm.simulation.randomness import (
    CAPACITY,
    bits,
    count_drawn,
    draw_lot,
    kind_of_day,
    stream,
    uniform,
)
from carma_abm.simulation.state import Account, ByInterval, Cells, Conditions, Cut, Scratch

_KARMA = Way.KARMA.value


@lean
def _count_demand(cells: Cells, conditions: Conditions, scratch: Scratch) -> None:
    scratch.demand.fill(0.0)
    scratch.asking.fill(0.0)
    scratch.by_interval.fill(0.0)
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        heads, t, own_way = scratch.heads[2 * c], cells.interval[c], conditions.own_way[cells.cohort[c]]
        way = scratch.way[c] = way_asked(conditions.gates, own_way, t, cells.bid[c])
        scratch.asking[way, t] += heads
        scratch.by_interval[ByInterval.SLOW.value, t] += heads
        if own_way == _KARMA:
            scratch.by_interval[ByInterval.ADOPTERS.value, t] += heads
        if way == _KARMA:
            scratch.demand[t, cells.bid[c]] += heads


@inlined
def _publish_price(
    conditions: Conditions, scratch: Scratch, t: int, cut: tuple[int, float, float], places: float
) -> None:
    """Where the fast lane has places and none is karma's, the threshold is above every bid."""
    bid, spare, tied = cut
    price = bid + conditions.gates.credits[_KARMA, t]
    threshold = real_threshold(price, spare, tied)
    if scratch.by_interval[ByInterval.PLACES.value, t] and not places:
        threshold = max(threshold, scratch.demand.shape[1])
    scratch.by_interval[ByInterval.PRICE.value, t] = price
    scratch.by_interval[ByInterval.THRESHOLD.value, t] = threshold


@lean
def open_lane(cells: Cells, conditions: Conditions, scratch: Scratch, day: int) -> float:
    """From each cell's heads, all in the slow lane so far, find the cuts. Returns today's slow capacity."""
    key, gates, intervals = stream(conditions.key, day, CAPACITY), conditions.gates, conditions.times.size
    weather = 1 + conditions.capacity_noise * (2 * uniform(key, 0) - 1)
    _count_demand(cells, conditions, scratch)
    scratch.accounts[Account.POOL.value] = 0
    for t in range(intervals):
        left = np.floor(weather * conditions.fast_capacity * conditions.step + uniform(key, 1 + t))
        scratch.by_interval[ByInterval.PLACES.value, t] = left
        if gates.share[_KARMA] < 1:
            scratch.rounding[t] = uniform(key, 1 + intervals + t)
        for way in range(WAYS):
            if not gates.share[way]:
                continue
            places, asking = whole_share(gates.share[way], left, scratch.rounding[t]), scratch.asking[way, t]
            bid, spare, tied = 0, places, asking
            if not gates.by_lot[way]:
                bid, spare = threshold_bid(scratch.demand[t], places)
                tied = scratch.demand[t, bid]
            scratch.cut[way, t, Cut.BID.value], scratch.cut[way, t, Cut.TIED.value] = bid, int(tied)
            scratch.cut[way, t, Cut.PLACES.value] = int(min(spare, tied))
            left -= min(places, asking)
            if way == _KARMA:
                _publish_price(conditions, scratch, t, (bid, spare, tied), places)
    return float(weather * conditions.slow_capacities[kind_of_day(conditions.key, day, conditions.day_chances)])


@lean_inlined
def admit(cells: Cells, conditions: Conditions, scratch: Scratch, c: int) -> int:
    """Above 0 if cell c wins, below 0 if it loses, and 0 if it draws lots."""
    way, t = scratch.way[c], cells.interval[c]
    if way == Way.NONE.value or t >= conditions.times.size:
        return -1
    return 0 if conditions.gates.by_lot[way] else int(cells.bid[c] - scratch.cut[way, t, Cut.BID.value])


@lean_inlined
def award(cells: Cells, conditions: Conditions, scratch: Scratch, c: int, heads: int, winners: int) -> None:
    """Of so many `heads` in cell c, move the winners to the fast lane, and all payments to the pool."""
    t, bid = cells.interval[c], int(np.int64(cells.bid[c])) * (scratch.way[c] == _KARMA)
    going_price = scratch.by_interval[ByInterval.PRICE.value, t] if t < conditions.times.size else np.inf
    for won in range(2):
        price = int(charge(conditions.tariff, bid, won, going_price))
        scratch.price[2 * c + won] = price
        scratch.accounts[Account.POOL.value] += price * (winners if won else heads - winners)
    scratch.grant_class[2 * c], scratch.grant_class[2 * c + 1] = t, t + conditions.winners_from
    if winners:
        scratch.heads[2 * c] -= winners
        scratch.heads[2 * c + 1] += winners
        scratch.by_interval[ByInterval.SLOW.value, t] -= winners
        scratch.by_interval[ByInterval.FAST.value, t] += winners
        scratch.by_interval[ByInterval.FAST_ADOPTERS.value, t] += winners * (
            conditions.own_way[cells.cohort[c]] == _KARMA
        )


@lean
def deal_tickets(cells: Cells, conditions: Conditions, scratch: Scratch, key: np.uint64) -> None:
    """Give each cell its run of tickets, and award its winners.

    Tied cells share the lot of their interval and way. The others get tickets that all win or all lose.
    """
    unused, intervals, cut = 0, conditions.times.size, scratch.cut
    for way in range(WAYS):
        for t in range(intervals * (conditions.gates.share[way] > 0)):
            tied = cut[way, t, Cut.TIED.value]
            draw_lot(scratch.lot, unused, tied, cut[way, t, Cut.PLACES.value], bits(key, way * intervals + t))
            cut[way, t, Cut.TICKET.value], unused = unused, unused + tied
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        t, margin, winners = cells.interval[c], admit(cells, conditions, scratch, c), 0
        for part in range(cells.heads.shape[0]):
            heads = int(np.int64(cells.heads[part, c]))
            if margin == 0:
                first = cut[scratch.way[c], t, Cut.TICKET.value]
                winners += count_drawn(scratch.lot[first : first + heads])
                cut[scratch.way[c], t, Cut.TICKET.value] += heads
            else:
                first = unused
                scratch.lot[first : first + heads].fill(margin > 0)
                winners += heads * (margin > 0)
                unused += heads
            cells.tickets[part, c] = first
        award(cells, conditions, scratch, c, int(scratch.heads[2 * c]), winners)


@lean
def observe_rivals(cells: Cells, conditions: Conditions, scratch: Scratch, capacity: float, c: int) -> None:
    """Take one commuter of cell c away, and record what they would meet on coming back with any action."""
    home, own, bid, by_interval = cells.interval[c], scratch.way[c], max(cells.bid[c], 0), scratch.by_interval
    scratch.demand[home, bid] -= own == _KARMA
    queue, gates, served = 0.0, conditions.gates, capacity * conditions.step
    for t in range(conditions.times.size):
        left = by_interval[ByInterval.PLACES.value, t]
        slow = by_interval[ByInterval.SLOW.value, t] + by_interval[ByInterval.FAST.value, t] - (t == home)
        for way in range(WAYS):
            if not gates.share[way]:
                continue
            places = whole_share(gates.share[way], left, scratch.rounding[t])
            rivals = scratch.asking[way, t] - (t == home and way == own)
            if gates.by_lot[way]:
                by_interval[ByInterval.LOT.value + way, t] = newcomers_chance(places, rivals)
            else:
                by_interval[ByInterval.RIVAL_THRESHOLD.value, t] = newcomers_threshold(scratch.demand[t], places)
            left, slow = left - min(places, rivals), slow - min(places, rivals)
        by_interval[ByInterval.RIVAL_WAIT.value, t] = next_queue(queue, slow + 1, served) / capacity
        queue = next_queue(queue, slow, served)
    scratch.demand[home, bid] += own == _KARMA


@inlined
def published_chance(news: Floats, conditions: Conditions, own_way: int, t: int, bid: int) -> float:
    """Of a place, as learners read it from a day's `ByInterval` or from a mean of some."""
    way = way_asked(conditions.gates, own_way, t, bid)
    if way == Way.NONE.value:
        return 0.0
    if conditions.gates.by_lot[way]:
        return float(news[ByInterval.LOT.value + way, t])
    return win_chance(bid, news[ByInterval.THRESHOLD.value, t])
