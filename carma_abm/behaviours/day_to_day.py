"""The transport field's usual dynamic: each day a small share re-plan against published conditions.

Those who re-plan move towards cheaper plans in proportion to the saving, by a projection onto the
simplex. If they all jumped to the single best plan, departures would circle the equilibrium for ever.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.behaviours.pooled import SEASONED, PooledLearner
from carma_abm.compiled import kernel, lean
from carma_abm.game.auction import compiled_payment, win_chance
from carma_abm.game.cohorts import Cohort
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.grants import compiled_landing
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table
from carma_abm.scenario.grid import departures
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.state import ByInterval, World

_PERIOD = 4  # days whose revisions take effect together
_RELUCTANCE = (0.02, 0.6)  # of c*: the saving that makes a full switch, for novices and once SEASONED
_BID_MEMORY = 5  # a bid's win or loss is noisier than a wait, so it is smoothed over this many times as long
_BETTER_ODDS = 0.01  # what a bid must add to the chance of winning to be considered


class _News(NamedTuple):
    """What is published, smoothed over recent days."""

    slow_cost: Floats  # (T,)
    win: Floats  # (B, T)
    price: Floats  # (B, T) the highest losing bid, counting 0 when this bid lost
    grant: Floats  # (2, O) after losing and after winning


@lean
def _read_bulletin(by_interval: Floats, trip: tuple[Floats, tuple[float, ...]], weight: float, news: _News) -> None:
    """Smooth today's waits (as costs), thresholds (as the chance that each bid won) and grants into `news`."""
    times, (arrival, queue, early, late) = trip
    slow_cost, win, price, grant = news
    for t in range(grant.shape[1]):
        grant[0, t] += weight * (by_interval[ByInterval.GRANT.value, t] - grant[0, t])
        grant[1, t] += weight * (by_interval[ByInterval.WINNER_GRANT.value, t] - grant[1, t])
    for t in range(times.size):
        today = compiled_trip_cost(times[t], by_interval[ByInterval.WAIT.value, t], arrival, queue, early, late)
        slow_cost[t] += weight * (today - slow_cost[t])
    threshold, highest_losing = by_interval[ByInterval.THRESHOLD.value], by_interval[ByInterval.PRICE.value]
    for bid in range(win.shape[0]):
        wins, prices, pace = win[bid], price[bid], weight / _BID_MEMORY
        for t in range(times.size):
            won = win_chance(bid, threshold[t])
            more, due = won - wins[t], won * min(bid, highest_losing[t]) - prices[t]
            wins[t] += pace * more * (abs(more) > 1e-9)
            prices[t] += pace * due * (abs(due) > 1e-9)


@kernel
def _project(point: Floats) -> None:
    """Move `point` to the nearest probability vector (Michelot's algorithm)."""
    level, counted = point.max() - 1, -1
    while True:
        total, count = 0.0, 0
        for x in point:
            total, count = total + (x if x > level else 0.0), count + (x > level)
        if count == counted:
            break
        level, counted = max(level, (total - 1) / count), count
    for i in range(point.size):
        point[i] = max(point[i] - level, 0.0)


@kernel
def _replan(
    chances: Floats,
    value: Floats,
    who: tuple[Floats, Floats, float, Floats, float],
    scheme: tuple[bool, float],
    tastes: Floats,
    news: _News,
    share: float,
    reluctance: float,
) -> None:
    """One sweep of value iteration on the published odds, and the revision of a `share` of plans."""
    (urgency, chain, discount, fast_cost, travel), (slow_cost, win, price, grant) = who, news
    pays_threshold, decay = scheme
    top, (bids, intervals) = value.shape[0] - 1, win.shape
    useful, count = np.empty((4, bids * intervals), np.int64), 0
    (action, interval, whole_price, affordable), (odds, discounted, target) = useful, np.empty((3, bids * intervals))
    for bid in range(bids):
        for t in range(intervals):
            if bid == 0 or win[bid, t] > win[bid - 1, t] + _BETTER_ODDS:
                paid = compiled_payment(pays_threshold, float(bid), price[bid, t] / max(win[bid, t], 1e-9))
                whole_price[count], _, discounted[count] = compiled_landing(0, -paid, 1)
                action[count], interval[count], odds[count] = bid * intervals + t, t, win[bid, t]
                count += 1
        affordable[bid] = count
    granted = np.zeros((2, urgency.size, top + 1, grant.shape[1]))
    apart = 0  # whether winners get other grants
    for t in range(grant.shape[1]):
        apart |= grant[0, t] != grant[1, t]
    for won in range(1 + apart):
        for u in range(urgency.size):
            for k in range(top + 1):
                after, given = granted[won, u, k], grant[won]
                for t in range(given.size):
                    if t and given[t] == given[t - 1]:
                        after[t] = after[t - 1]
                        continue
                    low, high, up = compiled_landing(k, given[t] - decay * k, top)
                    for v in range(urgency.size):
                        after[t] += discount * chain[u, v] * ((1 - up) * value[low, v] + up * value[high, v])
    base = granted[0, 0, 0, 0]
    for s in range(chances.shape[0]):
        k, u = divmod(s, urgency.size)
        options, best, plans, winning, losing = (
            affordable[min(k, bids - 1)],
            np.inf,
            chances[s],
            granted[apart, u],
            granted[0, u, k],
        )
        mean = total = 0.0
        for i in range(np.uint64(options)):
            t, low, plan = interval[i], k + whole_price[i], plans[action[i]]
            after = winning[low, t] + discounted[i] * (winning[min(low + 1, top), t] - winning[low, t])
            score = odds[i] * (urgency[u] * fast_cost[t] + after)
            score += (1 - odds[i]) * (urgency[u] * slow_cost[t] + losing[t])
            if tastes.size:
                score += tastes[s, t]
                mean, total = mean + plan * score, total + plan
            best, target[i] = min(best, score), plan - score / reluctance
        best = mean / total if total else best  # with tastes, no one plan is best
        value[k, u] = travel * best + (1 - travel) * losing[-1] - base
        _project(target[:options])
        for a in range(min(k + 1, bids) * intervals):
            plans[a] = plans[a] * (1 - share) if plans[a] > 1e-12 else 0.0
        for i in range(np.uint64(options)):
            plans[np.uint64(action[i])] += share * target[i]


class DayToDay(PooledLearner):
    """Members hold no plan of their own: each day they draw one from the type's table."""

    def __init__(self, scenario: Scenario, cohort: Cohort, start: Table | None, habit: Floats | None) -> None:
        super().__init__(scenario, cohort, start, habit)
        self._trip = departures(scenario), tuple(cohort.trip)
        fast_cost = np.r_[cohort.trip.cost(self._trip[0]), cohort.alternative_cost][: self.intervals]
        self._who = (
            cohort.urgency,
            cohort.chain,
            float(cohort.kind.discount),
            fast_cost,
            float(cohort.kind.travel_chance),
        )
        by_bid = np.zeros((2, self.bids, self.intervals))
        self._news = _News(fast_cost.copy(), by_bid[0], by_bid[1], np.zeros((2, self.on_road + OFF_ROAD)))
        self._value = np.zeros((self.top + 1, self.vots))
        self._scale = scenario.no_control_cost

    def learn(self, world: World, day: int) -> None:
        _read_bulletin(world.scratch.by_interval, self._trip, float(self.settings.smoothing), self._news)
        if (day + 1) % _PERIOD == 0:
            if not self.cohort.adopts:
                self._news.win[:] = self._news.grant[:] = 0
            novice, seasoned = _RELUCTANCE
            reluctance = self._scale * novice * (seasoned / novice) ** min((self.age + day) / SEASONED, 1)
            share = 1 - (1 - self.settings.revision_share) ** _PERIOD
            _replan(
                self.chances,
                self._value,
                self._who,
                (world.conditions.pays_threshold, world.conditions.decay),
                self.taste_terms(),
                self._news,
                share,
                reluctance,
            )
            self.publish(world)
