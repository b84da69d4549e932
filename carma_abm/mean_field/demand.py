"""One type's long-run use of the lanes and of karma at given prices, with exact derivatives.

Derivatives are with respect to the 2T + 1 prices (theta[t], w[t], x), in that order.
"""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import kernel
from carma_abm.mean_field.banded import add_row, factorise, solve, solve_transposed
from carma_abm.mean_field.response import OPTIONS, Chooser, Menu, landing, mix_states, net_grants, plan

_NEGLIGIBLE_FLOW = 1e-13


@kernel
def _direct_slopes(menu: Menu, who: Chooser, future: Floats, policy: Floats, totals: Floats) -> Floats:
    """How each used action's score moves with its own threshold, its own wait and x, at fixed values.

    Returns shape (S, A, 3), and fills `totals` with the policy's mean of them by price. By the
    envelope theorem, values move with prices as if the policy stayed as it is.
    """
    vots, intervals, net = who.urgency.size, menu.grant.size, net_grants(menu)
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
                low, high, chance = landing(k, net[a, won], top)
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
    top, net = policy.shape[0] // vots - 1, net_grants(menu)
    future_slopes = mix_states(who.chain, 1 - who.impatience, value_slopes)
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
                low, high, chance = landing(k, net[a, won], top)
                weight = win if won else 1 - win
                add_row(shift, 0, gain * weight * (1 - chance), future_slopes, low * vots + u)
                add_row(shift, 0, gain * weight * chance, future_slopes, high * vots + u)
            for won in range(2):
                low, high, chance = landing(k, net[a, won], top)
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
    """Solve the type's problem, starting from `value`, and fill all four arrays.

    Returns the use (fast lane by interval, slow lane by interval, mean karma) as a column, and its
    Jacobian in the prices.
    """
    states, vots, prices = value.shape[0], who.urgency.size, value_slopes.shape[1]
    band, upper, factors = plan(menu, who, value, policy)
    future = mix_states(who.chain, 1 - who.impatience, value)
    direct = _direct_slopes(menu, who, future, policy, value_slopes)
    solve(factors, upper, value_slopes)

    factors = factorise(band, upper, who.restart)
    for s in range(states):
        mass[s, 0] = who.restart * who.start[s]
    solve_transposed(factors, upper, mass)

    use, jacobian = np.zeros((prices, 1)), np.zeros((prices, prices))
    inflow = _policy_effects(menu, who, direct, value_slopes, policy, mass, jacobian)
    mass_slopes = mix_states(who.chain.T.copy(), 1 - who.restart, inflow)
    solve_transposed(factors, upper, mass_slopes)
    drift = np.zeros((1, prices))  # rounding, blown up by 1 / restart; the true slopes sum to 0
    for s in range(states):
        add_row(drift, 0, 1.0, mass_slopes, s)
    for s in range(states):
        add_row(mass_slopes, s, -mass[s, 0], drift, 0)
    _add_use(menu, vots, policy, mass, use)
    _add_use(menu, vots, policy, mass_slopes, jacobian)
    return use, jacobian
