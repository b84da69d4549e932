"""No control on the scenario's own departure grid, with both lanes open to all."""

from functools import lru_cache
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.mean_field.solver import Equilibrium, find_equilibrium
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.scenario.model import Scenario


@lru_cache(maxsize=16)
def _solved(one_lane: Scenario, time_limit: float) -> Equilibrium:
    # Gains are small differences from this, so it is solved colder than the certificate needs.
    return find_equilibrium(Game(one_lane), test_from=7e-5, time_limit=time_limit)


def _kind(cohort: Cohort) -> dict[str, Any]:
    """The keys of a type with the cohort's `daily_problem`, and nothing else."""
    arrival, *penalties = cohort.trip
    keys = cohort.kind.model_dump(include={"travel_chance", "alternative_cost", "taste"})
    keys |= {"desired_arrival": arrival, "penalties": dict(zip(Trip._fields[1:], penalties, strict=True)), "vot": 1}
    return keys | ({"vot": cohort.urgency, "probabilities": cohort.vot_shares} if cohort.kind.taste else {})


def _no_control(game: Game, time_limit: float, capacity: float | None) -> tuple[list[Any], Equilibrium]:
    """Its types are these daily problems. Only those and the total `capacity` count, so points often share it."""
    capacity = capacity or game.scenario.road.fast_capacity + game.scenario.road.slow_capacity
    problems, which = distinct(cohort.daily_problem for cohort in game.present)
    shares, size = weighted_count(which, np.array([cohort.share for cohort in game.present])).round(13), 9000
    kinds = [_kind(game.present[first]) for first in np.unique(which, return_index=True)[1]]
    one_lane = Scenario(
        commuters=size,
        road={"fast_capacity": 0, "slow_capacity": round(capacity * size / game.scenario.commuters, 9)},
        time={"step": game.step, "first": game.times[0], "last": game.times[-1]},
        types=[kind | {"name": str(i), "share": min(shares[i], 1)} for i, kind in enumerate(kinds)],
    )
    return problems, _solved(one_lane, time_limit)


def no_control_on_grid(game: Game, time_limit: float, capacity: float | None = None) -> dict[object, dict[str, float]]:
    """The measures, by `daily_problem`."""
    problems, found = _no_control(game, time_limit, capacity)
    names = ("cost", "queue_delay", "wait", "logsum", "drive_share")
    return {key: {name: row[name] for name in names} for key, row in zip(problems, found.measures, strict=True)}


def departure_habits(game: Game, time_limit: float) -> dict[object, Floats]:
    """With no control, the chance of each option, by `daily_problem`. Only a taste makes it differ by VOT state."""
    problems, found = _no_control(game, time_limit, None)
    habits: dict[object, Floats] = {}
    for key, table in zip(problems, found.policy.tables.values(), strict=True):
        chances, rows = np.zeros((table.vots, game.options)), table.karma == 0
        chances[table.vot_state[rows], table.interval[rows]] = table.probability[rows]
        habits[key] = chances
    return habits
