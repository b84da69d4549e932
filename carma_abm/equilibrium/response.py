"""One type's smoothed best response to a menu of actions. In the symbols of docs/model.md,

    Q[u, k, a] = u c[a] + tau penalty[a] + delta sum over ways of p V[k', r(u)]       the score of an action
    m[u, k, t] = -tau log sum over the bids a at t of exp(-Q / tau)                   that of an option
    M[u, k]    = -(tau + sigma) log sum over t of exp(-m / (tau + sigma))
    pi[u, k, a] = exp((m - Q) / tau) exp((M - m) / (tau + sigma))
    V[k, r]    = sum over u of phi[r, u] M[u, k]

The work goes action by action, in loops over the balances, which the compiler turns into vector code.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined
from carma_abm.equilibrium.banded import factorise, solve_one
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, Ways, day_off, list_ways, most_gained
from carma_abm.game.grants import compiled_rounded

VOT_STATE, ACTION, FIRST, END = range(4)
_FIRST_ROW, _END_ROW = range(2)  # in place of the first two, where a row stands for all the bids of an option
_BLOCK = 128  # balances whose part of the transition matrix stays in the cache


class PolicyRows(NamedTuple):
    """A policy. Each row is an action in a VOT state, which is taken at the balances from FIRST to END."""

    rows: Ints  # (N, 4) sorted by VOT state and action
    chance: Floats  # (N, K)


class _Work(NamedTuple):
    choices: PolicyRows  # with room for every action in every VOT state
    options: PolicyRows
    ways: Ways
    future: Floats  # (K,) delta V, for today's outlook
    best: Floats  # (K,) M
    total: Floats  # (K,)
    today: Floats  # (A,)


@lean_inlined
def span_of(rows: Ints, row: int, end: int) -> tuple[np.uint64, np.uint64]:
    """A row's balances below `end`. Unsigned indices need no wrap-around test."""
    return np.uint64(rows[row, FIRST]), np.uint64(min(rows[row, END], end))


@lean
def _add_future(scores: Floats, first: int, end: int, weight: float, net: float, future: Floats) -> None:
    """Add `weight` times the value of where each balance lands. With no tax, this is `list_ways` made quick."""
    top = future.size - 1
    whole, up = compiled_rounded(net)
    higher, below_top = weight * up, max(first, min(end, top - whole))
    for i in range(below_top - first):
        low = np.uint64(first + whole + i)
        scores[np.uint64(first + i)] += (weight - higher) * future[low] + higher * future[low + np.uint64(1)]
    for k in range(np.uint64(below_top), np.uint64(end)):
        scores[k] += weight * future[top]


@lean
def _score(
    menu: Menu, who: Chooser, costs: Costs, u: int, a: int, today: float, future: Floats, ways: Ways, scores: Floats
) -> None:
    """Fill in Q[u, k, a] at the balances k that the action is offered to."""
    balances, travels = future.size, a != day_off(menu, who)
    first, end = menu.bid[a], min(menu.richest[a] + 1, balances)
    span = np.uint64(first), np.uint64(end)
    for k in range(span[0], span[1]):
        scores[k] = today if travels else 0.0
    if costs.habit.size and travels:
        row = np.uint64((u * menu.bid.size + a) * balances)
        for k in range(span[0], span[1]):
            scores[k] += who.temperature * costs.habit[row + k]

    if who.tax.size or menu.rebate.shape[1]:
        for way in range(list_ways(menu, who.tax, a, span, False, ways)):
            for k in range(span[0], span[1]):
                scores[k] += ways.chance[way] * ways.share[way, k] * future[ways.balance[way, k]]
        return
    for won in range(2):
        chance = menu.win[a] if won else 1 - menu.win[a]
        if chance > 0:
            _add_future(scores, first, end, chance, menu.net[a, won], future)


@lean
def _highest_useful_cost(safe_scores: Floats, future: Floats, most: float, margin: float) -> float:
    """An action that costs more today loses to the safe one even if it brings the best future within reach."""
    best_future, reached, highest = np.inf, 0, -np.inf
    for k in range(future.size):
        while reached <= min(k + most + 1, future.size - 1):
            best_future = min(best_future, future[reached])
            reached += 1
        highest = max(highest, safe_scores[k] - best_future + margin)
    return highest


@lean
def _shortlist(menu: Menu, who: Chooser, costs: Costs, u: int, work: _Work, row: int) -> int:
    """From `row` on, list the actions that anyone in VOT state u could want, with their scores. Returns the next row.

    The safe action is the cheapest one with no bid, which is open to all.
    """
    (rows, scores), today, future = work.choices, work.today, work.future
    safe, most = 0, 0.0
    for a in range(menu.bid.size):
        today[a] = who.urgency[u] * costs.trip[a] + costs.offset[a] + who.temperature * menu.penalty[a]
        most = max(most, most_gained(menu, a))
        if menu.bid[a] == 0 and today[a] < today[safe]:
            safe = a
    _score(menu, who, costs, u, safe, today[safe], future, work.ways, scores[row])
    limit = _highest_useful_cost(scores[row], future, most, who.hopeless * (who.taste + who.temperature))

    for a in range(menu.bid.size):
        first, end = menu.bid[a], min(menu.richest[a] + 1, future.size)
        if first < end and (today[a] < limit or a == day_off(menu, who)):
            rows[row, VOT_STATE], rows[row, ACTION], rows[row, FIRST], rows[row, END] = u, a, first, end
            _score(menu, who, costs, u, a, today[a], future, work.ways, scores[row])
            row += 1
    return row


@lean
def _logit(
    choices: PolicyRows, first: int, end: int, width: float, hopeless: float, soft: Floats, total: Floats
) -> None:
    """Turn these rows' scores into chances, and narrow each to where it has any. Fills their `soft` minimum."""
    rows, balances, sharpness = choices.rows, soft.size, 1 / width
    for k in range(balances):
        soft[k], total[k] = np.inf, 0.0
    for row in range(first, end):
        (low, high), scores = span_of(rows, row, balances), choices.chance[row]
        for k in range(low, high):
            soft[k] = scores[k] if scores[k] < soft[k] else soft[k]
    for row in range(first, end):
        (low, high), scores, lowest, highest = span_of(rows, row, balances), choices.chance[row], balances, 0
        for k in range(low, high):
            behind, scores[k] = (scores[k] - soft[k]) * sharpness, 0.0
            if behind < hopeless:
                scores[k] = np.exp(-behind) if behind else 1.0  # saves a call for the best
                total[k] += scores[k]
                lowest, highest = min(lowest, np.int64(k)), np.int64(k) + 1  # type: ignore[assignment]
        rows[row, FIRST], rows[row, END] = min(lowest, highest), highest
    for k in range(balances):
        if total[k]:
            soft[k] -= width * np.log(total[k]) if total[k] != 1 else 0.0
            total[k] = 1 / total[k]
    for row in range(first, end):
        (low, high), scores = span_of(rows, row, balances), choices.chance[row]
        for k in range(low, high):
            scores[k] *= total[k]


@lean_inlined
def option_end(menu: Menu, rows: Ints, row: int, end: int) -> int:
    """Where the rows of this one's VOT state and option end."""
    last, u, option = row + 1, rows[row, VOT_STATE], menu.interval[rows[row, ACTION]]
    while last < end and rows[last, VOT_STATE] == u and menu.interval[rows[last, ACTION]] == option:
        last += 1
    return last


@lean
def _choose(menu: Menu, who: Chooser, work: _Work, first: int, end: int) -> None:
    """Turn these rows' scores into pi, and fill in M. Tastes widen the choice among options, but not among bids."""
    choices, options, balances = work.choices, work.options, work.best.size
    row, count = first, 0
    while row < end:
        last = option_end(menu, choices.rows, row, end) if who.taste else end  # with no taste, one logit does
        _logit(choices, row, last, who.temperature, who.hopeless, options.chance[count], work.total)
        option = options.rows[count]
        option[_FIRST_ROW], option[_END_ROW], option[FIRST], option[END] = row, last, 0, balances
        row, count = last, count + 1
    _logit(options, 0, count, who.taste + who.temperature, who.hopeless, work.best, work.total)
    if count == 1 and who.travel_chance == 1:
        return
    for option in range(count):
        for row in range(options.rows[option, _FIRST_ROW], options.rows[option, _END_ROW]):
            low, high = span_of(choices.rows, row, balances)
            for k in range(low, high):
                choices.chance[row, k] *= who.travel_chance * options.chance[option, k]
            if options.rows[option, END] == 0:
                choices.rows[row, FIRST] = choices.rows[row, END] = 0


@lean
def _improve(menu: Menu, who: Chooser, costs: Costs, value: Floats, work: _Work, change: Floats) -> int:
    """One soft Bellman backup: fill in the choices, and the `change` in `value`. Returns the number of rows."""
    outlooks, balances, has_days_off = who.chain.shape[0], work.best.size, who.travel_chance < 1
    for s in range(value.size):
        change[s] = -value[s]
    row = 0
    for u in range(who.urgency.size):
        for k in range(balances):
            work.future[k] = (1 - who.impatience) * value[k * outlooks + who.outlook[u]]
        first, row = row, _shortlist(menu, who, costs, u, work, row)
        _choose(menu, who, work, first, row - has_days_off)
        if has_days_off:
            at_home = work.choices.chance[row - 1]  # its scores, and from here on its chances
            for k in range(balances):
                work.best[k] = who.travel_chance * work.best[k] + (1 - who.travel_chance) * at_home[k]
                at_home[k] = 1 - who.travel_chance
        for r in range(outlooks):
            for k in range(balances):
                change[k * outlooks + r] += who.chain[r, u] * work.best[k]
    return row


@lean
def _band_shape(menu: Menu, who: Chooser, rows: Ints, balances: int) -> tuple[int, int]:
    """How far a balance can fall in a day, and how far it can rise."""
    highest_bid = highest_tax = up = 0
    for row in range(len(rows)):
        if rows[row, END]:
            highest_bid = max(highest_bid, menu.bid[rows[row, ACTION]])
            up = max(up, int(most_gained(menu, rows[row, ACTION])) + 1)
    for tax in who.tax:
        highest_tax = max(highest_tax, int(tax) + 1)
    return min(highest_bid + highest_tax, balances - 1), min(up, balances - 1)


@lean
def _add_transitions(menu: Menu, who: Chooser, choices: PolicyRows, ways: Ways, band: Floats, upper: int) -> None:
    """P[(k, r), (k', r(u))] += phi[r, u] pi[u, k, a] p"""
    (rows, chances), outlooks, diagonal = choices, np.uint64(len(who.chain)), np.uint64(upper)
    for first in range(0, chances.shape[1], _BLOCK):
        for row in range(len(rows)):
            low, high = span_of(rows, row, first + _BLOCK)
            low = max(low, np.uint64(first))
            if low >= high:
                continue
            u, chance = rows[row, VOT_STATE], chances[row]
            outlook = np.uint64(who.outlook[u])
            for way in range(list_ways(menu, who.tax, rows[row, ACTION], (low, high), False, ways)):
                balance, share = ways.balance[way], ways.share[way]
                for r in range(outlooks):
                    weight = ways.chance[way] * who.chain[r, u]
                    for k in range(low, high):
                        tomorrow = balance[k] * outlooks + outlook
                        band[tomorrow, diagonal + k * outlooks + r - tomorrow] += weight * share[k] * chance[k]


class Planned(NamedTuple):
    choices: PolicyRows
    down: int  # see `_band_shape`
    up: int
    band: Floats  # the transition matrix
    upper: int  # its upper bandwidth
    factors: Floats


@kernel
def plan(menu: Menu, who: Chooser, costs: Costs, value: Floats, ways: Ways, room: PolicyRows) -> Planned:
    """Soft policy iteration from `value`. Values are relative to state 0, to stay small as the discount nears 1."""
    actions, balances, change = menu.bid.size, ways.share.shape[1], np.empty(value.size)
    options = PolicyRows(np.empty((actions, 4), np.int64), np.empty((actions, balances)))
    work = _Work(room, options, ways, np.empty(balances), np.empty(balances), np.empty(balances), np.empty(actions))
    for _ in range(60):
        count = _improve(menu, who, costs, value, work, change)
        choices = PolicyRows(room.rows[:count], room.chance[:count])
        down, up = _band_shape(menu, who, choices.rows, balances)
        upper = (up + 1) * len(who.chain) - 1
        band = np.zeros((value.size, upper + (down + 1) * len(who.chain)))
        _add_transitions(menu, who, choices, ways, band, upper)
        factors = factorise(band, upper, who.impatience)
        spread, size, first = 0.0, 1.0, change[0]
        for s in range(value.size):
            change[s] -= first
            spread, size = max(spread, abs(change[s])), max(size, abs(value[s]))
        if spread < max(who.accuracy * who.temperature, 1e-14 * size):
            break
        solve_one(factors, upper, change)
        for s in range(value.size):
            value[s] += change[s] - change[0]
    return Planned(choices, down, up, band, upper, factors)
