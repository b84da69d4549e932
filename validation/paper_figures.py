"""The panels of the paper's result figures, with the simulation drawn over the theory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carma_abm import Result, plots

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")  # from Okabe and Ito's set for colour-blind readers


def _fast_lane_users(result: Result, ax: Axes) -> None:
    """Bars are the mean field's share of each interval's places by type and VOT; dots are the traced commuters'."""
    assert result.policy is not None and result.traces is not None
    kinds = {kind.name: kind for kind in result.scenario.types}
    win = (pl.col("bid") + 1 - pl.col("mean_field_threshold_bid")).clip(0, 1)
    share = pl.col("type").replace_strict({name: kind.share for name, kind in kinds.items()}, default=0.0)
    keys = ["type", "vot_state", "departure"]
    theory = (
        result.policy.actions.join(result.policy.distribution, on=["type", "vot_state", "karma"])
        .join(result.intervals, on="departure")
        .group_by(keys)
        .agg(theory=(pl.col("probability") * pl.col("probability_right") * win * share).sum())
    )
    seen = result.traces.filter(lane="fast").group_by(keys).agg(seen=pl.len())
    both = theory.join(seen, on=keys, how="left").fill_null(0).filter(pl.col("type").is_in(kinds))
    both = both.with_columns(pl.col(n) / pl.col(n).sum().over("departure") for n in ("theory", "seen")).fill_nan(0)
    times, bottom = result.intervals.select("departure"), np.zeros((2, len(result.intervals)))
    for part in both.sort(keys).partition_by("type", "vot_state"):
        name, state = part.row(0)[:2]
        shares = times.join(part, on="departure", how="left", maintain_order="left").fill_null(0)
        heights = shares["theory", "seen"].to_numpy().T
        colour = COLOURS[list(kinds).index(name)], 1.0 if state else 0.45
        label = f"{name}, VOT {kinds[name].vot[state]:g}"
        ax.bar(times["departure"], heights[0], 12, bottom[0], color=colour, label=label)
        bottom += heights
        ax.plot(times["departure"], np.where(heights[1] > 0.01, bottom[1], np.nan), "k.")
    ax.set(xlabel="Departure time (min)", ylabel="Share of the fast lane's users")
    ax.legend(fontsize=7, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)


def _delays(result: Result, ax: Axes) -> None:
    table = result.comparison.drop_nulls("type").filter(
        pl.col("source").is_in(["simulated", "mean_field", "no_control", "toll"])
    )
    for offset, part in enumerate(table.partition_by("source")):
        rows, label = np.arange(len(part)) + (offset - 1.5) / 5, part["source"][0].replace("_", " ")
        ax.barh(rows, part["queue_delay"], 0.18, color=COLOURS[offset], label=label)
    ax.set_yticks(range(len(part)), part["type"])
    ax.set(xlabel="Queue delay (min)", ylim=(len(part) - 0.5, -0.5))
    ax.legend(fontsize=7, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)


def draw(preset: str, result: Result) -> Figure:
    figure = Figure(figsize=(15, 11), layout="constrained")
    figure.suptitle(preset)
    panels: tuple[Callable[..., Any], ...] = (
        plots.plot_departures,
        plots.plot_waits,
        _fast_lane_users,
        plots.plot_thresholds,
        plots.plot_grants,
        plots.plot_policy,
        plots.plot_karma,
        plots.plot_costs,
        _delays,
    )
    for panel, ax in zip(panels, figure.subplots(3, 3).flat, strict=True):
        panel(result, ax)
    return figure
