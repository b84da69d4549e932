"""No control on the scenario's own departure grid, with both lanes open to all."""

from functools import lru_cache
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket
from carma_abm.equilibrium.mean_field.solver import Equilibrium, find_equilibrium
from carma_abm.errors import NotCertifiedError
from carma_abm.game.cohorts import distinct
from carma_abm.game.game import Game
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario

_LEAST_YARDSTICK = 0.01  # of c*. Where hardly anybody queues, finer differences are beyond the solvers.


@lru_cache(maxsize=16)
def _solved(one_lane: Scenario, time_limit: float) -> Equilibrium:
    # Gains are small differences from this, so it is solved colder than the certificate needs.
    return find_equilibrium(Game(one_lane), test_from=7e-5, time_limit=time_limit)


@lru_cache(maxsize=2)
def _no_control(game: Game, time_limit: float) -> tuple[list[Any], Equilibrium]:
    """Its types are these daily problems. Only those and the total capacity count, so points often share it."""
    capacity = game.scenario.road.capacity
    problems, which = distinct(cohort.daily_problem for cohort in game.present)
    shares, size = weighted_count(which, np.array([cohort.share for cohort in game.present])).round(13), 9000
    kinds = [game.present[first].traits for first in np.unique(which, return_index=True)[1]]
    one_lane = Scenario(
        commuters=size,
        road=game.scenario.road.model_dump(exclude_none=True)
        | {"fast_capacity": 0, "slow_capacity": round(capacity * size / game.scenario.commuters, 9)},
        time=game.scenario.to_dict()["time"],
        types=[kind | {"name": str(i), "share": min(shares[i], 1)} for i, kind in enumerate(kinds)],
    )
    return problems, _solved(one_lane, time_limit)


def no_control_on_grid(game: Game, time_limit: float) -> dict[object, dict[str, float]]:
    """The measures, by `daily_problem`."""
    problems, found = _no_control(game, time_limit)
    names = ("cost", "queue_delay", "wait", "logsum", "drive_share")
    return {key: {name: row[name] for name in names} for key, row in zip(problems, found.measures, strict=True)}


def no_control_policy(game: Game, time_limit: float) -> Policy:
    """For the game's own cohorts. Nobody bids, and only a taste makes departures differ by VOT state."""
    problems, found = _no_control(game, time_limit)
    solved, tables = dict(zip(problems, found.policy.tables.values(), strict=True)), {}
    for cohort in game.cohorts:
        chances = np.eye(1, game.options, np.abs(game.times - cohort.trip.desired_arrival).argmin())
        if table := solved.get(cohort.daily_problem):  # a type with no share has none
            chances, rows = np.zeros((table.vots, game.options)), table.karma == 0
            chances[table.vot_state[rows], table.interval[rows]] = table.probability[rows]
        tables[cohort.name] = Table.without_bids(chances, cohort.vot_shares, game.average * cohort.holds_karma)
    window = game.scenario.departures, game.scenario.time.step
    return Policy(*window, tables, made_for=game.scenario, method=found.policy.method)


def no_control_market(game: Game, time_limit: float) -> MeanFieldMarket:
    return _no_control(game, time_limit)[1].market


def no_control_profile(game: Game, time_limit: float) -> tuple[Floats, Floats]:
    """By interval: the wait, and the vehicles that enter."""
    market = no_control_market(game, time_limit)
    return market.wait, market.slow * game.scenario.commuters


def yardstick(game: Game, time_limit: float) -> float:
    """The unit of `holds` and of verdicts: what a trip costs with no control, or c* if that cannot be solved."""
    try:
        return max(_no_control(game, time_limit)[1].cost, _LEAST_YARDSTICK * game.scale)
    except NotCertifiedError:
        return game.scale
