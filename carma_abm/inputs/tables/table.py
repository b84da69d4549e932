"""The one reader of surveys and observations: the rows that are kept, with an account of those that are not."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.errors import listed
from carma_abm.inputs.tables.cells import (
    Broken,
    Column,
    StatedMark,
    comparable,
    decimal_marks,
    is_not_available,
    text_of,
)
from carma_abm.inputs.tables.reading import Reading, Span
from carma_abm.inputs.tables.sheet import TOTAL, NoRowsError, Sheet, read_sheet
from carma_abm.inputs.tables.times import read_arrivals


def _among(column: Column, values: Sequence[Any]) -> Flags:
    wanted = set(map(comparable, values))
    return column.where(lambda cell: comparable(cell) in wanted)


def _totals(sheet: Sheet, kept: Flags) -> Flags:
    """A last row labelled as a total that also has a time, such as the mean, is told by its count."""
    last = kept & (kept[::-1].cumsum()[::-1] == 1)
    if {"group", "count"} <= sheet.columns.keys() and kept.sum() > 2:
        counts = sheet.columns["count"]
        label = sheet.columns["group"].cell(int(last.argmax()))
        if TOTAL.fullmatch(str(label)):
            heads = np.array([n if isinstance(n := comparable(c), float) else 0 for c in counts.distinct])[counts.which]
            return last & np.isclose(2 * heads, heads[kept].sum())
    return last & False


def _within(column: Column, span: Span, reading: Reading, candidates: Flags) -> Flags:
    """An empty cell, or a missing code, is in no range."""
    is_blank = column.where(lambda cell: cell is None or is_not_available(cell))
    filled = candidates & ~is_blank & ~_among(column, reading.missing)
    inside = np.zeros(len(candidates), bool)
    if filled.any():
        cells = column.only(filled)
        mark = reading.decimal_mark or min(decimal_marks(cells.distinct), default=None)
        values = read_arrivals(cells, reading.time_unit, mark, []) if span.of_times else cells.numbers(mark)
        inside[filled] = (values >= span.lowest - 1e-9) & (values <= span.highest + 1e-9)
    return inside


class Table:
    """`columns` have the kept rows, and `selection` says which those are. Each other row has its first reason."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.reading = reading
        self.sheet = read_sheet(path, reading)
        self.doubts = [self.sheet.grid.caveat] if self.sheet.grid.caveat else []
        self._numbers = next(iter(self.sheet.columns.values())).rows
        self._kept = np.ones(len(self._numbers), bool)
        self._reasons = dict[str, int]()
        asides = self.sheet.asides | _totals(self.sheet, ~self.sheet.asides)
        self._leave_out(asides, f"as notes or totals ({self._rows_named(asides)})")
        self._select()
        self.selection, kept = self._account(), self._kept
        self.rows = self._numbers[kept]
        self.columns = {name: one if kept.all() else one.only(kept) for name, one in self.sheet.columns.items()}

    def _rows_named(self, rows: Flags) -> str:
        return f"row {listed(map(str, self._numbers[rows]), 5)}"

    def _leave_out(self, rows: Flags, reason: str) -> None:
        self._reasons[reason] = int((self._kept & rows).sum())
        self._kept[rows] = False

    def _matching(self, title: str, column: Column, wanted: Sequence[Any]) -> Flags:
        matches = _among(column, wanted)
        present = set(map(comparable, column.distinct))
        is_broken = column.where(lambda cell: isinstance(cell, Broken)) & ~_among(column, self.reading.missing)
        column.only(self._kept & is_broken & ~matches).values(float)  # which refuses any
        if absent := [value for value in wanted if comparable(value) not in present]:
            values = listed(dict.fromkeys(text_of(cell) for cell in column.distinct if cell is not None), 12)
            said = f"no row has {title} = {json.dumps(absent[0], default=str)}; that column has {values}"
            if len(absent) == len(wanted):
                raise NoRowsError(f"{self.path}: {column.table}.keep: {said}")
            self.doubts.append(f"{column.table}.keep: {said}.")
        return matches

    def _select(self) -> None:
        """Ranges come last, so that only the rows which are still kept need be readable."""
        sheet, reading = self.sheet, self.reading
        for title, column in sorted(sheet.filters.items(), key=lambda item: isinstance(reading.keep[item[0]], Span)):
            name = f"column {title}" if title.isdecimal() else title
            if isinstance(wanted := reading.keep[title], Span):
                self._leave_out(~_within(column, wanted, reading, self._kept), f"whose {name} is not {wanted}")
            else:
                values = " or ".join(map(text_of, wanted))
                self._leave_out(~self._matching(title, column, wanted), f"whose {name} is not {values}")
        for name, column in sheet.columns.items() if reading.missing else ():
            if column.title and name != "id":
                self._leave_out(_among(column, reading.missing), f"with a missing code in {column.title}")

    def _account(self) -> str:
        kept, key = self._kept, self.reading.table
        left_out = ", ".join(f"{count:,} {reason}" for reason, count in self._reasons.items() if count)
        if not kept.any():
            fix = f"check {key}.keep and {key}.missing"
            raise NoRowsError(f"{self.path}: no row is left, after leaving out {left_out}; {fix}")
        origin = f" of sheet {self.sheet.grid.name!r}" if self.sheet.named else ""
        return f"kept {kept.sum():,} of {len(kept):,} rows{origin}{f', leaving out {left_out}' * bool(left_out)}."

    def marks(self, *names: str) -> set[str]:
        """The decimal marks that these columns clearly use."""
        columns = [column for name, column in self.columns.items() if name.partition("#")[0] in names and column.title]
        return decimal_marks(cell for column in columns for cell in column.distinct)

    def decimal_mark(self, marks: set[str], may_be_a_point: bool) -> str | None:
        """The one that is stated, or else the only one of these `marks`. None if it is not clear."""
        if self.reading.decimal_mark:
            return StatedMark(self.reading.decimal_mark)
        if len(marks) == 1:
            return min(marks)
        return "." if not marks and may_be_a_point else None
