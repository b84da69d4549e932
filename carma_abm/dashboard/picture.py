"""The dashboard's four plots. All but the first are means over the measured days."""

import io

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carma_abm.dashboard.numbers import Figures
from carma_abm.equilibrium.mean_field.solver import Equilibrium
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.labels import Groups
from carma_abm.plots.people import karma_curves
from carma_abm.plots.road import by_interval
from carma_abm.plots.style import COLOURS, GREY, clock_axis, legend, prepared
from carma_abm.results.frames import intervals_frame, karma_frame
from carma_abm.results.statistics import daily_mean
from carma_abm.simulation.replications import Simulation

_POINTS = 400


def _days(simulation: Simulation | None, cost: Figures, ax: Axes) -> None:
    prepared(ax, "Day", "Cost (÷ mean VOT)")
    if simulation:
        daily = daily_mean(simulation.records[0].sums.sum(axis=1), Sum.COST)
        starts = np.arange(0, len(daily), 1 + len(daily) // _POINTS)
        means = np.add.reduceat(daily, starts) / np.diff(starts, append=len(daily))
        ax.plot(starts, means, ".-" if len(daily) < 30 else "-", color=COLOURS[0], linewidth=1)
        if left_out := simulation.settings.burn_in:
            ax.axvspan(0, left_out, color="#eeeeee")
            ax.set_xlabel("Day (grey ones are left out)")
    for level, style, label in ((cost.mean_field, "-", "mean field"), (cost.no_control, ":", "without karma")):
        if level is not None:
            ax.axhline(level, color=GREY, linestyle=style, linewidth=1, label=label)
    ax.set_ylim(0, min(1.1 * ax.get_ylim()[1], 3 * max(cost.no_control or np.inf, cost.simulated or 0)))
    ax.locator_params(axis="x", integer=True, nbins=4)
    legend(ax)


def _all_adopters(game: Game, karma: pl.DataFrame) -> pl.DataFrame:
    shares = dict.fromkeys(game.labels, 0.0)
    for cohort in game.cohorts:
        shares[cohort.label] += cohort.share * cohort.holds_karma
    weight = pl.col("type").replace_strict(shares, return_dtype=pl.Float64) / (sum(shares.values()) or 1)
    means = (
        pl.when(pl.col(name).count() > 0).then((pl.col(name) * weight).sum()).alias(name)
        for name in ("mean_field", "simulated")
    )
    return karma.group_by("karma").agg(means).sort("karma").with_columns(type=pl.lit("adopters"))


def picture(game: Game, solved: Equilibrium | None, simulation: Simulation | None, cost: Figures) -> bytes:
    runs = {"simulated": simulation.records if simulation else []}
    figure = Figure(figsize=(12.4, 2.9))
    days, waits, bids, karma = figure.subplots(
        1, 4, gridspec_kw={"left": 0.05, "right": 0.99, "top": 0.85, "bottom": 0.17, "wspace": 0.3}
    )
    intervals = intervals_frame(game, solved, runs)
    _days(simulation, cost, days)
    by_interval(intervals, waits, {"wait": ""}, "Mean slow-lane wait (min)", "simulated", "simulated")
    by_interval(intervals, bids, {"threshold_bid": ""}, "Mean threshold bid (credits)", "simulated", "simulated")
    held = _all_adopters(game, karma_frame(game, solved, runs))
    karma_curves(held, karma, Groups(["adopters"]), "simulated", "simulated")
    for ax in (waits, bids):
        clock_axis(ax.xaxis, game.scenario.departures, most=4)
    karma.set_ylabel("Mean share of adopters")
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()
