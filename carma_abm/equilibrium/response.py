"""One type's smoothed best response to a menu of actions.

An action a costs c[a] at urgency u = 1, and leads from balance k to k' by several transitions, each with chance p.
VOT states follow the chain phi, and r(u) is its row. With the discount delta, the temperature tau and the taste sigma,

    Q[u, k, a] = u c[a] + tau penalty[a] + delta sum over transitions of p V[k', r(u)]       the score of an action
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
from carma_abm.equilibrium.banded import add_run, factorise, solve_one
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, day_off
from carma_abm.equilibrium.moves import Moves, Span, add_from_places, value_at_places

VOT_STATE, ACTION, FIRST, END = range(4)
_FIRST_ROW, _END_ROW = range(2)  # in place of the first two, where a row stands for all the bids of an option


class PolicyRows(NamedTuple):
    """A policy. Each row is an action in a VOT state, which is taken at the balances from FIRST to END."""

    rows: Ints  # (N, 4) sorted by VOT state and action
    chance: Floats  # (N, K)


class _Work(NamedTuple):
    choices: PolicyRows  # with room for every action in every VOT state
    options: PolicyRows
    moves: Moves
    future: Floats  # (K,) delta V, for today's row of the VOT chain
    after: Floats  # (V,) the same, by place
    best: Floats  # (K,) M
    total: Floats  # (K,)
    today: Floats  # (A,)


@lean_inlined
def span_of(rows: Ints, row: int, end: int) -> Span:
    """A row's balances below `end`."""
    return np.uint64(rows[row, FIRST]), np.uint64(min(rows[row, END], end))


@lean
def _score(menu: Menu, who: Chooser, costs: Costs, u: int, a: int, work: _Work, scores: Floats) -> None:
    """Fill in Q[u, k, a] at the balances k that the action is offered to."""
    moves = work.moves
    balances = scores.size
    travels = a != day_off(menu, who)
    span = np.uint64(menu.bid[a]), np.uint64(min(menu.richest[a] + 1, balances))
    today = work.today[a] if travels else 0.0
    for k in range(span[0], span[1]):
        scores[k] = today
    if costs.proximal.size and travels:
        row = np.uint64((u * menu.bid.size + a) * balances)
        for k in range(span[0], span[1]):
            scores[k] += who.temperature * costs.proximal[row + k]
    for transition in range(moves.first[a], moves.first[a + 1]):
        add_from_places(moves, transition, span, moves.chance[transition], work.after, scores)


@lean
def _highest_useful_cost(safe_scores: Floats, future: Floats, most: int, margin: float) -> float:
    """An action that costs more today loses to the safe one even if it brings the best future within reach."""
    best_future, reached, highest = np.inf, 0, -np.inf
    for k in range(future.size):
        while reached <= min(k + most, future.size - 1):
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
    safe, most = 0, 0
    for change in work.moves.change:
        most = max(most, change)
    for a in range(menu.bid.size):
        today[a] = who.urgency[u] * costs.trip[a] + costs.offset[a] + who.temperature * menu.penalty[a]
        if menu.bid[a] == 0 and today[a] < today[safe]:
            safe = a
    _score(menu, who, costs, u, safe, work, scores[row])
    margin = who.hopeless * who.temperature + who.disliked * who.taste
    limit = _highest_useful_cost(scores[row], future, most, margin)

    for a in range(menu.bid.size):
        first = menu.bid[a]
        end = min(menu.richest[a] + 1, future.size)
        if first < end and (today[a] < limit or a == day_off(menu, who)):
            rows[row, VOT_STATE], rows[row, ACTION], rows[row, FIRST], rows[row, END] = u, a, first, end
            _score(menu, who, costs, u, a, work, scores[row])
            row += 1
    return row


@lean
def _logit(
    choices: PolicyRows, first: int, end: int, width: float, hopeless: float, soft: Floats, total: Floats
) -> None:
    """Turn these rows' scores into chances, and narrow each to where it has any. Fills their `soft` minimum.

    Each weight is lowered by that of a `hopeless` score, so that it falls to 0 there with no jump.
    """
    rows = choices.rows
    balances = soft.size
    sharpness = 1 / width
    floor = np.exp(-hopeless)
    rescaled = 1 / (1 - floor)
    for k in range(balances):
        soft[k], total[k] = np.inf, 0.0
    for row in range(first, end):
        low, high = span_of(rows, row, balances)
        scores = choices.chance[row]
        for k in range(low, high):
            soft[k] = scores[k] if scores[k] < soft[k] else soft[k]
    for row in range(first, end):
        low, high = span_of(rows, row, balances)
        scores = choices.chance[row]
        lowest = balances
        highest = 0
        for k in range(low, high):
            behind = (scores[k] - soft[k]) * sharpness
            scores[k] = 0.0
            if behind < hopeless:
                scores[k] = (np.exp(-behind) - floor) * rescaled if behind else 1.0  # saves a call for the best
                total[k] += scores[k]
                lowest, highest = min(lowest, np.int64(k)), np.int64(k) + 1  # type: ignore[assignment]
        rows[row, FIRST] = min(lowest, highest)
        rows[row, END] = highest
    for k in range(balances):
        if total[k]:
            soft[k] -= width * np.log(total[k]) if total[k] != 1 else 0.0
            total[k] = 1 / total[k]
    for row in range(first, end):
        low, high = span_of(rows, row, balances)
        scores = choices.chance[row]
        for k in range(low, high):
            scores[k] *= total[k]


@lean_inlined
def option_end(menu: Menu, rows: Ints, row: int, end: int) -> int:
    """Where the rows of this one's VOT state and option end."""
    last = row + 1
    u = rows[row, VOT_STATE]
    option = menu.interval[rows[row, ACTION]]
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
        option[_FIRST_ROW] = row
        option[_END_ROW] = last
        option[FIRST] = 0
        option[END] = balances
        row, count = last, count + 1
    _logit(options, 0, count, who.taste + who.temperature, who.disliked, work.best, work.total)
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
    chain_rows = who.chain.shape[0]
    balances = work.best.size
    has_days_off = who.travel_chance < 1
    for s in range(value.size):
        change[s] = -value[s]
    row = 0
    for u in range(who.urgency.size):
        for k in range(balances):
            work.future[k] = (1 - who.impatience) * value[k * chain_rows + who.chain_row[u]]
        value_at_places(work.moves, 1 - who.impatience, value, who.chain_row[u], chain_rows, work.after)
        first = row
        row = _shortlist(menu, who, costs, u, work, row)
        _choose(menu, who, work, first, row - has_days_off)
        if has_days_off:
            at_home = work.choices.chance[row - 1]  # its scores, and from here on its chances
            for k in range(balances):
                work.best[k] = who.travel_chance * work.best[k] + (1 - who.travel_chance) * at_home[k]
                at_home[k] = 1 - who.travel_chance
        for r in range(chain_rows):
            for k in range(balances):
                change[k * chain_rows + r] += who.chain[r, u] * work.best[k]
    return row


@lean
def _band_shape(moves: Moves, who: Chooser, rows: Ints, balances: int) -> tuple[int, int]:
    """How far a balance can fall in a day, and how far it can rise."""
    down = up = highest_tax = 0
    for row in range(len(rows)):
        if rows[row, END]:
            for transition in range(moves.first[rows[row, ACTION]], moves.first[rows[row, ACTION] + 1]):
                change = moves.change[moves.move[transition]]
                down = max(down, -change)
                up = max(up, change)
    for tax in who.tax:
        highest_tax = max(highest_tax, int(tax) + 1)
    return min(down + highest_tax, balances - 1), min(up, balances - 1)


@lean
def sum_by_move(moves: Moves, choices: PolicyRows, u: int, left_out: int, by_move: Floats) -> None:
    """Fill in the sum of pi[u, k, a] p, shape (M, K), over all actions but one."""
    rows, (count, balances) = choices.rows, by_move.shape
    for move in range(np.uint64(count)):
        for k in range(np.uint64(balances)):
            by_move[move, k] = 0.0
    for row in range(len(rows)):
        a = rows[row, ACTION]
        low = rows[row, FIRST]
        high = min(rows[row, END], balances)
        if rows[row, VOT_STATE] == u and a != left_out and low < high:
            for transition in range(moves.first[a], moves.first[a + 1]):
                sums = by_move[moves.move[transition]]
                add_run(sums, low, moves.chance[transition], choices.chance[row], low, high - low)


@lean
def _add_transitions(moves: Moves, who: Chooser, u: int, by_move: Floats, band: Floats, upper: int) -> None:
    """P[(k, r), (k', r(u))] += phi[r, u] pi[u, k, a] p"""
    chain_rows = np.uint64(len(who.chain))
    chain_row = np.uint64(who.chain_row[u])
    diagonal = np.uint64(upper)
    for move in range(len(by_move)):
        for k in range(np.uint64(by_move.shape[1])):
            if not by_move[move, k]:
                continue
            v = np.uint64(np.int64(k) + moves.offset[move])
            for up in range(2 if moves.share[v, 1] else 1):
                tomorrow = moves.landing[v, up] * chain_rows + chain_row
                chance = by_move[move, k] * moves.share[v, up]
                for r in range(chain_rows):
                    band[tomorrow, diagonal + k * chain_rows + r - tomorrow] += who.chain[r, u] * chance


class Planned(NamedTuple):
    choices: PolicyRows
    down: int  # see `_band_shape`
    up: int
    band: Floats  # the transition matrix
    upper: int  # its upper bandwidth
    factors: Floats


@kernel
def plan(menu: Menu, who: Chooser, costs: Costs, value: Floats, moves: Moves, room: PolicyRows) -> Planned:
    """Soft policy iteration from `value`. Values are relative to state 0, to stay small as the discount nears 1."""
    actions = menu.bid.size
    balances = room.chance.shape[1]
    change = np.empty(value.size)
    options = PolicyRows(np.empty((actions, 4), np.int64), np.empty((actions, balances)))
    future = np.empty(balances)
    after = np.empty(len(moves.share))
    by_move = np.empty((moves.offset.size, balances))
    work = _Work(room, options, moves, future, after, np.empty(balances), np.empty(balances), np.empty(actions))
    for _ in range(60):
        count = _improve(menu, who, costs, value, work, change)
        choices = PolicyRows(room.rows[:count], room.chance[:count])
        down, up = _band_shape(moves, who, choices.rows, balances)
        upper = (up + 1) * len(who.chain) - 1
        band = np.zeros((value.size, upper + (down + 1) * len(who.chain)))
        for u in range(who.urgency.size):
            sum_by_move(moves, choices, u, actions, by_move)
            _add_transitions(moves, who, u, by_move, band, upper)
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
