"""One type's long-run use of each action and of karma, with exact derivatives in the prices.

Only the B actions that the type takes, and their C prices, can move it, so it works on those alone.
An action's score moves directly, with its own few prices, and through the future at each balance that it
leads to. The second part is gathered as weights, so that few steps need a pass over all the columns.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean
from carma_abm.equilibrium.banded import add_row, add_rows, factorise, solve, solve_transposed
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, Ways, list_ways, room_for_ways
from carma_abm.equilibrium.response import ACTION, END, FIRST, VOT_STATE, Choices, Plan, option_end, span_of


class Response(NamedTuple):
    choices: Choices
    mass: Floats  # (K, U) d, in the morning
    use: Floats  # (A + 1,) the share that takes each action, then mean karma
    value: Floats  # (K * R,)
    value_slopes: Floats  # (K * R, C)
    use_slopes: Floats  # (B + 1, C)


class _Slopes(NamedTuple):
    place: Ints  # (A,) of each action among the B
    column: Ints  # (A, L) `menu.price`, among the C
    direct: Floats  # (N, L, K) of each row's score, at fixed values
    live: Ints  # (N, L) whether that is anything but 0
    mean: Floats  # (U, K, C) of the scores of a day with a trip
    inflow: Floats  # (R, K, C) into each evening state, at a fixed distribution
    use_weights: Floats  # (R, B, K) on the future's slopes
    inflow_weights: Floats  # (R, K, 2 * reach + 1) the same, by the difference between the two balances
    moves: Floats  # (U, K, reach + 1) the chance of each change in balance on a day with a trip, from the lowest
    future: Floats  # (R, K, C)
    spare: Floats  # (4, K)


@kernel
def what_matters(menu: Menu, rows: Ints, actions: Ints, prices: Ints) -> tuple[int, int, Ints, Ints]:
    """List the `actions` that are taken, and their `prices`. Returns B, C and the first two of `_Slopes`."""
    place, known = np.zeros(menu.bid.size, np.int64), np.zeros(prices.size, np.int64)
    column, taken, count = np.empty(menu.price.shape, np.uint64), 0, 0
    for row in range(len(rows)):
        a = rows[row, ACTION]
        if rows[row, END] and not (place[a] < taken and actions[place[a]] == a):
            place[a], actions[taken] = taken, a
            taken += 1
            for j in range(menu.price.shape[1]):
                price = menu.price[a, j]
                if not known[price]:
                    known[price], prices[count] = count + 1, price
                    count += 1
                column[a, j] = known[price] - 1
    actions[taken] = menu.bid.size
    return taken, count, place, column


@lean
def _direct_slopes(menu: Menu, who: Chooser, costs: Costs, own: Response, ways: Ways, slopes: _Slopes) -> None:
    """By the envelope theorem, values move with prices as if the policy stayed as it is. Adds the first day of that."""
    (rows, chances), outlooks, home = own.choices, np.uint64(len(who.chain)), menu.bid.size - (who.travel_chance < 1)
    for row in range(len(rows)):
        u, a, span, chance = rows[row, VOT_STATE], rows[row, ACTION], span_of(rows, row, len(own.mass)), chances[row]
        count = list_ways(menu, who.decay, a, span, True, ways) if rows[row, END] else 0
        for j in range(menu.price.shape[1] if count else 0):
            direct, column, value = slopes.direct[row, j], slopes.column[a, j], own.value[who.outlook[u] :]
            slope = who.urgency[u] * costs.slopes[a, j] + who.temperature * menu.penalty_slopes[a, j]
            slopes.live[row, j] = slope != 0
            for k in range(span[0], span[1]):
                direct[k] = slope
            for way in range(count):
                weight = ways.terms[way, 1] * menu.win_slopes[a, j]
                weight = (1 - who.impatience) * (weight + ways.terms[way, 2] * menu.net_slopes[ways.won[way], a, j])
                balance, share = ways.balance[way], ways.share[way]
                slopes.live[row, j] |= weight != 0
                for k in range(span[0], span[1] if weight else span[0]):
                    direct[k] += weight * share[k] * value[balance[k] * outlooks]
            for k in range(span[0], span[1] if slopes.live[row, j] and a != home else span[0]):
                slopes.mean[np.uint64(u), k, column] += chance[k] * direct[k]
            for r in range(outlooks if a == home else np.uint64(0)):
                for k in range(span[0], span[1]):
                    own.value_slopes[k * outlooks + r, column] += who.chain[r, u] * chance[k] * direct[k]


@lean
def _couple(
    who: Chooser,
    own: Response,
    pair: tuple[int, int],
    span: tuple[np.uint64, np.uint64],
    weight: Floats,
    mine: tuple[Ways, int],
    theirs: tuple[Ways, int],
    slopes: _Slopes,
    change: Floats,
) -> None:
    """The share that takes one row moves by `weight` times the score of another."""
    (row, other), (ways, count), (sources, others), rows = pair, mine, theirs, own.choices.rows
    a, outlook = slopes.place[rows[row, ACTION]], who.outlook[rows[row, VOT_STATE]]
    inflow, on_use, on_inflow = slopes.inflow[outlook], slopes.use_weights[outlook, a], slopes.inflow_weights[outlook]
    middle = np.uint64(on_inflow.shape[1] // 2)
    for j in range(slopes.column.shape[1]):
        if slopes.live[other, j]:
            column, direct, total = slopes.column[rows[other, ACTION], j], slopes.direct[other, j], 0.0
            for k in range(span[0], span[1]):
                change[k] = weight[k] * direct[k]
                total += change[k]
            own.use_slopes[a, column] += total
            for way in range(count):
                balance, share, chance = ways.balance[way], ways.share[way], ways.terms[way, 0]
                for k in range(span[0], span[1] if chance else span[0]):
                    inflow[balance[k], column] += chance * share[k] * change[k]
    for source in range(others):
        origin, origin_share, origin_chance = sources.balance[source], sources.share[source], sources.terms[source, 0]
        for k in range(span[0], span[1]):
            change[k] = origin_chance * origin_share[k] * weight[k]
            on_use[origin[k]] += change[k]
        for way in range(count if origin_chance else 0):
            balance, share, chance = ways.balance[way], ways.share[way], ways.terms[way, 0]
            for k in range(span[0], span[1] if chance else span[0]):
                on_inflow[balance[k], middle + origin[k] - balance[k]] += chance * share[k] * change[k]


@lean
def _gather(
    menu: Menu, who: Chooser, own: Response, down: int, held: int, room: tuple[Ways, Ways], slopes: _Slopes
) -> None:
    """How each row's flow moves with its terms and its option's scores. Nobody has `held` credits or more."""
    (rows, chances), home, (ways, others) = own.choices, menu.bid.size - (who.travel_chance < 1), room
    spare, option, end = slopes.spare, 0, 0
    flow, weight, total, within = spare[0], spare[1], spare[2], 1 / who.temperature - 1 / (who.taste + who.temperature)
    for row in range(len(rows)):
        u, a, span = rows[row, VOT_STATE], rows[row, ACTION], span_of(rows, row, held)
        if row == end:
            option, end = row, option_end(menu, who, rows, row, len(rows)) if who.taste else row + 1
            for k in range(held if who.taste else 0):
                total[k] = 1e-300
            for other in range(option, end if who.taste else option):
                low, high = span_of(rows, other, held)
                for k in range(low, high):
                    total[k] += chances[other, k]
        if span[0] >= span[1]:
            continue
        count, inflow = list_ways(menu, who.decay, a, span, True, ways), slopes.inflow[who.outlook[u]]
        for k in range(span[0], span[1]):
            flow[k] = own.mass[k, np.uint64(u)] * chances[row, k]
        for way in range(count):
            balance, share, moves = ways.balance[way], ways.share[way], slopes.moves[u]
            for k in range(span[0], span[1] if a != home else span[0]):
                moves[k, balance[k] + np.uint64(down) - k] += ways.terms[way, 0] * share[k] * chances[row, k]
            for j in range(menu.price.shape[1]):
                slope = (
                    ways.terms[way, 1] * menu.win_slopes[a, j]
                    + ways.terms[way, 2] * menu.net_slopes[ways.won[way], a, j]
                )
                column = slopes.column[a, j]
                for k in range(span[0], span[1] if slope else span[0]):
                    inflow[balance[k], column] += slope * share[k] * flow[k]
        for other in range(option, end if a != home else option):
            low, high = span_of(rows, other, held)
            both, own_score = (max(low, span[0]), min(high, span[1])), (other == row) / who.temperature
            for k in range(both[0], both[1]):
                weight[k] = flow[k] * ((within * chances[other, k] / total[k] if who.taste else 0.0) - own_score)
            theirs = ways, count
            if other != row:
                theirs = others, list_ways(menu, who.decay, rows[other, ACTION], both, False, others)
            if both[0] < both[1]:
                _couple(who, own, (row, other), both, weight, (ways, count), theirs, slopes, spare[3])


@lean
def _through_future(who: Chooser, own: Response, down: int, held: int, slopes: _Slopes) -> None:
    """Apply the gathered weights, and the logit's term in the mean score. `mean` becomes that, per unit of chance."""
    (outlooks, balances, columns), rows, future = slopes.inflow.shape, own.choices.rows, slopes.future
    for r in range(outlooks):
        ahead, reach = future[r], slopes.moves.shape[2] - 1
        for k in range(balances):
            add_row(ahead, k, 1 - who.impatience, own.value_slopes, k * outlooks + r)
        for k in range(min(held + reach - down, balances)):
            add_rows(slopes.inflow[r, k], slopes.inflow_weights[r, k], ahead, k - reach)
    for row in range(len(rows)):
        if rows[row, END]:
            r, a = who.outlook[rows[row, VOT_STATE]], slopes.place[rows[row, ACTION]]
            weights = slopes.use_weights[r, a]
            add_rows(own.use_slopes[a], weights, future[r], 0)
            for k in range(balances):
                weights[k] = 0.0
    for u in range(who.urgency.size):
        mean, moves, ahead, inflow = (
            slopes.mean[u],
            slopes.moves[u],
            future[who.outlook[u]],
            slopes.inflow[who.outlook[u]],
        )
        for k in range(balances):
            scale = (k < held) * own.mass[k, u] / (who.travel_chance * (who.taste + who.temperature))
            if scale:
                add_rows(mean[k], moves[k], ahead, k - down)
            for c in range(columns):
                mean[k, c] *= scale
            for change in range(moves.shape[1] if scale else 0):
                add_row(inflow, k + change - down, moves[k, change], mean, k)


@lean
def _add_uses(who: Chooser, own: Response, evening: Floats, slopes: _Slopes) -> None:
    """Fill in `own.use`, and add how it moves with the distribution, whose slopes are those of the `evening`."""
    (rows, chances), outlooks, karma = own.choices, len(who.chain), len(own.use) - 1
    for s in range(len(evening)):
        k, r = divmod(s, outlooks)
        add_row(own.use_slopes, len(own.use_slopes) - 1, float(k), evening, s)
        for u in range(who.urgency.size):
            add_row(slopes.mean[u], k, who.chain[r, u], evening, s)
            own.use[karma] += k * own.mass[k, u] * (r == 0)
    for row in range(len(rows)):
        u, a, (first, end) = rows[row, VOT_STATE], rows[row, ACTION], span_of(rows, row, len(own.mass))
        for k in range(first, end):
            own.use[a] += own.mass[k, np.uint64(u)] * chances[row, k]
        if end and (who.travel_chance == 1 or a < karma - 1):  # the share who stay at home never moves
            add_rows(own.use_slopes[slopes.place[a]], chances[row, first:end], slopes.mean[u], rows[row, FIRST])


@kernel
def respond(menu: Menu, who: Chooser, costs: Costs, planned: Plan, places: tuple[Ints, Ints], own: Response) -> None:
    """Fill in the distribution, the use and the slopes that go with a plan. They must all be 0 at first."""
    (outlooks, vots), (states, columns), (place, column) = who.chain.shape, own.value_slopes.shape, places
    (choices, down, up, band, upper, factors), mass = planned, own.mass
    balances, ways = len(mass), room_for_ways(menu, len(mass))
    slopes = _Slopes(
        place,
        column,
        np.empty((len(choices.rows), column.shape[1], balances)),
        np.empty((len(choices.rows), column.shape[1]), np.int64),
        np.zeros((vots, balances, columns)),
        np.zeros((outlooks, balances, columns)),
        np.zeros((outlooks, len(own.use_slopes), balances)),
        np.zeros((outlooks, balances, 2 * (down + up) + 1)),
        np.zeros((vots, balances, down + up + 1)),
        np.zeros((outlooks, balances, columns)),
        np.empty((4, balances)),
    )
    _direct_slopes(menu, who, costs, own, ways, slopes)
    for s in range(states):
        for u in range(vots):
            add_row(own.value_slopes, s, who.chain[s % outlooks, u], slopes.mean[u], s // outlooks)
    solve(factors, upper, own.value_slopes)
    for s in range(states - 1, -1, -1):  # relative to state 0, like the values
        add_row(own.value_slopes, s, -1.0, own.value_slopes, 0)

    factors, evening, held = factorise(band, upper, who.restart), np.zeros((states, 1)), 0
    for s in range(states):
        evening[s, 0] = who.restart * who.start[s]
    solve_transposed(factors, upper, evening)
    for s in range(states):
        add_row(mass, s // outlooks, evening[s, 0], who.chain, s % outlooks)
        held = s // outlooks + 1 if evening[s, 0] > 1e-3 * who.accuracy else held

    _gather(menu, who, own, down, held, (ways, room_for_ways(menu, balances)), slopes)
    _through_future(who, own, down, held, slopes)
    evening_slopes, drift = np.zeros((states, columns)), np.zeros((1, columns))
    for s in range(states):
        add_row(evening_slopes, s, 1 - who.restart, slopes.inflow[s % outlooks], s // outlooks)
    solve_transposed(factors, upper, evening_slopes)
    for s in range(states):  # rounding, blown up by 1 / restart; the true slopes sum to 0
        add_row(drift, 0, 1.0, evening_slopes, s)
    for s in range(states):
        add_row(evening_slopes, s, -evening[s, 0], drift, 0)
    _add_uses(who, own, evening_slopes, slopes)
