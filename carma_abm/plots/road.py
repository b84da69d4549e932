"""The road, by departure interval. `run` picks a simulation: "simulated" or "finite", and by default the answer's."""

from collections.abc import Mapping

import polars as pl
from matplotlib.axes import Axes

from carma_abm.errors import InputError
from carma_abm.plots.style import (
    COLOURS,
    GREY,
    column,
    compare,
    has,
    legend,
    literal,
    numbered,
    over_departures,
    required,
    shown_run,
)
from carma_abm.results.data import RunData
from carma_abm.scenario.timetable import prices_at

LANE_USE = {"slow_lane": "slow lane", "fast_lane": "fast lane"}


def _from_zero(ax: Axes) -> None:
    highest = max(ax.dataLim.y1, 0) or 1
    ax.set_ylim(-0.04 * highest, 1.08 * highest)


def by_interval(
    intervals: pl.DataFrame, ax: Axes | None, measures: Mapping[str, str], y_label: str, run: str, title: str
) -> Axes:
    ax = over_departures(ax, intervals["departure"].to_list(), y_label)
    for series, name in enumerate(measures):
        simulated = column(intervals, "" if run == "mean_field" else f"{run}_{name}")
        compare(ax, intervals["departure"], intervals[f"mean_field_{name}"], simulated, series)
    _from_zero(ax)
    legend(ax, numbered(list(measures.values())) if len(measures) > 1 else None, title)
    return ax


def _of_result(result: RunData, ax: Axes | None, run: str | None, measures: Mapping[str, str], y_label: str) -> Axes:
    run = shown_run(result, run)
    return by_interval(result.intervals, ax, measures, y_label, run, result.run_title(run))


def plot_departures(result: RunData, ax: Axes | None = None, *, run: str | None = None) -> Axes:
    """Vehicles in each lane."""
    return _of_result(result, ax, run, LANE_USE, f"Vehicles per {result.scenario.time.step:g} min")


def plot_waits(result: RunData, ax: Axes | None = None, *, run: str | None = None) -> Axes:
    """The wait in the slow lane."""
    return _of_result(result, ax, run, {"wait": ""}, "Slow-lane wait (min)")


def plot_thresholds(result: RunData, ax: Axes | None = None, *, run: str | None = None) -> Axes:
    """The threshold bid. Its fraction is the share of those who bid it that lose the lot."""
    return _of_result(result, ax, run, {"threshold_bid": ""}, "Threshold bid (credits)")


def plot_grants(result: RunData, ax: Axes | None = None, *, run: str | None = None) -> Axes:
    """The grant to an adopter who is not at the cap."""
    return _of_result(result, ax, run, {"grant": ""}, "Grant (credits)")


def plot_answer(result: RunData, ax: Axes | None = None) -> Axes:
    """The wait by time of day, with and without karma."""
    intervals, source = result.intervals, result.answer["source"]
    source = source if has(intervals, f"{source}_wait") else "mean_field"
    ax = over_departures(ax, intervals["departure"].to_list(), "Wait in the queue (minutes)")
    ax.set_xlabel("Time of joining the queue (h:mm)")
    looks = {"no_control": (GREY, "--", "without karma"), source: (COLOURS[0], "-", "with karma: slow lane")}
    for name, (colour, style, label) in looks.items():
        if (wait := column(intervals, f"{name}_wait")).count():
            ax.plot(intervals["departure"], wait, color=colour, linestyle=style, linewidth=2, label=label)
    if result.scenario.road.fast:
        no_wait = [0] * len(intervals)
        ax.plot(intervals["departure"], no_wait, color=COLOURS[2], linewidth=2, label="with karma: fast lane")
    _from_zero(ax)
    legend(ax)
    return ax


def plot_reliability(result: RunData, ax: Axes | None = None) -> Axes:
    """The band of waits over days, from 5% to 95%, by time of day and beside no control's."""
    intervals = result.intervals
    required(column(intervals, "answer_wait_high").count() or None, "band of waits")
    ax = plot_answer(result, ax)
    for side, colour in (("no_control", GREY), ("answer", COLOURS[0])):
        low, high = (intervals[f"{side}_wait_{end}"].to_numpy() for end in ("low", "high"))
        ax.fill_between(intervals["departure"], low, high, color=colour, alpha=0.2, linewidth=0)
    _from_zero(ax)
    return ax


def plot_fit(result: RunData, ax: Axes | None = None, *, measure: str = "delay") -> Axes:
    """A calibration's observed and fitted "delay" with its spread over days, "count", "express_count" or "toll"."""
    vehicles = f"Vehicles per {result.scenario.time.step:g} min"
    labels = {"delay": "Delay (minutes)", "count": vehicles, "express_count": vehicles}
    labels["toll"] = f"Toll ({literal(result.scenario.money.unit)})" if result.scenario.money else "Toll"
    if measure not in labels:
        raise InputError(f'measure: {measure!r} is unknown; use "delay", "count", "express_count" or "toll"')
    fit = required(result.fit, "calibration")
    required(measure == "delay" or f"fitted_{measure}" in fit.columns or None, measure)
    ax = over_departures(ax, fit["time"].to_list(), labels[measure])
    ax.set_xlabel("Time of day (h:mm)")
    for side, colour, style in (("observed", COLOURS[1], "o"), ("fitted", GREY, "-")):
        mean = fit[f"{side}_{measure}"].to_numpy()
        ax.plot(fit["time"], mean, style, color=colour, markersize=3.5, label=side)
        if measure == "delay":
            sd = fit[f"{side}_sd"].to_numpy()
            ax.fill_between(fit["time"], (mean - sd).clip(min=0), mean + sd, color=colour, alpha=0.15, linewidth=0)
    _from_zero(ax)
    legend(ax)
    return ax


def plot_tolls(result: RunData, ax: Axes | None = None) -> Axes:
    """The toll that just fills the fast lane, beside the given one."""
    scenario = result.scenario
    times = result.intervals["departure"]
    optimal = column(result.intervals, "toll")
    required(optimal.count() or None, "lane-filling toll")
    unit = literal(scenario.money.unit) if scenario.money else "VOT x hours"
    ax = over_departures(ax, times.to_list(), f"Toll for the fast lane ({unit})")
    ax.plot(times, optimal, color=COLOURS[1], label="lane-filling toll")
    if scenario.toll and scenario.toll.timetable:
        today = prices_at(scenario.toll.timetable, times.to_numpy())
        ax.step(times, today, where="post", color=GREY, label="today's toll")
    _from_zero(ax)
    legend(ax)
    return ax
