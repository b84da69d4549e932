"""Turning a plot into files, without pyplot."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from carma_abm.errors import listed

_SIZE = (5.4, 3.6)  # inches
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "carma",
    "pdf.fonttype": 42,
    "text.usetex": False,
    "font.size": 9,
}
_UNDATED = {
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
    "png": {},
}


@dataclass(frozen=True)
class Picture:
    section: str
    name: str
    caption: str
    svg: bytes
    pdf: bytes
    lacking: frozenset[str] = frozenset()  # characters that its font does not have


@contextlib.contextmanager
def _drawing() -> Iterator[None]:
    """Text stays text in SVG, so a name in any script shows in the reader's fonts. The user's style is ignored."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150, metadata=_UNDATED[kind])
    return buffer.getvalue()


def _make_room(figure: Figure) -> None:
    """Grow with a long legend, or with many named rows."""
    more = 0.0
    for ax in figure.axes:
        legend = box.get_window_extent().height / figure.dpi if (box := ax.get_legend()) else 0.0
        more = max(more, max(legend - 0.6, 0) + max(0.14 * len(ax.get_yticks()) - 2.2, 0))
    figure.set_figheight(figure.get_figheight() + min(more, 40))


def _lacking(figure: Figure) -> frozenset[str]:
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    used = {char for text in figure.findobj(Text) for char in text.get_text()}
    return frozenset(char for char in used if char.isprintable() and not font.get_char_index(ord(char)))


def font_warnings(drawn: Sequence[Picture]) -> list[str]:
    lacking = sorted(frozenset[str]().union(*(picture.lacking for picture in drawn)))
    said = (
        f"The figures' font lacks {listed(lacking)}, so names with them show as boxes in the PDF and PNG files. "
        "The page and the SVG files use the reader's own fonts."
    )
    return [said] if lacking else []


def picture_of(section: str, name: str, caption: str, draw: Callable[[Axes], object]) -> Picture:
    with _drawing():
        figure = Figure(figsize=_SIZE, layout="constrained")
        draw(figure.subplots())
        _make_room(figure)
        svg = _rendered(figure, "svg")
        figure.set_layout_engine("none")
        return Picture(section, name, caption, svg, _rendered(figure, "pdf"), _lacking(figure))


def side_by_side(draws: Sequence[Callable[[Axes], object]]) -> bytes:
    """As PNG."""
    with _drawing():
        figure = Figure(figsize=(11, 3.4), layout="constrained")
        for draw, ax in zip(draws, figure.subplots(1, len(draws), squeeze=False)[0], strict=True):
            draw(ax)
        _make_room(figure)
        return _rendered(figure, "png")
