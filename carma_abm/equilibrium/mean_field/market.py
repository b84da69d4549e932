"""The day that a policy and a distribution produce in an infinite population."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.equilibrium.market import Flows, Market, grants_for
from carma_abm.game.auction import real_threshold, threshold_bid
from carma_abm.game.cohorts import Cohort
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, odds_of
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table

THINNEST_TIE = 1e-4  # of trips, so that a sliver of spare capacity is not a sure win for a bid that nobody makes


def thinnest_tie(game: Game) -> float:
    return THINNEST_TIE * game.trips_per_head


@dataclass(frozen=True)
class MeanFieldMarket(Market):
    """Arrays are by interval; lane use is a fraction of the population, and times are minutes."""

    game: Game
    win: Floats  # (T, B) psi
    payment: Floats  # (2, T, B) by outcome
    threshold: Floats  # theta
    fast: Floats
    slow: Floats
    waits: Floats  # (F, T) on each kind of day
    delay: Floats
    grant: Floats  # by grant class

    @property
    def wait(self) -> Floats:
        return np.asarray(self.game.road.chances @ self.waits)

    def road_cost(self, trip: Trip, interval: Ints, win: Floats) -> Floats:
        """Expected, at a VOT of 1. Arrays broadcast."""
        fast, slow = trip.cost(self.game.times[interval]), self.game.road.slow_cost(trip, self.waits, interval)
        return np.asarray(win * fast + (1 - win) * slow)

    def wait_chances(self) -> tuple[Floats, Floats]:
        return self.waits, self.game.road.chances

    def odds(self, cohort: Cohort) -> Odds:
        game, win = self.game, self.win * cohort.adopts
        cost = self.road_cost(cohort.trip, np.arange(len(win))[:, None], win)
        return odds_of(game, cohort, win, cost, self.payment, self.grant[game.grant_class, None])

    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        return self.wait[:, None], self.delay[:, None]


def market_of(game: Game, tables: Mapping[str, Table]) -> MeanFieldMarket:
    flows = Flows.joined(Flows.of(game, cohort, tables[cohort.name]) for cohort in game.present)
    bids = max(int(table.bid.max()) for table in tables.values()) + 2
    return market_of_flows(game, flows, bids, max(tables[cohort.name].top for cohort in game.present))


def market_of_flows(game: Game, flows: Flows, bids: int, top: int) -> MeanFieldMarket:
    """Nobody bids as much as `bids` - 1, or holds more than `top`."""
    places, action = game.fast_places, flows.interval * bids + flows.bid
    demand = weighted_count(action, flows.adopts * flows.share, game.options * bids).reshape(-1, bids)[:-OFF_ROAD]
    slow = weighted_count(flows.interval, flows.share, game.options)[:-OFF_ROAD]

    higher = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
    win = ((places - higher) / np.maximum(demand, thinnest_tie(game))).clip(0, 1)
    cuts = [threshold_bid(row, places) for row in demand]
    threshold = np.array([real_threshold(b, left, row[b]) for (b, left), row in zip(cuts, demand, strict=True)])
    fast = (demand * win).sum(axis=1)
    slow = (slow - fast).clip(min=0)
    waits, delays = game.road.waits(slow)

    highest_losing = np.array([[bid] for bid, _ in cuts])
    paid = game.rules.known_payments(np.indices(demand.shape)[1], highest_losing)
    grant = grants_for(game, [(flows, win, paid)], top)
    return MeanFieldMarket(game, win, paid, threshold, fast, slow, waits, game.road.chances @ delays, grant)
