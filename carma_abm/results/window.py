"""Warnings about the departure window."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.scenario.model import Scenario

_WORTH_MENTIONING = 0.02  # of the yardstick


def off_grid_warnings(scenario: Scenario) -> list[str]:
    step, first = scenario.time.step, scenario.departures[0]
    arrivals = sorted({kind.desired_arrival for kind in scenario.types if kind.share > 0})
    between = [time for time in arrivals if abs((time - first) / step - round((time - first) / step)) > 1e-6]
    if not between or scenario.time.leeway:
        return []
    listed = ", ".join(f"{time:g}" for time in between[:5]) + (" and more" if len(between) > 5 else "")
    return [
        f"desired_arrival {listed} lies between grid points, which alone moves the result. "
        "Align it with the grid, or use a shorter time.step."
    ]


def short_window_warnings(game: Game, wait: Floats, yardstick: float) -> list[str]:
    """The window cuts the rush short if, at these waits, someone would do clearly better outside it."""
    times, step, trips = game.times, game.step, Trip(*np.array([c.trip for c in game.present]).T[:, :, None])
    inside = trips.cost(times, wait).min(axis=1, keepdims=True)
    taste, alternative = np.array([(c.kind.taste, c.alternative_cost) for c in game.present]).T[:, :, None]
    inside = np.minimum(inside, alternative) + 4 * taste  # with a taste, some take an option that is dearer by this
    outside = {"time.first": (times[0] - step, 0.0), "time.last": (times[-1] + step, max(0.0, wait[-1] - step))}
    margin = _WORTH_MENTIONING * yardstick
    keys = [key for key, trip in outside.items() if (trips.cost(*trip) < inside - margin).any()]
    if wait[-1] > step and "time.last" not in keys:
        keys.append("time.last")
    if not keys:
        return []
    return [
        f"The window from {times[0]:g} to {times[-1]:g} cuts the rush short: some commuters would rather leave "
        f"outside it. Move {' and '.join(keys)} outwards."
    ]


def no_queue_warnings(scenario: Scenario, wait: Floats) -> list[str]:
    """A capacity per hour, read as one per minute, is the usual cause."""
    if wait.max() > 1e-3 * scenario.time.step:
        return []
    if all(kind.taste or kind.alternative_cost is not None for kind in scenario.types):
        cause = "Tastes or the alternative keep the road free, or else it is too wide: capacities are per minute."
        return [f"Nobody queues, so karma has nothing to improve. {cause}"]
    capacity = scenario.road.fast_capacity + scenario.road.slow_capacity
    return [
        f"Nobody queues, so karma has nothing to improve: the road takes {capacity * scenario.time.step:,.0f} vehicles "
        f"in each time.step, for {scenario.commuters:,} commuters. Capacities are in vehicles per minute; "
        "if yours are per hour, divide them by 60."
    ]
