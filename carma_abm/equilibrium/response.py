"""One type's smoothed best response to a menu of actions.

State s = k * U + u is a balance k and a VOT state u. An action a is an interval and a bid. Its terms
depend on at most L of the solver's P prices, and the arrays named for slopes say how.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel, lean, lean_inlined
from carma_abm.equilibrium.banded import add_row, factorise, solve_one
from carma_abm.game.grants import compiled_decayed, compiled_landing

_NEGLIGIBLE_SCORE = 30.0  # in temperatures: a chance below 1e-13


class Menu(NamedTuple):
    """The actions on offer at given prices, in the order of their intervals."""

    interval: Ints  # (A,)
    bid: Ints  # (A,)
    richest: Ints  # (A,) the highest balance that the action is offered to
    win: Floats  # (A,) chance of the fast lane
    net: Floats  # (2, A) the grant less the payment, after losing and after winning
    due: Ints  # (A,) see `settlement`
    rebate: Floats  # (A, D) the chance that a winner pays d less than that; D is 0 where they never do
    penalty: Floats  # (A,) minus the log of the action's prior weight
    price: Ints  # (A, L) the prices that the action depends on
    win_slopes: Floats  # (A, L)
    net_slopes: Floats  # (2, A, L)
    penalty_slopes: Floats  # (A, L)


class Chooser(NamedTuple):
    """A type, with costs divided by its mean VOT."""

    urgency: Floats  # (U,)
    chain: Floats  # (U, U)
    cost: Floats  # (A,) expected, at urgency 1
    cost_slopes: Floats  # (A, L)
    offset: Floats  # (A,) a cost that does not grow with urgency; infinite for an action that the type lacks
    choosable: int  # the actions before the one that stands for a day with no trip
    travel_chance: float
    taste: float
    decay: float
    impatience: float  # 1 - discount
    temperature: float
    restart: float  # daily chance of going back to `start`, which makes the distribution unique
    start: Floats  # (S,)
    habit: Floats  # (U, A, K) a further penalty by state and action; empty for none


class Choices(NamedTuple):
    """A policy. State s has rows first[s] to first[s + 1], one for each action that it may take."""

    first: Ints
    action: Ints
    chance: Floats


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


@lean_inlined
def outcomes_of(menu: Menu, who: Chooser, a: int) -> int:
    """Losing and winning; with decay, each of those with one credit more lost; and all that for each rebate."""
    return int((4 if who.decay else 2) * (menu.bid[a] + 1 if menu.rebate.shape[1] else 1))


@lean_inlined
def follow(menu: Menu, who: Chooser, a: int, k: int, outcome: int, top: int) -> tuple[int, float, int, int, float]:
    """Whether the outcome is a win, its chance given that, and the `landing` of balance k."""
    won, share = outcome & 1, 1.0
    if menu.rebate.shape[1]:
        back = outcome >> (2 if who.decay else 1)
        k, share = k + won * back, menu.rebate[a, back] if won else 1.0 * (back == 0)
    if who.decay:
        lost, more = compiled_decayed(k - won * menu.due[a], who.decay)
        k, share = (k - lost - (more > 0), share * more) if outcome & 2 else (k - lost, share * (1 - more))
    low, high, up = compiled_landing(k, menu.net[won, a], top)
    return won, share, low, high, up


@inlined
def _add_future(scores: Floats, first: int, last: int, weight: float, net: float, future: Floats) -> None:
    """Add `weight` times the value of the `landing` of each balance from `first` to `last`."""
    top = future.size - 1
    whole, _, up = compiled_landing(0, net, top)
    higher, inside = weight * up, max(first, min(last + 1, top - whole))
    for i in range(inside - first):
        low = np.uint64(first + whole + i)
        scores[np.uint64(first + i)] += (weight - higher) * future[low] + higher * future[low + np.uint64(1)]
    for k in range(inside, last + 1):
        scores[k] += weight * future[top]


@inlined
def _choose(
    scores: Floats, first: int, end: int, best: float, temperature: float, choices: Choices, row: int
) -> tuple[int, float]:
    """Add a logit over these actions to `choices`, from `row` on. Returns the next row, and the soft minimum."""
    rows, total, worst = row, 0.0, best + _NEGLIGIBLE_SCORE * temperature
    for a in range(first, end):
        if scores[a] < worst:
            choices.action[rows], choices.chance[rows] = a, np.exp((best - scores[a]) / temperature)
            total += choices.chance[rows]
            rows += 1
    for r in range(row, rows):
        choices.chance[r] /= total
    return rows, best - temperature * np.log(total)


@lean
def _choose_by_taste(
    menu: Menu, who: Chooser, scores: Floats, best: float, choices: Choices, row: int
) -> tuple[int, float]:
    """As `_choose`, nested: tastes widen the choice among options, but not among the bids of one."""
    rows, total, first, width = row, 0.0, 0, who.taste + who.temperature
    while first < who.choosable:
        end, lowest = first, np.inf
        while end < who.choosable and menu.interval[end] == menu.interval[first]:
            end, lowest = end + 1, min(lowest, scores[end])
        if lowest < best + _NEGLIGIBLE_SCORE * width:
            after, soft = _choose(scores, first, end, lowest, who.temperature, choices, rows)
            weight = np.exp((best - soft) / width)
            for r in range(rows, after):
                choices.chance[r] *= weight
            rows, total = after, total + weight
        first = end
    for r in range(row, rows):
        choices.chance[r] /= total
    return rows, best - width * np.log(total)


@kernel
def _improve(menu: Menu, who: Chooser, value: Floats, choices: Choices, residual: Floats) -> None:
    """One soft Bellman backup: fill the logit `choices`, and the change that they make to `value`."""
    vots, actions = who.urgency.size, menu.bid.size
    top = value.shape[0] // vots - 1
    futures = mix_states(who.chain, 1 - who.impatience, value)
    scores, best, future = np.empty((vots, actions, top + 1)), np.empty((vots, top + 1)), np.empty(top + 1)
    for u in range(vots):
        lowest = best[u]
        for k in range(top + 1):
            future[k], lowest[k] = futures[k * vots + u, 0], np.inf
        for a in range(actions):
            first, last, row = menu.bid[a], min(menu.richest[a], top), scores[u, a]
            today = who.urgency[u] * who.cost[a] + who.offset[a] + who.temperature * menu.penalty[a]
            for k in range(top + 1):
                row[k] = today if first <= k <= last else np.inf
            for k in range(top + 1 if who.habit.size else 0):
                row[k] += who.temperature * who.habit[u, a, k]
            if who.decay:
                for k in range(first, last + 1):
                    for outcome in range(outcomes_of(menu, who, a)):
                        won, share, low, high, up = follow(menu, who, a, k, outcome, top)
                        weight = share * (menu.win[a] if won else 1 - menu.win[a])
                        row[k] += weight * (future[low] + up * (future[high] - future[low]))
            else:
                _add_future(row, first, last, 1 - menu.win[a], menu.net[0, a], future)
                for back in range(outcomes_of(menu, who, a) // 2):
                    share = menu.rebate[a, back] if menu.rebate.shape[1] else 1.0
                    _add_future(row, first, last, share * menu.win[a], menu.net[1, a] + back, future)
            for k in range(top + 1 if a < who.choosable else 0):
                lowest[k] = min(lowest[k], row[k])
    rows = 0
    for s in range(value.shape[0]):
        k, u = divmod(s, vots)
        choices.first[s] = rows
        if who.taste:
            rows, soft = _choose_by_taste(menu, who, scores[u, :, k], best[u, k], choices, rows)
        else:
            rows, soft = _choose(scores[u, :, k], 0, who.choosable, best[u, k], who.temperature, choices, rows)
        if who.travel_chance < 1:
            for r in range(choices.first[s], rows):
                choices.chance[r] *= who.travel_chance
            choices.action[rows], choices.chance[rows] = who.choosable, 1 - who.travel_chance
            rows, soft = rows + 1, who.travel_chance * soft + (1 - who.travel_chance) * scores[u, who.choosable, k]
        residual[s, 0] = soft - value[s, 0]
    choices.first[value.shape[0]] = rows


@kernel
def _transitions(menu: Menu, who: Chooser, choices: Choices) -> tuple[Floats, int]:
    """The policy's transition matrix in band form, and its upper bandwidth."""
    chain = who.chain
    vots, states = chain.shape[0], choices.first.size - 1
    top, down, up = states // vots - 1, 0, 0
    for r in range(choices.first[states]):
        a = choices.action[r]
        most = max(menu.net[0, a], menu.net[1, a] + menu.bid[a] * (menu.rebate.shape[1] > 0))
        down, up = max(down, menu.bid[a]), max(up, min(int(most) + 1, top))
    down = min(down + int(np.ceil(who.decay * top)), max(top, down))
    upper = (up + 1) * vots - 1
    band = np.zeros((states, upper + (down + 1) * vots))
    lands = np.zeros(down + up + 1)  # by change in balance, from -down
    for s in range(states):
        k, u = divmod(s, vots)
        for r in range(choices.first[s], choices.first[s + 1]):
            a = choices.action[r]
            for outcome in range(outcomes_of(menu, who, a)):
                won, share, low, high, chance = follow(menu, who, a, k, outcome, top)
                weight = choices.chance[r] * share * (menu.win[a] if won else 1 - menu.win[a])
                lands[low - k + down] += weight * (1 - chance)
                lands[high - k + down] += weight * chance
        for change in range(-down, up + 1):
            for v in range(vots if lands[change + down] > 0 else 0):
                j = (k + change) * vots + v
                band[j, upper + s - j] = lands[change + down] * chain[u, v]
            lands[change + down] = 0.0
    return band, upper


@kernel
def plan(menu: Menu, who: Chooser, value: Floats) -> tuple[Choices, Floats, int, Floats]:
    """Soft policy iteration from `value`. Returns the policy, its transition band, the upper width and the factors.

    Values are relative to state 0, so that they stay small as the discount nears 1.
    """
    states, room = value.shape[0], value.shape[0] * menu.bid.size
    choices = Choices(np.empty(states + 1, np.int64), np.empty(room, np.int64), np.empty(room))
    residual = np.empty((states, 1))
    for _ in range(60):
        _improve(menu, who, value, choices, residual)
        band, upper = _transitions(menu, who, choices)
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
    rows = choices.first[states]
    return Choices(choices.first, choices.action[:rows].copy(), choices.chance[:rows].copy()), band, upper, factors
