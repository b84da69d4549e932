"""One type's long-run use of each action and of karma, with exact derivatives in the prices.

`response` gives the scores Q, the policy pi and the transition matrix P. With d for a derivative in any price, and
DQ for that of Q at fixed values, the steps are:

    (1) DQ[u, k, a] = u dc[a] + tau d penalty[a] + delta sum over transitions of dp V[k', r(u)]
    (2) (I - delta P) dV = sum over u and a of phi pi DQ
    (3) dQ = DQ + delta sum over transitions of p dV[k', r(u)]
    (4) d pi[a] = pi[a] (-dQ[a] / tau + (1 / tau - 1 / (tau + sigma)) dm + dM / (tau + sigma))
    (5) (I - (1 - rho) P') e = rho start,        mass[k, u] = sum over r of e[k, r] phi[r, u]
    (6) (I - (1 - rho) P') de = (1 - rho) sum over u, k and a of mass (d pi p + pi dp)
    (7) nu[a] = sum of mass pi,                  d nu[a] = sum of (d mass pi + mass d pi)

Here dm is the mean of dQ over the bids of a's option, and dM its mean over all actions.

Only the B actions that the type takes, and their C prices, can move it, so it works on those alone. DQ has few
columns, and dV has all C. So for speed, whatever multiplies dV in (4) is first summed as weights, and applied once.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined
from carma_abm.equilibrium.banded import add_row, add_rows, add_run, factorise, solve, solve_transposed
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, day_off
from carma_abm.equilibrium.moves import Moves, Span, add_from_places, add_to_places, value_at_places
from carma_abm.equilibrium.response import (
    ACTION,
    END,
    FIRST,
    VOT_STATE,
    Planned,
    PolicyRows,
    option_end,
    span_of,
    sum_by_move,
)


class Response(NamedTuple):
    choices: PolicyRows  # pi
    mass: Floats  # (K, U) in the morning
    use: Floats  # (A + 1,) nu, then mean karma
    value: Floats  # (K * R,) V
    value_derivatives: Floats  # (K * R, C) dV
    use_derivatives: Floats  # (B + 1, C)


class _Direct(NamedTuple):
    """DQ, for the N rows of the policy."""

    column: Ints  # (A, L) `menu.price`, among the C
    derivatives: Floats  # (N, L, K)
    moves: Ints  # (N, L) whether that is anything but 0
    mean: Floats  # (U, K, C) over the actions of a day with a trip


class _Within(NamedTuple):
    """What the first two terms of (4) add to (6) and (7). All have a first axis by row of the chain."""

    inflow: Floats  # (C, V) through DQ and dp
    use_weights: Floats  # (B, V) on delta dV
    inflow_weights: Floats  # (pairs, K) on delta dV after one move, of the flow that makes another
    pair: Ints  # (M, M) which pair that is, from 1


@kernel
def what_matters(menu: Menu, rows: Ints, actions: Ints, prices: Ints) -> tuple[int, int, Ints, Ints]:
    """List the `actions` that are taken, and their `prices`. Returns B, C, and where each action is among those."""
    place, column = np.zeros(menu.bid.size, np.int64), np.empty(menu.price.shape, np.uint64)
    listed, column_of = np.zeros(menu.bid.size, np.int64), np.zeros(prices.size, np.int64)  # each counts from 1
    taken = columns = 0
    for row in range(len(rows)):
        a = rows[row, ACTION]
        if not rows[row, END] or listed[a]:
            continue
        listed[a] = 1
        place[a] = taken
        actions[taken] = a
        taken += 1
        for j in range(menu.price.shape[1]):
            price = menu.price[a, j]
            if not column_of[price]:
                prices[columns] = price
                columns += 1
                column_of[price] = columns
            column[a, j] = column_of[price] - 1
    actions[taken] = menu.bid.size
    return taken, columns, place, column


@kernel
def _direct_derivatives(menu: Menu, who: Chooser, costs: Costs, moves: Moves, column: Ints, found: Response) -> _Direct:
    """Step (1), and the right side of (2): a day off adds to `value_derivatives` at once, and a trip to `mean`."""
    rows, (balances, vots) = found.choices.rows, found.mass.shape
    own_prices = column.shape[1]
    after = np.empty((len(who.chain), len(moves.share)))
    for r in range(len(after)):
        value_at_places(moves, 1 - who.impatience, found.value, r, len(after), after[r])
    mean = np.zeros((vots, balances, found.value_derivatives.shape[1]))
    by_row = len(rows), own_prices
    direct = _Direct(column, np.empty((*by_row, balances)), np.zeros(by_row, np.int64), mean)
    _fill_direct(menu, who, costs, moves, after, found, direct)
    return direct


@lean
def _fill_direct(
    menu: Menu, who: Chooser, costs: Costs, moves: Moves, after: Floats, found: Response, direct: _Direct
) -> None:
    rows, chances = found.choices
    chain_rows = np.uint64(len(who.chain))
    for row in range(len(rows)):
        u = rows[row, VOT_STATE]
        a = rows[row, ACTION]
        chance = chances[row]
        low, high = span = span_of(rows, row, len(found.mass))
        for j in range(menu.price.shape[1] * (high > 0)):
            derivative, column = direct.derivatives[row, j], direct.column[a, j]
            today = who.urgency[u] * costs.derivatives[a, j] + costs.offset_derivatives[a, j]
            today += who.temperature * menu.penalty_derivatives[a, j]
            for k in range(low, high):
                derivative[k] = today
            direct.moves[row, j] = today != 0
            for transition in range(moves.first[a], moves.first[a + 1]):
                add_from_places(
                    moves, transition, span, moves.derivatives[transition, j], after[who.chain_row[u]], derivative
                )
                direct.moves[row, j] |= moves.derivatives[transition, j] != 0
            if a == day_off(menu, who):
                for r in range(chain_rows):
                    for k in range(low, high):
                        found.value_derivatives[k * chain_rows + r, column] += (
                            who.chain[r, u] * chance[k] * derivative[k]
                        )
            elif direct.moves[row, j]:
                for k in range(low, high):
                    direct.mean[np.uint64(u), k, column] += chance[k] * derivative[k]


@kernel
def _future_derivatives(who: Chooser, planned: Planned, mean: Floats, derivatives: Floats) -> Floats:
    """Step (2), into `derivatives`. Like the values, relative to state 0. Returns delta dV, shape (R, K, C)."""
    chain_rows, vots = who.chain.shape
    for s in range(len(derivatives)):
        k, r = divmod(s, chain_rows)
        for u in range(vots):
            add_row(derivatives, s, who.chain[r, u], mean[u], k)
    solve(planned.factors, planned.upper, derivatives)
    for s in range(len(derivatives) - 1, -1, -1):
        add_row(derivatives, s, -1.0, derivatives, 0)
    future = np.zeros((chain_rows, mean.shape[1], mean.shape[2]))
    for s in range(len(derivatives)):
        k, r = divmod(s, chain_rows)
        add_row(future[r], k, 1 - who.impatience, derivatives, s)
    return future


@kernel
def _rivals(menu: Menu, who: Chooser, rows: Ints) -> Ints:
    """For each row, the first and the end of those whose scores enter its dm. With no taste, it stands alone."""
    rivals = np.empty((len(rows), 2), np.int64)
    first = 0
    end = 0
    for row in range(len(rows)):
        if row == end:
            first = row
            end = option_end(menu, rows, row, len(rows)) if who.taste else row + 1
        rivals[row, 0], rivals[row, 1] = first, end
    return rivals


@lean_inlined
def _overlap(rows: Ints, row: int, other: int, held: int) -> Span:
    own, others = span_of(rows, row, held), span_of(rows, other, held)
    return max(own[0], others[0]), min(own[1], others[1])


@kernel
def _room_within(who: Chooser, moves: Moves, found: Response, rivals: Ints, held: int) -> _Within:
    """Only the pairs of moves that meet get room."""
    rows = found.choices.rows
    pair = np.zeros((moves.offset.size, moves.offset.size), np.int32)
    pairs = 0
    for row in range(len(rows)):
        for other in range(rivals[row, 0], rivals[row, 1]):
            low, high = _overlap(rows, row, other, held)
            a = rows[row, ACTION]
            b = rows[other, ACTION]
            for transition in range(moves.first[a], moves.first[a + 1] * (low < high)):
                for source in range(moves.first[b], moves.first[b + 1]):
                    meeting = moves.move[transition], moves.move[source]
                    if moves.chance[transition] * moves.chance[source] and not pair[meeting]:
                        pair[meeting] = pairs = pairs + 1
    taken, columns = found.use_derivatives.shape
    chain_rows = len(who.chain)
    places = len(moves.share)
    inflow = np.zeros((chain_rows, columns, places))
    use_weights = np.zeros((chain_rows, taken - 1, places))
    return _Within(inflow, use_weights, np.zeros((chain_rows, pairs, held)), pair)


@lean_inlined
def _through_direct(
    moves: Moves, a: int, span: Span, weight: Floats, direct: Floats, change: Floats, inflow: Floats
) -> float:
    """An action's flow changes by `weight` times a `direct` derivative. Add that to an `inflow`; return its sum."""
    total = 0.0
    for k in range(span[0], span[1]):
        change[k] = weight[k] * direct[k]
    for k in range(span[0], span[1]):
        total += change[k]
    for transition in range(moves.first[a], moves.first[a + 1]):
        add_to_places(moves, transition, span, moves.chance[transition], change, inflow)
    return total


@lean_inlined
def _through_future(
    moves: Moves, actions: tuple[int, int], span: Span, weight: Floats, at: tuple[int, int], within: _Within
) -> None:
    """The same for the second term of (3): the first action's flow changes with the future after the second."""
    a, b = actions
    chain_row, place = at
    low = np.int64(span[0])
    length = np.int64(span[1] - span[0])
    for source in range(moves.first[b], moves.first[b + 1]):
        add_to_places(moves, source, span, moves.chance[source], weight, within.use_weights[chain_row, place])
        for transition in range(moves.first[a], moves.first[a + 1]):
            both = moves.chance[transition] * moves.chance[source]
            if both:
                pair = within.pair[moves.move[transition], moves.move[source]] - 1
                add_run(within.inflow_weights[chain_row, pair], low, both, weight, low, length)


@lean
def _bid_shares(choices: PolicyRows, first: int, end: int, held: int, per_chance: Floats) -> None:
    """Fill in 1 over the chance of the option that these rows make up."""
    for k in range(held):
        per_chance[k] = 1e-300
    for row in range(first, end):
        low, high = span_of(choices.rows, row, held)
        for k in range(low, high):
            per_chance[k] += choices.chance[row, k]
    for k in range(held):
        per_chance[k] = 1 / per_chance[k]


class _ByBalance(NamedTuple):
    """Room for one row of the policy, over the balances that anyone holds."""

    flow: Floats  # mass pi
    per_chance: Floats  # 1 over the chance of its option
    weight: Floats  # d flow / d Q of a rival
    change: Floats


@lean_inlined
def _weigh_rival(who: Chooser, chances: Floats, is_itself: bool, span: Span, room: _ByBalance) -> None:
    """weight = flow ((1 / tau - 1 / (tau + sigma)) the rival's share of the option - [it is itself] / tau)"""
    nesting = 1 / who.temperature - 1 / (who.taste + who.temperature)
    own_score = 1 / who.temperature if is_itself else 0.0
    flow, per_chance, weight = room.flow, room.per_chance, room.weight
    for k in range(span[0], span[1]):
        weight[k] = flow[k] * (nesting * chances[k] * per_chance[k] - own_score)


@lean_inlined
def _through_chances(moves: Moves, a: int, columns: Ints, span: Span, flow: Floats, inflow: Floats) -> None:
    """The term mass pi dp of (6), for one action. `columns` are those of its prices."""
    for transition in range(moves.first[a], moves.first[a + 1]):
        for j in range(columns.size):
            add_to_places(moves, transition, span, moves.derivatives[transition, j], flow, inflow[columns[j]])


@lean
def _within_options(
    menu: Menu,
    who: Chooser,
    moves: Moves,
    found: Response,
    direct: _Direct,
    lists: tuple[Ints, Ints],
    room: _ByBalance,
    within: _Within,
) -> None:
    """The first two terms of (4). An action's rivals are the bids of its option, itself among them."""
    (rows, chances), (place, rivals) = found.choices, lists
    flow = room.flow
    weight = room.weight
    change = room.change
    held = room.flow.size
    for row in range(len(rows)):
        if who.taste and row == rivals[row, 0]:
            _bid_shares(found.choices, row, rivals[row, 1], held, room.per_chance)
        u = rows[row, VOT_STATE]
        a = rows[row, ACTION]
        span = span_of(rows, row, held)
        if span[0] >= span[1]:
            continue
        r = who.chain_row[u]
        for k in range(span[0], span[1]):
            flow[k] = found.mass[k, np.uint64(u)] * chances[row, k]
        _through_chances(moves, a, direct.column[a], span, flow, within.inflow[r])
        if a == day_off(menu, who):  # which is no choice
            continue

        for rival in range(rivals[row, 0], rivals[row, 1]):
            b = rows[rival, ACTION]
            both = _overlap(rows, row, rival, held)
            if both[0] >= both[1]:
                continue
            _weigh_rival(who, chances[rival], rival == row, both, room)
            for j in range(menu.price.shape[1]):
                if direct.moves[rival, j]:
                    column, derivative = direct.column[b, j], direct.derivatives[rival, j]
                    inflow = within.inflow[r, column]
                    found.use_derivatives[place[a], column] += _through_direct(
                        moves, a, both, weight, derivative, change, inflow
                    )
            _through_future(moves, (a, b), both, weight, (r, place[a]), within)


@lean
def _add_by_balance(moves: Moves, by_place: Floats, by_balance: Floats) -> None:
    for v in range(np.uint64(by_place.size)):
        if by_place[v]:
            for up in range(2):
                by_balance[moves.landing[v, up]] += moves.share[v, up] * by_place[v]


@lean
def _add_pair(moves: Moves, move: int, source: int, weight: Floats, band: Floats) -> None:
    """band[k', reach + k'' - k'] += `weight`, where the two moves lead from one balance to k' and to k''."""
    middle = np.uint64(band.shape[1] // 2)
    for k in range(weight.size):
        if weight[k]:
            v, w = np.uint64(k + moves.offset[move]), np.uint64(k + moves.offset[source])
            for up in range(2 if moves.share[v, 1] else 1):
                landing = moves.landing[v, up]
                flow = moves.share[v, up] * weight[k]
                for other in range(2 if moves.share[w, 1] else 1):
                    band[landing, middle + moves.landing[w, other] - landing] += moves.share[w, other] * flow


@kernel
def _applied(moves: Moves, within: _Within, future: Floats, reach: int, use_derivatives: Floats) -> Floats:
    """Multiply the weights by delta dV. Returns the sum in (6) so far, shape (R, K, C)."""
    inflow = np.zeros(future.shape)
    chain_rows, balances, columns = future.shape
    for r in range(chain_rows):
        for column in range(columns):
            _add_by_balance(moves, within.inflow[r, column], inflow[r, :, column])
        weights = np.zeros((len(use_derivatives) - 1, balances))
        for place in range(len(weights)):
            _add_by_balance(moves, within.use_weights[r, place], weights[place])
            add_rows(use_derivatives[place], weights[place], future[r], 0)
        band = np.zeros((balances, 2 * reach + 1))
        for move in range(len(within.pair)):
            for source in range(len(within.pair)):
                pair = within.pair[move, source]
                if pair:
                    _add_pair(moves, move, source, within.inflow_weights[r, pair - 1], band)
        for k in range(balances):
            add_rows(inflow[r, k], band[k], future[r], k - reach)
    return inflow


@kernel
def _steps(menu: Menu, who: Chooser, moves: Moves, planned: Planned, u: int, held: int) -> Floats:
    """By balance, the chance of each change in it on a day with a trip, from the greatest fall."""
    by_move = np.empty((moves.offset.size, held))
    steps = np.zeros((held, planned.down + planned.up + 1))
    sum_by_move(moves, planned.choices, u, day_off(menu, who), by_move)
    for move in range(len(by_move)):
        for k in range(held):
            if by_move[move, k]:
                v = k + moves.offset[move]
                for up in range(2 if moves.share[v, 1] else 1):
                    steps[k, np.int64(moves.landing[v, up]) + planned.down - k] += moves.share[v, up] * by_move[move, k]
    return steps


@lean
def _across_options(
    who: Chooser, mass: Floats, steps: Floats, down: int, future: Floats, mean: Floats, inflow: Floats
) -> None:
    """The last term of (4) in one VOT state, carried into (6). It turns the `mean` DQ into mass dM / (tau + sigma)."""
    for k in range(len(mean)):
        held = mass[k] if k < len(steps) else 0.0
        if held:
            add_rows(mean[k], steps[k], future, k - down)
        scale = held / (who.travel_chance * (who.taste + who.temperature))
        for c in range(mean.shape[1]):
            mean[k, c] *= scale
        for step in range(steps.shape[1] if held else 0):
            add_row(inflow, k + step - down, steps[k, step], mean, k)


@kernel
def _distribution(who: Chooser, factors: Floats, upper: int, mass: Floats) -> tuple[Floats, int]:
    """Step (5). Returns e, and the balance from which its mass is too small to count."""
    states, chain_rows = who.start.size, len(who.chain)
    evening, held = np.zeros((states, 1)), 0
    for s in range(states):
        evening[s, 0] = who.restart * who.start[s]
    solve_transposed(factors, upper, evening)
    for s in range(states):
        k, r = divmod(s, chain_rows)
        add_row(mass, k, evening[s, 0], who.chain, r)
        if evening[s, 0] > 1e-3 * who.accuracy:
            held = k + 1
    return evening, held


@kernel
def _distribution_derivatives(who: Chooser, factors: Floats, upper: int, evening: Floats, inflow: Floats) -> Floats:
    """Step (6)."""
    states, (chain_rows, _, columns) = len(evening), inflow.shape
    derivatives = np.zeros((states, columns))
    total = np.zeros((1, columns))
    for s in range(states):
        k, r = divmod(s, chain_rows)
        add_row(derivatives, s, 1 - who.restart, inflow[r], k)
    solve_transposed(factors, upper, derivatives)
    # The true derivatives sum to 0. Take out the rounding error, which 1 / rho has blown up.
    for s in range(states):
        add_row(total, 0, 1.0, derivatives, s)
    for s in range(states):
        add_row(derivatives, s, -evening[s, 0], total, 0)
    return derivatives


@lean
def _add_uses(
    menu: Menu, who: Chooser, found: Response, evening_derivatives: Floats, place: Ints, shift: Floats
) -> None:
    """Step (7), and the same for mean karma. To the `shift` of `_across_options`, it first adds d mass."""
    rows, chances = found.choices
    chain_rows = len(who.chain)
    balances, vots = found.mass.shape
    for k in range(balances):
        for u in range(vots):
            found.use[-1] += k * found.mass[k, u]
        for r in range(chain_rows):
            s = k * chain_rows + r
            add_row(found.use_derivatives, len(found.use_derivatives) - 1, float(k), evening_derivatives, s)
            for u in range(vots):
                add_row(shift[u], k, who.chain[r, u], evening_derivatives, s)
    for row in range(len(rows)):
        u, a = rows[row, VOT_STATE], rows[row, ACTION]
        low, high = span_of(rows, row, balances)
        for k in range(low, high):
            found.use[a] += found.mass[k, np.uint64(u)] * chances[row, k]
        if high and a != day_off(menu, who):  # the share who stay at home never moves
            add_rows(found.use_derivatives[place[a]], chances[row, low:high], shift[u], rows[row, FIRST])


@kernel
def respond(
    menu: Menu, who: Chooser, costs: Costs, moves: Moves, planned: Planned, places: tuple[Ints, Ints], found: Response
) -> None:
    """Fill in the distribution, the use and the derivatives that go with a plan. They must all be 0 at first."""
    place, column = places
    direct = _direct_derivatives(menu, who, costs, moves, column, found)
    future = _future_derivatives(who, planned, direct.mean, found.value_derivatives)
    factors = factorise(planned.band, planned.upper, who.restart)
    evening, held = _distribution(who, factors, planned.upper, found.mass)

    rivals = _rivals(menu, who, planned.choices.rows)
    within = _room_within(who, moves, found, rivals, held)
    room = _ByBalance(np.zeros(held), np.zeros(held), np.zeros(held), np.zeros(held))
    _within_options(menu, who, moves, found, direct, (place, rivals), room, within)
    inflow = _applied(moves, within, future, planned.down + planned.up, found.use_derivatives)
    for u in range(who.urgency.size):
        steps = _steps(menu, who, moves, planned, u, held)
        r = who.chain_row[u]
        _across_options(who, found.mass[:, u], steps, planned.down, future[r], direct.mean[u], inflow[r])

    evening_derivatives = _distribution_derivatives(who, factors, planned.upper, evening, inflow)
    _add_uses(menu, who, found, evening_derivatives, place, direct.mean)
