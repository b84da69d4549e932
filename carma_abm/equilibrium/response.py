"""One type's smoothed best response to a menu of actions.

The work goes action by action, in loops over the balances.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined
from carma_abm.equilibrium.banded import factorise, solve_one
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, Ways, list_ways
from carma_abm.game.grants import compiled_landing

VOT_STATE, ACTION, FIRST, END = range(4)
_FIRST_ROW, _END_ROW = range(2)  # in place of the first two, where a row stands for all the bids of an option
_BLOCK = 128  # balances whose part of the transition matrix stays in the cache


class Choices(NamedTuple):
    """A policy. Each row is an action in a VOT state, which is taken at the balances from FIRST to END."""

    rows: Ints  # (N, 4) sorted by VOT state and action
    chance: Floats  # (N, K)


class _Work(NamedTuple):
    choices: Choices  # with room for every action in every VOT state
    options: Choices
    ways: Ways
    spare: Floats  # (3, K)
    today: Floats  # (A,)


@lean_inlined
def span_of(rows: Ints, row: int, end: int) -> tuple[np.uint64, np.uint64]:
    """A row's balances below `end`. Unsigned indices need no wrap-around test."""
    return np.uint64(rows[row, FIRST]), np.uint64(min(rows[row, END], end))


@lean
def _add_future(scores: Floats, first: int, end: int, weight: float, net: float, future: Floats) -> None:
    """Add `weight` times the value of the `landing` of each balance. With no decay, this is `list_ways` vectorised."""
    top = future.size - 1
    whole, _, up = compiled_landing(0, net, top)
    higher, inside = weight * up, max(first, min(end, top - whole))
    for i in range(inside - first):
        low = np.uint64(first + whole + i)
        scores[np.uint64(first + i)] += (weight - higher) * future[low] + higher * future[low + np.uint64(1)]
    for k in range(np.uint64(inside), np.uint64(end)):
        scores[k] += weight * future[top]


@lean
def _shortlist(
    menu: Menu,
    who: Chooser,
    costs: Costs,
    u: int,
    future: Floats,
    today: Floats,
    ways: Ways,
    choices: Choices,
    row: int,
) -> int:
    """From `row` on, list the actions that anyone in VOT state u could want, with their scores. Returns the next row.

    The cheapest action with no bid is open to all. Any other is out if it loses to that even with the best
    future that a day can bring.
    """
    top, safe, gift, home = future.size - 1, 0, 0.0, menu.bid.size - (who.travel_chance < 1)
    for a in range(menu.bid.size):
        today[a] = who.urgency[u] * costs.trip[a] + costs.offset[a] + who.temperature * menu.penalty[a]
        gift = max(gift, max(menu.net[0, a], menu.net[1, a] + menu.bid[a] * (menu.rebate.shape[1] > 0)))
        safe = a if menu.bid[a] == 0 and today[a] < today[safe] else safe
    worst, rosiest, reach, margin = -np.inf, np.inf, 0, who.hopeless * (who.taste + who.temperature)
    for turn in range(-1, menu.bid.size):
        a = safe if turn < 0 else turn
        first, end, scores = menu.bid[a], min(menu.richest[a], top) + 1, choices.chance[row]
        if first >= end or not (turn < 0 or a == home or today[a] < worst):
            continue
        listed, span = choices.rows[row], (np.uint64(first), np.uint64(end))
        listed[VOT_STATE], listed[ACTION], listed[FIRST], listed[END] = u, a, first, end
        for k in range(span[0], span[1]):
            scores[k] = 0.0 if a == home else today[a]
        for k in range(span[0], span[1] if costs.habit.size and a != home else span[0]):
            scores[k] += who.temperature * costs.habit[np.uint64((u * menu.bid.size + a) * (top + 1)) + k]
        if who.decay or menu.rebate.shape[1]:
            for way in range(list_ways(menu, who.decay, a, span, False, ways)):
                for k in range(span[0], span[1]):
                    scores[k] += ways.terms[way, 0] * ways.share[way, k] * future[ways.balance[way, k]]
        else:
            for won in range(menu.win[a] == 1, 1 + (menu.win[a] > 0)):
                _add_future(scores, first, end, menu.win[a] if won else 1 - menu.win[a], menu.net[won, a], future)
        for k in range(top + 1 if turn < 0 else 0):
            while reach <= min(k + gift + 1, top):
                rosiest, reach = min(rosiest, future[reach]), reach + 1
            worst = max(worst, scores[k] - rosiest + margin)
        row += turn >= 0
    return row


@lean
def _logit(choices: Choices, first: int, end: int, width: float, hopeless: float, soft: Floats, total: Floats) -> None:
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
                scores[k] = np.exp(-behind)
                total[k] += scores[k]
                lowest, highest = min(lowest, np.int64(k)), np.int64(k) + 1  # type: ignore[assignment]
        rows[row, FIRST], rows[row, END] = min(lowest, highest), highest
    for k in range(balances):
        if total[k]:
            soft[k], total[k] = soft[k] - width * np.log(total[k]), 1 / total[k]
    for row in range(first, end):
        (low, high), scores = span_of(rows, row, balances), choices.chance[row]
        for k in range(low, high):
            scores[k] *= total[k]


@lean_inlined
def option_end(menu: Menu, who: Chooser, rows: Ints, row: int, end: int) -> int:
    """Where the bids of this row's option end. With no taste all rows are as one option."""
    last, u, option = row + 1 if who.taste else end, rows[row, VOT_STATE], menu.interval[rows[row, ACTION]]
    while last < end and rows[last, VOT_STATE] == u and menu.interval[rows[last, ACTION]] == option:
        last += 1
    return last


@lean
def _choose(menu: Menu, who: Chooser, choices: Choices, first: int, end: int, options: Choices, spare: Floats) -> None:
    """A nested logit: tastes widen the choice among options, but not among the bids of one. Fills `spare[0]`."""
    row, count, balances = first, 0, spare.shape[1]
    while row < end:
        last = option_end(menu, who, choices.rows, row, end)
        _logit(choices, row, last, who.temperature, who.hopeless, options.chance[count], spare[1])
        option = options.rows[count]
        option[_FIRST_ROW], option[_END_ROW], option[FIRST], option[END] = row, last, 0, balances
        row, count = last, count + 1
    _logit(options, 0, count, who.taste + who.temperature, who.hopeless, spare[0], spare[1])
    for option in range(count if count > 1 or who.travel_chance < 1 else 0):
        for row in range(options.rows[option, _FIRST_ROW], options.rows[option, _END_ROW]):
            low, high = span_of(choices.rows, row, balances)
            for k in range(low, high):
                choices.chance[row, k] *= who.travel_chance * options.chance[option, k]


@lean
def _improve(menu: Menu, who: Chooser, costs: Costs, value: Floats, work: _Work, change: Floats) -> int:
    """One soft Bellman backup: fill in the logit choices, and the `change` in `value`. Returns their number."""
    (room, options, ways, spare, today), outlooks, row = work, who.chain.shape[0], 0
    balances = spare.shape[1]
    for s in range(value.size):
        change[s] = -value[s]
    for u in range(who.urgency.size):
        for k in range(balances):
            spare[2, k] = (1 - who.impatience) * value[k * outlooks + who.outlook[u]]
        first, row = row, _shortlist(menu, who, costs, u, spare[2], today, ways, room, row)
        _choose(menu, who, room, first, row - (who.travel_chance < 1), options, spare)
        for k in range(balances if who.travel_chance < 1 else 0):
            spare[0, k] = who.travel_chance * spare[0, k] + (1 - who.travel_chance) * room.chance[row - 1, k]
            room.chance[row - 1, k] = 1 - who.travel_chance
        for r in range(outlooks):
            for k in range(balances):
                change[k * outlooks + r] += who.chain[r, u] * spare[0, k]
    return row


@lean
def _band_shape(menu: Menu, who: Chooser, rows: Ints, balances: int) -> tuple[int, int]:
    """How far a balance can fall in a day, and how far it can rise."""
    down = up = 0
    for row in range(len(rows)):
        if rows[row, END]:
            a = rows[row, ACTION]
            most = max(menu.net[0, a], menu.net[1, a] + menu.bid[a] * (menu.rebate.shape[1] > 0))
            down, up = max(down, menu.bid[a]), max(up, min(int(most) + 1, balances - 1))
    return min(down + int(who.decay * balances) + (who.decay > 0), balances - 1), up


@lean
def _add_transitions(menu: Menu, who: Chooser, choices: Choices, ways: Ways, band: Floats, upper: int) -> None:
    (rows, chances), outlooks, width = choices, np.uint64(len(who.chain)), np.uint64(upper)
    for first in range(0, chances.shape[1], _BLOCK):
        for row in range(len(rows)):
            u, (low, high), chance = rows[row, VOT_STATE], span_of(rows, row, first + _BLOCK), chances[row]
            span, outlook = (max(low, np.uint64(first)), high), np.uint64(who.outlook[u])
            for way in range(list_ways(menu, who.decay, rows[row, ACTION], span, False, ways) if span[0] < high else 0):
                balance, share = ways.balance[way], ways.share[way]
                for r in range(outlooks):
                    weight = ways.terms[way, 0] * who.chain[r, u]
                    for k in range(span[0], high):
                        j = balance[k] * outlooks + outlook
                        band[j, width + k * outlooks + r - j] += weight * share[k] * chance[k]


class Plan(NamedTuple):
    choices: Choices
    down: int  # see `_band_shape`
    up: int
    band: Floats  # the transition matrix
    upper: int  # its upper bandwidth
    factors: Floats


@kernel
def plan(menu: Menu, who: Chooser, costs: Costs, value: Floats, ways: Ways, room: Choices) -> Plan:
    """Soft policy iteration from `value`. Values are relative to state 0, to stay small as the discount nears 1."""
    actions, balances, change = menu.bid.size, ways.share.shape[1], np.empty(value.size)
    options = Choices(np.empty((actions, 4), np.int64), np.empty((actions, balances)))
    work = _Work(room, options, ways, np.empty((3, balances)), np.empty(actions))
    for _ in range(60):
        count = _improve(menu, who, costs, value, work, change)
        choices = Choices(room.rows[:count], room.chance[:count])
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
    return Plan(choices, down, up, band, upper, factors)
