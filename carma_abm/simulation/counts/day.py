"""One day on head counts, on the auction, the costs and the grants of the other engine.

`counts[g, k, u]` commuters of cohort g hold k credits, and were last in VOT state u. During the day they
are rows of `groups`, and a row is split wherever chance treats its members differently.
"""

from typing import NamedTuple

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel
from carma_abm.game.grants import compiled_rounded
from carma_abm.simulation.admission import admit, award, open_lane
from carma_abm.simulation.auction import drive
from carma_abm.simulation.counts.samplers import binomial, hypergeometric, next_uniform
from carma_abm.simulation.day import close_day, outgrown
from carma_abm.simulation.randomness import CHOICE, stream
from carma_abm.simulation.redistribution import balances_to_count, even_grant, whole_grants
from carma_abm.simulation.state import Account, Cut, World

_OUTCOME, _KARMA, _VOT, _HEADS = range(4)


class Plans(NamedTuple):
    """Each chance is given that none of those before it, for the same state, came up."""

    vot_chance: Floats  # (G, U, U)
    first_state: Ints  # (G,)
    first_row: Ints  # by state, with one more for each cohort
    chance: Floats  # by row
    cell: Ints  # by row
    most_rows: int  # of any one state


@inlined
def _place(counts: Ints, state: int) -> tuple[int, int, int]:
    rest, u = divmod(state, counts.shape[2])
    return rest // counts.shape[1], rest % counts.shape[1], u


@inlined
def _add(groups: Ints, size: int, outcome: int, karma: int, vot: int, heads: int) -> int:
    groups[size, _OUTCOME], groups[size, _KARMA], groups[size, _VOT], groups[size, _HEADS] = outcome, karma, vot, heads
    return size + (heads > 0)


@inlined
def _split(groups: Ints, size: int, i: int, heads: int, outcome: int, loss: int) -> int:
    """Give so many of row i a row of their own."""
    groups[i, _HEADS] -= heads
    return _add(groups, size, outcome, groups[i, _KARMA] - loss, groups[i, _VOT], heads)


@kernel
def _move_vot(counts: Ints, chance: Floats, rng: Ints) -> Ints:
    today = np.zeros_like(counts)
    for state in range(counts.size):
        g, k, u = _place(counts, state)
        left, v = counts[g, k, u], 0
        while left:
            heads = binomial(rng, left, chance[g, u, v])
            today[g, k, v] += heads
            left, v = left - heads, v + 1
    return today


@kernel
def _choose(world: World, plans: Plans, counts: Ints, rng: Ints) -> tuple[Ints, int]:
    """The groups, with room for each to split twice, and how many there are."""
    crowd, size = world.crowd, 0
    groups = np.empty((4 * int((counts > 0).sum()) * (plans.most_rows + 1) + 1, 4), np.int64)
    for state in range(counts.size):
        g, k, u = _place(counts, state)
        if counts[g, k, u]:
            left = binomial(rng, counts[g, k, u], crowd.travel_chance[g])
            size = _add(groups, size, 2 * crowd.home_cell[g], k, u, counts[g, k, u] - left)
            row = plans.first_row[plans.first_state[g] + min(k, world.tables.top[g]) * crowd.vot_states[g] + u]
            while left:
                heads = binomial(rng, left, plans.chance[row])
                size = _add(groups, size, 2 * plans.cell[row], k, u, heads)
                left, row = left - heads, row + 1
    return groups, size


@kernel
def _auction(world: World, groups: Ints, size: int, day: int, rng: Ints) -> int:
    """Winners get rows of their own, and all pay. Returns the number of groups."""
    crowd, _, cells, conditions, scratch, log = world
    scratch.heads.fill(0.0)
    observed = 0
    before = (1 - next_uniform(rng)) * crowd.bounds[-1]
    for i in range(size):
        scratch.heads[groups[i, _OUTCOME]] += groups[i, _HEADS]
        observed = groups[i, _OUTCOME] >> 1 if before >= 0 else observed
        before = before - groups[i, _HEADS]
    occupied = 0
    for c in range(cells.bid.size):
        scratch.occupied[occupied] = c
        occupied += scratch.heads[2 * c] > 0
    scratch.accounts[Account.OCCUPIED.value] = occupied
    open_lane(cells, conditions, scratch, day)
    for i in range(size):
        c = groups[i, _OUTCOME] >> 1
        heads = groups[i, _HEADS]
        margin = admit(cells, conditions, scratch, c)
        winners = heads * (margin > 0)
        if margin == 0:
            cut = scratch.cut[scratch.access[c], cells.interval[c]]
            winners = hypergeometric(rng, heads, cut[Cut.PLACES.value], cut[Cut.TIED.value])
            cut[Cut.PLACES.value] -= winners
            cut[Cut.TIED.value] -= heads
        award(cells, conditions, scratch, c, heads, winners)
        size = _split(groups, size, i, winners, 2 * c + 1, scratch.price[2 * c + 1])
        groups[i, _KARMA] -= scratch.price[2 * c]
    drive(cells, conditions, scratch, day, observed, log)
    return size


@kernel
def _tax(world: World, groups: Ints, size: int, rng: Ints) -> int:
    total = 0
    for i in range(size):
        lost, more = compiled_rounded(world.conditions.tariff.tax[groups[i, _KARMA]])
        unlucky = binomial(rng, groups[i, _HEADS], more)
        total += lost * groups[i, _HEADS] + unlucky
        groups[i, _KARMA] -= lost
        size = _split(groups, size, i, unlucky, groups[i, _OUTCOME], 1)
    world.scratch.accounts[Account.TAXED.value] = total
    world.scratch.accounts[Account.POOL.value] += total
    return size


@kernel
def _merged(world: World, groups: Ints, shape: tuple[int, int]) -> Ints:
    """One row for each cohort, balance and VOT state. Where all get the same grant, nothing else matters."""
    most = 0
    for _, karma, _, _ in groups:
        most = max(most, karma)
    place = np.zeros((shape[0], most + 1, shape[1]), np.int64)
    size = 0
    for outcome, karma, u, heads in groups:
        g = world.cells.cohort[outcome >> 1]
        if place[g, karma, u]:
            groups[place[g, karma, u] - 1, _HEADS] += heads
        elif heads:
            place[g, karma, u] = size = _add(groups, size, outcome, karma, u, heads)
    return groups[:size]


@kernel
def _grant(world: World, groups: Ints, balances: int, day: int, shape: tuple[int, int], rng: Ints) -> Ints:
    """Tomorrow's counts, for so many cohorts and VOT states."""
    crowd, _, cells, conditions, scratch, _ = world
    holders = np.zeros((scratch.grant.size, max(balances, 1)))
    for outcome, karma, _, heads in groups:
        holders[scratch.grant_class[outcome], karma * (balances > 1)] += (
            heads * crowd.holds_karma[cells.cohort[outcome >> 1]]
        )
    if balances:
        eligible, extras = whole_grants(conditions, scratch, holders, day)
    else:
        eligible, extras = np.empty(1, np.int64), np.empty(1, np.int64)
        eligible[0], extras[0] = even_grant(scratch)
    most = 0
    for outcome, karma, _, heads in groups:
        most = max(
            most, min(karma + int(scratch.grant[scratch.grant_class[outcome]]) + 1, conditions.cap) * (heads > 0)
        )
    if most > limits.COUNTED_BALANCE:
        raise OverflowError
    counts = np.zeros((shape[0], most + 2, shape[1]), np.int64)
    total = 0
    highest = 0
    for outcome, karma, u, heads in groups:
        if heads:
            g = cells.cohort[outcome >> 1]
            t = np.int64(scratch.grant_class[outcome])
            balance = min(karma + int(scratch.grant[t]), conditions.cap) * crowd.holds_karma[g]
            lucky, lot = 0, t * (balances > 0)
            if crowd.holds_karma[g] and balance < conditions.cap:
                lucky = hypergeometric(rng, heads, extras[lot], eligible[lot])
                extras[lot], eligible[lot] = extras[lot] - lucky, eligible[lot] - heads
            counts[g, balance, u] += heads - lucky
            counts[g, balance + 1, u] += lucky
            total = total + balance * heads + lucky
            highest = max(highest, balance + (lucky > 0))
    scratch.held[0], scratch.richest[0] = total, highest
    return counts


@kernel
def run_days(world: World, plans: Plans, counts: Ints, first_day: int, days: int) -> tuple[Ints, int]:
    """Returns the counts after these days, and how many were run: see `outgrown`. Day 0's have that day's VOT."""
    crowd, _, cells, conditions, scratch, log = world
    rng = np.zeros(2, np.uint64)
    for day in range(first_day, first_day + days):
        if outgrown(conditions, scratch):
            return counts, day - first_day
        rng[0] = stream(conditions.key, day, CHOICE)
        rng[1] = 0
        groups, size = _choose(world, plans, _move_vot(counts, plans.vot_chance, rng) if day else counts, rng)
        size = _auction(world, groups, size, day, rng)
        balances = balances_to_count(conditions, scratch)
        if conditions.tariff.tax.size:
            size = _tax(world, groups, size, rng)
        shape = counts.shape[0], counts.shape[2]
        counts = _grant(
            world, groups[:size] if balances else _merged(world, groups[:size], shape), balances, day, shape, rng
        )
        close_day(crowd, cells, conditions, scratch, log, day % len(log.books))
    return counts, days
