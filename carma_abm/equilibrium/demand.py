"""One type's long-run use of each action and of karma, with exact derivatives in the prices.

Only the prices of actions that the type takes can move it, so it works on those columns alone.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean
from carma_abm.equilibrium.banded import add_row, factorise, solve, solve_transposed
from carma_abm.equilibrium.response import Choices, Chooser, Menu, follow, mix_states, outcomes_of, plan

_NEGLIGIBLE_FLOW = 1e-13


class Response(NamedTuple):
    choices: Choices
    mass: Floats  # (S, 1) d
    use: Floats  # (A + 1,) the share that takes each action, then mean karma
    value: Floats  # (S, 1)
    prices: Ints  # (C,) those that matter to the type
    value_slopes: Floats  # (S, C)


@kernel
def _columns(menu: Menu, choices: Choices, prices: int) -> tuple[Ints, Ints]:
    """The prices that matter, and `menu.price` in terms of them."""
    place, kept, column = np.empty(prices, np.int64), np.empty(prices, np.int64), np.empty_like(menu.price)
    place.fill(-1)
    count = 0
    for a in choices.action:
        for j in range(column.shape[1]):
            price = menu.price[a, j]
            if place[price] < 0:
                place[price], kept[count] = count, price
                count += 1
            column[a, j] = place[price]
    return kept[:count], column


@kernel
def _direct_slopes(menu: Menu, who: Chooser, own: Response, column: Ints) -> Floats:
    """How each row's score moves with its own prices, at fixed values; shape (rows, L).

    Adds the policy's mean of them to `value_slopes`. By the envelope theorem, values move with
    prices as if the policy stayed as it is.
    """
    vots, (first, action, chance) = who.urgency.size, own.choices
    top, future = own.value.shape[0] // vots - 1, mix_states(who.chain, 1 - who.impatience, own.value)
    slopes = np.empty((action.size, column.shape[1]))
    for s in range(own.value.shape[0]):
        k, u = divmod(s, vots)
        for r in range(first[s], first[s + 1]):
            a = action[r]
            for j in range(column.shape[1]):
                slopes[r, j] = who.urgency[u] * who.cost_slopes[a, j] + who.temperature * menu.penalty_slopes[a, j]
            for outcome in range(outcomes_of(menu, who, a)):
                won, share, low, high, up = follow(menu, who, a, k, outcome, top)
                rise = future[high * vots + u, 0] - future[low * vots + u, 0]
                by_win = share * (2 * won - 1) * (future[low * vots + u, 0] + up * rise)
                by_net = share * rise * (menu.win[a] if won else 1 - menu.win[a])
                for j in range(column.shape[1]):
                    slopes[r, j] += by_win * menu.win_slopes[a, j] + by_net * menu.net_slopes[won, a, j]
            for j in range(column.shape[1]):
                own.value_slopes[s, column[a, j]] += chance[r] * slopes[r, j]
    return slopes


@lean
def _shifts(menu: Menu, who: Chooser, own: Response, s: int, scores: Floats, means: Floats) -> None:
    """Turn the slopes of state s's `scores`, row by row, into those of the share that takes each row."""
    (first, action, chance), width = own.choices, who.taste + who.temperature
    start, end = first[s], first[s + 1] - (who.travel_chance < 1)
    means.fill(0.0)
    for r in range(start, end):
        add_row(means, 0, chance[r] / who.travel_chance, scores, r - start)
    option_end = start
    for r in range(start, first[s + 1]):
        if who.taste and option_end == r < end:
            while option_end < end and menu.interval[action[option_end]] == menu.interval[action[r]]:
                option_end += 1
            means[1].fill(0.0)
            total = chance[r:option_end].sum()
            for other in range(r, option_end):
                add_row(means, 1, chance[other] / total, scores, other - start)
        flow, within = own.mass[s, 0] * chance[r] * (r < end), 1 / who.temperature - 1 / width
        by_own, by_option, by_all = -flow / who.temperature, flow * within, flow / width
        for c in range(scores.shape[1]):
            scores[r - start, c] = by_own * scores[r - start, c] + by_option * means[1, c] + by_all * means[0, c]


@kernel
def _policy_effects(menu: Menu, who: Chooser, own: Response, column: Ints, direct: Floats, use: Floats) -> Floats:
    """Add to `use` how each action's share moves at a fixed distribution; return how tomorrow's states do."""
    vots, (first, action, chance), value_slopes = who.urgency.size, own.choices, own.value_slopes
    top, future_slopes = own.value.shape[0] // vots - 1, mix_states(who.chain, 1 - who.impatience, value_slopes)
    inflow, shift = np.zeros(value_slopes.shape), np.empty((menu.bid.size, value_slopes.shape[1]))
    means = np.empty((2, value_slopes.shape[1]))
    for s in range(own.value.shape[0]):
        k, u = divmod(s, vots)
        if own.mass[s, 0] < _NEGLIGIBLE_FLOW:
            continue
        for r in range(first[s], first[s + 1]):
            a, row = action[r], r - first[s]
            shift[row].fill(0.0)
            for j in range(column.shape[1]):
                shift[row, column[a, j]] += direct[r, j]
            for outcome in range(outcomes_of(menu, who, a)):
                won, share, low, high, up = follow(menu, who, a, k, outcome, top)
                weight = share * (menu.win[a] if won else 1 - menu.win[a])
                if weight:
                    add_row(shift, row, weight * (1 - up), future_slopes, low * vots + u)
                    add_row(shift, row, weight * up, future_slopes, high * vots + u)
        _shifts(menu, who, own, s, shift, means)
        for r in range(first[s], first[s + 1]):
            a, row, flow, win = action[r], r - first[s], own.mass[s, 0] * chance[r], menu.win[action[r]]
            if flow < _NEGLIGIBLE_FLOW:
                continue
            add_row(use, a, 1.0, shift, row)
            for outcome in range(outcomes_of(menu, who, a)):
                won, share, low, high, up = follow(menu, who, a, k, outcome, top)
                weight = share * (win if won else 1 - win)
                if weight:
                    add_row(inflow, low * vots + u, weight * (1 - up), shift, row)
                    add_row(inflow, high * vots + u, weight * up, shift, row)
                for j in range(column.shape[1]):
                    moved = share * (2 * won - 1) * flow * menu.win_slopes[a, j]
                    lifted = flow * weight * menu.net_slopes[won, a, j]
                    inflow[low * vots + u, column[a, j]] += moved * (1 - up) - lifted
                    inflow[high * vots + u, column[a, j]] += moved * up + lifted
    return inflow


@kernel
def _add_use(choices: Choices, vots: int, mass: Floats, use: Floats) -> None:
    """Add the actions and the karma of each column of `mass` to that column of `use`."""
    for s in range(mass.shape[0]):
        add_row(use, use.shape[0] - 1, float(s // vots), mass, s)
        for r in range(choices.first[s], choices.first[s + 1]):
            add_row(use, choices.action[r], choices.chance[r], mass, s)


@kernel
def respond(menu: Menu, who: Chooser, value: Floats, share: float, jacobian: Floats) -> Response:
    """Solve the type's problem from `value`, and add `share` times the slopes of its use to `jacobian` (A + 1, P)."""
    states, vots = value.shape[0], who.urgency.size
    choices, band, upper, factors = plan(menu, who, value)
    prices, column = _columns(menu, choices, jacobian.shape[1])
    mass, use, slopes = np.zeros((states, 1)), np.zeros((len(jacobian), 1)), np.zeros((len(jacobian), prices.size))
    own = Response(choices, mass, use.reshape(-1), value, prices, np.zeros((states, prices.size)))
    direct = _direct_slopes(menu, who, own, column)
    solve(factors, upper, own.value_slopes)

    factors = factorise(band, upper, who.restart)
    for s in range(states):
        mass[s, 0] = who.restart * who.start[s]
    solve_transposed(factors, upper, mass)

    inflow = _policy_effects(menu, who, own, column, direct, slopes)
    mass_slopes = mix_states(who.chain.T.copy(), 1 - who.restart, inflow)
    solve_transposed(factors, upper, mass_slopes)
    drift = np.zeros((1, prices.size))  # rounding, blown up by 1 / restart; the true slopes sum to 0
    for s in range(states):
        add_row(drift, 0, 1.0, mass_slopes, s)
    for s in range(states):
        add_row(mass_slopes, s, -mass[s, 0], drift, 0)
    _add_use(choices, vots, mass, use)
    _add_use(choices, vots, mass_slopes, slopes)
    for a in range(len(jacobian)):
        for c in range(prices.size if use[a, 0] > 0 else 0):
            jacobian[a, prices[c]] += share * slopes[a, c]
    return own
