"""The day that a policy and a distribution produce in an infinite population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.mean_field.best_response import Odds
from carma_abm.policy.table import Table
from carma_abm.rules.auction import real_threshold, threshold_bid
from carma_abm.rules.cost import rates, trip_cost
from carma_abm.rules.queue import fill_queue
from carma_abm.rules.redistribution import NO_CAP, fill_grants
from carma_abm.scenario.cohorts import Cohort
from carma_abm.scenario.grid import departures, grant_weights
from carma_abm.scenario.model import Scenario

_THINNEST_TIE = 1e-4  # so that a sliver of spare capacity is not a sure win for a bid that nobody makes


@dataclass(frozen=True)
class Market:
    """Arrays are by interval; lane use is a fraction of the population, and times are minutes."""

    scenario: Scenario
    win: Floats  # (T, B) psi
    threshold: Floats  # theta
    fast: Floats
    slow: Floats
    wait: Floats
    delay: Floats
    grant: Floats

    def odds(self, cohort: Cohort) -> Odds:
        win = self.win * cohort.adopts
        times, arrival = departures(self.scenario)[:, None], cohort.kind.desired_arrival
        fast, slow = (trip_cost(times, w, arrival, *rates(self.scenario.penalties)) for w in (0, self.wait[:, None]))
        grant = np.broadcast_to(self.grant[:, None] * cohort.adopts, (2, *win.shape))
        return Odds(win, win * fast + (1 - win) * slow, grant)

    def measures(self, cohort: Cohort, table: Table) -> dict[str, float]:
        """The cohort's long-run means."""
        odds, flow = self.odds(cohort), table.flow
        slow = flow * (1 - odds.win[table.interval, table.bid])
        return {
            "cost": float(flow @ (cohort.urgency[table.vot_state] * odds.cost[table.interval, table.bid])),
            "queue_delay": float(slow @ self.delay[table.interval]),
            "wait": float(slow @ self.wait[table.interval]),
            "fast_share": float((flow - slow).sum()),
            "karma": table.mean_karma,
        }


def market_of(scenario: Scenario, cohorts: Sequence[Cohort], tables: Mapping[str, Table]) -> Market:
    weights, step = grant_weights(scenario), float(scenario.time.step)
    present = [(cohort, tables[cohort.name]) for cohort in cohorts if cohort.share > 0]
    demand = np.zeros((len(weights), max(int(table.bid.max()) for table in tables.values()) + 2))
    slow = np.zeros(len(weights))
    for cohort, table in present:
        flow = cohort.share * table.flow
        slow += np.bincount(table.interval, flow, len(slow))
        np.add.at(demand, (table.interval, table.bid), flow * cohort.adopts)

    places = scenario.road.fast_capacity * step / scenario.commuters
    higher = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
    win = ((places - higher) / np.maximum(demand, _THINNEST_TIE)).clip(0, 1)
    cuts = [threshold_bid(row, places) for row in demand]
    threshold = np.array([real_threshold(b, left, row[b]) for (b, left), row in zip(cuts, demand, strict=True)])
    fast = (demand * win).sum(axis=1)
    slow = (slow - fast).clip(min=0)
    wait, delay, grant = np.empty((3, len(slow)))
    fill_queue(slow, scenario.road.slow_capacity / scenario.commuters, step, wait, delay)

    holders = np.zeros((len(slow), max(table.top for _, table in present) + 1))
    for cohort, table in present:
        flow, won = cohort.share * cohort.adopts * table.flow, win[table.interval, table.bid]
        np.add.at(holders, (table.interval, table.karma), flow * (1 - won))
        np.add.at(holders, (table.interval, table.karma - table.bid), flow * won)
    pool = float((demand * win).sum(axis=0) @ np.arange(demand.shape[1]))
    fill_grants(holders, weights, scenario.karma.cap or NO_CAP, pool, grant)
    return Market(scenario, win, threshold, fast, slow, wait, delay, grant)
