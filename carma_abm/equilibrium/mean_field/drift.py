"""Where an infinite population ends up if it keeps a policy, whatever the prices become.

A certified equilibrium is a resting point of this motion, but not always one that attracts.
"""

from collections.abc import Mapping

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.best_response import outcomes
from carma_abm.equilibrium.market import Flows
from carma_abm.equilibrium.mean_field.market import market_of_flows
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.policy.table import Table

_AT_REST = 2e-5  # share of a type that moves in a day
_DAYS, _COHORT_DAYS = 3000, 12_000  # the second bounds the time taken with many types
_RARE = 1e-6  # as the chance of an action


def _common_rows(table: Table) -> Table:
    kept = table.probability > _RARE
    rows = table.state[kept], table.interval[kept], table.bid[kept], table.probability[kept]
    return Table.from_rows(*rows, table.distribution)


def eventual_cost(game: Game, tables: Mapping[str, Table]) -> float:
    """The system cost once the tables' distributions stop moving; if they never do, its mean over the later days."""
    cohorts, common = game.present, [_common_rows(tables[cohort.name]) for cohort in game.present]
    whole = [table.with_days_off(c.kind.travel_chance, game.home) for c, table in zip(cohorts, common, strict=True)]
    flows = Flows.joined(Flows.of(game, cohort, table) for cohort, table in zip(cohorts, common, strict=True))
    top, vots, bids = max(t.top for t in common), max(t.vots for t in common), int(flows.bid.max()) + 2
    now = np.array([np.pad(t.distribution, ((0, top - t.top), (0, vots - t.vots))) for t in common])
    chains = np.array([np.pad(cohort.chain, (0, vots - len(cohort.chain))) for cohort in cohorts])
    g = np.arange(len(common)).repeat([len(table.bid) for table in whole])
    first_state = g * now[0].size + np.concatenate([table.vot_state for table in whole])
    urgency = np.concatenate([cohort.urgency[table.vot_state] for cohort, table in zip(cohorts, whole, strict=True)])
    trips, on_road = Trip(*np.array([cohort.trip for cohort in cohorts])[g].T), flows.interval < len(game.times)
    interval, off_road_cost = (
        flows.interval * on_road,
        np.nan_to_num([c.alternative_cost for c in cohorts], posinf=0)[g],
    )
    chance, shares = np.concatenate([table.probability for table in whole]), np.array([c.share for c in cohorts])[g]
    highest, adopter = np.array([t.top for t in common])[g], max(cohorts, key=lambda cohort: cohort.adopts)

    days, costs = min(_DAYS, _COHORT_DAYS // len(cohorts)), list[float]()
    for day in range(days):
        flow: Floats = now.ravel()[first_state + vots * flows.karma] * chance
        market = market_of_flows(game, flows._replace(share=shares * flow), bids, top)
        balances, chances = outcomes(market.odds(adopter), top, flows.karma, flows.interval, flows.bid)
        evening = first_state + vots * np.minimum(balances, highest)
        after = weighted_count(evening.ravel(), (chances * flow).ravel(), now.size).reshape(now.shape) @ chains
        at_rest = np.abs(after - now).sum(axis=(1, 2)).max() < _AT_REST
        if at_rest or (day >= days // 2 and day % (1 + len(cohorts) // 10) == 0):
            win = flows.adopts * market.win[interval, flows.bid]
            cost = np.where(on_road, market.road_cost(trips, interval, win), off_road_cost)
            costs.append(float(np.average(urgency * cost, weights=shares * flow * (flows.interval != game.home))))
        if at_rest:
            return costs[-1]
        now = after
    return float(np.mean(costs))
