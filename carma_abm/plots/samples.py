"""Studies that are not a grid: lists of points, and samples over ranges."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from carma_abm.errors import InputError, suggest
from carma_abm.plots.style import COLOURS, GAIN, GREY, legend, literal, literals, prepared, required
from carma_abm.plots.sweeps import answers_in_units
from carma_abm.results.data import SweepData


def plot_points(sweep: SweepData, ax: Axes | None = None) -> Axes:
    """The gain at each listed point, with 95% intervals."""
    whole, ax = answers_in_units(sweep).filter(pl.col("type").is_null()), prepared(ax, GAIN, "")
    rows = np.arange(len(whole))
    ax.hlines(rows, whole["answer_gain_low"].to_numpy(), whole["answer_gain_high"].to_numpy(), color=COLOURS[0])
    ax.plot(whole["answer_gain"].to_numpy(), rows, "o", color=COLOURS[0], markersize=4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    shown = rows[:: -(-len(rows) // 60)]
    ax.set_yticks(shown, literals([sweep.describe(whole.row(int(row), named=True)) for row in shown], 48), fontsize=7)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    legend(ax)
    return ax


def plot_sensitivity(sweep: SweepData, ax: Axes | None = None, *, measure: str = "answer_cost") -> Axes:
    """The share of a measure's variance that each key explains: alone, and with its interactions."""
    indices = required(sweep.sensitivity, "Sobol' sample")
    indices = indices.filter(pl.col("type").is_null(), measure=measure)
    indices = required(
        indices.drop_nulls("total").sort("total") if indices["total"].count() else None, f"indices of {measure}"
    )
    ax, rows = prepared(ax, "Share of the variance", ""), np.arange(len(indices))
    for shift, colour, name, label in (
        (0.18, COLOURS[0], "total", "total"),
        (-0.18, COLOURS[5], "first_order", "alone"),
    ):
        ax.barh(rows + shift, indices[name], 0.34, color=colour, label=label)
        ax.hlines(rows + shift, indices[f"{name}_low"], indices[f"{name}_high"], color="black", linewidth=1)
    ax.set_yticks(rows, literals(indices["key"].to_list()))
    legend(ax)
    return ax


def plot_range(sweep: SweepData, ax: Axes | None = None, *, key: str | None = None) -> Axes:
    """The gain at every point against one sampled key, marking where some type loses."""
    key = key or sweep.keys[0]
    if key not in sweep.keys:
        raise InputError(f"key: {key!r} was not sampled; {suggest(key, sweep.keys)}")
    whole, ax = sweep.with_losers(), prepared(ax, literal(key), GAIN)
    for loses, marker, colour, label in (
        (False, "o", COLOURS[0], "no group loses"),
        (True, "X", COLOURS[1], "some group loses"),
    ):
        if len(part := whole.filter(loses=loses)):
            ax.plot(
                part[key], part["answer_gain_minutes"], marker, color=colour, markersize=3.5, alpha=0.7, label=label
            )
    legend(ax)
    return ax
