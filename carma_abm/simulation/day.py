"""One day, as a list of phases. A phase either runs once, or once for each part of the crowd."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import lean, lean_inlined
from carma_abm.game.access import TOLL
from carma_abm.game.options import HOME
from carma_abm.simulation.auction import pay, settle_auction
from carma_abm.simulation.choice import choose, count_own_choices
from carma_abm.simulation.randomness import CHOICE, TAX, TRAVEL, own_stream, stream
from carma_abm.simulation.redistribution import balances_to_count, count_holders, hand_out, share_pool, take_tax
from carma_abm.simulation.state import Account, ByInterval, Cells, Conditions, Crowd, Log, Scratch, Total, Trace, World

# Behaviours without a table act between CHOOSE and COUNT.
CHOOSE, COUNT, AUCTION, PAY, SHARE, GRANT, CLOSE, PHASES = range(8)
IN_PARTS = (CHOOSE, COUNT, PAY, GRANT)


@lean
def _add_outcomes(totals: Floats, fast_days: Ints, outcome: Ints, costs: Floats, delays: Floats) -> None:
    for i in range(outcome.size):
        cost, delay = costs[outcome[i]], delays[outcome[i]]
        totals[2 * i] += cost
        totals[2 * i + 1] += delay
    for i in range(outcome.size):
        fast_days[i] += outcome[i] & 1


@lean
def close_day(crowd: Crowd, cells: Cells, conditions: Conditions, scratch: Scratch, log: Log, row: int) -> None:
    total = highest = 0
    for part in range(scratch.held.size):
        total = total + scratch.held[part]
        highest = max(highest, scratch.richest[part])
    scratch.accounts[Account.RICHEST.value] = highest
    log.books[row, Total.TOTAL_KARMA.value], log.books[row, Total.MAX_KARMA.value] = total, highest
    log.books[row, Total.PAYMENTS.value] = scratch.accounts[Account.POOL.value] - scratch.accounts[Account.TAXED.value]
    log.books[row, Total.DECAYED.value] = scratch.accounts[Account.TAXED.value]
    options = scratch.by_interval.shape[1]
    for t in range(options):
        scratch.by_interval[ByInterval.GRANT.value, t] = scratch.grant[t]
        winners_class = t + conditions.winners_from * (t < conditions.times.size)
        scratch.by_interval[ByInterval.WINNER_GRANT.value, t] = scratch.grant[winners_class]
    for measure in range(scratch.by_interval.shape[0]):
        for t in range(scratch.by_interval.shape[1]):
            log.by_interval[row, measure, t] = scratch.by_interval[measure, t]
    for j in range(log.traced.size):
        outcome = crowd.cell[log.traced[j]]
        trace = log.traces[row, j]
        c = outcome >> 1
        trace[Trace.COHORT.value] = cells.cohort[c]
        trace[Trace.VOT_STATE.value] = crowd.vot_state[log.traced[j]]
        trace[Trace.INTERVAL.value], trace[Trace.BID.value] = cells.interval[c], cells.bid[c]
        trace[Trace.PAYS_TOLL.value] = cells.access[c] >= TOLL
        trace[Trace.FAST.value] = outcome & 1
        trace[Trace.COST.value] = scratch.cost[outcome]


@lean_inlined
def outgrown(conditions: Conditions, scratch: Scratch) -> bool:
    """Whether someone holds a balance that the table of taxes does not reach."""
    return bool(0 < conditions.tariff.tax.size <= scratch.accounts[Account.RICHEST.value])


@lean
def _pay_part(world: World, day: int, part: int) -> None:
    crowd, _, cells, conditions, scratch, log = world
    first = crowd.parts[part]
    end = crowd.parts[part + 1]
    karma, outcome = crowd.karma[first:end], crowd.cell[first:end]
    if conditions.has_fast_lane or scratch.accounts[Account.POOL.value]:
        pay(karma, outcome, crowd.rank[first:end], cells.tickets[part], scratch.lot, scratch.price)
    else:  # nobody won or paid, as on every day of a baseline: cell c becomes outcome 2c
        for i in range(outcome.size):
            outcome[i] *= np.uint32(2)
    if conditions.tariff.tax.size:
        scratch.taxed[part] = take_tax(karma, first, conditions.tariff.tax, own_stream(conditions.key, day, TAX))
    count_holders(crowd, scratch, part)
    if log.totals.size:
        _add_outcomes(log.totals[2 * first : 2 * end], log.fast_days[first:end], outcome, scratch.cost, scratch.delay)
    if log.days_off.size:
        for i in range(first, end):
            log.days_off[i] += cells.interval[crowd.cell[i] >> 1] == conditions.times.size + HOME


@lean
def run_phases(world: World, first_day: int, days: int, phases: tuple[int, int], parts: tuple[int, int]) -> int:
    """Run a range of `phases` on a range of `parts`, on each of some days. Returns how many: see `outgrown`."""
    crowd, tables, cells, conditions, scratch, log = world
    for day in range(first_day, first_day + days):
        if day > first_day and outgrown(conditions, scratch):
            return day - first_day
        row = day % log.books.shape[0]
        travel_key = own_stream(conditions.key, day, TRAVEL)
        for phase in range(phases[0], phases[1]):
            if phase == AUCTION:
                settle_auction(crowd, cells, conditions, scratch, day, log)
                scratch.accounts[Account.BALANCES.value] = balances_to_count(conditions, scratch)
                for j in range(log.traced.size):
                    log.traces[row, j, Trace.KARMA.value] = crowd.karma[log.traced[j]]
            elif phase == SHARE:
                share_pool(conditions, scratch, day)
            elif phase == CLOSE:
                close_day(crowd, cells, conditions, scratch, log, row)
            for part in range(parts[0], parts[1]):
                if phase == CHOOSE:
                    choose(crowd, tables, stream(conditions.key, day, CHOICE), travel_key, part, cells.heads[part])
                elif phase == COUNT:
                    count_own_choices(crowd, tables, travel_key, part, cells.heads[part])
                elif phase == PAY:
                    _pay_part(world, day, part)
                elif phase == GRANT:
                    hand_out(crowd, conditions, scratch, part)
    return days
