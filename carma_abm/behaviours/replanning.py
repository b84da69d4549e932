"""One revision of a day-to-day learner's plans, against the published odds.

The work goes action by action, in loops over the balances, and skips the many actions that nobody plans.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.compiled import kernel, lean
from carma_abm.game.access import TOLL, Requests
from carma_abm.game.grants import compiled_landing, compiled_rounded
from carma_abm.game.rules import LOST, WON, charge
from carma_abm.simulation.state import Conditions

_BETTER_ODDS = 0.01  # what a bid must add to the chance of winning to be considered
LANES = 16  # rows of balances are padded to a multiple of this, W in all, so that loops over them vectorise whole


class Offers(NamedTuple):
    """The actions that are worth considering, in order."""

    action: Ints
    bid: Ints  # the karma that it takes
    money: Floats
    interval: Ints
    win: Floats
    whole: Ints  # a winner's balance changes by this, or by one more
    up: Floats  # the chance of that
    on_losing: Ints  # the change in a loser's balance


class Planner(NamedTuple):
    """One cohort."""

    plans: Floats  # (U, A, W)
    planned: Flags  # (U, A) whether at any balance
    value: Floats  # (U, W)
    urgency: Floats  # (U,)
    chain: Floats  # (U, U)
    costs: Floats  # (2, T) in the fast lane; and as published, in the slow one
    tastes: Floats  # (U, T, W) see `taste_terms`; U is 0 with no taste
    traits: Floats  # (3,) the discount, the chance of a trip, and the cost of a unit of money


@kernel
def useful_offers(win: Floats, price: Floats, requests: Requests, conditions: Conditions) -> Offers:
    whole_numbers = np.empty((5, win.size), np.int64)
    reals = np.empty((3, win.size))
    count = 0
    (actions, bids, intervals, whole, on_losing), (money, chances, up) = whole_numbers, reals
    for row in range(win.shape[0]):
        access, bid = requests.access[row], requests.bid[row]
        for t in range(win.shape[1]):
            is_free = bid == 0 and access < TOLL
            if is_free or win[row, t] > (win[row - 1, t] if bid else 0.0) + _BETTER_ODDS:
                mean_price = price[row, t] / max(win[row, t], 1e-9)
                actions[count] = row * win.shape[1] + t
                bids[count] = bid
                intervals[count] = t
                money[count] = conditions.gates.money[access, t]
                chances[count] = win[row, t]
                whole[count], up[count] = compiled_rounded(-charge(conditions.tariff, bid, WON, mean_price))
                on_losing[count] = -int(charge(conditions.tariff, bid, LOST, mean_price))
                count += 1
    return Offers(actions[:count], bids[:count], money, intervals, chances, whole, up, on_losing)


@kernel
def _futures(who: Planner, grant: Floats, tax: Floats, top: int) -> tuple[Floats, Ints]:
    """The value of each balance before its grant, by distinct grant and VOT state; and which goes with each grant.

    Balance k is at LANES + k, with `top` repeated after it.
    """
    vots, width = who.value.shape
    discount = who.traits[0]
    future = np.empty((grant.size, vots, LANES + width + 1))
    row = np.empty(grant.shape, np.int64)
    count = 0
    for won in range(2):
        for t in range(grant.shape[1]):
            if won and grant[1, t] == grant[0, t]:
                row[1, t] = row[0, t]
                continue
            if t and grant[won, t] == grant[won, t - 1]:
                row[won, t] = row[won, t - 1]
                continue
            for at in range(future.shape[2]):
                k = min(max(at - LANES, 0), top)
                low, high, up = compiled_landing(k, grant[won, t] - (tax[k] if tax.size else 0.0), top)
                for u in range(vots):
                    after = 0.0
                    for v in range(vots):
                        after += discount * who.chain[u, v] * ((1 - up) * who.value[v, low] + up * who.value[v, high])
                    future[count, u, at] = after
            row[won, t], count = count, count + 1
    return future[:count], row


@lean
def _fast_cost(who: Planner, u: int, offers: Offers, i: int) -> float:
    t = offers.interval[i]
    return float(who.urgency[u] * who.costs[0, t] + offers.money[i] * who.traits[2])


@lean
def _score(who: Planner, u: int, offers: Offers, i: int, future: Floats, row: Ints, scores: Floats) -> None:
    """Infinite where the bid cannot be afforded."""
    bid, t, win, up = offers.bid[i], offers.interval[i], offers.win[i], offers.up[i]
    fast = _fast_cost(who, u, offers, i)
    slow = who.urgency[u] * who.costs[1, t]
    first = bid // LANES * LANES
    low = future[row[WON, t], u][LANES + first + offers.whole[i] :]
    losing = future[row[LOST, t], u][LANES + first + offers.on_losing[i] :]
    affordable = scores[first:]
    for k in range(np.uint64(affordable.size)):
        after = low[k] + up * (low[k + np.uint64(1)] - low[k])
        affordable[k] = win * (fast + after) + (1 - win) * (slow + losing[k])
    for k in range(np.uint64(bid)):
        scores[k] = np.inf


@kernel
def _shortlist(who: Planner, u: int, offers: Offers, future: Floats, row: Ints, margin: float) -> Ints:
    """An offer is out if, even with the best future that a day can bring, it is a `margin` behind one with no bid."""
    today = np.empty(offers.bid.size)
    listed = np.empty(offers.bid.size + 1, np.int64)
    safe = 0
    count = 0
    for i in range(today.size):
        t, win = offers.interval[i], offers.win[i]
        today[i] = win * _fast_cost(who, u, offers, i) + (1 - win) * who.urgency[u] * who.costs[1, t]
        safe = i if offers.bid[i] == 0 and today[i] < today[safe] else safe
    scores = np.empty(who.value.shape[1])
    best_future = np.inf
    worst = np.inf if who.tastes.size else -np.inf
    _score(who, u, offers, safe, future, row, scores)
    for k in range(scores.size):
        for future_value in future[:, u, LANES + k]:
            best_future = min(best_future, future_value)
        worst = max(worst, scores[k] - best_future + margin)
    for i in range(today.size):
        listed[count] = i
        count += today[i] <= worst
    return listed[:count]


@kernel
def _project(points: Floats, level: Floats) -> Ints:
    """Move each column of `points` to the nearest probability vector, by Michelot's algorithm.

    `level` starts at their maximum less 1. Only the rows that are returned come out above 0.
    """
    kept = np.arange(len(points))
    total, count = np.empty((2, level.size))
    size = len(points)
    counted, above = -1, 0
    while above != counted:
        counted, above, rows, size = above, 0, size, 0
        for k in range(level.size):
            total[k] = count[k] = 0.0
        for i in kept[:rows]:
            point, kept_here = points[i], 0
            for k in range(level.size):
                kept_here += point[k] > level[k]
            kept[size] = i
            size, above = size + (kept_here > 0), above + kept_here
            if kept_here:
                for k in range(level.size):
                    total[k] += point[k] if point[k] > level[k] else 0.0
                    count[k] += 1.0 if point[k] > level[k] else 0.0
        for k in range(level.size):
            level[k] = max(level[k], (total[k] - 1) / count[k])
    for i in kept[:size]:
        for k in range(level.size):
            points[i, k] = points[i, k] - level[k] if points[i, k] > level[k] else 0.0
    return kept[:size]


@lean
def _fade(plans: Floats, planned: Flags, share: float) -> None:
    for a in range(planned.size):
        if planned[a]:
            plan, left = plans[a], 0
            for k in range(plan.size):
                plan[k] = plan[k] * (1 - share) if plan[k] > 1e-12 else 0.0
                left += plan[k] > 0
            planned[a] = left > 0


@kernel
def replan(who: Planner, offers: Offers, grant: Floats, tax: Floats, top: int, share: float, reluctance: float) -> None:
    """One sweep of value iteration, and the revision of a `share` of plans."""
    vots, width = who.value.shape
    travel = who.traits[1]
    future, row = _futures(who, grant, tax, top)
    targets = np.empty((offers.bid.size, width))
    best, level, mean, total, none = np.zeros((5, width))
    for u in range(vots):
        for k in range(width):
            best[k] = np.inf
            level[k] = -np.inf
            mean[k] = 0.0
            total[k] = 0.0
        listed = _shortlist(who, u, offers, future, row, 2.1 * reluctance)  # plans differ by 1 at most
        for place, i in enumerate(listed):
            target, a = targets[place], offers.action[i]
            plan = who.plans[u, a] if who.planned[u, a] else none
            _score(who, u, offers, i, future, row, target)
            if who.tastes.size:
                for k in range(offers.bid[i], width):
                    target[k] += who.tastes[u, offers.interval[i], k]
                    mean[k] = mean[k] + plan[k] * target[k]
                    total[k] = total[k] + plan[k]
            for k in range(width):
                best[k] = target[k] if target[k] < best[k] else best[k] + 0.0
            for k in range(width):
                target[k] = plan[k] - target[k] / reluctance
                level[k] = target[k] if target[k] > level[k] else level[k] + 0.0
        for k in range(width):
            expected = mean[k] / total[k] if total[k] else best[k]  # with tastes, no one plan is best
            at_home = future[row[0, -1], u, LANES + k]
            base = future[0, 0, LANES]
            who.value[u, k] = travel * expected + (1 - travel) * at_home - base
            level[k] = level[k] - 1
        _fade(who.plans[u], who.planned[u], share)
        for place in _project(targets[: listed.size], level):
            a = offers.action[listed[place]]
            who.planned[u, a] = True
            for k in range(top + 1):
                who.plans[u, a, k] += share * targets[place, k]
