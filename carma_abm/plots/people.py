"""The commuters: their karma, their policy, and who gains."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from carma_abm.analysis.data import RunData
from carma_abm.analysis.summary import basis_of
from carma_abm.errors import InputError, suggest
from carma_abm.game.cohorts import cohorts_of
from carma_abm.plots.style import (
    COLOURS,
    COST,
    GREY,
    MARKERS,
    MOST_SERIES,
    clock_axis,
    compare,
    legend,
    literal,
    literals,
    prepared,
    required,
)
from carma_abm.scenario.clock import clock_time
from carma_abm.scenario.fields import whole

_SHOWN = 0.995  # of the karma distribution


def karma_curves(karma: pl.DataFrame, ax: Axes | None) -> Axes:
    ax = prepared(ax, "Karma (credits)", "Share of the type's adopters")
    parts = karma.partition_by("type")
    for series, part in enumerate(parts[:MOST_SERIES]):
        share = pl.max_horizontal("mean_field", "simulated").fill_null(0)
        part = part.filter(share.cum_sum(reverse=True) > 1 - _SHOWN)
        look = {"markersize": 4, "markevery": 1 + len(part) // 80}
        compare(ax, part["karma"], part["mean_field"], part["simulated"], series, **look)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(bottom=0)
    legend(ax, [part["type"][0] for part in parts] if len(parts) > 1 else ())
    return ax


def plot_karma(result: RunData, ax: Axes | None = None) -> Axes:
    """The distribution of balances, by type."""
    return karma_curves(result.karma, ax)


def plot_policy(
    result: RunData, ax: Axes | None = None, *, type: str | None = None, vot_state: int | None = None
) -> Axes:
    """Departures and bids by balance. By default, the largest type that bids, in its most urgent state."""
    tables = required(result.policy, "policy").tables
    cohorts = {cohort.name: cohort for cohort in cohorts_of(result.scenario) if cohort.name in tables}
    name = type or max(cohorts, key=lambda name: (cohorts[name].adopts, cohorts[name].share))
    if name not in cohorts:
        raise InputError(f"type: the policy has no {name!r}; {suggest(name, cohorts)}")
    table, vot = tables[name], cohorts[name].kind.vot
    state = int(np.argmax(vot)) if vot_state is None else whole(vot_state, "vot_state", 0, len(vot) - 1)
    highest = table.distribution.sum(axis=1).cumsum().searchsorted(_SHOWN)
    rows = (table.vot_state == state) & (table.karma <= highest) & (table.probability > 0.01)
    ax = prepared(ax, "Karma held (credits)", "Departure time (h:mm)")
    times = np.array(result.scenario.departures)
    rows &= table.interval < len(times)
    karma, departure, bid, area = (
        table.karma[rows],
        times[table.interval[rows]],
        table.bid[rows],
        table.probability[rows],
    )
    dots = ax.scatter(karma, departure, s=70 * area, c=bid, cmap="viridis", vmin=0, vmax=bid.max(initial=1), lw=0)
    ax.figure.colorbar(dots, ax=ax, label="Bid (credits)", ticks=MaxNLocator(integer=True))
    ax.set_ylim(times[0] - result.scenario.time.step / 2, times[-1] + result.scenario.time.step / 2)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    clock_axis(ax.yaxis, times.tolist())
    own = cohorts[name]
    due = f"{literal(own.label, 24)} due at {clock_time(own.kind.desired_arrival)},"
    who = literal(name) if own.label == name else due
    ax.set_title(f"{who} at VOT {vot[state]:.3g}; a dot's area is its chance", fontsize=9, loc="left")
    return ax


def plot_fairness(result: RunData, ax: Axes | None = None) -> Axes:
    """Each type's cost under karma, beside no control on the grid and the optimal toll."""
    ax = prepared(ax, COST, "")
    looks: dict[str, dict[str, Any]] = {
        "no_control_on_grid": {"label": "no control", "marker": "|", "ms": 14, "mew": 2, "color": GREY},
        "no_control_disrupted": {"label": "no control, disrupted", "marker": "|", "ms": 14, "mew": 2, "color": "black"},
        "toll": {"label": "toll, before payment", "marker": MARKERS[2], "color": COLOURS[1]},
        "mean_field": {"label": "mean field", "marker": "x", "ms": 9, "color": COLOURS[0]},
        "simulated": {"label": "simulated", "marker": "o", "mfc": "white", "ms": 5, "color": COLOURS[0]},
        "finite_simulated": {"label": "finite equilibrium", "marker": "D", "ms": 4, "color": COLOURS[2]},
    }
    if result.summary.get("toll_on_grid"):
        looks["toll_on_grid"] = looks.pop("toll")
    if not result.summary["simulated"]:
        looks["finite"] = looks["finite_simulated"]
    by_type = result.comparison.drop_nulls("type")
    labels = by_type["type"].unique(maintain_order=True).to_list()
    for source, look in looks.items():
        if len(costs := by_type.filter(source=source)["cost"]):
            ax.plot(costs.to_numpy(), range(len(labels)), linestyle="", **look)
    untolled = by_type.filter(
        source="no_control_disrupted" if result.summary.get("no_control_disrupted") else "no_control_on_grid"
    )
    gains = result.summary["fairness"][basis_of(result.summary)] or {"verdict": {}}
    for verdict, colour in (("gains", COLOURS[5]), ("loses", COLOURS[1])):
        if rows := [row for row, label in enumerate(labels) if gains["verdict"].get(label) == verdict]:
            widths = [-gains["gain"][labels[row]] for row in rows]
            ax.barh(rows, widths, 0.5, left=untolled["cost"].to_numpy()[rows], color=colour, alpha=0.4, label=verdict)
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(labels)), literals(labels, 32), fontsize=9 if len(labels) <= 8 else 7)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    legend(ax)
    return ax


def plot_spread(result: RunData, ax: Axes | None = None) -> Axes:
    """How single commuters' mean costs differ after a month and a year: the middle half, and 5% to 95%."""
    spreads = required(result.summary["fairness"]["commuters"], "simulation")["cost_spread"]
    spreads = required({name: spread for name, spread in spreads.items() if spread} or None, "per-commuter statistics")
    ax = prepared(ax, "One commuter's mean cost per day (÷ mean VOT)", "")
    for row, spread in enumerate(spreads.values()):
        first = row == 0
        ax.hlines(row, spread["p5"], spread["p95"], color=COLOURS[0], label="5% to 95%" * first)
        ax.hlines(row, spread["p25"], spread["p75"], color=COLOURS[0], linewidth=10, label="middle half" * first)
        ax.plot(spread["p50"], row, "o", color="black", markerfacecolor="white", label="median" * first)
    ax.set_yticks(range(len(spreads)), [f"a {name}\n({spread['days']} days)" for name, spread in spreads.items()])
    ax.set_ylim(len(spreads) - 0.5, -0.5)
    legend(ax)
    return ax


def plot_equity(result: RunData, ax: Axes | None = None) -> Axes:
    """The daily gain over no control by fifth of VOT, in the VOT's unit: under karma, and under the toll."""
    equity = required(result.summary["fairness"].get("by_vot"), "differences in VOT")
    ax = prepared(ax, "Fifth of commuters, by mean VOT", "Gain a day (in the unit of VOT)")
    titles = {"karma": "karma", "toll": "toll, after payment", "toll_handed_back": "toll, handed back equally"}
    for series, (name, title) in enumerate(titles.items()):
        ax.bar(np.arange(5) + 0.27 * (series - 1), equity[name], 0.25, color=COLOURS[(0, 1, 4)[series]], label=title)
    ax.set_xticks(range(5), [f"{vot:.3g}" for vot in equity["vot"]])
    ax.axhline(0, color=GREY, linewidth=0.8)
    legend(ax)
    return ax
