"""Where an infinite population ends up if it keeps a policy, whatever the prices become.

A certified equilibrium is a resting point of this motion, but not always one that attracts.
"""

from collections.abc import Mapping

import numpy as np

from carma_abm.mean_field.best_response import Decision
from carma_abm.mean_field.market import market_of
from carma_abm.policy.table import Table
from carma_abm.scenario.cohorts import cohorts_of
from carma_abm.scenario.model import Scenario

_AT_REST = 2e-5  # share of a type that moves in a day
_DAYS, _COHORT_DAYS = 3000, 12_000  # the second bounds the time taken with many types


def eventual_cost(scenario: Scenario, tables: Mapping[str, Table]) -> float:
    """The system cost once the tables' distributions stop moving; if they never do, its mean over the later days."""
    cohorts = [cohort for cohort in cohorts_of(scenario) if cohort.share > 0]
    now = {cohort.name: tables[cohort.name] for cohort in cohorts}
    costs = []
    for _ in range(min(_DAYS, _COHORT_DAYS // len(cohorts))):
        market, moved = market_of(scenario, cohorts, now), 0.0
        costs.append(sum(cohort.share * market.measures(cohort, now[cohort.name])["cost"] for cohort in cohorts))
        for cohort in cohorts:
            table = now[cohort.name]
            after = Decision(cohort, market.odds(cohort), table.top).next_distribution(table)
            moved = max(moved, np.abs(after - table.distribution).sum())
            now[cohort.name] = Table(table.state, table.interval, table.bid, table.probability, after)
        if moved < _AT_REST:
            return costs[-1]
    return float(np.mean(costs[len(costs) // 2 :]))
