"""The day that a policy and a distribution produce in an infinite population."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.market import Market, grants_for
from carma_abm.game.auction import payment, real_threshold, threshold_bid
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, odds_of
from carma_abm.game.options import OFF_ROAD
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
    grant: Floats  # by grant class

    def odds(self, cohort: Cohort) -> Odds:
        win = self.win * cohort.adopts
        fast, slow = (cohort.trip.cost(self.game.times[:, None], wait) for wait in (0, self.wait[:, None]))
        return odds_of(
            self.game, cohort, win, win * fast + (1 - win) * slow, self.payment, self.grant[self.game.grant_class, None]
        )

    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        return self.wait[:, None], self.delay[:, None]


def market_of(game: Game, tables: Mapping[str, Table]) -> MeanFieldMarket:
    present = [(c, tables[c.name].with_days_off(c.kind.travel_chance, game.home)) for c in game.present]
    shape, places = (game.options, max(int(table.bid.max()) for table in tables.values()) + 2), game.fast_places
    flows = [cohort.share * table.demand(shape)[:-OFF_ROAD] for cohort, table in present]
    demand = np.tensordot([cohort.adopts for cohort in game.present], flows, 1)
    slow = np.sum(flows, axis=(0, 2))

    higher = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
    win = ((places - higher) / np.maximum(demand, _THINNEST_TIE)).clip(0, 1)
    cuts = [threshold_bid(row, places) for row in demand]
    threshold = np.array([real_threshold(b, left, row[b]) for (b, left), row in zip(cuts, demand, strict=True)])
    fast = (demand * win).sum(axis=1)
    slow = (slow - fast).clip(min=0)
    wait, delay = np.empty((2, len(slow)))
    fill_queue(slow, game.slow_places / game.step, game.step, wait, delay)

    paid = payment(game.pays_threshold, np.indices(demand.shape)[1], np.array([[bid] for bid, _ in cuts])).astype(float)
    grant = grants_for(game, tables, lambda _: (win, paid))
    return MeanFieldMarket(game, win, paid, threshold, fast, slow, wait, delay, grant)
