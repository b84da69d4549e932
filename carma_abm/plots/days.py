"""What happens over the days."""

import polars as pl
from matplotlib.axes import Axes

from carma_abm.analysis.data import RunData
from carma_abm.analysis.summary import sources
from carma_abm.plots.style import COLOURS, COST, GREY, MOST_SERIES, legend, look_of, prepared, required

_POINTS = 600


def _thinned(days: pl.DataFrame, column: str) -> pl.DataFrame:
    """Means over the replications and, in a long run, over blocks of days."""
    block = 1 + days["day"].n_unique() // _POINTS
    return days.group_by(block=pl.col("day") // block).agg(pl.col("day", column).mean()).sort("day").drop("block")


def _mark_equilibria(result: RunData, ax: Axes) -> None:
    if result.summary["mean_field"]:
        ax.axhline(result.summary["mean_field"]["cost"], color="black", linestyle="--", linewidth=1, label="mean field")
    if finite := result.summary.get("finite"):
        ax.axhline(finite["cost"], color=COLOURS[2], linestyle="-.", linewidth=1, label="finite equilibrium")


def plot_days(result: RunData, ax: Axes | None = None) -> Axes:
    """System cost on the measured days, with any disruptions."""
    days, ax = required(result.days, "simulation"), prepared(ax, "Measured day", COST)
    if "undisturbed_cost" in days.columns:
        ax.plot(*_thinned(days, "undisturbed_cost"), color=COLOURS[7], linewidth=1, label="undisturbed")
    ax.plot(*_thinned(days, "cost"), color=COLOURS[0], linewidth=1, label="simulated")
    for index, event in enumerate(result.summary["disruptions"]):
        span = event["day"], event.get("until", event["day"])
        ax.axvspan(*span, color=COLOURS[4], alpha=0.3, label="disruption" * (index == 0))
    _mark_equilibria(result, ax)
    legend(ax)
    return ax


def plot_learning(result: RunData, ax: Axes | None = None) -> Axes:
    """System cost from the first day, burn-in included."""
    curve = _thinned(required(result.learning, "learners"), "cost")
    ax = prepared(ax, "Day, burn-in included", COST)
    ax.plot(*curve, color=COLOURS[0], linewidth=1, label="simulated")
    _mark_equilibria(result, ax)
    if grid := result.summary["no_control_on_grid"]:
        ax.axhline(grid["cost"], color=GREY, linestyle=":", label="no control")
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(result.scenario.no_control_cost, curve["cost"][-1])))
    legend(ax)
    return ax


def plot_exploitability(result: RunData, ax: Axes | None = None) -> Axes:
    """What a best response would save the worst-off learner, by day."""
    curve = _thinned(required(result.learning, "learners").drop_nulls(), "exploitability")
    ax = prepared(ax, "Day, burn-in included", "Exploitability (cost per day)")
    ax.plot(*curve, "o-", color=COLOURS[0], markersize=3)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set_ylim(bottom=0)
    return ax


def plot_traces(result: RunData, ax: Axes | None = None) -> Axes:
    """The karma of up to four traced commuters on their first 60 days. Dots are days in the fast lane."""
    traces = required(result.traces, "traces").filter(pl.col("day") < 60, replication=0).partition_by("commuter")
    ax = prepared(ax, "Measured day", "Karma in the morning (credits)")
    for colour, trace in zip(COLOURS[:4], traces, strict=False):
        ax.plot(trace["day"], trace["karma"], color=colour, linewidth=1, label=f"commuter {trace['commuter'][0]}")
        ax.plot(*trace.filter(lane="fast")["day", "karma"], "o", color=colour, markersize=3)
    legend(ax)
    return ax


def plot_launch(result: RunData, ax: Axes | None = None, *, by_type: bool = False) -> Axes:
    """Cost from launch day, less no control's, with the range over replications. `by_type` draws each type."""
    path, blocks = required(result.launch, "launch"), sources(result.summary)
    baseline = required(blocks.get("no_control_disrupted") or blocks.get("no_control_on_grid"), "benchmark")
    parts = path.filter(pl.col("type").is_not_null() == by_type).drop_nulls("cost").partition_by("type")
    ax = prepared(ax, "Day from launch", "Cost per day, minus no control's")
    for series, part in enumerate(parts[:MOST_SERIES]):
        zero = (baseline["types"][part["type"][0]] if by_type else baseline)["cost"]
        look = look_of(series, marker="", label="mean, and range over replications" * (not by_type))
        ax.fill_between(
            part["day"], part["cost_low"] - zero, part["cost_high"] - zero, color=look["color"], alpha=0.25, lw=0
        )
        ax.plot(part["day"], part["cost"] - zero, linewidth=1, **look)
    ax.axhline(0, color=GREY, linestyle=":", label="no control")
    legend(ax, [part["type"][0] for part in parts] * by_type)
    return ax
