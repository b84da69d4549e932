"""What happens over the days."""

import polars as pl
from matplotlib.axes import Axes

from carma_abm.plots.style import (
    COLOURS,
    COST,
    GAIN,
    GREY,
    MOST_SERIES,
    legend,
    look_of,
    named,
    prepared,
    required,
    shown_run,
)
from carma_abm.results.data import RunData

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


def plot_days(result: RunData, ax: Axes | None = None, *, run: str | None = None) -> Axes:
    """System cost on the measured days, with any disruptions."""
    run = shown_run(result, run)
    days = required(result.days_of(run), "simulation")
    ax = prepared(ax, "Measured day", COST)
    if "undisturbed_cost" in days.columns:
        ax.plot(*_thinned(days, "undisturbed_cost"), color=COLOURS[7], linewidth=1, label="undisturbed")
    ax.plot(*_thinned(days, "cost"), color=COLOURS[0], linewidth=1, label=result.run_title(run))
    for index, event in enumerate(result.summary["disruptions"]):
        span = event["day"], event.get("until", event["day"])
        ax.axvspan(*span, color=COLOURS[4], alpha=0.3, label=None if index else "disruption")
    _mark_equilibria(result, ax)
    legend(ax)
    return ax


def plot_learning(result: RunData, ax: Axes | None = None) -> Axes:
    """System cost from the first day, burn-in included."""
    curve = _thinned(required(result.learning, "learners"), "cost")
    ax = prepared(ax, "Day, burn-in included", COST)
    ax.plot(*curve, color=COLOURS[0], linewidth=1, label="simulated")
    _mark_equilibria(result, ax)
    if (baseline := result.answer["baseline"]["cost"]) is not None:
        ax.axhline(baseline, color=GREY, linestyle=":", label="without karma, on the measured days")
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(result.answer["yardstick"], curve["cost"][-1])))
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
    kept = result.stated_traces if result.traces is None else result.traces
    traces = required(kept, "traces").filter(pl.col("day") < 60, replication=0).partition_by("commuter")
    ax = prepared(ax, "Measured day", "Karma in the morning (credits)")
    for colour, trace in zip(COLOURS[:4], traces, strict=False):
        ax.plot(trace["day"], trace["karma"], color=colour, linewidth=1, label=f"commuter {trace['commuter'][0]}")
        ax.plot(*trace.filter(lane="fast")["day", "karma"], "o", color=colour, markersize=3)
    legend(ax)
    return ax


def plot_launch(result: RunData, ax: Axes | None = None, *, by_type: bool = False) -> Axes:
    """The gain on each day from launch, with its range over replications. `by_type` draws each group."""
    path = required(result.launch, "launch").filter(pl.col("type").is_not_null() == by_type).drop_nulls("gain")
    gains = pl.col("gain", "gain_low", "gain_high")
    parts = [
        part.with_columns(result.scenario.in_minutes(gains, part["type"][0])) for part in path.partition_by("type")
    ]
    ax = prepared(ax, "Day of the scheme", GAIN)
    for part in parts:
        if (series := result.groups.place[part["type"][0]] if by_type else 0) < MOST_SERIES:
            look = look_of(series, marker="", label="" if by_type else "mean, and range over replications")
            ax.fill_between(part["day"] + 1, part["gain_low"], part["gain_high"], color=look["color"], alpha=0.25, lw=0)
            ax.plot(part["day"] + 1, part["gain"], linewidth=1, **look)
    ax.axhline(0, color=GREY, linestyle=":", label="no gain")
    legend(ax, named(result.groups, (part["type"][0] for part in parts)) if by_type else None)
    return ax
