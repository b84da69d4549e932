"""A population file's rows as checked numbers. No row is dropped."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.errors import InputError
from carma_abm.scenario.population import cells
from carma_abm.scenario.population.sheet import COLUMNS, REQUIRED, Sheet, read_sheet
from carma_abm.scenario.sections import CommuterType


@dataclass(frozen=True)
class Rows:
    """A row with no urgent days has chance 0, and an urgent VOT equal to its usual one."""

    groups: list[str]
    group: Ints
    count: Floats
    arrival: Floats
    vot: Floats
    adopts: Floats
    urgent_vot: Floats
    urgent_chance: Floats
    discount: Floats
    notes: list[str]


def _fault(sheet: Sheet, index: int, column: str, problem: object) -> InputError:
    return InputError(f"{sheet.path}: row {sheet.numbers[index]}, column {column}: {problem}")


def _values(sheet: Sheet, column: str, read: Callable[[Any], float], blank: float | None, absent: float) -> Floats:
    """`blank` stands in for an empty cell; None makes that an error. Each distinct cell is read once."""
    if column not in sheet.columns:
        return np.full(len(sheet.numbers), absent)

    @functools.lru_cache(maxsize=2**16, typed=True)
    def value(cell: Any) -> float:
        if (cell := cells.tidy(cell)) is not None:
            return read(cell)
        if blank is None:
            raise ValueError("the cell is empty; fill it in, or delete the row if it is a note or a total")
        return blank

    values = np.empty(len(sheet.numbers))
    for index, cell in enumerate(sheet.columns[column]):
        try:
            values[index] = value(cell)
        except (TypeError, ValueError) as error:
            raise _fault(sheet, index, column, error) from None
    return values


def _decimal_mark(sheet: Sheet) -> str | None:
    """The file's decimal separator, if it is clear. Semicolons suggest a comma but do not prove one."""
    decimals = ("vot", "urgent_vot", "urgent_chance", "discount")
    marks = cells.decimal_marks({c for name in decimals for c in sheet.columns.get(name, ()) if isinstance(c, str)})
    if len(marks) == 1:
        return marks.pop()
    return "." if not marks and sheet.delimiter != ";" else None


def _check_columns(sheet: Sheet) -> list[str]:
    urgent = ("urgent_vot", "urgent_chance")
    for name in (*REQUIRED, *(urgent if sheet.columns.keys() & urgent else ())):
        if name not in sheet.columns:
            near = sheet.near_misses(name)
            raise InputError(
                f"{sheet.path}: there is no column {name}; " + (f"rename {near[0]!r}" if near else "add it")
            )
    if not sheet.numbers:
        raise InputError(f"{sheet.path}: there are no rows under the header; add one per commuter or group")
    absent = [name for name in COLUMNS if name not in sheet.columns]
    return [
        f"Column {near!r} was not used. If it means {name}, rename it."
        for name in absent
        for near in sheet.near_misses(name)
    ]


def read_rows(path: Path) -> Rows:
    sheet = read_sheet(path)
    notes, mark = _check_columns(sheet), _decimal_mark(sheet)
    groups: dict[str, int] = {}

    def group_number(cell: object) -> float:
        number = groups.setdefault(cells.name(cell), len(groups))
        if number >= limits.GROUPS:
            raise ValueError(f"the file has over {limits.GROUPS} groups; merge some, as results are reported by group")
        return number

    positive, fraction = (functools.partial(read, decimal_mark=mark) for read in (cells.positive, cells.fraction))
    group = _values(sheet, "group", group_number, None, 0).astype(np.int64)
    count = _values(sheet, "count", cells.head_count, math.nan, 1.0)
    arrival = _values(sheet, "desired_arrival", cells.time_of_day, None, 0)
    vot = _values(sheet, "vot", positive, None, 0)
    adopts = _values(sheet, "adopts", cells.yes_or_no, None, 1.0)
    urgent_vot = _values(sheet, "urgent_vot", positive, math.nan, math.nan)
    chance = _values(sheet, "urgent_chance", fraction, math.nan, math.nan)
    usual_discount = CommuterType().discount
    discount = _values(sheet, "discount", fraction, usual_discount, usual_discount)

    for column, lacking in (
        ("urgent_vot", np.isnan(urgent_vot) & (chance > 0)),
        ("urgent_chance", np.isnan(chance) & (urgent_vot > 0)),
    ):
        if lacking.any():
            raise _fault(
                sheet,
                int(lacking.argmax()),
                column,
                "the cell is empty; give both urgent_vot and urgent_chance, or neither",
            )
    if arrival.min() >= 4 and arrival.max() < 24 and ":" not in str(sheet.columns["desired_arrival"][0]):
        raise _fault(
            sheet, 0, "desired_arrival", f"{arrival[0]:g} could be hours or minutes; write a clock time such as 8:30"
        )
    if (blanks := int(np.isnan(count).sum())) > 0:
        notes.append(f"{blanks:,} rows have an empty count, and stand for one commuter each.")
        count = np.nan_to_num(count, nan=1.0)
    limits.check(count.sum(), limits.COMMUTERS, f"{path}: column count", "commuters")
    if not count.any():
        raise InputError(f"{path}: column count: every row is 0; give some commuters")
    calm = ~(chance > 0) | (urgent_vot == vot)
    urgent_vot, chance = np.where(calm, vot, urgent_vot), np.where(calm, 0.0, chance)
    return Rows(list(groups) or ["all"], group, count, arrival, vot, adopts, urgent_vot, chance, discount, notes)
