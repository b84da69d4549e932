"""Where an infinite population ends up if it keeps a policy, whatever the prices become.

A certified equilibrium is a resting point of this motion, but not always one that attracts.
"""

from collections.abc import Mapping

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.best_response import daily_costs, outcomes
from carma_abm.equilibrium.market import Flows
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket, market_of_flows
from carma_abm.game.game import Game
from carma_abm.policy.table import Table

_AT_REST = 2e-5  # share of a type that moves in a day
_DAYS, _COHORT_DAYS = 3000, 12_000  # the second bounds the time taken with many types
_RARE = 1e-6  # as the chance of an action


def _common_rows(table: Table) -> Table:
    kept = table.probability > _RARE
    return Table.from_rows(table.state[kept], table.actions(kept), table.probability[kept], table.distribution)


class _Motion:
    """All cohorts' rows, days off included, against one array of distributions by cohort, balance and VOT state."""

    def __init__(self, game: Game, tables: Mapping[str, Table]) -> None:
        self._game = game
        cohorts = game.present
        common = [_common_rows(tables[cohort.name]) for cohort in cohorts]
        self._tables = [t.with_days_off(c.kind.travel_chance, game.home) for c, t in zip(cohorts, common, strict=True)]
        self._flows = Flows.joined(Flows.of(game, cohort, table) for cohort, table in zip(cohorts, common, strict=True))
        self._top = max(table.top for table in common)
        self._vots = max(table.vots for table in common)
        self._requests = game.requests(int(self._flows.bid.max()))
        self._column = self._requests.column(self._flows.requested, self._flows.bid)
        self._holder = max(cohorts, key=lambda cohort: cohort.holds_karma)
        self._chains = np.array([np.pad(cohort.chain, (0, self._vots - len(cohort.chain))) for cohort in cohorts])
        self.start = np.array(
            [np.pad(t.distribution, ((0, self._top - t.top), (0, self._vots - t.vots))) for t in common]
        )

        cohort_of = np.arange(len(cohorts)).repeat([len(table.bid) for table in self._tables])
        self._first_state = cohort_of * self.start[0].size + np.concatenate([t.vot_state for t in self._tables])
        self._chance = np.concatenate([table.probability for table in self._tables])
        self._share = np.array([cohort.share for cohort in cohorts])[cohort_of]
        self._highest = np.array([table.top for table in common])[cohort_of]

    def day(self, now: Floats) -> tuple[MeanFieldMarket, Floats]:
        """The market that these distributions make, and tomorrow's distributions."""
        flows = self._flows
        flow = now.ravel()[self._first_state + self._vots * flows.karma] * self._chance
        market = market_of_flows(self._game, flows._replace(share=self._share * flow), self._requests, self._top)
        balances, chances = outcomes(market.odds(self._holder), self._top, flows.karma, flows.interval, self._column)
        evening = self._first_state + self._vots * np.minimum(balances, self._highest)
        held = weighted_count(evening.ravel(), (chances * flow).ravel(), now.size).reshape(now.shape)
        return market, held @ self._chains

    def cost(self, market: MeanFieldMarket, now: Floats) -> float:
        """Of the mean trip."""
        costs = []
        for cohort, table, held in zip(self._game.present, self._tables, now, strict=True):
            daily = daily_costs(market.odds(cohort), cohort, table)
            costs.append((held[table.karma, table.vot_state] * table.probability) @ daily / cohort.kind.travel_chance)
        return self._game.mean_over_trips(costs)


def eventual_cost(game: Game, tables: Mapping[str, Table]) -> float:
    """The system cost once the tables' distributions stop moving; if they never do, its mean over the later days."""
    motion, cohorts = _Motion(game, tables), len(game.present)
    now = motion.start
    days = min(_DAYS, _COHORT_DAYS // cohorts)
    costs = list[float]()
    for day in range(days):
        market, after = motion.day(now)
        if np.abs(after - now).sum(axis=(1, 2)).max() < _AT_REST:
            return motion.cost(market, now)
        if day >= days // 2 and day % (1 + cohorts // 2) == 0:
            costs.append(motion.cost(market, now))
        now = after
    return float(np.mean(costs))
