"""The departure window, and the redistribution weights that are laid over it."""

import math

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.scenario.sections import ScenarioKeys

TASTE_REACH = 7  # times the taste: hardly anyone takes a departure that is dearer by this much
_ROUNDING = 1e-6
_PAPERS_EDGE_MULTIPLIER = 4.0


def rush_bounds(scenario: ScenarioKeys) -> tuple[float, float]:
    """Times that the rush cannot run beyond, in continuous time, on the road's worst day."""
    road, kinds = scenario.road, scenario.present_types
    total = sum(kind.share for kind in kinds)
    drivers = scenario.commuters * (sum(kind.share * kind.travel_chance for kind in kinds) / total)
    adopting = sum(kind.share * kind.travel_chance for kind in kinds if kind.adopts) / total
    adopters = scenario.commuters * adopting * (1 - scenario.non_adopters)
    may_be_little_used = scenario.has_express_lane or scenario.auction.lane_share < 1 or road.has_timetable
    if may_be_little_used:
        adopters = 0.0
    minutes = float(adopters / road.open_capacities()[0] + (drivers - adopters) / road.slow_by_day()[0])
    ends = []
    for kind in kinds:
        penalties = scenario.penalties_of(kind)
        reach = 60 * TASTE_REACH * kind.taste
        early = minutes * penalties.late / (penalties.early + penalties.late)
        # Tastes spread the rush out, so that the queue's own span and theirs do not add up in full.
        ends += [kind.desired_arrival - math.hypot(early, reach / penalties.early) - bool(reach) * early / 4]
        ends += [kind.desired_arrival + math.hypot(minutes - early, reach / penalties.late) + bool(reach) * minutes / 4]
    return min(ends), max(ends)


def snapped_window(anchor: float, step: float, earliest: float, latest: float) -> tuple[float, float]:
    """The shortest window on the grid through `anchor` that holds it and both times."""
    before, after = (max(0, math.ceil(gap / step - _ROUNDING)) for gap in (anchor - earliest, latest - anchor))
    return anchor - step * before, anchor + step * after


def _why_so_long(scenario: ScenarioKeys, intervals: float) -> str:
    """The error for a window that was chosen from the demand. It names the key that stretches it most."""
    kinds = scenario.present_types
    arrivals = [kind.desired_arrival for kind in kinds]
    stated = {f"time.{end}": time for end in ("first", "last") if (time := getattr(scenario.time, end)) is not None}
    spans = {
        ("commuters", "check them against the road's capacity, which is per minute"): scenario.commuters
        * max(kind.travel_chance for kind in kinds)
        / scenario.road.capacity,
        ("types.desired_arrival", "bring them closer together"): max(arrivals) - min(arrivals),
        ("types.taste", "lower it"): max(
            60 * TASTE_REACH * kind.taste / scenario.penalties_of(kind).early for kind in kinds
        ),
    }
    spans |= {(key, "move it nearer the desired arrivals"): abs(time - arrivals[0]) for key, time in stated.items()}
    key, fix = max(spans, key=spans.__getitem__)
    return (
        f"{key}: this spreads departures over {intervals:,.0f} intervals, and the limit is {limits.INTERVALS}; {fix}, "
        "or use a longer time.step"
    )


def departures(scenario: ScenarioKeys) -> Floats:
    """The departure times, shape (T,), in minutes. Ends that were left out follow from the demand."""
    step, first, last = scenario.time.step, scenario.time.first, scenario.time.last
    if first is None or last is None:
        largest = max(scenario.types, key=lambda kind: kind.share)
        anchor = next(time for time in (first, last, largest.desired_arrival) if time is not None)
        earliest, latest = rush_bounds(scenario)
        chosen = snapped_window(anchor, step, earliest - step, latest + step)
        first, last = chosen[0] if first is None else first, chosen[1] if last is None else last
    steps = (last - first) / step
    if steps < 0:
        raise ValueError(f"time.last: {last:g} is before time.first ({first:g}); put it later")
    if steps + 1 > limits.INTERVALS + _ROUNDING and None in (scenario.time.first, scenario.time.last):
        raise ValueError(_why_so_long(scenario, steps + 1))
    if steps + 1 > limits.INTERVALS + _ROUNDING:
        raise ValueError(
            f"time.step: the window from {first:g} to {last:g} has {steps + 1:,.0f} intervals, over the "
            f"limit of {limits.INTERVALS}; use a longer step, or a shorter window"
        )
    if abs(steps - round(steps)) > _ROUNDING:
        raise ValueError(
            f"time.last: {last:g} is not a whole number of steps after time.first; "
            f"use {first + step * math.ceil(steps):g}"
        )
    return (first + step * np.arange(round(steps) + 1.0)).round(9)


def grant_weights(scenario: ScenarioKeys) -> Floats:
    """m[t], shape (T,): a grant is proportional to the weight of the commuter's departure interval."""
    rule, times = scenario.redistribution, departures(scenario)
    if rule.rule == "uniform":
        return np.ones(len(times))
    if scenario.time.first is None or scenario.time.last is None:
        raise ValueError(
            f'time.first, time.last: redistribution.rule = "{rule.rule}" depends on the window; state both'
        )
    if rule.weights is not None:
        if len(rule.weights) != len(times):
            raise ValueError(
                f"redistribution.weights: has {len(rule.weights)} values; give {len(times)}, one per interval"
            )
        return np.array(rule.weights)
    lowest_at = (times[0] + times[-1]) / 2 if rule.lowest_at is None else rule.lowest_at
    edge = _PAPERS_EDGE_MULTIPLIER if rule.edge_multiplier is None else rule.edge_multiplier
    if not times[0] <= lowest_at <= times[-1]:
        raise ValueError(f"redistribution.lowest_at: put it between {times[0]:g} and {times[-1]:g}")
    reach = np.where(times < lowest_at, lowest_at - times[0], times[-1] - lowest_at)
    weights = 1 + (edge - 1) * np.abs(times - lowest_at) / np.maximum(reach, _ROUNDING)
    if not weights.any():
        raise ValueError("redistribution.edge_multiplier: every interval gets weight 0; raise it")
    return weights
