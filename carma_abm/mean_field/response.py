"""One type's smoothed best response to prices.

State s = k * U + u is a balance k and a VOT state u. Only three bids per interval matter (lose,
tie, win), so action a = 3t + option.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel
from carma_abm.mean_field.banded import add_row, factorise, solve_one

OPTIONS = 3
_NEGLIGIBLE_SCORE = 30.0  # in temperatures: a chance below 1e-13


class Menu(NamedTuple):
    """The actions on offer at given prices."""

    bid: Ints  # (A,)
    richest: Ints  # (A,) the highest balance that the action is offered to
    win: Floats  # (A,) chance of the fast lane
    penalty: Floats  # (A,) minus the log of the action's prior weight
    win_by_threshold: Floats  # (A,) derivatives
    penalty_by_threshold: Floats
    penalty_by_wait: Floats
    change: Floats  # (A,) handed back to a winner; see `fill_bids`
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
def mix_states(chain: Floats, factor: float, source: Floats) -> Floats:
    """result[k, u] = factor * sum over v of chain[u, v] * source[k, v]"""
    result = np.zeros(source.shape)
    vots = chain.shape[0]
    for base in range(0, source.shape[0], vots):
        for u in range(vots):
            for v in range(vots):
                add_row(result, base + u, factor * chain[u, v], source, base + v)
    return result


@inlined
def landing(karma: int, net: float, top: int) -> tuple[int, int, float]:
    """The two balances that a grant `net` of payment can lead to, and the chance of the higher."""
    whole = int(np.floor(net))
    return min(karma + whole, top), min(karma + whole + 1, top), net - whole


@kernel
def net_grants(menu: Menu) -> Floats:
    """The mean change in balance, shape (A, 2), after losing and after winning."""
    net = np.empty((menu.bid.size, 2))
    for a in range(menu.bid.size):
        net[a, 0] = menu.grant[a // OPTIONS]
        net[a, 1] = net[a, 0] - menu.bid[a] + menu.change[a]
    return net


@inlined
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
    vots, actions, net = who.urgency.size, menu.bid.size, net_grants(menu)
    top = value.shape[0] // vots - 1
    futures = mix_states(who.chain, 1 - who.impatience, value)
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
    """The policy's transition matrix in band form, and its upper bandwidth."""
    vots = chain.shape[0]
    top = policy.shape[0] // vots - 1
    down, up, net = 0, 0, net_grants(menu)
    for s in range(policy.shape[0]):
        for a in range(menu.bid.size):
            if policy[s, a] > 0:
                down = max(down, menu.bid[a])
                up = max(up, min(int(net[a, 0]) + 1, top - s // vots))
    upper = (up + 1) * vots - 1
    band = np.zeros((policy.shape[0], upper + (down + 1) * vots))
    lands = np.zeros(down + up + 1)  # by change in balance, from -down
    for s in range(policy.shape[0]):
        k, u = divmod(s, vots)
        for a in range(menu.bid.size):
            for won in range(2 if policy[s, a] > 0 else 0):
                weight = policy[s, a] * (menu.win[a] if won else 1 - menu.win[a])
                low, high, chance = landing(k, net[a, won], top)
                lands[low - k + down] += weight * (1 - chance)
                lands[min(high - k, up) + down] += weight * chance
        for change in range(-down, up + 1):
            for v in range(vots if lands[change + down] > 0 else 0):
                j = (k + change) * vots + v
                band[j, upper + s - j] = lands[change + down] * chain[u, v]
            lands[change + down] = 0.0
    return band, upper


@kernel
def plan(menu: Menu, who: Chooser, value: Floats, policy: Floats) -> tuple[Floats, int, Floats]:
    """Soft policy iteration from `value`. Returns the transition band, its upper width and its factors.

    Values are relative to state 0, so that they stay small as the discount nears 1.
    """
    states = value.shape[0]
    residual = np.empty((states, 1))
    for _ in range(60):
        _improve(menu, who, value, policy, residual)
        band, upper = _transitions(menu, who.chain, policy)
        factors = factorise(band, upper, who.impatience)
        spread, size, first = 0.0, 1.0, residual[0, 0]
        for s in range(states):
            residual[s, 0] -= first
            spread, size = max(spread, abs(residual[s, 0])), max(size, abs(value[s, 0]))
        if spread < max(1e-7 * who.temperature, 1e-14 * size):
            break
        solve_one(factors, upper, residual.reshape(-1))
        for s in range(states):
            value[s, 0] += residual[s, 0] - residual[0, 0]
    return band, upper, factors
