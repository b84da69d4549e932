"""One type's smoothed best response to prices, and its derivative.

State s = k * U + u is a balance k and a VOT state u. Only three bids per interval matter (lose,
tie, win), so action a = 3t + option. Derivatives are with respect to the 2T + 1 prices
(theta[t], w[t], x), in that order.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel
from carma_abm.mean_field.banded import add_row, factorise, solve, solve_transposed

OPTIONS = 3
_NEGLIGIBLE_SCORE = 30.0  # in temperatures: a chance below 1e-13
_NEGLIGIBLE_FLOW = 1e-13


class Menu(NamedTuple):
    """The actions on offer at given prices."""

    bid: Ints  # (A,)
    richest: Ints  # (A,) the highest balance that the action is offered to
    win: Floats  # (A,) chance of the fast lane
    penalty: Floats  # (A,) minus the log of the action's prior weight
    win_by_threshold: Floats  # (A,) derivatives
    penalty_by_threshold: Floats
    penalty_by_wait: Floats
    change: Floats  # (A,) handed back to a winner; see `fill_menu`
    change_by_threshold: Floats
    grant: Floats  # (T,)
    grant_by_level: Floats


class Chooser(NamedTuple):
    """A type, with costs divided by its mean VOT."""

    urgency: Floats  # (U,)
    chain: Floats  # (U, U)
    fast_cost: Floats  # (T,) at urgency 1
    slow_cost: Floats
    slow_cost_by_wait: Floats
    impatience: float  # 1 - discount
    temperature: float
    restart: float  # daily chance of going back to `start`, which makes the distribution unique
    start: Floats  # (S,)


@kernel
def _mix_states(chain: Floats, factor: float, source: Floats) -> Floats:
    """result[k, u] = factor * sum over v of chain[u, v] * source[k, v]"""
    result = np.zeros(source.shape)
    vots = chain.shape[0]
    for base in range(0, source.shape[0], vots):
        for u in range(vots):
            for v in range(vots):
                add_row(result, base + u, factor * chain[u, v], source, base + v)
    return result


@kernel
def _landing(karma: int, net: float, top: int) -> tuple[int, int, float]:
    """The two balances that a grant `net` of payment can lead to, and the chance of the higher."""
    whole = int(np.floor(net))
    return min(karma + whole, top), min(karma + whole + 1, top), net - whole


@kernel
def _net_grants(menu: Menu) -> Floats:
    """The mean change in balance, shape (A, 2), after losing and after winning."""
    net = np.empty((menu.bid.size, 2))
    for a in range(menu.bid.size):
        net[a, 0] = menu.grant[a // OPTIONS]
        net[a, 1] = net[a, 0] - menu.bid[a] + menu.change[a]
    return net


@kernel
def _add_future(scores: Floats, first: int, last: int, weight: float, net: float, future: Floats) -> None:
    """Add `weight` times the value of where balances `first` to `last` land after a `net` grant."""
    top, whole = future.size - 1, int(np.floor(net))
    higher = weight * (net - whole)
    inside = max(first, min(last + 1, top - whole))
    for i in range(inside - first):
        low = np.uint64(first + whole + i)
        scores[np.uint64(first + i)] += (weight - higher) * future[low] + higher * future[low + np.uint64(1)]
    for k in range(inside, last + 1):
        scores[k] += weight * future[top]


@kernel
def _improve(menu: Menu, who: Chooser, value: Floats, policy: Floats, residual: Floats) -> None:
    """One soft Bellman backup: fill the logit `policy`, and the change that it makes to `value`."""
    vots, actions, net = who.urgency.size, menu.bid.size, _net_grants(menu)
    top = value.shape[0] // vots - 1
    futures = _mix_states(who.chain, 1 - who.impatience, value)
    scores = np.empty((actions, top + 1))
    future, best = np.empty(top + 1), np.empty(top + 1)
    for u in range(vots):
        for k in range(top + 1):
            future[k], best[k] = futures[k * vots + u, 0], np.inf
        for a in range(actions):
            t, win, row = a // OPTIONS, menu.win[a], scores[a]
            first, last = menu.bid[a], min(menu.richest[a], top)
            today = who.urgency[u] * (win * who.fast_cost[t] + (1 - win) * who.slow_cost[t])
            for k in range(top + 1):
                row[k] = today + who.temperature * menu.penalty[a] if first <= k <= last else np.inf
            _add_future(row, first, last, 1 - win, net[a, 0], future)
            _add_future(row, first, last, win, net[a, 1], future)
            for k in range(top + 1):
                best[k] = min(best[k], row[k])
        for k in range(top + 1):
            s, total = k * vots + u, 0.0
            for a in range(actions):
                gap = (scores[a, k] - best[k]) / who.temperature
                policy[s, a] = np.exp(-gap) if gap < _NEGLIGIBLE_SCORE else 0.0
                total += policy[s, a]
            for a in range(actions):
                policy[s, a] /= total
            residual[s, 0] = best[k] - who.temperature * np.log(total) - value[s, 0]


@kernel
def _transitions(menu: Menu, chain: Floats, policy: Floats) -> tuple[Floats, int]:
    """The policy's transition matrix in band form, and its lower bandwidth."""
    vots = chain.shape[0]
    top = policy.shape[0] // vots - 1
    down, up, net = 0, 0, _net_grants(menu)
    for s in range(policy.shape[0]):
        for a in range(menu.bid.size):
            if policy[s, a] > 0:
                down = max(down, menu.bid[a])
                up = max(up, min(int(net[a, 0]) + 1, top - s // vots))
    lower = (down + 1) * vots - 1
    band = np.zeros((policy.shape[0], lower + (up + 1) * vots))
    for s in range(policy.shape[0]):
        k, u = divmod(s, vots)
        for a in range(menu.bid.size):
            for won in range(2 if policy[s, a] > 0 else 0):
                weight = policy[s, a] * (menu.win[a] if won else 1 - menu.win[a])
                low, high, chance = _landing(k, net[a, won], top)
                for v in range(vots):
                    band[s, lower + low * vots + v - s] += weight * (1 - chance) * chain[u, v]
                    band[s, lower + high * vots + v - s] += weight * chance * chain[u, v]
    return band, lower


@kernel
def _direct_slopes(menu: Menu, who: Chooser, future: Floats, policy: Floats, totals: Floats) -> Floats:
    """How each used action's score moves with its own threshold, its own wait and x, at fixed values.

    Returns shape (S, A, 3), and fills `totals` with the policy's mean of them by price. By the
    envelope theorem, values move with prices as if the policy stayed as it is.
    """
    vots, intervals, net = who.urgency.size, menu.grant.size, _net_grants(menu)
    top = policy.shape[0] // vots - 1
    slopes = np.empty((policy.shape[0], policy.shape[1], 3))
    totals.fill(0.0)
    for s in range(policy.shape[0]):
        k, u = divmod(s, vots)
        for a in range(policy.shape[1]):
            if policy[s, a] == 0:
                continue
            t, win = a // OPTIONS, menu.win[a]
            advantage = who.urgency[u] * (who.fast_cost[t] - who.slow_cost[t])
            by_threshold, by_grant = who.temperature * menu.penalty_by_threshold[a], 0.0
            for won in range(2):
                low, high, chance = _landing(k, net[a, won], top)
                rise = future[high * vots + u, 0] - future[low * vots + u, 0]
                advantage += (2 * won - 1) * (future[low * vots + u, 0] + chance * rise)
                by_grant += (win if won else 1 - win) * rise
                by_threshold += won * win * rise * menu.change_by_threshold[a]
            slopes[s, a, 0] = by_threshold + advantage * menu.win_by_threshold[a]
            slopes[s, a, 1] = (1 - win) * who.urgency[u] * who.slow_cost_by_wait[t]
            slopes[s, a, 1] += who.temperature * menu.penalty_by_wait[a]
            slopes[s, a, 2] = by_grant * menu.grant_by_level[t]
            totals[s, t] += policy[s, a] * slopes[s, a, 0]
            totals[s, intervals + t] += policy[s, a] * slopes[s, a, 1]
            totals[s, 2 * intervals] += policy[s, a] * slopes[s, a, 2]
    return slopes


@kernel
def _policy_effects(
    menu: Menu, who: Chooser, direct: Floats, value_slopes: Floats, policy: Floats, mass: Floats, use: Floats
) -> Floats:
    """Add to `use` how lane use moves at a fixed distribution; return how tomorrow's states do."""
    vots, intervals, prices = who.urgency.size, menu.grant.size, value_slopes.shape[1]
    top, net = policy.shape[0] // vots - 1, _net_grants(menu)
    future_slopes = _mix_states(who.chain, 1 - who.impatience, value_slopes)
    inflow = np.zeros(value_slopes.shape)
    shift = np.empty((1, prices))
    for s in range(policy.shape[0]):
        k, u = divmod(s, vots)
        for a in range(policy.shape[1]):
            flow = mass[s, 0] * policy[s, a]
            if flow < _NEGLIGIBLE_FLOW:
                continue
            t, win, gain = a // OPTIONS, menu.win[a], -flow / who.temperature
            for price in range(prices):
                shift[0, price] = -gain * value_slopes[s, price]
            shift[0, t] += gain * direct[s, a, 0]
            shift[0, intervals + t] += gain * direct[s, a, 1]
            shift[0, 2 * intervals] += gain * direct[s, a, 2]
            for won in range(2):
                low, high, chance = _landing(k, net[a, won], top)
                weight = win if won else 1 - win
                add_row(shift, 0, gain * weight * (1 - chance), future_slopes, low * vots + u)
                add_row(shift, 0, gain * weight * chance, future_slopes, high * vots + u)
            for won in range(2):
                low, high, chance = _landing(k, net[a, won], top)
                weight, lane = (win, t) if won else (1 - win, intervals + t)
                moved = (2 * won - 1) * flow * menu.win_by_threshold[a]
                add_row(use, lane, weight, shift, 0)
                use[lane, t] += moved
                add_row(inflow, low * vots + u, weight * (1 - chance), shift, 0)
                add_row(inflow, high * vots + u, weight * chance, shift, 0)
                lifted = won * flow * weight * menu.change_by_threshold[a]
                inflow[low * vots + u, t] += moved * (1 - chance) - lifted
                inflow[high * vots + u, t] += moved * chance + lifted
                inflow[low * vots + u, 2 * intervals] -= flow * weight * menu.grant_by_level[t]
                inflow[high * vots + u, 2 * intervals] += flow * weight * menu.grant_by_level[t]
    return inflow


@kernel
def _add_use(menu: Menu, vots: int, policy: Floats, mass: Floats, use: Floats) -> None:
    """Add the fast use, slow use and karma of each column of `mass` to that column of `use`."""
    intervals = menu.grant.size
    for s in range(policy.shape[0]):
        add_row(use, 2 * intervals, float(s // vots), mass, s)
        for a in range(policy.shape[1]):
            if policy[s, a] > 0:
                add_row(use, a // OPTIONS, policy[s, a] * menu.win[a], mass, s)
                add_row(use, intervals + a // OPTIONS, policy[s, a] * (1 - menu.win[a]), mass, s)


@kernel
def respond(
    menu: Menu, who: Chooser, value: Floats, value_slopes: Floats, policy: Floats, mass: Floats
) -> tuple[Floats, Floats]:
    """Solve the type's problem by soft policy iteration, starting from `value`, and fill all four arrays.

    Returns the use (fast lane by interval, slow lane by interval, mean karma) as a column, and its
    Jacobian in the prices. Values are relative to state 0, so they stay small as the discount nears 1.
    """
    states, vots, prices = value.shape[0], who.urgency.size, value_slopes.shape[1]
    residual = np.empty((states, 1))
    for _ in range(60):
        _improve(menu, who, value, policy, residual)
        band, lower = _transitions(menu, who.chain, policy)
        factors = factorise(band, lower, who.impatience)
        spread, size, first = 0.0, 1.0, residual[0, 0]
        for s in range(states):
            residual[s, 0] -= first
            spread, size = max(spread, abs(residual[s, 0])), max(size, abs(value[s, 0]))
        if spread < max(1e-9 * who.temperature, 1e-14 * size):
            break
        solve(factors, lower, residual)
        for s in range(states):
            value[s, 0] += residual[s, 0] - residual[0, 0]

    future = _mix_states(who.chain, 1 - who.impatience, value)
    direct = _direct_slopes(menu, who, future, policy, value_slopes)
    solve(factors, lower, value_slopes)

    factors = factorise(band, lower, who.restart)
    for s in range(states):
        mass[s, 0] = who.restart * who.start[s]
    solve_transposed(factors, lower, mass)

    use, jacobian = np.zeros((prices, 1)), np.zeros((prices, prices))
    inflow = _policy_effects(menu, who, direct, value_slopes, policy, mass, jacobian)
    mass_slopes = _mix_states(who.chain.T.copy(), 1 - who.restart, inflow)
    solve_transposed(factors, lower, mass_slopes)
    drift = np.zeros((1, prices))  # rounding, blown up by 1 / restart; the true slopes sum to 0
    for s in range(states):
        add_row(drift, 0, 1.0, mass_slopes, s)
    for s in range(states):
        add_row(mass_slopes, s, -mass[s, 0], drift, 0)
    _add_use(menu, vots, policy, mass, use)
    _add_use(menu, vots, policy, mass_slopes, jacobian)
    return use, jacobian
