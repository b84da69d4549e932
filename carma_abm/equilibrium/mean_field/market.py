"""The day that a policy and a distribution produce in an infinite population."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.equilibrium.market import Flows, Market, grants_for, thinnest_demand, thinnest_tie
from carma_abm.game.access import Way, by_way, lot_chance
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
    bids: Ints  # (B,) see `Game.bid_columns`
    chances: dict[Way, Floats]  # psi, which broadcasts to (T, B)
    places: dict[Way, Floats]
    asking: dict[Way, Floats]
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

    def wait_chances(self) -> tuple[Floats, Floats]:
        return self.waits, self.game.road.chances

    def odds(self, cohort: Cohort) -> Odds:
        game, win = self.game, by_way(self.game.ways_asked(cohort, self.bids), self.chances)
        fast, slow = cohort.trip.cost(game.times), cohort.trip.expected_cost(game.times, *self.wait_chances())
        cost = win * fast[:, None] + (1 - win) * slow[:, None]
        return odds_of(game, cohort, self.bids, win, cost, self.payment, self.grant[game.grant_class, None])

    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        return self.wait[:, None], self.delay[:, None]


def market_of(game: Game, tables: Mapping[str, Table]) -> MeanFieldMarket:
    flows = Flows.joined(Flows.of(game, cohort, tables[cohort.name]) for cohort in game.present)
    bids = game.bid_columns(max(table.highest_bid for table in tables.values()))
    return market_of_flows(game, flows, bids, max(tables[cohort.name].top for cohort in game.present))


def _auction(game: Game, demand: Floats, places: Floats) -> tuple[Floats, Floats, Floats]:
    """From the `demand` by interval and bid: psi, theta, and the highest losing bid."""
    higher = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
    win = ((places[:, None] - higher) / np.maximum(demand, thinnest_tie(game))).clip(0, 1)
    cuts = [threshold_bid(row, room) for row, room in zip(demand, places, strict=True)]
    threshold = np.array([real_threshold(b, left, row[b]) for (b, left), row in zip(cuts, demand, strict=True)])
    return win, threshold, np.array([[bid] for bid, _ in cuts])


def market_of_flows(game: Game, flows: Flows, bids: Ints, top: int) -> MeanFieldMarket:
    """Nobody makes the highest of the `bids`, or holds more than `top`."""
    n, asked = len(game.times), game.gates.asked(flows.own_way, flows.interval, flows.bid)
    action = (asked * game.options + flows.interval) * len(bids) + flows.bid % len(bids)
    demand = weighted_count(action, flows.share, len(Way) * game.options * len(bids))
    demand = demand.reshape(len(Way), game.options, len(bids))[:, :-OFF_ROAD]
    asking = {way: demand[way].sum(axis=1) for way in game.ways}

    chances, places, fast = dict[Way, Floats](), dict[Way, Floats](), np.zeros(n)
    threshold: Floats = np.zeros(n)
    highest_losing: Floats = np.zeros((n, 1))
    for way, access in game.ways.items():
        places[way] = access.share * (game.fast_places - fast).clip(min=0)
        if access.by_lot:
            chances[way] = lot_chance(places[way], asking[way], thinnest_demand(game, way))[:, None]
        else:
            chances[way], threshold, highest_losing = _auction(game, demand[way], places[way])
        if access.by_lot and way == Way.KARMA:
            threshold = access.credits + 1 - chances[way][:, 0]
        fast += (demand[way] * chances[way]).sum(axis=1)
    slow = (demand.sum(axis=(0, 2)) - fast).clip(min=0)
    waits, delays = game.road.waits(slow)

    paid = game.rules.known_payments(np.tile(bids.clip(min=0), (n, 1)), highest_losing)
    by_holders = game.gates.asked(Way.KARMA.value, np.arange(n)[:, None], bids)
    grant = grants_for(game, [(flows, by_way(by_holders, chances), credits_paid(game, by_holders, paid))], top)
    delay = game.road.chances @ delays
    return MeanFieldMarket(game, bids, chances, places, asking, paid, threshold, fast, slow, waits, delay, grant)
