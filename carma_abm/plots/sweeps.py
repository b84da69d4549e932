"""Sweeps: curves over one key, and heat maps over two."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from carma_abm.errors import InputError, suggest
from carma_abm.labels import KEY_TITLES
from carma_abm.plots.style import (
    COLOURS,
    COST,
    GAIN,
    GREY,
    MOST_SERIES,
    column,
    compare,
    has,
    legend,
    literal,
    literals,
    look_of,
    named,
    numbered,
    prepared,
    required,
)
from carma_abm.results.data import SweepData, value_text
from carma_abm.results.measures import OF_AN_OUTCOME, OF_THE_GAIN

_MEASURES = {
    m.column("answer").removeprefix("answer_"): f"{m.title} ({m.unit})" for m in (*OF_THE_GAIN, *OF_AN_OUTCOME)
}
_MEASURES |= {
    "gain_minutes": GAIN,
    "gain": "Gain a trip (÷ mean VOT)",
    "cost": COST,
    "queue_delay": "Queue delay (min)",
}
_SHOCKS = {"extra_cost": "Extra cost in all (÷ mean VOT)", "days_to_recover": "Days to recover"}
_MOST_TICKS, _MOST_LABELLED_CELLS = 12, 64
_AXIS_WIDTH = 44  # characters


def _label(measure: str, known: Mapping[str, str] = _MEASURES) -> str:
    if measure not in known:
        raise InputError(f"measure: {measure!r} is unknown; {suggest(measure, known)}")
    return known[measure]


def _key_label(key: str) -> str:
    return KEY_TITLES.get(key) or literal(key)


def varied(sweep: SweepData) -> list[str]:
    """The keys with more than one value, or else the first."""
    return [key for key in sweep.keys if sweep.points[key].n_unique() > 1] or sweep.keys[:1]


def _categories(axis: Any, values: Sequence[Any]) -> None:
    shown = range(0, len(values), -(-len(values) // _MOST_TICKS))
    labels = literals([value_text(values[i]) for i in shown], 24)
    crowded = axis.axis_name == "x" and len(labels) * max(map(len, labels)) > _AXIS_WIDTH
    axis.set_ticks(shown, labels, **{"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {})


def answers_in_units(sweep: SweepData) -> pl.DataFrame:
    """The points, with the gain's intervals and differences in minutes too. Each point has its own rate."""
    gain, minutes = pl.col("answer_gain"), pl.col("answer_gain_minutes")
    rate = pl.when(gain != 0).then(minutes / gain).otherwise(sweep.scenario.in_minutes(1))
    ends = ("_low", "_high", "_difference", "_difference_low", "_difference_high")
    return sweep.points.with_columns(
        **{f"answer_gain_minutes{end}": pl.col(f"answer_gain{end}") * rate for end in ends}
    )


def _curves(sweep: SweepData, ax: Axes | None, parts: Mapping[int, pl.DataFrame], name: str, y_label: str) -> Axes:
    """Markers for one column of each series, joined by the mean field where that has the same measure."""
    key = varied(sweep)[0]
    ax = prepared(ax, _key_label(key), y_label)
    values = sweep.points[key].unique(maintain_order=True)
    numeric = values.dtype.is_numeric()
    for series, part in parts.items():
        if series >= MOST_SERIES:
            continue
        part = part.sort(key) if numeric else part
        colour = look_of(series)["color"]
        x = part[key].to_list() if numeric else [values.to_list().index(value) for value in part[key]]
        theory = column(part, f"mean_field_{name.removeprefix('answer_')}")
        line = {} if theory.count() else {"linestyle": look_of(series)["linestyle"]}
        compare(ax, x, theory, part[name], series, **line)
        if has(part, finite := f"finite_simulated_{name}"):
            ax.plot(x, part[finite], "D", color=colour, markersize=3.5, gid="finite")
        if has(part, f"{name}_low"):
            ax.vlines(x, part[f"{name}_low"], part[f"{name}_high"], color=colour)
    if not numeric:
        _categories(ax.xaxis, values.to_list())
    elif (least := min(values)) > 0 and max(values) >= 50 * least:
        ax.set_xscale("log")
    return ax


def _for_everyone(sweep: SweepData, ax: Axes | None, column: str, y_label: str, title: str = "the answer") -> Axes:
    """A curve for each combination of the varied keys after the first."""
    whole = answers_in_units(sweep).filter(pl.col("type").is_null())
    others = varied(sweep)[1:]
    parts = whole.partition_by(others) if others else [whole]
    ax = _curves(sweep, ax, dict(enumerate(parts)), column, y_label)
    names = [", ".join(f"{key} = {value_text(part[key][0])}" for key in others) for part in parts]
    legend(ax, numbered(names) if others else None, title)
    return ax


def plot_sweep(sweep: SweepData, ax: Axes | None = None, *, measure: str = "cost") -> Axes:
    """A measure of the answer, such as "gain_minutes", against the first varied key, with 95% intervals."""
    return _for_everyone(sweep, ax, f"answer_{measure}", _label(measure))


def plot_sweep_sources(sweep: SweepData, ax: Axes | None = None) -> Axes:
    """The cost in the mean field, in the simulation of each point as it is stated, and in its finite equilibrium's."""
    return _for_everyone(sweep, ax, "cost", COST, "simulated as stated")


def plot_differences(sweep: SweepData, ax: Axes | None = None, *, measure: str = "cost") -> Axes:
    """As `plot_sweep`, for the paired difference from the base scenario."""
    _label(measure, {name: name for name in ("cost", "queue_delay", "gain", "gain_minutes")})
    ax = _for_everyone(sweep, ax, f"answer_{measure}_difference", f"{_label(measure)},\nminus the base scenario's")
    ax.axhline(0, color=GREY, linewidth=0.8)
    return ax


def slices(sweep: SweepData) -> list[dict[str, Any]]:
    """The values of all the varied keys but the first, in each combination at which some point ran."""
    others = varied(sweep)[1:]
    return sweep.points.drop_nulls(["type", "cost"]).select(others).unique(maintain_order=True).to_dicts() or [{}]


def _note(ax: Axes, text: str) -> None:
    ax.set_xlabel(f"{ax.get_xlabel()}\n{literal(text, 70)}")


def plot_sweep_types(
    sweep: SweepData, ax: Axes | None = None, *, measure: str = "cost", at: Mapping[str, Any] | None = None
) -> Axes:
    """A curve for each type. Other varied keys are `at` these values, or else the first at which a point ran."""
    at = dict(at or {})
    if (chosen := next((fixed for fixed in slices(sweep) if fixed == fixed | at), None)) is None:
        raise InputError(f"at: no point ran at {at!r:.80}; use one such as {slices(sweep)[0]}")
    points = answers_in_units(sweep).filter(pl.col("type").is_not_null(), *(pl.col(k) == v for k, v in chosen.items()))
    parts = {sweep.groups.place[part["type"][0]]: part for part in points.partition_by("type")}
    ax = _curves(sweep, ax, parts, f"answer_{measure}", _label(measure))
    legend(ax, named(sweep.groups, points["type"]) if len(parts) > 1 else None, "the answer")
    if chosen:
        _note(ax, f"at {sweep.describe(chosen)}")
    return ax


def plot_sweep_shocks(sweep: SweepData, ax: Axes | None = None, *, measure: str = "extra_cost") -> Axes:
    """As `plot_sweep`, for the first disruption's `extra_cost` or `days_to_recover`."""
    return _for_everyone(sweep, ax, measure, _label(measure, _SHOCKS))


def plot_heat_map(sweep: SweepData, ax: Axes | None = None, *, measure: str = "cost", type: str | None = None) -> Axes:
    """The first two varied keys, with any others at their first value, for everyone or for one `type`.

    Cells with doubts are marked, and so are those with several equilibria.
    """
    if type is not None and type not in sweep.groups.place:
        raise InputError(f"type: there is no {type!r}; {suggest(type, sweep.groups.place)}")
    keys = varied(sweep)
    if len(keys) < 2:
        raise InputError("a heat map needs two varied keys; use plot_sweep")
    ax = prepared(ax, _key_label(keys[0]), _key_label(keys[1]))
    label = _label(measure)
    values = [sweep.summary["study"]["vary"][key] for key in keys]
    whole = sweep.everyone
    rows = answers_in_units(sweep).filter(pl.col("type").eq_missing(type))

    def as_grid(by_point: pl.Series) -> Any:
        return by_point.to_numpy().reshape(len(values[0]), len(values[1]), -1)[:, :, 0].T

    cells = as_grid(whole.select("point").join(rows, "point", "left", maintain_order="left")[f"answer_{measure}"])
    several = as_grid(whole["doubt_kinds"].str.contains("other equilibria").fill_null(False))
    doubted = as_grid(whole["doubts"].is_not_null()) & ~several
    for marked, marker, name in ((doubted, "o", "has doubts"), (several, "D", "has several equilibria")):
        if marked.any():
            row, column = marked.nonzero()
            ax.plot(column + 0.33, row + 0.33, marker, color="white", mec="black", markersize=5, label=name)
    legend(ax)
    label += f": {literal(sweep.groups.short(type))}" if type else ""
    image = ax.imshow(cells, cmap="viridis", origin="lower", aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=label)
    for (y, x), value in np.ndenumerate(cells) if cells.size <= _MOST_LABELLED_CELLS else ():
        text = "n/a" if np.isnan(value) else f"{value:z.2f}"
        dark = np.asarray(image.norm(value)) < 0.55
        ax.text(x, y, text, ha="center", va="center", fontsize=8, color="white" if dark else "black")
    _categories(ax.xaxis, values[0])
    _categories(ax.yaxis, values[1])
    ax.grid(visible=False)
    if keys[2:]:
        _note(ax, f"only at {sweep.describe(whole.select(keys[2:]).row(0, named=True))}")
    return ax


def plot_adoption(sweep: SweepData, ax: Axes | None = None) -> Axes:
    """Each type's daily gain from joining and from leaving, against the share who opt out."""
    required("non_adopters" in sweep.keys or None, "varied non_adopters")
    ax = prepared(ax, _key_label("non_adopters"), "Gain per day (÷ mean VOT)")
    points = sweep.points.drop_nulls(["type", "gain_from_joining"])
    others = [key for key in varied(sweep) if key != "non_adopters"]
    parts = points.sort("non_adopters").partition_by("type", *others)
    places = range(len(parts)) if others else [sweep.groups.place[part["type"][0]] for part in parts]
    for series, part in zip(places, parts[:MOST_SERIES], strict=False):
        for name, face in (("joining", "white"), ("leaving", look_of(series)["color"])):
            look = look_of(series, markerfacecolor=face, markersize=4.5, linewidth=1.4 if name == "joining" else 0.6)
            ax.plot(part["non_adopters"], part[f"gain_from_{name}"].to_numpy(), **look)
    for name, face, width in (("joining", "white", 1.4), ("leaving", GREY, 0.6)):
        ax.plot([], [], "o-", color=GREY, markerfacecolor=face, linewidth=width, markersize=4.5, label=name)
    ax.axhline(0, color=GREY, linewidth=0.8)
    names = [", ".join([part["type"][0], *(f"{key} = {value_text(part[key][0])}" for key in others)]) for part in parts]
    legend(ax, None if len(parts) == 1 else numbered(names) if others else named(sweep.groups, names))
    return ax


def plot_points(sweep: SweepData, ax: Axes | None = None) -> Axes:
    """The gain at each listed point, with 95% intervals."""
    whole = answers_in_units(sweep).filter(pl.col("type").is_null())
    ax = prepared(ax, GAIN, "")
    rows = np.arange(len(whole))
    low, high = (whole[f"answer_gain_minutes_{end}"].to_numpy() for end in ("low", "high"))
    ax.hlines(rows, low, high, color=COLOURS[0])
    ax.plot(whole["answer_gain_minutes"].to_numpy(), rows, "o", color=COLOURS[0], markersize=4)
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
    required(has(indices, "total") or None, f"indices of {measure}")
    indices = indices.drop_nulls("total").sort("total")
    ax = prepared(ax, "Share of the variance", "")
    rows = np.arange(len(indices))
    bars = (0.18, COLOURS[0], "total", "total"), (-0.18, COLOURS[5], "first_order", "alone")
    for shift, colour, name, label in bars:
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
    whole = sweep.with_losers()
    ax = prepared(ax, literal(key), GAIN)
    for loses, label in enumerate(("no group loses", "some group loses")):
        if len(part := whole.filter(loses=bool(loses))):
            look: dict[str, Any] = {"color": COLOURS[loses], "markersize": 3.5, "alpha": 0.7, "label": label}
            ax.plot(part[key], part["answer_gain_minutes"], "oX"[loses], **look)
    legend(ax)
    return ax
