"""The commuters: what they gain, their karma, and their policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from carma_abm.errors import InputError, suggest
from carma_abm.game.cohorts import cohorts_of
from carma_abm.inputs.clock import clock_time
from carma_abm.inputs.fields import whole
from carma_abm.labels import Groups, figure
from carma_abm.plots.style import (
    COLOURS,
    GAIN,
    GREY,
    MOST_SERIES,
    clock_axis,
    compare,
    group_rows,
    legend,
    literal,
    look_of,
    named,
    prepared,
    required,
    shown_run,
)
from carma_abm.results.data import RunData
from carma_abm.results.fairness import fifths_in_units

_PARTS = {
    "waiting": "Real time in the queue",
    "timing": "Arriving when it suits",
    "urgency": "Urgent days count for more",
    "payment": "Tolls",
}
_SHOWN = 0.995  # of the karma distribution


def gain_bars(answer: Mapping[str, Any], ax: Axes | None) -> Axes:
    parts = {title: part for name, title in _PARTS.items() if (part := answer["gain_parts"][name])}
    gains = [*parts.values(), required(answer["gain_minutes"], "gain")]
    colours = [*(COLOURS[0] if gain > 0 else COLOURS[1] for gain in parts.values()), GREY]
    ax = prepared(ax, GAIN, "")
    bars = ax.barh(range(len(gains)), gains, 0.6, color=colours, tick_label=[*parts, "In all"])
    ax.bar_label(bars, [f"{gain:+z.2f}" for gain in gains], padding=3, fontsize=9)
    ax.axvline(0, color="black", linewidth=0.8)
    room = 0.22 * (max(*gains, 0) - min(*gains, 0)) or 1
    ax.set_xlim(min(*gains, 0) - room * (min(gains) < 0), max(*gains, 0) + room)
    ax.invert_yaxis()
    ax.grid(visible=False, axis="y")
    return ax


def plot_gain(result: RunData, ax: Axes | None = None) -> Axes:
    """What the average trip gains, and what that is made of."""
    return gain_bars(result.answer, ax)


def karma_curves(karma: pl.DataFrame, ax: Axes | None, groups: Groups, run: str, title: str) -> Axes:
    ax = prepared(ax, "Karma (credits)", "Share of the group's adopters")
    simulated = run in karma.columns and run != "mean_field"
    parts = karma.with_columns(shown=pl.col(run) if simulated else pl.lit(None, pl.Float64)).partition_by("type")
    for part in parts:
        if (series := groups.place[part["type"][0]]) < MOST_SERIES:
            share = pl.max_horizontal("mean_field", "shown").fill_null(0)
            part = part.filter(share.cum_sum(reverse=True) > 1 - _SHOWN)
            look = {"markersize": 4, "markevery": 1 + len(part) // 80}
            compare(ax, part["karma"], part["mean_field"], part["shown"], series, **look)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(bottom=0)
    legend(ax, named(groups, (part["type"][0] for part in parts)) if len(groups.place) > 1 else None, title)
    return ax


def plot_karma(result: RunData, ax: Axes | None = None, *, run: str | None = None) -> Axes:
    """The distribution of balances, by type."""
    run = shown_run(result, run)
    return karma_curves(result.karma, ax, result.groups, run, result.run_title(run))


def plot_policy(
    result: RunData, ax: Axes | None = None, *, type: str | None = None, vot_state: int | None = None
) -> Axes:
    """Departures and bids by balance. By default, the largest type that bids, in its most urgent state."""
    tables = required(result.answer_policy, "policy").tables
    cohorts = {cohort.name: cohort for cohort in cohorts_of(result.scenario) if cohort.name in tables}
    name = type or max(cohorts, key=lambda name: (cohorts[name].holds_karma, cohorts[name].share))
    if name not in cohorts:
        raise InputError(f"type: the policy has no {name!r}; {suggest(name, cohorts)}")
    table, vot = tables[name], cohorts[name].kind.vot
    state = int(np.argmax(vot)) if vot_state is None else whole(vot_state, "vot_state", 0, len(vot) - 1)
    highest = table.distribution.sum(axis=1).cumsum().searchsorted(_SHOWN)
    rows = (table.vot_state == state) & (table.karma <= highest) & (table.probability > 0.01)
    ax = prepared(ax, "Karma held (credits)", "Departure time (h:mm)")
    times = np.array(result.scenario.departures)
    rows &= table.interval < len(times)
    karma = table.karma[rows]
    departure = times[table.interval[rows]]
    bid = table.bid[rows]
    area = table.probability[rows]
    dots = ax.scatter(karma, departure, s=70 * area, c=bid, cmap="viridis", vmin=0, vmax=bid.max(initial=1), lw=0)
    ax.figure.colorbar(dots, ax=ax, label="Bid (credits)", ticks=MaxNLocator(integer=True))
    ax.set_ylim(times[0] - result.scenario.time.step / 2, times[-1] + result.scenario.time.step / 2)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    clock_axis(ax.yaxis, times.tolist())
    chosen = cohorts[name]
    group = literal(result.groups.short(chosen.label))
    due = f"{group} due at {clock_time(chosen.kind.desired_arrival)},"
    who = group if chosen.label == name else due
    ax.set_title(f"{who} at VOT {figure(vot[state])}", fontsize=9, loc="left")
    return ax


def plot_fairness(result: RunData, ax: Axes | None = None) -> Axes:
    """What each group gains from karma, in minutes, with 95% intervals."""
    ax = prepared(ax, GAIN, "")
    types = result.answer["types"]
    for row, entry in enumerate(types.values()):
        ax.barh(row, entry["gain_minutes"] or 0, 0.6, color=look_of(row)["color"])
        if entry.get("gain_minutes_interval"):
            ax.hlines(row, *entry["gain_minutes_interval"], color="black")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.use_sticky_edges = False
    group_rows(ax, result.groups, list(types))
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
    """The daily gain over no control by fifth of VOT: in money if there is a unit, and else in minutes."""
    equity = required(result.summary["fairness"].get("by_vot"), "differences in VOT")
    money = result.scenario.money
    unit = literal(money.unit) if money else "minutes of queueing"
    ax = prepared(ax, "Fifth of commuters, by mean value of time", f"Gain a day ({unit})")
    titles = {"karma": "karma", "toll": "toll, after payment", "toll_handed_back": "toll, handed back equally"}
    for series, (name, gains) in enumerate(fifths_in_units(result.scenario, equity).items()):
        ax.bar(np.arange(5) + 0.27 * (series - 1), gains, 0.25, color=COLOURS[(0, 1, 4)[series]], label=titles[name])
    ax.set_xticks(range(5), [figure(vot, 3) for vot in equity["vot"]])
    ax.axhline(0, color=GREY, linewidth=0.8)
    legend(ax)
    return ax
