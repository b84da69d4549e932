"""Telling, before any solve, that a scenario's road is hardly ever crowded. A whole day's survey does that."""

import json

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.inputs.clock import clock_time
from carma_abm.labels import figure
from carma_abm.scenario.model import Scenario

_LONG = 4 * 60  # minutes between the first and the last desired arrival; and the length of the rush that is suggested
_SHORT_WAIT = 0.25  # of a step
_TIGHT = 0.75  # of the busiest hour's traffic: a capacity at which there would be a queue


def _mean_wait(times: Floats, trips: Floats, capacity: float, step: float) -> float:
    """If everyone left at their desired arrival. In equilibrium a queue this short stays short."""
    flow = weighted_count(((times - times.min()) / step).round().astype(np.int64), trips)
    surplus = np.cumsum(flow - capacity * step)
    queue = surplus - np.minimum.accumulate(np.minimum(surplus, 0))
    return float(flow @ queue / flow.sum() / capacity)


def _busiest(times: Floats, trips: Floats, minutes: float) -> tuple[float, float]:
    """When the busiest stretch of so many minutes starts, and its trips."""
    within = ((times >= times[:, None]) & (times < times[:, None] + minutes)) @ trips
    return float(times[within.argmax()]), float(within.max())


def _lines_to_add(scenario: Scenario, times: Floats, trips: Floats) -> str:
    start = _busiest(times, trips, _LONG)[0]
    capacity = _TIGHT * _busiest(times, trips, 60)[1] / 60
    fast = capacity * scenario.road.fast / scenario.road.capacity
    lines = ["[road]", f"fast_capacity = {fast:.3g}", f"slow_capacity = {capacity - fast:.3g}"]
    if (rows := scenario.survey_rows) and rows.time_title:
        span = f'{{ from = "{clock_time(start)}", to = "{clock_time(start + _LONG)}" }}'
        lines[:0] = ["[survey]", f"keep = {{ {json.dumps(rows.time_title, ensure_ascii=False)} = {span} }}"]
    return "\n".join(lines)


def quiet_road_warnings(scenario: Scenario) -> list[str]:
    kinds = scenario.present_types
    times = np.array([kind.desired_arrival for kind in kinds], float)
    trips = scenario.commuters * np.array([kind.share * kind.travel_chance for kind in kinds])
    step, capacity = scenario.time.step, scenario.road.capacity
    if np.ptp(times) <= _LONG or _mean_wait(times, trips, capacity, step) > _SHORT_WAIT * step:
        return []
    if any(kind.taste for kind in kinds) and _busiest(times, trips, 60)[1] > 0.8 * 60 * capacity:
        return []  # as on a real road near its capacity, tastes then crowd it
    return [
        f"Hardly anybody queues: desired arrivals run from {clock_time(times.min())} to {clock_time(times.max())}, and"
        f" the road takes {figure(capacity)} vehicles a minute. So the grid of {step:g}-minute steps decides the cost,"
        " and not the road. Keep one rush, and state your road's own capacity, with lines like these:\n"
        + _lines_to_add(scenario, times, trips)
    ]
