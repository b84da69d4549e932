"""The difference that karma makes."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

from carma_abm.plots.style import COLOURS, GAIN, GREY, prepared, required
from carma_abm.results.data import RunData

_PARTS = {
    "waiting": "Real time in the queue",
    "timing": "Arriving when it suits",
    "urgency": "Urgent days count for more",
    "payment": "Tolls",
}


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
