"""One look for all plots: lines are the mean field, and markers the simulation."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import polars as pl
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MultipleLocator

from carma_abm.errors import InputError
from carma_abm.inputs.clock import clock_time
from carma_abm.labels import Groups, printable, shortened, told_apart
from carma_abm.results.data import RunData

T = TypeVar("T")

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^DvP<X"
GREY = "#555555"
_DASHES = ("-", "--", ":", "-.")
MOST_SERIES = len(COLOURS) * len(_DASHES)
COST = "Cost of a trip (÷ mean VOT)"
GAIN = "Gain a trip (minutes of queueing)"


def literal(text: object, longest: int = 40) -> str:
    """A user's text, safe from being read as a formula."""
    return shortened(printable(text), longest).replace("$", r"\$")


def literals(names: Sequence[object], longest: int = 40) -> list[str]:
    return [literal(name, longest) for name in told_apart([str(name) for name in names], longest)]


def look_of(series: int, **more: Any) -> dict[str, Any]:
    """Each of the first `MOST_SERIES` differs from the others, both as a line and as markers."""
    turn, place = divmod(series % MOST_SERIES, len(COLOURS))
    marker = MARKERS[(place + turn) % len(MARKERS)]
    return {"color": COLOURS[place], "linestyle": _DASHES[turn], "marker": marker} | more


def column(frame: pl.DataFrame, name: str) -> pl.Series:
    """All null where a result lacks it."""
    return frame.get_column(name, default=pl.Series([None] * len(frame), dtype=pl.Float64))


def has(frame: pl.DataFrame, name: str) -> bool:
    return bool(column(frame, name).count())


def required(part: T | None, what: str) -> T:
    if part is None:
        raise InputError(f"this result has no {what} to plot")
    return part


def prepared(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    return ax


def clock_axis(axis: Any, times: Sequence[float], most: int = 7) -> None:
    span = max(times) - min(times)
    gaps = (5, 15, 30, 60, 120, 180, 240, 360)
    axis.set_major_locator(MultipleLocator(next((gap for gap in gaps if span / gap <= most), span / most)))
    axis.set_major_formatter(FuncFormatter(lambda minutes, _: clock_time(minutes)))


def over_departures(ax: Axes | None, times: Sequence[float], y_label: str) -> Axes:
    ax = prepared(ax, "Departure time (h:mm)", y_label)
    clock_axis(ax.xaxis, times)
    return ax


def compare(ax: Axes, x: Any, theory: Any, simulated: Any, series: int = 0, **marker: Any) -> None:
    """Columns that are all null are left out."""
    if theory.null_count() < len(theory):
        ax.plot(x, theory, **look_of(series, marker=""), linewidth=1.6, gid="mean-field")
    if simulated.null_count() < len(simulated):
        look = look_of(series, linestyle="", markerfacecolor="white", markersize=5) | marker
        ax.plot(x, simulated, gid="simulated", **look)


def numbered(names: Sequence[str]) -> dict[int, str]:
    """Names for a `legend`, by series."""
    return dict(enumerate(literals(names, 40 if len(names) <= len(COLOURS) else 30)))


def named(groups: Groups, labels: Iterable[str]) -> dict[int, str]:
    """The same for groups, whose series is their place among all the result's."""
    return {groups.place[label]: literal(groups.short(label)) for label in labels}


def group_rows(ax: Axes, groups: Groups, labels: Sequence[str], first: Sequence[str] = ()) -> None:
    """Name a row for each group, from the top, after any `first` ones."""
    names = [*first, *named(groups, labels).values()]
    ax.set_yticks(range(len(names)), names, fontsize=9 if len(names) <= 8 else 7)
    ax.set_ylim(len(names) - 0.4, -0.6)


def shown_run(result: RunData, run: str | None) -> str:
    """The simulation that a plot draws: by default the answer's, or else that of the scenario as it is stated."""
    if run not in (None, "simulated", "finite", "mean_field"):
        raise InputError(f'run: {run!r} is unknown; use "simulated", "finite", or "mean_field" for no simulation')
    return run or result.answer_run or "simulated"


def legend(ax: Axes, series: Mapping[int, str] | None = None, simulated: str = "simulated") -> None:
    """Above the axes, where it hides nothing: the named series, the sources drawn, then labelled artists.

    There are only so many looks, and it says if any series went without.
    """
    series = series or {}
    drawn = {line.get_gid() for line in ax.get_lines()}
    entries: list[tuple[Any, str]] = [
        (Line2D([], [], **look_of(i), markerfacecolor="white"), name) for i, name in series.items() if i < MOST_SERIES
    ]
    if len(series) > len(entries):
        entries.append((Line2D([], [], linestyle=""), f"{len(series) - len(entries)} more are not drawn"))
    if "mean-field" in drawn:
        entries.append((Line2D([], [], color=GREY), "mean field"))
    if "simulated" in drawn:
        entries.append((Line2D([], [], color=GREY, marker="o", markerfacecolor="white", linestyle=""), simulated))
    if "finite" in drawn:
        entries.append((Line2D([], [], color=GREY, marker="D", markersize=3.5, linestyle=""), "finite equilibrium"))
    entries += zip(*ax.get_legend_handles_labels(), strict=True)
    if entries:
        handles, labels = zip(*entries, strict=True)
        columns = max(1, min(4, (56 if len(labels) <= len(COLOURS) else 72) // (6 + max(map(len, labels)))))
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "ncols": columns}
        size = 8 if len(labels) <= len(COLOURS) else 7
        box = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize=size, **place)
        for text, label in zip(box.get_texts(), labels, strict=True):  # a leading _ would hide a label
            text.set_text(label)
