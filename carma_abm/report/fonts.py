"""The figures' font.

A PDF holds the characters that it uses. Cutting those from the whole font takes as long as drawing the figure, so the
usual ones are cut out once, and each PDF then cuts its own from that.
"""

import functools
import string
import tempfile
from pathlib import Path

from fontTools import subset
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_USUAL = frozenset(string.printable + "\N{MINUS SIGN}\N{DIVISION SIGN}\N{HORIZONTAL ELLIPSIS}±")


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
