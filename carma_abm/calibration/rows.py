"""A file of observations as a table of numbers, read as a survey is."""

import datetime
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm.arrays import Flags, Floats
from carma_abm.calibration.observed import Observed
from carma_abm.errors import InputError, listed
from carma_abm.scenario.population import cells
from carma_abm.scenario.population.arrivals import read_arrivals, read_durations
from carma_abm.scenario.population.column import Column
from carma_abm.scenario.population.selection import select
from carma_abm.scenario.population.sheet import read_sheet

_DATE = re.compile(r"'?(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?![\d:])")
_IN_OUR_WORDS = {
    "survey.": "observed.",
    "look like a population": "look like observations",
    "one per commuter or group": "one for each observation",
}


@dataclass
class Rows:
    """`table` has each `row`, with its `time`, `travel_time`, `sd`, `weight`, `count`, `day` and `section`."""

    table: pl.DataFrame
    sections: list[Any]  # by their number in the table
    dated: bool
    account: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def _is_blank(cell: Any) -> bool:
    return cell is None or cells.is_not_available(cell) or cell == "#N/A"


def _date_of(cell: Any) -> tuple[str, Any] | None:
    """How a cell's date is written, and what tells it from other dates written that way."""
    if isinstance(cell, datetime.date):
        return "year first", (cell.year, cell.month, cell.day)
    if isinstance(cell, str) and (match := _DATE.match(cell)):
        return "year first" if len(match[1]) == 4 else "year last", tuple(map(int, match.groups()))
    return None


def _days(column: Column) -> Floats:
    """A number for each day. Only that days differ matters, so 1/2/2016 may be either, as long as all are alike."""
    known: dict[Any, int] = {}
    first_of_kind: dict[str, Any] = {}

    def day(cell: Any) -> float:
        kind, date = _date_of(cell) or ("a name", cells.comparable(cell))
        if first_of_kind.setdefault(kind, cell) is cell and len(first_of_kind) > 1:
            raise ValueError(
                f"the dates {listed(map(str, first_of_kind.values()))} are written in different ways, so days and"
                " months could have been swapped; write them all as 2016-02-01"
            )
        return known.setdefault(date, len(known))

    return column.values(day)


class _Reader:
    def __init__(self, observed: Observed) -> None:
        self.observed, self.doubts = observed, list[str]()
        sheet = read_sheet(Path(observed.file), observed)
        self.columns, kept = select(sheet, observed, self.doubts)
        self.account = [f"{Path(observed.file).name}: {kept}"]
        self.size = len(self.columns["time"].rows)
        stated = (
            cell for name, column in self.columns.items() if name not in ("date", "section") for cell in column.distinct
        )
        marks = cells.decimal_marks(stated) or ({"."} if sheet.grid.delimiter == "," else set())
        self.mark = marks.pop() if len(marks) == 1 else None
        if observed.decimal_mark:
            self.mark = cells.StatedMark(observed.decimal_mark)

    def _filled(self, name: str) -> Flags:
        return ~self.columns[name].where(_is_blank) if name in self.columns else np.zeros(self.size, bool)

    def amounts(self, name: str) -> Floats:
        def read(cell: Any) -> float:
            if (value := cells.number(cell, self.mark)) < 0:
                raise ValueError(f"{cell!r} is below 0")
            return value

        values, filled = np.full(self.size, math.nan), self._filled(name)
        if filled.any():
            values[filled] = self.columns[name].only(filled).values(read)
        return values

    def durations(self, name: str) -> Floats:
        values, filled = np.full(self.size, math.nan), self._filled(name)
        if filled.any():
            values[filled] = read_durations(self.columns[name].only(filled), self.observed.time_unit, self.mark)
        return values

    def travel_times(self) -> Floats:
        """A speed of 0 gives no travel time, and is usually a detector that is out of order."""
        if "travel_time" in self.columns:
            minutes = measured = self.durations(name := "travel_time")
        else:
            measured = self.amounts(name := "speed")
            minutes = 60 * self.amounts("length") / np.where(measured > 0, measured, math.nan)
        minutes = np.where(minutes > 0, minutes, math.nan) if self.observed.free_flow != 0 else minutes
        if (unusable := np.isnan(minutes)).all():
            raise InputError(f"{self.observed.file}: no row has a {self.columns[name].label} above 0; check the column")
        if unusable.any():
            first = self.columns[name].rows[unusable][0]
            cause = (
                f"a {self.columns[name].title} of 0, or none"
                if (measured == 0).any()
                else f"no {self.columns[name].title}"
            )
            said = (
                self.doubts if unusable.mean() > 0.05 or (name == "speed" and (measured == 0).any()) else self.account
            )
            said.append(f"{unusable.sum():,} of the rows have {cause}, and were left out (the first is row {first}).")
        return minutes

    def rows(self) -> Rows:
        columns, sections = self.columns, dict[Any, int]()
        dates = columns.get("date") or (columns["time"] if any(map(_date_of, columns["time"].distinct[:9])) else None)
        section: Floats = np.zeros(self.size)
        if "section" in columns:
            section = columns["section"].values(lambda cell: sections.setdefault(cells.comparable(cell), len(sections)))
        table = {
            "row": columns["time"].rows,
            "time": read_arrivals(columns["time"], self.observed.time_unit, self.mark, self.doubts).round(3),
            "travel_time": self.travel_times(),
            "sd": self.durations("travel_time_sd"),
            "weight": np.nan_to_num(self.amounts("weight"), nan=0.0 if "weight" in columns else 1.0),
            "count": self.amounts("count"),
            "day": _days(dates) if dates else np.zeros(self.size),
            "section": section,
        }
        return Rows(
            pl.DataFrame(table).fill_nan(None), list(sections) or [None], bool(dates), self.account, self.doubts
        )


def _reworded(text: str) -> str:
    for theirs, ours in _IN_OUR_WORDS.items():
        text = text.replace(theirs, ours)
    return text


def read_rows(observed: Observed) -> Rows:
    try:
        rows = _Reader(observed).rows()
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    rows.doubts = list(map(_reworded, rows.doubts))
    return rows
