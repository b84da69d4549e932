"""Handing the pool back as whole credits: unbiased for each commuter, and exact in total.

Everyone gets the whole part of their grant, and a lot decides who gets one credit more.
"""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel, lean
from carma_abm.game.grants import compiled_rounded, fill_grants
from carma_abm.simulation.choice import BLOCK, span
from carma_abm.simulation.randomness import REMAINDER, ROUNDING, bits, draw_lot, stream, uniform
from carma_abm.simulation.state import Account, ByInterval, Conditions, Crowd, Scratch


@lean
def balances_to_count(conditions: Conditions, scratch: Scratch) -> int:
    """Account.BALANCES for today. While the cap is out of everyone's reach, the day runs as if there were none."""
    pool, richest = scratch.accounts[Account.POOL.value], scratch.accounts[Account.RICHEST.value]
    highest_tax = 0.0
    for tax in conditions.tariff.tax[: richest + 1]:
        highest_tax = max(highest_tax, tax)
    pool += int(np.ceil(highest_tax)) * scratch.accounts[Account.ADOPTERS.value]  # at most
    claims = heaviest = 0.0
    for t in range(scratch.by_interval.shape[1]):
        claims += conditions.weights[t] * scratch.by_interval[ByInterval.ADOPTERS.value, t]
        winners = scratch.by_interval[ByInterval.FAST_ADOPTERS.value, t]
        if winners:
            claims += (conditions.weights[t + conditions.winners_from] - conditions.weights[t]) * winners
    claims *= conditions.lightest  # at least
    for weight in conditions.weights:
        heaviest = max(heaviest, weight)
    largest_grant = min(pool * heaviest / claims, pool) if claims > 1e-9 else pool
    return richest + 1 if richest + int(largest_grant) + 1 > conditions.cap else int(conditions.weighted)


@lean
def take_tax(karma: Ints, first: int, tax: Floats, key: np.uint64) -> int:
    """Returns what these commuters lost."""
    total = 0
    for i in range(karma.size):
        lost, more = compiled_rounded(tax[np.uint32(karma[i])])
        lost += uniform(key, first + i) < more
        karma[i] -= lost
        total += lost
    return total


@inlined
def _holder(t: int, karma: int, balances: int) -> np.uint64:
    """A commuter's place in `holders`. There is a column for every balance, or else one for all."""
    return np.uint64(t * balances + (karma & -np.int64(balances > 1)))


@lean
def _count_holders(karma: Ints, outcome: Ints, rank: Ints, grant_class: Ints, balances: int, holders: Ints) -> None:
    for i in range(karma.size):
        holder = _holder(grant_class[outcome[i]], karma[i], balances)
        before = holders[holder]
        holders[holder], rank[i] = before + 1, before


@lean
def count_holders(crowd: Crowd, scratch: Scratch, part: int) -> None:
    """Count adopters by grant class and by balance after payment."""
    balances = scratch.accounts[Account.BALANCES.value]
    holders = scratch.holders[part, : scratch.grant.size * balances]
    holders.fill(0)
    for g in range(crowd.holds_karma.size):
        first, end = span(crowd, g, part)
        if crowd.holds_karma[g] and balances:
            karma, outcome, rank = crowd.karma[first:end], crowd.cell[first:end], crowd.rank[first:end]
            _count_holders(karma, outcome, rank, scratch.grant_class, balances, holders)


@kernel
def _round_extras(expected: Floats, eligible: Ints, total: int, offset: float) -> Ints:
    """Systematic sampling: whole numbers with these `expected` values and exactly this `total`."""
    extras = np.empty(expected.size, np.int64)
    reached, given = offset, 0
    for t in range(expected.size):
        reached += expected[t]
        extras[t] = min(int(reached) - given, eligible[t], total - given)
        given += extras[t]
    for t in range(expected.size):  # only when rounding error has lost a credit
        more = min(total - given, eligible[t] - extras[t])
        extras[t] += more
        given += more
    return extras


@inlined
def even_grant(scratch: Scratch) -> tuple[int, int]:
    """Set the grant where all get the same. Returns how many draw lots, and for how many credits."""
    pool = scratch.accounts[Account.POOL.value]
    adopters = max(scratch.accounts[Account.ADOPTERS.value], 1)
    scratch.grant.fill(pool / adopters)
    return adopters, pool % adopters


@kernel
def whole_grants(conditions: Conditions, scratch: Scratch, heads: Floats, day: int) -> tuple[Ints, Ints]:
    """As `even_grant` for each class, given its `heads` by balance."""
    pool, grant = scratch.accounts[Account.POOL.value], scratch.grant
    fill_grants(heads, conditions.weights, conditions.cap, float(pool), grant)
    eligible = np.zeros(grant.size, np.int64)
    expected = np.empty(grant.size)
    for t in range(grant.size):
        grant[t] = min(grant[t], scratch.accounts[Account.POOL.value])
        whole = int(grant[t])
        for k in range(heads.shape[1]):
            pool -= int(heads[t, k]) * min(whole, conditions.cap - k)
            eligible[t] += int(heads[t, k]) * (k + whole < conditions.cap)
        expected[t] = eligible[t] * (grant[t] - whole)
    return eligible, _round_extras(expected, eligible, pool, uniform(stream(conditions.key, day, ROUNDING), 0))


@kernel
def share_pool(conditions: Conditions, scratch: Scratch, day: int) -> None:
    """Set each class's grant, draw the lots, and turn the holders' counts into ticket numbers."""
    scratch.accounts[Account.TAXED.value] = lost = scratch.taxed.sum()
    scratch.accounts[Account.POOL.value] += lost
    balances = scratch.accounts[Account.BALANCES.value]
    key = stream(conditions.key, day, REMAINDER)
    grant, holders = scratch.grant, scratch.holders
    if balances == 0:
        adopters, remainder = even_grant(scratch)
        draw_lot(scratch.lot, 0, adopters, remainder, key)
        return

    heads = np.zeros((grant.size, balances))
    for part in range(holders.shape[0]):
        for t in range(grant.size):
            for k in range(balances):
                heads[t, k] += holders[part, t * balances + k]
    eligible, extras = whole_grants(conditions, scratch, heads, day)
    first = 0
    for t in range(grant.size):
        draw_lot(scratch.lot, first, eligible[t], extras[t], bits(key, t))
        ticket, first = first, first + eligible[t]
        for k in range(balances):  # those who reach the cap anyway come last, and their tickets do not matter
            for part in range(holders.shape[0]):
                count = holders[part, t * balances + k]
                holders[part, t * balances + k] = ticket
                ticket += int(np.int64(count))


@lean
def _grant_evenly(karma: Ints, whole: int, lot: Ints) -> None:
    for i in range(karma.size):
        karma[i] += np.int32(whole) + lot[i]


@lean
def _grant_by_class(
    who: tuple[Ints, Ints, Ints], grant_class: Ints, whole: Ints, balances: int, cap: int, tickets: Ints, lot: Ints
) -> None:
    karma, outcome, rank = who
    for i in range(karma.size):
        t = grant_class[outcome[i]]
        karma[i] += whole[t] + lot[tickets[_holder(t, karma[i], balances)] + rank[i]]
    for i in range(karma.size):  # apart, so that it vectorises
        karma[i] = min(karma[i], np.int32(cap))


@kernel
def tally(karma: Ints) -> tuple[int, int]:
    """Total and highest karma."""
    total, highest = np.int32(0), np.int32(0)
    for i in range(karma.size):
        total = np.int32(total + karma[i])
        highest = max(highest, karma[i])
    return int(total), int(highest)


@kernel
def hand_out(crowd: Crowd, conditions: Conditions, scratch: Scratch, part: int) -> None:
    """Add the grants to the balances, and count the karma that there now is."""
    balances, grant = scratch.accounts[Account.BALANCES.value], scratch.grant
    whole = np.empty(grant.size, np.int64)
    for t in range(grant.size):
        whole[t] = int(grant[t])
    adopters_before = total = highest = 0
    for g in range(crowd.holds_karma.size):
        first, end = span(crowd, g, part)
        for start in range(first, end, 16 * BLOCK):  # counted while still in the cache
            stop = min(start + 16 * BLOCK, end)
            karma, outcome = crowd.karma[start:stop], crowd.cell[start:stop]
            if crowd.holds_karma[g] and balances:
                who = (karma, outcome, crowd.rank[start:stop])
                tickets = scratch.holders[part]
                _grant_by_class(who, scratch.grant_class, whole, balances, conditions.cap, tickets, scratch.lot)
            elif crowd.holds_karma[g]:
                _grant_evenly(karma, whole[0], scratch.lot[adopters_before + start - crowd.bounds[g] :])
            held, richest = tally(karma)
            total, highest = total + held, max(highest, richest)
        adopters_before += crowd.holds_karma[g] * (crowd.bounds[g + 1] - crowd.bounds[g])
    scratch.held[part], scratch.richest[part] = total, highest
