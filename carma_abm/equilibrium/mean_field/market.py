"""The day that a policy and a distribution produce in an infinite population."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.market import Market
from carma_abm.game.auction import payment, real_threshold, threshold_bid
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.grants import fill_grants
from carma_abm.game.odds import Odds
from carma_abm.game.queue import fill_queue
from carma_abm.policy.table import Table

_THINNEST_TIE = 1e-4  # so that a sliver of spare capacity is not a sure win for a bid that nobody makes


@dataclass(frozen=True)
class MeanFieldMarket(Market):
    """Arrays are by interval; lane use is a fraction of the population, and times are minutes."""

    game: Game
    win: Floats  # (T, B) psi
    payment: Floats  # (T, B)
    threshold: Floats  # theta
    fast: Floats
    slow: Floats
    wait: Floats
    delay: Floats
    grant: Floats

    def odds(self, cohort: Cohort) -> Odds:
        win = self.win * cohort.adopts
        fast, slow = (cohort.trip.cost(self.game.times[:, None], wait) for wait in (0, self.wait[:, None]))
        grant = np.broadcast_to(self.grant[:, None] * cohort.adopts, (2, *win.shape))
        return Odds(win, win * fast + (1 - win) * slow, self.payment, grant)

    def slow_lane(self, cohort: Cohort, table: Table) -> tuple[Floats, Floats]:
        return self.wait[table.interval], self.delay[table.interval]


def market_of(game: Game, tables: Mapping[str, Table]) -> MeanFieldMarket:
    present = [(cohort, tables[cohort.name]) for cohort in game.present]
    demand = np.zeros((len(game.times), max(int(table.bid.max()) for table in tables.values()) + 2))
    slow, places = np.zeros(len(game.times)), game.fast_places
    for cohort, table in present:
        flow = cohort.share * table.flow
        slow += np.bincount(table.interval, flow, len(slow))
        np.add.at(demand, (table.interval, table.bid), flow * cohort.adopts)

    higher = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
    win = ((places - higher) / np.maximum(demand, _THINNEST_TIE)).clip(0, 1)
    cuts = [threshold_bid(row, places) for row in demand]
    threshold = np.array([real_threshold(b, left, row[b]) for (b, left), row in zip(cuts, demand, strict=True)])
    fast = (demand * win).sum(axis=1)
    slow = (slow - fast).clip(min=0)
    wait, delay, grant = np.empty((3, len(slow)))
    fill_queue(slow, game.slow_places / game.step, game.step, wait, delay)

    paid = payment(np.indices(demand.shape)[1])
    holders = np.zeros((len(slow), max(table.top for _, table in present) + 1))
    for cohort, table in present:
        flow, won = cohort.share * cohort.adopts * table.flow, win[table.interval, table.bid]
        np.add.at(holders, (table.interval, table.karma), flow * (1 - won))
        np.add.at(holders, (table.interval, table.karma - paid[table.interval, table.bid]), flow * won)
    fill_grants(holders, game.weights, game.cap, float((demand * win * paid).sum()), grant)
    return MeanFieldMarket(game, win, paid, threshold, fast, slow, wait, delay, grant)
