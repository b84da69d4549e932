"""What a policy and its distribution make of a day, among infinitely many commuters or among N."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints, weighted_count
from carma_abm.equilibrium.best_response import daily_costs
from carma_abm.game.access import Requests, access_used
from carma_abm.game.cohorts import Cohort
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.game.grants import fill_grants
from carma_abm.game.odds import Odds
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.rules import LOST, WON
from carma_abm.policy.table import Table


class Use(NamedTuple):
    """A cohort's long-run means, for one trip."""

    sums: Floats  # by `Sum`
    by_interval: Floats  # (3, T) in the fast lane, in the slow one, and the credits paid


class Market(ABC):
    unfilled: Any = 0.0  # see `Certificate`

    @abstractmethod
    def _odds(self, cohort: Cohort) -> Odds: ...

    @cached_property
    def _known_odds(self) -> dict[Cohort, Odds]:
        return {}

    def odds(self, cohort: Cohort) -> Odds:
        if cohort not in self._known_odds:
            self._known_odds[cohort] = self._odds(cohort)
        return self._known_odds[cohort]

    @abstractmethod
    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        """The mean wait and queue delay of those who end in the slow lane. They broadcast to (T, B)."""

    @abstractmethod
    def wait_chances(self) -> tuple[Floats, Floats]:
        """The slow lane's waits (days, T) on some days that stand for all, and those days' chances."""

    def use(self, cohort: Cohort, table: Table) -> Use:
        odds, (wait, delay) = self.odds(cohort), self.slow_lane(cohort)
        taken = table.demand(len(odds.win), odds.requests)
        fast = (taken * odds.win)[:-OFF_ROAD]
        slow = (taken * (1 - odds.win))[:-OFF_ROAD]
        credits = taken * (odds.win * odds.payment[WON] + (1 - odds.win) * odds.payment[LOST])
        sums = np.zeros(len(Sum))
        toll = (taken * odds.toll).sum()
        sums[Sum.COMMUTERS] = 1 / cohort.kind.travel_chance
        sums[Sum.TRIPS] = 1
        sums[Sum.COST] = table.flow @ daily_costs(odds, cohort, table)
        sums[Sum.TASTE] = table.flow @ table.taste_terms(odds.weights, cohort.kind.taste)
        sums[Sum.UNWEIGHTED_COST] = taken[taken > 0] @ odds.cost[taken > 0] + toll
        sums[Sum.WAIT], sums[Sum.DELAY] = (slow * wait).sum(), (slow * delay).sum()
        sums[Sum.FAST] = fast.sum()
        sums[Sum.DRIVERS] = fast.sum() + slow.sum()
        sums[Sum.CREDITS_PAID] = credits.sum()
        sums[Sum.TOLLS] = toll
        sums[Sum.REVENUE] = toll * cohort.money_per_cost
        return Use(sums, np.array([fast, slow, credits[:-OFF_ROAD]]).sum(axis=2))


class Flows(NamedTuple):
    """Rows of many cohorts' tables, days off included, with the share of the whole population that takes each."""

    holds_karma: Flags
    karma: Ints
    interval: Ints
    access: Ints  # that it uses
    requested: Ints
    bid: Ints
    share: Floats
    first_class: Ints  # see `Game.grant_classes`

    @classmethod
    def of(cls, game: Game, cohort: Cohort, table: Table) -> "Flows":
        table = table.with_days_off(cohort.kind.travel_chance, game.home)
        used = access_used(game.gates, game.route(cohort)[table.access], table.interval, table.bid)
        holds_karma = np.full(len(used), cohort.holds_karma)
        share = cohort.share * table.flow
        first_class = np.full(len(used), game.grant_classes(cohort)[0, 0])
        return cls(holds_karma, table.karma, table.interval, used, table.access, table.bid, share, first_class)

    @classmethod
    def joined(cls, parts: Iterable["Flows"]) -> "Flows":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def grants_for(game: Game, requests: Requests, groups: Sequence[tuple[Flows, Floats, Floats]], top: int) -> Floats:
    """By grant class, those that use up the pool. A group has its holders' chances (T, B) and payments (2, T, B)."""
    levels = top + 1
    grant = np.empty(len(game.weights))
    holders = np.zeros(len(game.weights) * levels)
    pool = 0.0
    for flows, win_chances, payments in groups:
        on_road = flows.interval < len(game.times)
        action = flows.interval * on_road, requests.column(flows.requested, flows.bid)
        win = win_chances[action] * on_road
        flow = flows.holds_karma * flows.share
        for won, mass in enumerate((flow * (1 - win), flow * win)):
            first_place = (flows.first_class + game.grant_class[won, flows.interval]) * levels
            for balance, chance in game.rules.overnight(flows.karma, payments[won][action] * on_road, 0.0, top):
                holders += weighted_count(first_place + balance, mass * chance, len(holders))
                pool += float((mass * chance) @ (flows.karma - balance))
    fill_grants(holders.reshape(-1, levels), game.weights, game.cap, pool, grant)
    return grant
