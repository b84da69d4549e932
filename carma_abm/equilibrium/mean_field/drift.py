"""Where an infinite population ends up if it keeps a policy, whatever the prices become.

A certified equilibrium is a resting point of this motion, but not always one that attracts.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from carma_abm.equilibrium.best_response import Decision
from carma_abm.equilibrium.mean_field.market import market_of
from carma_abm.game.game import Game
from carma_abm.policy.table import Table

_AT_REST = 2e-5  # share of a type that moves in a day
_DAYS, _COHORT_DAYS = 3000, 12_000  # the second bounds the time taken with many types


def eventual_cost(game: Game, tables: Mapping[str, Table]) -> float:
    """The system cost once the tables' distributions stop moving; if they never do, its mean over the later days."""
    cohorts = game.present
    now = {cohort.name: tables[cohort.name] for cohort in cohorts}
    days, costs = min(_DAYS, _COHORT_DAYS // len(cohorts)), []
    for day in range(days):
        market = market_of(game, now)
        after = {c.name: Decision(c, market.odds(c), now[c.name].top).next_distribution(now[c.name]) for c in cohorts}
        at_rest = all(np.abs(after[name] - table.distribution).sum() < _AT_REST for name, table in now.items())
        if at_rest or day >= days // 2:
            costs.append(game.mean_over_trips([market.measures(c, now[c.name])["cost"] for c in cohorts]))
        if at_rest:
            return costs[-1]
        now = {name: replace(table, distribution=after[name]) for name, table in now.items()}
    return float(np.mean(costs))
