"""Turning a plot into files, without pyplot.

The figures' font.

A PDF holds the characters that it uses. Cutting those from the whole font takes as long as drawing the figure, so the
usual ones are cut out once, and each PDF then cuts its own from that.
"""

import contextlib
import functools
import io
import string
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
from fontTools import subset
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from carma_abm.errors import listed

_USUAL = frozenset(string.printable + "\N{MINUS SIGN}\N{DIVISION SIGN}\N{HORIZONTAL ELLIPSIS}±")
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


def _whole_font() -> str:
    return str(font_manager.findfont(font_manager.FontProperties()))


def _characters(figure: Figure) -> set[str]:
    return {char for text in figure.findobj(Text) for char in text.get_text()}


def lacking_characters(figure: Figure) -> frozenset[str]:
    font = font_manager.get_font(_whole_font())
    return frozenset(char for char in _characters(figure) if char.isprintable() and not font.get_char_index(ord(char)))


@functools.cache
def _small_font() -> tuple[Path, object]:
    """Its file, and the folder that lasts as long as this process."""
    options = subset.Options(layout_features=["kern"], glyph_names=True, notdef_outline=True)
    options.drop_tables += ["FFTM", "MATH"]
    cutter, folder = subset.Subsetter(options), tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    cutter.populate(text="".join(_USUAL))
    with subset.load_font(_whole_font(), options, dontLoadGlyphNames=False) as font:
        cutter.subset(font)
        font.save(path := Path(folder.name, "usual.ttf"))
    return path, folder


def use_small_font(figure: Figure) -> None:
    """For each text that has no other characters."""
    whole = _whole_font()
    for text in figure.findobj(Text):
        font, said = text.get_fontproperties(), text.get_text()
        if said and text.get_visible() and _USUAL.issuperset(said) and str(font_manager.findfont(font)) == whole:
            font.set_file(_small_font()[0])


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


def _lay_out(figure: Figure) -> None:
    """Once, since with a layout engine each file would take a trial drawing."""
    _make_room(figure)
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)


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
        _lay_out(figure)
        svg = _rendered(figure, "svg")
        use_small_font(figure)
        return Picture(section, name, caption, svg, _rendered(figure, "pdf"), lacking_characters(figure))


def side_by_side(draws: Sequence[Callable[[Axes], object]]) -> bytes:
    """As PNG."""
    with _drawing():
        figure = Figure(figsize=(11, 3.4), layout="constrained")
        for draw, ax in zip(draws, figure.subplots(1, len(draws), squeeze=False)[0], strict=True):
            draw(ax)
        _lay_out(figure)
        return _rendered(figure, "png")
