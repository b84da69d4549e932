"""The road, by departure interval."""

from collections.abc import Mapping

import polars as pl
from matplotlib.axes import Axes

from carma_abm.analysis.data import RunData
from carma_abm.plots.style import compare, legend, over_departures

LANE_USE = {"slow_lane": "slow lane", "fast_lane": "fast lane"}


def by_interval(intervals: pl.DataFrame, ax: Axes | None, measures: Mapping[str, str], y_label: str) -> Axes:
    ax = over_departures(ax, intervals["departure"].to_list(), y_label)
    for series, name in enumerate(measures):
        compare(ax, intervals["departure"], intervals[f"mean_field_{name}"], intervals[f"simulated_{name}"], series)
    highest = max(ax.dataLim.y1, 0) or 1
    ax.set_ylim(-0.04 * highest, 1.08 * highest)
    legend(ax, list(measures.values()) if len(measures) > 1 else ())
    return ax


def plot_departures(result: RunData, ax: Axes | None = None) -> Axes:
    """Vehicles in each lane."""
    return by_interval(result.intervals, ax, LANE_USE, f"Vehicles per {result.scenario.time.step:g} min")


def plot_waits(result: RunData, ax: Axes | None = None) -> Axes:
    """The wait in the slow lane."""
    return by_interval(result.intervals, ax, {"wait": ""}, "Slow-lane wait (min)")


def plot_thresholds(result: RunData, ax: Axes | None = None) -> Axes:
    """The threshold bid. Its fraction is the share of those who bid it that lose the lot."""
    return by_interval(result.intervals, ax, {"threshold_bid": ""}, "Threshold bid (credits)")


def plot_grants(result: RunData, ax: Axes | None = None) -> Axes:
    """The grant to an adopter who is not at the cap."""
    return by_interval(result.intervals, ax, {"grant": ""}, "Grant (credits)")
