"""What a policy and its distribution make of a day, among infinitely many commuters or among N."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.access import Way
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.grants import fill_grants
from carma_abm.game.odds import Odds
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table

THINNEST_TIE = 1e-4  # of trips, so that a sliver of spare capacity is not a sure win for a bid that nobody makes


def thinnest_tie(game: Game) -> float:
    return THINNEST_TIE * game.trips_per_head * (game.scenario.auction.lane_share or 1)


def thinnest_demand(game: Game, way: Way) -> float:
    """For a lot. Free vehicles have all the places, and so never a sliver."""
    return thinnest_tie(game) * (way != Way.FREE)


class Market(ABC):
    @abstractmethod
    def odds(self, cohort: Cohort) -> Odds: ...

    @abstractmethod
    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        """The mean wait and queue delay of those who end in the slow lane. They broadcast to (T, B)."""

    @abstractmethod
    def wait_chances(self) -> tuple[Floats, Floats]:
        """The slow lane's waits (days, T) on some days that stand for all, and those days' chances."""

    def measures(self, cohort: Cohort, table: Table) -> dict[str, float]:
        """The cohort's long-run means. All but the last two are over trips."""
        odds, flow, (wait, delay) = self.odds(cohort), table.flow, self.slow_lane(cohort)
        driving = table.demand((len(odds.win), odds.win.shape[1]))[:-OFF_ROAD]
        slow = driving * (1 - odds.win[:-OFF_ROAD])
        cost = float(flow @ odds.daily_cost(cohort.urgency[table.vot_state], table.interval, table.bid))
        return {
            "cost": cost,
            "queue_delay": float((slow * delay).sum()),
            "wait": float((slow * wait).sum()),
            "fast_share": float((driving - slow).sum()),
            "logsum": cost + float(flow @ table.taste_terms(odds.weights, cohort.kind.taste)),
            "drive_share": cohort.kind.travel_chance * float(driving.sum()),
            "karma": table.mean_karma,
        }


class Flows(NamedTuple):
    """Rows of many cohorts' tables, days off included, with the share of the whole population that takes each."""

    own_way: Ints
    karma: Ints
    interval: Ints
    bid: Ints
    share: Floats

    @classmethod
    def of(cls, game: Game, cohort: Cohort, table: Table) -> "Flows":
        table = table.with_days_off(cohort.kind.travel_chance, game.home)
        own_way = np.full(len(table.bid), cohort.own_way.value)
        return cls(own_way, table.karma, table.interval, table.bid, cohort.share * table.flow)

    @classmethod
    def joined(cls, parts: Iterable["Flows"]) -> "Flows":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def grants_for(game: Game, groups: Sequence[tuple[Flows, Floats, Floats]], top: int) -> Floats:
    """By grant class, those that use up the pool. A group has its holders' chances (T, B) and payments (2, T, B)."""
    levels, grant = top + 1, np.empty(len(game.weights))
    holders, pool = np.zeros(len(game.weights) * levels), 0.0
    for flows, win_chances, payments in groups:
        on_road = flows.interval < len(game.times)
        action = flows.interval * on_road, flows.bid
        win, flow = win_chances[action] * on_road, (flows.own_way == Way.KARMA) * flows.share
        for won, mass in enumerate((flow * (1 - win), flow * win)):
            first_place = game.grant_class[won, flows.interval] * levels
            for balance, chance in game.rules.overnight(flows.karma, payments[won][action] * on_road, 0.0, top):
                holders += weighted_count(first_place + balance, mass * chance, len(holders))
                pool += float((mass * chance) @ (flows.karma - balance))
    fill_grants(holders.reshape(-1, levels), game.weights, game.cap, pool, grant)
    return grant
