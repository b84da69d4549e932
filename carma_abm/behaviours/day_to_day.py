"""The transport field's usual dynamic: each day a small share re-plan against published conditions.

Those who re-plan move towards cheaper plans in proportion to the saving, by a projection onto the
simplex. If they all jumped to the single best plan, departures would circle the equilibrium for ever.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints, mostly_zeros
from carma_abm.behaviours.pooled import RARE, SEASONED, Outset, Places, PooledLearner, balances_due, scale_to
from carma_abm.behaviours.replanning import LANES, Planner, replan, useful_offers
from carma_abm.compiled import kernel, lean
from carma_abm.game.access import Requests
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.simulation.admission import published_chance
from carma_abm.simulation.alias import AliasRows, compiled_slot_bits, fill_alias, room_for_rows
from carma_abm.simulation.auction import minutes_of
from carma_abm.simulation.memory import RecentWaits
from carma_abm.simulation.state import ByInterval, Conditions, World

_PERIOD = 4  # days whose revisions take effect together
_RELUCTANCE = (0.02, 0.6)  # of c*: the saving that makes a full switch, for novices and once SEASONED
_BID_MEMORY = 5  # a bid's win or loss is noisier than a wait, so it is smoothed over this many times as long


class _News(NamedTuple):
    """What is published, smoothed over recent days."""

    win: Floats  # (B, T)
    price: Floats  # (B, T) the going price, counting 0 when this bid lost
    grant: Floats  # (2, O) after losing and after winning


class _Planners(NamedTuple):
    places: Places
    planners: Planner  # with a first axis by cohort
    common: Ints  # (G, U, A + 1) see `_list_common`; the last of each is their number
    news: _News
    requests: Requests  # each with the access that it uses
    grant_weight: float  # 0 for those who hold no karma


@lean
def _read_bulletin(
    stack: _Planners, conditions: Conditions, by_interval: Floats, recent: RecentWaits, weight: float
) -> None:
    """Smooth in today's waits (as costs), thresholds (as the chance that each bid won) and grants."""
    win, price, grant = stack.news
    times = conditions.times
    waits = by_interval[ByInterval.WAIT.value]
    for g in range(stack.places.cohort.size):
        cohort = stack.places.cohort[g]
        slow_cost = stack.planners.costs[g, 1]
        arrival, queue, early, late, _ = conditions.trips[cohort]
        for t in range(times.size):
            minute = minutes_of(conditions, recent, cohort, t)[0]
            today = compiled_trip_cost(minute, waits[t], arrival, queue, early, late)
            slow_cost[t] += weight * (today - slow_cost[t])
    for t in range(grant.shape[1]):
        grant[0, t] += weight * (stack.grant_weight * by_interval[ByInterval.GRANT.value, t] - grant[0, t])
        grant[1, t] += weight * (stack.grant_weight * by_interval[ByInterval.WINNER_GRANT.value, t] - grant[1, t])
    going_price = by_interval[ByInterval.PRICE.value]
    for row in range(win.shape[0]):
        access, bid = stack.requests.access[row], stack.requests.bid[row]
        wins = win[row]
        prices = price[row]
        pace = weight / _BID_MEMORY
        for t in range(times.size):
            won = published_chance(by_interval, conditions.gates, access, t, bid)
            more = won - wins[t]
            due = won * min(bid, going_price[t]) - prices[t]
            wins[t] += pace * more * (abs(more) > 1e-9)
            prices[t] += pace * due * (abs(due) > 1e-9)


@kernel
def _list_common(who: Planner, listed: Ints) -> int:
    """By VOT state, list the actions that some balance acts on. Returns the most that any state has."""
    (vots, actions, width), most = who.plans.shape, 0
    for u in range(vots):
        by_balance, count = np.zeros(width, np.int64), 0
        for a in range(actions):
            if who.planned[u, a]:
                plan, common = who.plans[u, a], 0
                for k in range(width):
                    by_balance[k] += plan[k] >= RARE
                    common += plan[k] >= RARE
                listed[u, count] = a
                count += common > 0
        listed[u, actions] = count
        for k in range(width):
            most = max(most, by_balance[k])
    return most


@lean
def _list_rows(plans: Floats, listed: Ints, k: np.uint64, first_cell: int, rows: AliasRows) -> int:
    count = np.uint64(0)
    for a in listed[: listed[-1]]:
        chance = plans[a, k]
        rows.chance[count] = chance
        rows.cell[count] = first_cell + a
        count += np.uint64(chance >= RARE)
    scale_to(rows.chance, count, 1.0)
    return int(np.int64(count))


@kernel
def _evening(stack: _Planners, world: World, steps: tuple[float, float, float], due: tuple[bool, bool]) -> None:
    """`due` says whether there is a day's bulletin to read, and whether plans are revised."""
    (smoothing, share, reluctance), (reading, revising), (places, every, common, news, _, _) = steps, due, stack
    crowd, tables, _, conditions, scratch, _ = world
    if reading:
        _read_bulletin(stack, conditions, scratch.by_interval, scratch.recent, smoothing)
    offers = useful_offers(news.win[: len(news.win) * revising], news.price, stack.requests, conditions)
    rows = room_for_rows(news.win.size)
    top = places.published.shape[1] - 1
    for g in range(places.cohort.size):
        arrays = every.plans[g], every.planned[g], every.value[g], every.urgency[g], every.chain[g], every.costs[g]
        who = Planner(*arrays, every.tastes[g], every.traits[g])
        index = places.cohort[g]
        if revising:
            replan(who, offers, news.grant, conditions.tariff.tax, top, share, reluctance)
            places.published[g].fill(False)
        if revising or not reading:
            tables.slot_bits[index] = compiled_slot_bits(_list_common(who, common[g]))
        karma = crowd.karma[crowd.bounds[index] : crowd.bounds[index + 1]]
        for k in balances_due(karma, places.published[g], not reading):
            for u in range(len(who.plans)):
                first_cell = places.first_cell[g] + u * news.win.size
                count = _list_rows(who.plans[u], common[g, u], np.uint64(k), first_cell, rows)
                fill_alias(tables, index, k * len(who.plans) + u, rows, count)


class DayToDay(PooledLearner):
    """Members hold no plan of their own: each day they draw one from the type's table."""

    def __init__(self, game: Game, outsets: Sequence[Outset]) -> None:
        super().__init__(game, outsets)
        cohorts, times = self.cohorts, game.times
        shape = len(cohorts), self.vots, self.actions, (self.top // LANES + 1) * LANES if self.top else 1
        fast = [np.r_[cohort.trip.cost(times), cohort.alternative_cost][: self.intervals] for cohort in cohorts]
        planners = Planner(
            plans=mostly_zeros(shape, float),
            planned=np.zeros(shape[:3], bool),
            value=np.zeros((*shape[:2], shape[3])),
            urgency=np.array([cohort.urgency for cohort in cohorts]),
            chain=np.array([cohort.chain for cohort in cohorts]),
            costs=np.stack([fast, fast], axis=1),
            tastes=np.zeros((len(cohorts), self.vots * bool(cohorts[0].kind.taste), self.intervals, shape[3])),
            traits=np.array([(c.kind.discount, c.kind.travel_chance, 1 / c.money_per_cost) for c in cohorts]),
        )
        for g, (state, action, chance) in enumerate(map(self.first_rows, outsets)):
            planners.plans[g, state % self.vots, action, state // self.vots] = chance
            planners.planned[g, state % self.vots, action] = True
        win, price = np.zeros((2, self.columns, self.intervals))
        news = _News(win, price, np.zeros((2, self.on_road + OFF_ROAD)))
        common = np.zeros((*shape[:2], self.actions + 1), np.uint32)
        used = self.requests._replace(access=game.route(cohorts[0])[self.requests.access])
        grant_weight = float(cohorts[0].holds_karma * cohorts[0].kind.grant_weight)
        self._stack = _Planners(self.places, planners, common, news, used, grant_weight)
        self._scale = game.scenario.no_control_cost

    def rows(self, g: int) -> tuple[Ints, Ints, Floats]:
        planners = self._stack.planners
        vot_state, action = np.nonzero(planners.planned[g])
        row, karma = np.nonzero((chances := planners.plans[g, vot_state, action]) >= RARE)
        return karma * self.vots + vot_state[row], action[row], chances[row, karma]

    def _renew_tastes(self) -> None:
        planners = self._stack.planners
        tastes, by_interval = planners.tastes, np.zeros(planners.tastes.shape)
        for bid in range(self.columns):
            with_bid = slice(bid * self.intervals, (bid + 1) * self.intervals)
            planned = planners.planned[:, :, with_bid]
            by_interval[planned] += planners.plans[:, :, with_bid][planned]
        tastes[:] = self.taste_terms(by_interval.swapaxes(2, 3)).swapaxes(2, 3)

    def publish(self, world: World) -> None:
        _evening(self._stack, world, (0.0, 0.0, 0.0), (False, False))

    def learn(self, world: World, day: int) -> None:
        revising = (day + 1) % _PERIOD == 0
        novice, seasoned = _RELUCTANCE
        if revising and self._stack.planners.tastes.size:
            self._renew_tastes()
        reluctance = self._scale * novice * (seasoned / novice) ** min((self.age + day) / SEASONED, 1)
        share = 1 - (1 - self.settings.revision_share) ** _PERIOD
        _evening(self._stack, world, (float(self.settings.smoothing), float(share), reluctance), (True, revising))
