"""A calibration's observed days: those that were kept, and those that were left out."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from carma_abm.plots.style import COLOURS, GREY, legend, over_departures, required
from carma_abm.results.data import RunData

_MOST_DAYS, _MOST_MARKS = 150, 500  # of each kind; beyond that, an even sample is drawn
_HEADROOM = 6  # times the highest kept trip


def _days(ax: Axes, days: pl.DataFrame, step: float, label: str, colour: str, width: float) -> None:
    means = days.group_by("day", time=(pl.col("time") / step).round() * step).agg(pl.col("travel_time").mean())
    lines = [day.select("time", "travel_time").to_numpy() for day in means.sort("day", "time").partition_by("day")]
    if lines:
        drawn = lines[:: 1 + (len(lines) - 1) // _MOST_DAYS]
        said = f"{label} ({len(lines):,}{f', of which {len(drawn)} are drawn' if len(drawn) < len(lines) else ''})"
        ax.add_collection(LineCollection(drawn, colors=colour, linewidths=width, alpha=0.7, label=said))


def plot_observations(result: RunData, ax: Axes | None = None) -> Axes:
    """Each day's travel times. Single readings that were left out are crosses, at the top if they are off the scale."""
    seen = required(result.observations, "calibration's days")
    step = result.scenario.time.step
    first, last = np.quantile(seen["time"].to_numpy(), [0, 1])
    ax = over_departures(ax, np.arange(first, last + step, step).tolist(), "Travel time (minutes)")
    ax.set_xlabel("Time of day (h:mm)")
    days, reason = seen.filter(single=False), pl.col("left_out")
    kept = days.filter(reason.is_null())
    by_calendar = reason.str.ends_with("day")
    _days(ax, days.filter(by_calendar), step, "other days of the week", COLOURS[5], 0.5)
    _days(ax, kept, step, "days kept", GREY, 0.5)
    _days(ax, days.filter(~by_calendar), step, "days left out", COLOURS[1], 1.2)
    top = 1.05 * min(seen["travel_time"].to_numpy().max(), _HEADROOM * kept["travel_time"].to_numpy().max())
    if len(single := seen.filter(single=True)):
        marks = single.gather_every(1 + len(single) // _MOST_MARKS)
        label = f"readings left out ({len(single):,})"
        ax.plot(marks["time"], marks["travel_time"].clip(0, 0.98 * top), "x", color=COLOURS[1], label=label)
    ax.set_ylim(0, top)
    legend(ax)
    return ax
