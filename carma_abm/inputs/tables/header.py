"""Rows of cells, from whatever kind of file: finding the header, and what each column holds in what unit."""

import functools
import itertools
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from carma_abm.inputs.tables.cells import text_of, tidy
from carma_abm.inputs.tables.reading import Reading

HEADER_WITHIN = 50  # rows
TIME_UNITS = {
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "minutes"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "hours"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "seconds"),
    **dict.fromkeys(("hhmm", "hmm", "military"), "hhmm"),
}
PERCENT = ("%", "pct", "percent", "percentage")

_LENGTHS = ("km", "mi", "miles", "m", "metres", "meters", "ft", "feet")
_ROAD_UNITS = ("mph", "kph", "kmh", *_LENGTHS, "veh", "vehicles", "vph")
_OF_A_ROAD = ("travel_time", "travel_time_sd", "speed", "length", "count", "express_travel_time", "express_count")
_MONEY = ("cents", "pence", "dollars", "usd", "euros", "eur", "pounds", "gbp")
_NAMES = {
    "valueoftime": "vot",
    "desiredarrivaltime": "desired_arrival",
    "voturgent": "urgent_vot",
    "urgentprobability": "urgent_chance",
}


def _with_units(name: str, units: Iterable[str], *stems: str) -> dict[str, str]:
    """Titles such as TravelTimeInSeconds."""
    titles = itertools.product((name.replace("_", ""), *stems), ("", "in"), units)
    return dict.fromkeys(map("".join, titles), name)


# These count only in a file that has none of the names above for the same column.
_SECOND_CHOICES = {
    **dict.fromkeys(("usualvot", "usualdayvot", "votusual"), "vot"),
    **dict.fromkeys(("timestamp", "datetime"), "time"),
    "weight": "count",
    "urgentdayvot": "urgent_vot",
    "urgentdaychance": "urgent_chance",
    **ChainMap(*(_with_units(name, (*TIME_UNITS, *_ROAD_UNITS, "ms", "vehh", "perhour")) for name in _OF_A_ROAD)),
    **_with_units("toll", _MONEY),
    **_with_units("desired_arrival", TIME_UNITS, "desiredarrivaltime"),
    **_with_units("urgent_chance", PERCENT[1:], "urgentprobability"),
    **_with_units("discount", PERCENT[1:]),
}
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_UNIT = re.compile(
    rf"[(\[].*[)\]]|(in )?({'|'.join([*TIME_UNITS, *PERCENT, *_ROAD_UNITS, *_MONEY])})s?\.?"
    r"|[a-z]{0,2}[$€£¢]|h?h:mm(:ss)?|mm:ss|[#-]"
    r"|.*(/|per )\d* ?(h|hr|hour|s|min|minutes?)",
    re.I,
)

Row = tuple[int, Sequence[Any]]  # its number as a spreadsheet shows it, and its cells


def _bare(title: str) -> str:
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", title[:200]).lower())


@functools.cache
def _vocabulary(names: tuple[str, ...]) -> tuple[dict[str, str], dict[str, str]]:
    """The bare titles that stand for these columns: the usual ones, and the second choices."""
    usual = {_bare(name): name for name in names} | {bare: name for bare, name in _NAMES.items() if name in names}
    return usual, {bare: name for bare, name in _SECOND_CHOICES.items() if name in names and bare not in usual}


def unit_words(title: str) -> list[str]:
    """The words in which a title may state a unit: those in brackets, and else the last."""
    title = title[:200].lower()
    words = re.findall(r"%|h?h:mm|[a-z]+|\d+", " ".join(_BRACKETS.findall(title)))
    return words or re.findall(r"%|h?h:mm|[a-z]+", title)[1:][-1:]


def _titles(cells: Iterable[Any]) -> list[str]:
    return ["" if cell is None else text_of(cell) for cell in map(tidy, cells)]


@dataclass(frozen=True)
class Header:
    first: int
    last: int  # row numbers
    titles: list[str]
    spellings: list[list[str]]  # by column, the ways to read its title, the best first

    @property
    def named(self) -> int:
        """The number of columns up to the last that has a title."""
        return max(place for place, title in enumerate(self.titles) if title) + 1

    def find(self, title: str | int) -> list[int]:
        """The columns that a name or a position picks. Case, spacing and units count only to tell two apart."""
        if isinstance(title, int):
            return [title - 1] * (title <= len(self.titles))
        for form in (str.strip, str.casefold, _bare):
            read_as = [set(filter(None, map(form, spellings))) for spellings in self.spellings]
            if found := [place for place, forms in enumerate(read_as) if form(title) in forms]:
                return found
        return []

    def places(self, reading: Reading) -> dict[str, list[int]]:
        """The columns that could hold each of ours."""
        stated = {name: self.find(title) for name, title in reading.columns.items()}
        taken = set(itertools.chain(*stated.values()))
        first = dict[str, list[int]]()
        second = dict[str, list[int]]()
        usual, others = _vocabulary(reading.names)
        for place, spellings in enumerate(self.spellings):
            known = next((bare for bare in map(_bare, spellings) if bare in usual or bare in others), None)
            if known and place not in taken:
                found, names = (first, usual) if known in usual else (second, others)
                found.setdefault(names[known], []).append(place)
        return {name: places for name, places in (second | first | stated).items() if places}

    def score(self, reading: Reading) -> int:
        return len(self.places(reading)) + sum(bool(self.find(title)) for title in reading.keep)


def _stacked(upper: Row, lower: Row) -> Header:
    """An upper title may span the empty cells to its right. A lower one may be just a unit."""
    titles, spellings, span = [], [], ""
    for above, below in itertools.zip_longest(_titles(upper[1]), _titles(lower[1]), fillvalue=""):
        span = above or span
        if below in ("", above):
            readings = [above]
        elif above and _UNIT.fullmatch(below):
            readings = [f"{above} ({below.strip('()[]')})", above]
        else:
            readings = [f"{span} {below}".strip(), below, above]
        titles.append(readings[0] if above else below)
        spellings.append(readings)
    return Header(upper[0], lower[0], titles, spellings)


def _candidates(opening: Sequence[Row]) -> Iterator[tuple[Header, int]]:
    """Each with its rank among those that name as many columns: a second row counts only if it adds something."""
    for row, below in itertools.zip_longest(opening, opening[1:], fillvalue=(0, ())):
        titles, lower = _titles(row[1]), _titles(below[1])
        yield Header(row[0], row[0], titles, [[title] for title in titles]), 0
        data = any(re.match(r"[-+]?[\d.,]|#", title) and not _UNIT.fullmatch(title) for title in lower)
        if any(titles) and any(lower) and not data:
            merged = all(b in ("", a) for a, b in zip(titles, lower, strict=False))
            units = any(_UNIT.fullmatch(b) for a, b in zip(titles, lower, strict=False) if a)
            yield _stacked(row, below), 1 if units or merged else -1


def _looks_like_data(cells: Sequence[str]) -> bool:
    has_number = any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in cells)
    return has_number and sum(map(bool, cells)) > 1


def _by_position(opening: Sequence[Row]) -> Header:
    """The data begin with the first row that has a number and more. Columns go by position, and by any title."""
    rows = [(number, _titles(cells)) for number, cells in opening]
    width = max((len(cells) for _, cells in rows), default=0)
    is_data = [_looks_like_data(cells) for _, cells in rows]
    first = is_data.index(True) if any(is_data) else 0
    title_rows = [cells for _, cells in rows[:first] if len(cells) > 1 and all(cells[:2])]
    above = title_rows[-1] if title_rows else []
    padded = [*above, *[""] * (width - len(above))]
    titles = [title or str(place) for place, title in enumerate(padded, 1)]
    last = rows[first][0] - 1 if rows else 0
    return Header(0, last, titles, [[str(place + 1), title] for place, title in enumerate(titles)])


def find_header(opening: Sequence[Row], reading: Reading) -> Header:
    """Among the first rows, the one that names the most columns; if none names any, the fullest."""
    if reading.by_position:
        return _by_position(opening)

    def merit(candidate: tuple[Header, int]) -> tuple[int, int, int]:
        header, rank = candidate
        score = header.score(reading)
        return score, rank if score else -abs(rank), 0 if score else sum(map(bool, header.titles))

    return max(_candidates(opening), key=merit, default=(Header(0, 0, [], []), 0))[0]


@dataclass(frozen=True)
class Grid:
    """A text file, a Parquet file or one sheet of a workbook."""

    rows: Callable[[], Iterator[Row]]
    name: str = ""
    hidden: bool = False
    delimiter: str = ""
    caveat: str = ""  # what its reader cannot see
