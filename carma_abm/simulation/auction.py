"""The road on one day: who is admitted, the queue, and what everyone's trip costs."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import lean, lean_inlined
from carma_abm.game.cost import compiled_best_minute, compiled_trip_cost
from carma_abm.game.counted import LATE, Sum, Tally, compiled_is_urgent, compiled_wait_bin
from carma_abm.game.options import ALTERNATIVE, OFF_ROAD
from carma_abm.game.road import fill_queue
from carma_abm.simulation.admission import deal_tickets, observe_rivals, open_lane
from carma_abm.simulation.memory import RecentWaits, aim_at, remember
from carma_abm.simulation.randomness import OBSERVER, TIES, below, stream
from carma_abm.simulation.state import CACHE_LINE, Account, ByInterval, Cells, Conditions, Crowd, Log, Scratch


@lean_inlined
def minutes_of(conditions: Conditions, recent: RecentWaits, g: int, t: int) -> tuple[float, float]:
    """When cohort g leaves in interval t: for the slow lane, and for the fast one."""
    arrival, _, early, late, leeway = conditions.trips[g]
    time = conditions.times[t]
    if not leeway:
        return time, time
    aim = aim_at(recent, t, early, late)
    return compiled_best_minute(time, aim, arrival, leeway), compiled_best_minute(time, 0.0, arrival, leeway)


@lean
def _cost_trips(cells: Cells, conditions: Conditions, scratch: Scratch, sums: Floats) -> None:
    sums.fill(0.0)
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        slow = scratch.heads[2 * c]
        fast = scratch.heads[2 * c + 1]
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
        arrival, queue, early, late, _ = conditions.trips[g]
        slow_minute, fast_minute = minutes_of(conditions, scratch.recent, g, t)
        slow_trip = compiled_trip_cost(slow_minute, wait, arrival, queue, early, late)
        fast_trip = compiled_trip_cost(fast_minute, 0.0, arrival, queue, early, late)
        money = conditions.gates.money[scratch.access[c], t]
        toll = money / conditions.money_per_cost[g] if money else 0.0
        slow_cost = cells.urgency[c] * slow_trip
        fast_cost = cells.urgency[c] * fast_trip + toll
        scratch.cost[2 * c], scratch.cost[2 * c + 1], scratch.delay[2 * c] = slow_cost, fast_cost, delay
        sums[g, Sum.TRIPS.value] += slow + fast
        sums[g, Sum.DRIVERS.value] += slow + fast
        sums[g, Sum.COST.value] += slow * slow_cost + fast * fast_cost
        sums[g, Sum.DELAY.value] += slow * delay
        sums[g, Sum.WAIT.value] += slow * wait
        sums[g, Sum.FAST.value] += fast
        sums[g, Sum.UNWEIGHTED_COST.value] += slow * slow_trip + fast * (fast_trip + toll)
        sums[g, Sum.TOLLS.value] += fast * toll
        sums[g, Sum.REVENUE.value] += fast * money
        sums[g, Sum.CREDITS_PAID.value] += slow * scratch.price[2 * c] + fast * scratch.price[2 * c + 1]


@lean
def _tally_trips(cells: Cells, conditions: Conditions, scratch: Scratch, tally: Tally) -> None:
    """A trip by the alternative has no wait, and is never late."""
    intervals = conditions.times.size
    waits = scratch.by_interval[ByInterval.WAIT.value]
    for t in range(intervals):
        scratch.wait_bin[t] = compiled_wait_bin(waits[t]) if waits[t] else 0
    for c in scratch.occupied[: scratch.accounts[Account.OCCUPIED.value]]:
        slow = scratch.heads[2 * c]
        fast = scratch.heads[2 * c + 1]
        g = cells.cohort[c]
        t = cells.interval[c]
        label = np.uint64(conditions.label[g])
        urgent = np.uint64(compiled_is_urgent(cells.urgency[c]))
        if t < intervals:
            slow_minute, fast_minute = minutes_of(conditions, scratch.recent, g, t)
            too_late = conditions.trips[g, 0] + LATE
            tally.waits[label, urgent, np.uint64(scratch.wait_bin[t])] += slow
            if fast:
                tally.waits[label, urgent, 0] += fast
            if slow_minute + waits[t] > too_late:
                tally.late[label, urgent] += slow
            if fast_minute > too_late:
                tally.late[label, urgent] += fast
        elif t == intervals + ALTERNATIVE:
            tally.waits[label, urgent, 0] += slow


@lean
def drive(cells: Cells, conditions: Conditions, scratch: Scratch, day: int, observed: int, log: Log) -> None:
    """The queue, each outcome's cost, and the day's sums. `observed` is the cell of a commuter drawn at random."""
    by_interval = scratch.by_interval
    slow = by_interval[ByInterval.SLOW.value][:-OFF_ROAD]
    wait = by_interval[ByInterval.WAIT.value]
    fill_queue(slow, scratch.slow_capacity, conditions.step, wait, by_interval[ByInterval.DELAY.value])
    observe_rivals(cells, conditions, scratch, observed)
    first_day = scratch.recent.days[0] == 0
    if first_day:  # with nothing to go by, it is taken to be a usual one
        remember(scratch.recent, by_interval[ByInterval.RIVAL_WAIT.value])
    _cost_trips(cells, conditions, scratch, log.sums[day % len(log.sums)])
    if log.tally.late.size:
        _tally_trips(cells, conditions, scratch, log.tally)
    if not first_day:
        remember(scratch.recent, by_interval[ByInterval.RIVAL_WAIT.value])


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
        scratch.heads[2 * c] = heads
        scratch.heads[2 * c + 1] = 0.0
    scratch.accounts[Account.OCCUPIED.value] = count
    open_lane(cells, conditions, scratch, day)
    deal_tickets(cells, conditions, scratch, stream(conditions.key, day, TIES))
    observed = np.int64(crowd.cell[below(stream(conditions.key, day, OBSERVER), 0, crowd.cell.size)])
    drive(cells, conditions, scratch, day, int(observed), log)


@lean
def pay(karma: Ints, cell: Ints, rank: Ints, tickets: Ints, lot: Ints, price: Ints) -> None:
    """Each commuter looks up their ticket and pays, and cells become outcomes."""
    for i in range(cell.size):
        c = cell[i]
        outcome = np.uint32(2 * c + lot[np.uint32(tickets[c] + rank[i])])
        karma[i] -= price[outcome]
        cell[i] = outcome
