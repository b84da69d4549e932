"""Will adoption last? What one commuter would save a day by joining the scheme, or by leaving it."""

import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.best_response import Decision, least_cost_without_karma
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.market import Market
from carma_abm.equilibrium.search import Solution
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.labels import NON_ADOPTERS
from carma_abm.policy.table import Table
from carma_abm.results.measures import LOGSUM


def _market_with(solution: Solution[Any], visitors: list[Cohort]) -> Market:
    """The same market, with odds for these cohorts too, who have nobody in them."""
    if not isinstance(solution.market, FiniteMarket):
        return cast(Market, solution.market)
    game = copy.copy(solution.game)
    game.cohorts = [*game.cohorts, *visitors]
    tables = {c.name: Table.without_bids(np.ones((1, 1)), c.vot_shares) for c in visitors}
    return FiniteMarket(game, {**solution.policy.tables, **tables})


def _best_costs(market: Market, cohorts: list[Cohort], top: int, karma: int) -> list[float]:
    """The long-run daily cost of each one's best response. Neighbours are alike, so each starts the next."""
    costs = []
    relative: Floats = np.zeros(1)
    for cohort in cohorts:
        decision = Decision(cohort, market.odds(cohort), top)
        guess = relative if len(relative) == decision.states else np.zeros(decision.states)
        table, (_, relative) = decision.best_response(guess)
        start = np.outer(np.arange(top + 1) == karma, cohort.vot_shares)
        costs.append(decision.long_run_cost(table, start))
    return costs


def adoption_gains(solution: Solution[Any]) -> dict[str, dict[str, float | None]]:
    """By reported type, adopters and non-adopters together. Where nobody adopts, nobody can leave.

    Free vehicles have no such choice.
    """
    game, tables = solution.game, solution.policy.tables
    inside = [replace(cohort, holds_karma=not cohort.goes_free, share=0.0) for cohort in game.present]
    _, which = distinct(map(game.decision_of, inside))
    examples = [inside[first] for first in np.unique(which, return_index=True)[1]]
    pairs = [[replace(c, name=f"\0{i}"), replace(c, holds_karma=False, name=f"\1{i}")] for i, c in enumerate(examples)]
    market = _market_with(solution, [cohort for pair in pairs for cohort in pair])
    top = min(game.cap, max(4 * game.average + 8, *(table.top for table in tables.values())))
    joined = _best_costs(market, [adopter for adopter, _ in pairs], top, game.average)
    outside = [c.kind.travel_chance * c.vot_shares @ least_cost_without_karma(c, market.odds(c)) for _, c in pairs]

    rows: dict[str, list[tuple[float, float, float, float]]] = {}
    for cohort, use, problem in zip(game.present, solution.uses, which, strict=True):
        if cohort.goes_free:
            continue
        # In a stationary state, (1 - discount) times the mean cost-to-go is the mean daily cost.
        leaving = cohort.kind.travel_chance * use.sums[list(LOGSUM)].sum() - outside[problem]
        row = cohort.share, outside[problem] - joined[problem], cohort.share * cohort.holds_karma, leaving
        rows.setdefault(cohort.label.removesuffix(NON_ADOPTERS), []).append(row)
    gains = {}
    for label, members in rows.items():
        shares, joining, adopters, leavings = np.array(members).T
        gains[label] = {
            "gain_from_joining": float(np.average(joining, weights=shares)),
            "gain_from_leaving": float(np.average(leavings, weights=adopters)) if adopters.any() else None,
        }
    return gains
