"""The columns that are wanted from a file: in which sheet, under which header, and in which rows."""

import difflib
import functools
import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.errors import InputError, listed, suggest
from carma_abm.inputs.tables.cells import Broken, Column, distinct_cells, text_of, tidy
from carma_abm.inputs.tables.formats import grids_of
from carma_abm.inputs.tables.header import HEADER_WITHIN, Grid, Header, Row, find_header
from carma_abm.inputs.tables.reading import Reading

_LIKELY = {  # for a suggestion only
    "desired_arrival": r"arr|^tet$|end.?time|start|time",
    "vot": r"vot(?!e)|value.?of.?time",
    "time": r"^time|stamp|start|time",
    "travel_time": r"travel|duration|avg.?time",
}
TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|average|mean)\b.{0,20}", re.I)


class NoRowsError(InputError):
    """Among several files, one may well have none."""


@dataclass(frozen=True)
class Sheet:
    grid: Grid
    columns: dict[str, Column]  # by our name
    filters: dict[str, Column]  # by their key in reading.keep
    asides: Flags  # the rows that are notes, totals, or the header over again
    unused: list[str]
    named: bool  # whether it is one of several

    def near_miss(self, name: str) -> str | None:
        return _near_miss(name, self.unused)


def _near_miss(name: str, titles: Sequence[str]) -> str | None:
    by_lower = {title.lower(): title for title in titles}
    return next((by_lower[near] for near in difflib.get_close_matches(name, by_lower, n=1, cutoff=0.75)), None)


def _is_blank(cells: Iterable[Any]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def _lacking(header: Header, reading: Reading) -> list[str]:
    return reading.lacking(header.places(reading).keys() | reading.defaults.keys())


def _pick(path: Path, grids: Sequence[Grid], reading: Reading) -> tuple[Grid, Header]:
    names = [grid.name for grid in grids if grid.name]
    key = f"{reading.table}.sheet"
    if reading.sheet is None or not names:
        candidates = [grid for grid in grids if not grid.hidden]
    elif not (candidates := [grid for grid in grids if tidy(grid.name.casefold()) == tidy(reading.sheet.casefold())]):
        raise InputError(f"{path}: {key}: there is no sheet {reading.sheet!r}; {suggest(reading.sheet, names)}")
    found = []
    for grid in candidates:
        opening = list(itertools.islice(grid.rows(), 2 * HEADER_WITHIN))
        header = find_header(opening[:HEADER_WITHIN], reading)
        filled = any(number > header.last and not _is_blank(cells) for number, cells in opening)
        complete = header.places(reading) and not set(reading.lacking(())) & set(_lacking(header, reading))
        found.append(((bool(complete), filled, header.score(reading)), grid, header))
    if len(both := [grid.name for merit, grid, _ in found if all(merit)]) > 1:
        raise InputError(
            f"{path}: sheets {listed(map(repr, both))} each look like {reading.holds}; "
            f"pick one with {key} = {json.dumps(both[0], ensure_ascii=False)}"
        )
    if not found:
        raise InputError(f"{path}: the workbook has no visible sheet; name one with {key}")
    return max(found, key=lambda entry: entry[0])[1:]


def _lines_to_add(lacking: Sequence[str], titles: Sequence[str], reading: Reading) -> str:
    columns = {name: title for name, title in reading.columns.items() if "#" not in name}
    defaults = dict(reading.defaults)
    for name in lacking:
        patterns = _LIKELY.get(name, "$^").split("|")
        guess = _near_miss(name, titles) or next((t for p in patterns for t in titles if re.search(p, t, re.I)), None)
        if guess or name != "vot":
            columns[name] = guess or "YOUR_COLUMN"
        else:
            defaults[name] = 1
    written = functools.partial(json.dumps, ensure_ascii=False, default=str)
    lines = [
        f"{key} = {{ {', '.join(f'{name} = {written(value)}' for name, value in table.items())} }}"
        for key, table in (("columns", columns), ("defaults", defaults))
        if table
    ]
    return "\n".join([f"[{reading.table}]", *lines])


def _places(path: Path, header: Header, reading: Reading) -> tuple[dict[str, int], dict[str, int]]:
    """Of our columns, and of those that `keep` names."""
    titles = [title for title in header.titles if title]
    places = header.places(reading)
    if not titles:
        raise InputError(f"{path}: no header found in the first {HEADER_WITHIN} rows; add a row that names the columns")
    filters = {title: header.find(title) or places.get(title, []) for title in reading.keep}
    stated = {title: header.find(title) for title in reading.columns.values()}
    for key, by_title in ((f"{reading.table}.columns", stated), (f"{reading.table}.keep", filters)):
        for title in (title for title, found in by_title.items() if not found):
            raise InputError(f"{path}: {key}: there is no column {title!r}; {suggest(str(title), titles)}")
    for name, found in (*places.items(), *filters.items()):
        if len(found) > 1:
            raise InputError(f"{path}: row {header.last}: two columns are named {name}; rename or remove one")
    if lacking := _lacking(header, reading):
        spare = [title for place, title in enumerate(header.titles) if title and [place] not in places.values()]
        near = _near_miss(lacking[0], spare)
        raise InputError(
            f"{path}: there is no column {' or '.join(lacking)}{f'; rename {near!r}' if near else ''}. The file has "
            f"{listed(titles, 60)}. To read it as it is, add lines like these to the scenario, and check the names:\n"
            + _lines_to_add(lacking, spare, reading)
        )
    return {name: found[0] for name, found in places.items()}, {title: found[0] for title, found in filters.items()}


def _is_aside(cells: Sequence[Any], header: Header, arrival: int) -> bool:
    """For a row with no digit where its time should be."""
    texts = [text_of(cell) for cell in map(tidy, cells) if cell is not None and not isinstance(cell, Broken)]
    if any(isinstance(cell, Broken) for cell in cells) or not texts:
        return False
    if arrival < len(cells) and tidy(cells[arrival]) in header.spellings[arrival][-2:] and len(texts) > 1:
        return True
    sentence = len(set(texts)) == 1 and (" " in texts[0] or texts[0].startswith("#")) and len(set(header.titles)) > 1
    return sentence or bool(TOTAL.fullmatch(texts[0]))


def _refuse_data_above(path: Path, grid: Grid, header: Header, used: Collection[int]) -> None:
    for row, cells in itertools.takewhile(lambda numbered: numbered[0] < header.first, grid.rows()):
        ours = [cells[place] for place in used] if len(cells) >= header.named else [None]
        is_full = not any(_is_blank([cell]) for cell in ours)
        if is_full and any(re.fullmatch(r"[\d.,: ]+", str(cell)) for cell in ours):
            raise InputError(
                f"{path}: row {row}: this looks like data above the header in row {header.first}; move it below"
            )


def _body(path: Path, grid: Grid, header: Header, times: int | None, has_edge: bool) -> Iterator[tuple[Row, bool]]:
    """The filled rows under the header, each with whether it is an aside. `times` is the place of that column."""
    width = header.named if grid.delimiter == "," else len(header.titles)
    starts_with_digit = re.compile(r"\W*\d").match
    for row, cells in grid.rows():
        if row <= header.last or _is_blank(cells if grid.delimiter else cells[:width]):
            continue
        is_aside = False
        if times is not None and not starts_with_digit(str(cells[times]) if times < len(cells) else ""):
            is_aside = _is_aside(cells, header, times)
        if has_edge and len(cells) > width and not is_aside and not _is_blank(cells[width:]):
            raise InputError(
                f"{path}: row {row}, column {width + 1}: more cells than the header has; "
                f'name that column, or put quotes round values that hold a "{grid.delimiter}"'
            )
        yield (row, cells), is_aside


def read_sheet(path: Path, reading: Reading) -> Sheet:
    grids = grids_of(path, reading)
    grid, header = _pick(path, grids, reading)
    places, filters = _places(path, header, reading)
    held: dict[int, list[Any]] = {place: [] for place in (*places.values(), *filters.values())}
    _refuse_data_above(path, grid, header, held)

    has_edge = bool(grid.delimiter) and not reading.by_position
    numbers, asides, texts = [], [], dict[Any, Any]()  # repeated text is stored once
    for (row, cells), is_aside in _body(path, grid, header, places.get(reading.time_column), has_edge):
        numbers.append(row)
        asides.append(is_aside)
        for place, column in held.items():
            cell = cells[place] if place < len(cells) else None
            column.append(texts.setdefault(cell, cell) if grid.delimiter else cell)
    if not numbers:
        raise NoRowsError(f"{path}: there are no rows under the header; add one for each {reading.a_row}")
    rows = np.array(numbers)

    def column_at(place: int, label: str) -> Column:
        return Column(path, reading.table, label, header.titles[place], rows, *distinct_cells(held[place]))

    labels = {name: f"{title} ({name.partition('#')[0]})" for name, title in reading.columns.items() if title != name}
    defaults = reading.defaults.items()
    columns = {name: Column(path, reading.table, name, "", rows, [tidy(value)], 0 * rows) for name, value in defaults}
    columns |= {name: column_at(place, labels.get(name, name)) for name, place in places.items()}
    unused = [title for place, title in enumerate(header.titles) if title and place not in held]
    chosen_by = {title: column_at(place, title) for title, place in filters.items()}
    return Sheet(grid, columns, chosen_by, np.array(asides), unused, sum(not g.hidden for g in grids) > 1)
