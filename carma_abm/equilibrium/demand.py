"""One type's long-run use of each action and of karma, with exact derivatives in the prices.

`response` gives the scores Q, the policy pi and the transition matrix P. With d for a derivative in any price, and
DQ for that of Q at fixed values, the steps are those of "Demand and its slopes" in docs/model.md:

    (1) DQ[u, k, a] = u dc[a] + tau d penalty[a] + delta sum over ways of dp V[k', r(u)]
    (2) (I - delta P) dV = sum over u and a of phi pi DQ
    (3) dQ = DQ + delta sum over ways of p dV[k', r(u)]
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
from carma_abm.compiled import kernel, lean
from carma_abm.equilibrium.banded import add_row, add_rows, factorise, solve, solve_transposed
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, Ways, day_off, list_ways, room_for_ways
from carma_abm.equilibrium.response import ACTION, END, FIRST, VOT_STATE, Planned, PolicyRows, option_end, span_of

Span = tuple[np.uint64, np.uint64]  # of balances


class Response(NamedTuple):
    choices: PolicyRows  # pi
    mass: Floats  # (K, U) in the morning
    use: Floats  # (A + 1,) nu, then mean karma
    value: Floats  # (K * R,) V
    value_slopes: Floats  # (K * R, C) dV
    use_slopes: Floats  # (B + 1, C)


class _Sums(NamedTuple):
    """What the steps hand on. N is the number of the policy's rows."""

    place: Ints  # (A,) of each action among the B
    column: Ints  # (A, L) `menu.price`, among the C
    direct: Floats  # (N, L, K) DQ
    moves: Ints  # (N, L) whether that is anything but 0
    mean: Floats  # (U, K, C) the mean of DQ on a day with a trip
    mass_slopes: Floats  # (U, K, C) mass dM / (tau + sigma) + d mass, in (7). It takes over the memory of `mean`.
    inflow: Floats  # (R, K, C) the sum in (6)
    use_weights: Floats  # (R, B, K) on `future`, in (7)
    inflow_weights: Floats  # (R, K, 2 * reach + 1) on `future`, in (6), by the difference between the two balances
    steps: Floats  # (U, K, reach + 1) the chance of each change in balance on a day with a trip, from the lowest
    future: Floats  # (R, K, C) delta dV


class _Row(NamedTuple):
    """Room for one row's numbers, by balance."""

    flow: Floats  # mass pi
    weight: Floats  # d flow / d Q, for the score of one row of the same option
    option_chance: Floats
    change: Floats


@kernel
def what_matters(menu: Menu, rows: Ints, actions: Ints, prices: Ints) -> tuple[int, int, Ints, Ints]:
    """List the `actions` that are taken, and their `prices`. Returns B, C, and the `place` and `column` of `_Sums`."""
    place, column = np.zeros(menu.bid.size, np.int64), np.empty(menu.price.shape, np.uint64)
    listed, column_of = np.zeros(menu.bid.size, np.int64), np.zeros(prices.size, np.int64)  # each counts from 1
    taken = columns = 0
    for row in range(len(rows)):
        a = rows[row, ACTION]
        if not rows[row, END] or listed[a]:
            continue
        listed[a], place[a], actions[taken] = 1, taken, a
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


@lean
def _direct_slopes(menu: Menu, who: Chooser, costs: Costs, found: Response, ways: Ways, sums: _Sums) -> None:
    """Step (1), and the right side of (2): a day off adds to `value_slopes` at once, and a trip to `mean`."""
    (rows, chances), outlooks = found.choices, np.uint64(len(who.chain))
    for row in range(len(rows)):
        if not rows[row, END]:
            continue
        u, a, chance = rows[row, VOT_STATE], rows[row, ACTION], chances[row]
        low, high = span_of(rows, row, len(found.mass))
        count, value = list_ways(menu, who.tax, a, (low, high), True, ways), found.value[who.outlook[u] :]
        for j in range(menu.price.shape[1]):
            direct, column = sums.direct[row, j], sums.column[a, j]
            today = who.urgency[u] * costs.slopes[a, j] + costs.offset_slopes[a, j]
            today += who.temperature * menu.penalty_slopes[a, j]
            moves = today != 0
            for k in range(low, high):
                direct[k] = today
            for way in range(count):
                dp = ways.by_win[way] * menu.win_slopes[a, j] + ways.by_net[way] * menu.net_slopes[a, ways.won[way], j]
                if dp:
                    moves, weight = True, (1 - who.impatience) * dp
                    balance, share = ways.balance[way], ways.share[way]
                    for k in range(low, high):
                        direct[k] += weight * share[k] * value[balance[k] * outlooks]
            sums.moves[row, j] = moves

            if a == day_off(menu, who):
                for r in range(outlooks):
                    for k in range(low, high):
                        found.value_slopes[k * outlooks + r, column] += who.chain[r, u] * chance[k] * direct[k]
            elif moves:
                for k in range(low, high):
                    sums.mean[np.uint64(u), k, column] += chance[k] * direct[k]


@lean
def _value_slopes(who: Chooser, planned: Planned, found: Response, sums: _Sums) -> None:
    """Step (2). Like the values, their slopes are relative to state 0."""
    slopes, (outlooks, vots) = found.value_slopes, who.chain.shape
    for s in range(len(slopes)):
        k, r = divmod(s, outlooks)
        for u in range(vots):
            add_row(slopes, s, who.chain[r, u], sums.mean[u], k)
    solve(planned.factors, planned.upper, slopes)
    for s in range(len(slopes) - 1, -1, -1):
        add_row(slopes, s, -1.0, slopes, 0)
    for s in range(len(slopes)):
        k, r = divmod(s, outlooks)
        add_row(sums.future[r], k, 1 - who.impatience, slopes, s)


@lean
def _direct_effect(
    found: Response, pair: tuple[int, int], outlook: int, span: Span, listed: tuple[Ways, int], room: _Row, sums: _Sums
) -> None:
    """One row's flow moves by `weight` times the DQ of a row of its option. Add that to (6) and (7)."""
    (row, other), (ways, count), rows, change = pair, listed, found.choices.rows, room.change
    place, inflow = sums.place[rows[row, ACTION]], sums.inflow[outlook]
    for j in range(sums.column.shape[1]):
        if not sums.moves[other, j]:
            continue
        column, direct, total = sums.column[rows[other, ACTION], j], sums.direct[other, j], 0.0
        for k in range(span[0], span[1]):
            change[k] = room.weight[k] * direct[k]
            total += change[k]
        found.use_slopes[place, column] += total
        for way in range(count):
            balance, share, chance = ways.balance[way], ways.share[way], ways.chance[way]
            if chance:
                for k in range(span[0], span[1]):
                    inflow[balance[k], column] += chance * share[k] * change[k]


@lean
def _future_effect(
    span: Span, listed: tuple[Ways, int], others: tuple[Ways, int], room: _Row, on_use: Floats, on_inflow: Floats
) -> None:
    """The same for the second term of (3), as weights on dV at each balance that the other row leads to."""
    (ways, count), (sources, source_count), change = listed, others, room.change
    middle = np.uint64(on_inflow.shape[1] // 2)
    for source in range(source_count):
        if not sources.chance[source]:
            continue
        origin, origin_share = sources.balance[source], sources.share[source]
        for k in range(span[0], span[1]):
            change[k] = sources.chance[source] * origin_share[k] * room.weight[k]
            on_use[origin[k]] += change[k]
        for way in range(count):
            balance, share, chance = ways.balance[way], ways.share[way], ways.chance[way]
            if chance:
                for k in range(span[0], span[1]):
                    on_inflow[balance[k], middle + origin[k] - balance[k]] += chance * share[k] * change[k]


@lean
def _shifted_landings(
    menu: Menu, a: int, span: Span, listed: tuple[Ways, int], flow: Floats, inflow: Floats, sums: _Sums
) -> None:
    """The term mass pi dp of (6)."""
    ways, count = listed
    for way in range(count):
        balance, share = ways.balance[way], ways.share[way]
        for j in range(menu.price.shape[1]):
            dp = ways.by_win[way] * menu.win_slopes[a, j] + ways.by_net[way] * menu.net_slopes[a, ways.won[way], j]
            if dp:
                column = sums.column[a, j]
                for k in range(span[0], span[1]):
                    inflow[balance[k], column] += dp * share[k] * flow[k]


@lean
def _sum_chances(choices: PolicyRows, first: int, end: int, held: int, total: Floats) -> None:
    for k in range(held):
        total[k] = 1e-300
    for row in range(first, end):
        low, high = span_of(choices.rows, row, held)
        for k in range(low, high):
            total[k] += choices.chance[row, k]


@lean
def _within_options(
    menu: Menu, who: Chooser, found: Response, down: int, held: int, rooms: tuple[Ways, Ways, _Row], sums: _Sums
) -> None:
    """The first two terms of (4), for every row, carried into (6) and (7). Nobody has `held` credits or more."""
    (rows, chances), (ways, other_ways, room) = found.choices, rooms
    nesting = 1 / who.temperature - 1 / (who.taste + who.temperature)
    first = end = 0  # the rows of the present option. With no taste `nesting` is 0, and each row stands alone.
    for row in range(len(rows)):
        if row == end:
            first, end = row, row + 1
            if who.taste:
                end = option_end(menu, rows, row, len(rows))
                _sum_chances(found.choices, first, end, held, room.option_chance)
        u, a, span = rows[row, VOT_STATE], rows[row, ACTION], span_of(rows, row, held)
        if span[0] >= span[1]:
            continue
        outlook, count = who.outlook[u], list_ways(menu, who.tax, a, span, True, ways)
        for k in range(span[0], span[1]):
            room.flow[k] = found.mass[k, np.uint64(u)] * chances[row, k]
        _shifted_landings(menu, a, span, (ways, count), room.flow, sums.inflow[outlook], sums)
        if a == day_off(menu, who):  # which is no choice
            continue

        for way in range(count):
            balance, share, steps = ways.balance[way], ways.share[way], sums.steps[u]
            for k in range(span[0], span[1]):
                steps[k, balance[k] + np.uint64(down) - k] += ways.chance[way] * share[k] * chances[row, k]

        for other in range(first, end):
            low, high = span_of(rows, other, held)
            both = max(low, span[0]), min(high, span[1])
            if both[0] >= both[1]:
                continue
            own_score = 1 / who.temperature if other == row else 0.0
            for k in range(both[0], both[1]):
                through_option = nesting * chances[other, k] / room.option_chance[k] if who.taste else 0.0
                room.weight[k] = room.flow[k] * (through_option - own_score)
            others = ways, count
            if other != row:
                others = other_ways, list_ways(menu, who.tax, rows[other, ACTION], both, False, other_ways)
            _direct_effect(found, (row, other), outlook, both, (ways, count), room, sums)
            on_use, on_inflow = sums.use_weights[outlook, sums.place[a]], sums.inflow_weights[outlook]
            _future_effect(both, (ways, count), others, room, on_use, on_inflow)


@lean
def _apply_weights(found: Response, down: int, held: int, sums: _Sums) -> None:
    """Multiply the weights that `_future_effect` has summed by delta dV."""
    (outlooks, balances, _), reach = sums.inflow.shape, sums.steps.shape[2] - 1
    for r in range(outlooks):
        for k in range(min(held + reach - down, balances)):
            add_rows(sums.inflow[r, k], sums.inflow_weights[r, k], sums.future[r], k - reach)
        for place in range(len(found.use_slopes) - 1):
            add_rows(found.use_slopes[place], sums.use_weights[r, place], sums.future[r], 0)


@lean
def _across_options(who: Chooser, found: Response, down: int, held: int, sums: _Sums) -> None:
    """The last term of (4). It begins `mass_slopes`, and is carried into (6)."""
    _, balances, columns = sums.inflow.shape
    for u in range(who.urgency.size):
        mean, slopes, steps, outlook = sums.mean[u], sums.mass_slopes[u], sums.steps[u], who.outlook[u]
        for k in range(balances):
            mass = found.mass[k, u] if k < held else 0.0
            if mass:
                add_rows(mean[k], steps[k], sums.future[outlook], k - down)
            scale = mass / (who.travel_chance * (who.taste + who.temperature))
            for c in range(columns):
                slopes[k, c] = scale * mean[k, c]
            if mass:
                for step in range(steps.shape[1]):
                    add_row(sums.inflow[outlook], k + step - down, steps[k, step], slopes, k)


@kernel
def _distribution(who: Chooser, factors: Floats, upper: int, mass: Floats) -> tuple[Floats, int]:
    """Step (5). Returns e, and the balance from which its mass is too small to count."""
    states, outlooks = who.start.size, len(who.chain)
    evening, held = np.zeros((states, 1)), 0
    for s in range(states):
        evening[s, 0] = who.restart * who.start[s]
    solve_transposed(factors, upper, evening)
    for s in range(states):
        k, r = divmod(s, outlooks)
        add_row(mass, k, evening[s, 0], who.chain, r)
        if evening[s, 0] > 1e-3 * who.accuracy:
            held = k + 1
    return evening, held


@kernel
def _distribution_slopes(who: Chooser, factors: Floats, upper: int, evening: Floats, inflow: Floats) -> Floats:
    """Step (6)."""
    states, (outlooks, _, columns) = len(evening), inflow.shape
    slopes, total = np.zeros((states, columns)), np.zeros((1, columns))
    for s in range(states):
        k, r = divmod(s, outlooks)
        add_row(slopes, s, 1 - who.restart, inflow[r], k)
    solve_transposed(factors, upper, slopes)
    # The true slopes sum to 0. Take out the rounding error, which 1 / rho has blown up.
    for s in range(states):
        add_row(total, 0, 1.0, slopes, s)
    for s in range(states):
        add_row(slopes, s, -evening[s, 0], total, 0)
    return slopes


@lean
def _add_uses(menu: Menu, who: Chooser, found: Response, evening_slopes: Floats, sums: _Sums) -> None:
    """Step (7), and the same for mean karma."""
    (rows, chances), outlooks, (balances, vots) = found.choices, len(who.chain), found.mass.shape
    for k in range(balances):
        for u in range(vots):
            found.use[-1] += k * found.mass[k, u]
        for r in range(outlooks):
            add_row(found.use_slopes, len(found.use_slopes) - 1, float(k), evening_slopes, k * outlooks + r)
            for u in range(vots):
                add_row(sums.mass_slopes[u], k, who.chain[r, u], evening_slopes, k * outlooks + r)
    for row in range(len(rows)):
        u, a = rows[row, VOT_STATE], rows[row, ACTION]
        low, high = span_of(rows, row, balances)
        for k in range(low, high):
            found.use[a] += found.mass[k, np.uint64(u)] * chances[row, k]
        if high and a != day_off(menu, who):  # the share who stay at home never moves
            add_rows(found.use_slopes[sums.place[a]], chances[row, low:high], sums.mass_slopes[u], rows[row, FIRST])


@kernel
def respond(
    menu: Menu, who: Chooser, costs: Costs, planned: Planned, places: tuple[Ints, Ints], found: Response
) -> None:
    """Fill in the distribution, the use and the slopes that go with a plan. They must all be 0 at first."""
    (outlooks, vots), columns, (place, column) = who.chain.shape, found.value_slopes.shape[1], places
    rows, balances, reach = len(planned.choices.rows), len(found.mass), planned.down + planned.up
    by_state = np.zeros((vots, balances, columns))
    sums = _Sums(
        place=place,
        column=column,
        direct=np.empty((rows, column.shape[1], balances)),
        moves=np.empty((rows, column.shape[1]), np.int64),
        mean=by_state,
        mass_slopes=by_state,
        inflow=np.zeros((outlooks, balances, columns)),
        use_weights=np.zeros((outlooks, len(found.use_slopes), balances)),
        inflow_weights=np.zeros((outlooks, balances, 2 * reach + 1)),
        steps=np.zeros((vots, balances, reach + 1)),
        future=np.zeros((outlooks, balances, columns)),
    )
    ways, other_ways = room_for_ways(menu, balances), room_for_ways(menu, balances)
    room = _Row(np.empty(balances), np.empty(balances), np.empty(balances), np.empty(balances))

    _direct_slopes(menu, who, costs, found, ways, sums)
    _value_slopes(who, planned, found, sums)
    factors = factorise(planned.band, planned.upper, who.restart)
    evening, held = _distribution(who, factors, planned.upper, found.mass)
    _within_options(menu, who, found, planned.down, held, (ways, other_ways, room), sums)
    _apply_weights(found, planned.down, held, sums)
    _across_options(who, found, planned.down, held, sums)
    _add_uses(menu, who, found, _distribution_slopes(who, factors, planned.upper, evening, sums.inflow), sums)
