"""A population file's time step, where none is stated. docs/validation.md has the evidence.

No fit makes up for the queue that a long step hides, so the step is as short as a run can afford.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from carma_abm.inputs.fields import is_number
from carma_abm.scenario.population.rows import Rows
from carma_abm.scenario.sections import ScenarioKeys, Time

SHORT_STEP = 2.5  # minutes, at which the gain needs no check
_FEW_TYPES = 20  # that can afford it
_MOST_INTERVALS = 200
_WINDOW = 1.5  # times the minutes in which the road can serve everyone, besides the desired arrivals' own span
_LONG_RUSH = 9.5  # steps


def _minutes_to_serve(commuters: float, road: Any) -> float:
    lanes: list[Any] = [road.get(lane) for lane in ("fast_capacity", "slow_capacity")] if isinstance(road, dict) else []
    if lanes and all(map(is_number, lanes)) and sum(lanes) > 0:
        return float(commuters / sum(lanes))
    usual = ScenarioKeys()
    return usual.commuters / usual.road.capacity


def default_step(rows: Rows, keys: Mapping[str, Any], types_at: Callable[[float], int]) -> float:
    """`keys` are the scenario's as they are written, so that no later change moves the step."""
    grants, usual = keys.get("redistribution"), Time().step
    if isinstance(grants, dict) and "weights" in grants:  # there is one for each interval
        return usual
    rush = _minutes_to_serve(rows.count.sum(), keys.get("road"))
    if not np.ptp(rows.arrival) and rush >= _LONG_RUSH * usual:  # as in the paper, where the step hardly matters
        return usual
    shortest = (np.ptp(rows.arrival) + _WINDOW * rush) / _MOST_INTERVALS
    is_heaped = len(np.unique(rows.arrival)) <= _FEW_TYPES
    if shortest <= SHORT_STEP and is_heaped and types_at(SHORT_STEP) <= _FEW_TYPES:
        return SHORT_STEP
    return next((step for step in (5.0, 10.0) if shortest <= step), usual)
