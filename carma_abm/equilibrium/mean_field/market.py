"""The day that a policy and a distribution produce in an infinite population."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.market import Flows, Market, grants_for
from carma_abm.game.access import KARMA, TOLL, LaneFillingToll, Requests, access_used, by_access, in_turn
from carma_abm.game.auction import real_threshold, threshold_bid
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, credits_paid, odds_of
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table


@dataclass(frozen=True)
class MeanFieldMarket(Market):
    """Arrays are by interval; lane use is a fraction of the population, and times are minutes."""

    game: Game
    requests: Requests  # (B,)
    chances: dict[int, Floats]  # by access: psi, which broadcasts to (T, B)
    places: dict[int, Floats]  # that it is offered
    asking: dict[int, Floats]
    payment: Floats  # (2, T, B) of a bid, by outcome
    threshold: Floats  # theta
    fast: Floats
    slow: Floats
    waits: Floats  # (F, T) on each kind of day
    delay: Floats
    grant: Floats  # by grant class

    @property
    def wait(self) -> Floats:
        return np.asarray(self.game.road.chances @ self.waits)

    @property
    def unfilled(self) -> float:
        if not isinstance(toll := self.game.rationed.get(TOLL), LaneFillingToll):
            return 0.0
        spare = (self.places[TOLL] - self.asking[TOLL]) / self.game.fast_places
        return float(np.abs(np.minimum(spare, self.game.accesses[TOLL].money / toll.unit)).max())

    def wait_chances(self) -> tuple[Floats, Floats]:
        return self.waits, self.game.road.chances

    def _odds(self, cohort: Cohort) -> Odds:
        game = self.game
        win = by_access(game.accesses_used(cohort, self.requests), self.chances)
        fast = cohort.trip.cost(game.times)
        slow = cohort.trip.expected_cost(game.times, *self.wait_chances())
        cost = win * fast[:, None] + (1 - win) * slow[:, None]
        grant = self.grant[game.grant_classes(cohort), None]
        return odds_of(game, cohort, self.requests, win, cost, self.payment, grant)

    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        return self.wait[:, None], self.delay[:, None]


def market_of(game: Game, tables: Mapping[str, Table]) -> MeanFieldMarket:
    flows = Flows.joined(Flows.of(game, cohort, tables[cohort.name]) for cohort in game.present)
    requests = game.requests(max(table.highest_bid for table in tables.values()))
    return market_of_flows(game, flows, requests, max(tables[cohort.name].top for cohort in game.present))


def _thresholds(game: Game, demand: Floats, places: Floats, chance: Floats) -> tuple[Floats, Floats]:
    """From karma's `demand` by interval and bid: theta, and the highest losing bid."""
    if not game.gates.by_bid[KARMA]:
        return game.accesses[KARMA].credits + 1 - chance[:, 0], np.zeros((len(places), 1))
    cuts = [threshold_bid(row, room) for row, room in zip(demand, places, strict=True)]
    threshold = np.array([real_threshold(b, left, row[b]) for (b, left), row in zip(cuts, demand, strict=True)])
    return threshold, np.array([[bid] for bid, _ in cuts])


def market_of_flows(game: Game, flows: Flows, requests: Requests, top: int) -> MeanFieldMarket:
    """Nobody makes the highest bid of the `requests`, or holds more than `top`."""
    n = len(game.times)
    shape = (len(game.gates.share), game.options, len(requests.bid))
    action = np.ravel_multi_index((flows.access, flows.interval, requests.column(flows.requested, flows.bid)), shape)
    demand = weighted_count(action, flows.share, math.prod(shape)).reshape(shape)[:, :-OFF_ROAD]
    chances, places = dict[int, Floats](), dict[int, Floats]()

    def admit(turn: int, offered: Floats) -> Floats:
        places[turn] = offered.clip(min=0)
        chances[turn] = game.accesses[turn].chances(places[turn], demand[turn])
        return np.asarray((demand[turn] * chances[turn]).sum(axis=1))

    fast = in_turn(game.accesses, game.road.fast_places, admit)
    slow = (demand.sum(axis=(0, 2)) - fast).clip(min=0)
    waits, delays = game.road.waits(slow)
    threshold: Floats = np.zeros(n)
    highest_losing: Floats = np.zeros((n, 1))
    if KARMA in game.accesses:
        threshold, highest_losing = _thresholds(game, demand[KARMA], places[KARMA], chances[KARMA])
    paid = game.rules.known_payments(np.tile(requests.bid, (n, 1)), highest_losing)
    by_holders = access_used(game.gates, requests.access, np.arange(n)[:, None], requests.bid)
    holders = flows, by_access(by_holders, chances), credits_paid(game, by_holders, paid)
    grant = grants_for(game, requests, [holders], top)
    asking = {turn: demand[turn].sum(axis=1) for turn in game.accesses}
    delay = game.road.chances @ delays
    return MeanFieldMarket(game, requests, chances, places, asking, paid, threshold, fast, slow, waits, delay, grant)
