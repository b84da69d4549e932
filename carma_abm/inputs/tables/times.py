"""The column of desired arrivals, in minutes after midnight.

A clock time means one thing, but a plain number may be minutes, hours, hhmm, seconds, a period or a
missing code. Unless something states the unit it is minutes: with a warning if another reading is
as likely, and refused if minutes are hardly possible.
"""

import datetime
import functools
import re
from typing import Any

import numpy as np

from carma_abm.arrays import Flags, Floats
from carma_abm.inputs.clock import clock_time, to_minutes
from carma_abm.inputs.tables.cells import (
    ClockNumber,
    Column,
    UnclearError,
    comparable,
    looks_missing,
    number,
    text_of,
)
from carma_abm.inputs.tables.header import TIME_UNITS, unit_words
from carma_abm.inputs.tables.reading import PERIODS_EXAMPLE, Periods

_MINUTES_IN = {"minutes": 1, "hours": 60, "seconds": 1 / 60, "days": 1440}
_DATE = re.compile(r"^(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}),?[ T]|^'|(?<=\d)(Z| ?Uhr|[-+]\d\d:?\d\d)$")
_LATEST = 10_000
_APART = 180  # minutes from all other rows, at which a number that looks like a code is taken for one
_UNITS = f'"minutes", "hours", "seconds", "hhmm" or, for periods, {PERIODS_EXAMPLE}'


def _is_plain(cell: Any) -> bool:
    return not isinstance(cell, ClockNumber) and isinstance(comparable(cell), float) and not isinstance(cell, bool)


def _could_be_hhmm(value: Any) -> Any:
    return (value >= 0) & (value % 1 == 0) & (value % 100 < 60) & (value < 4800)


def _from_hhmm(value: float) -> float:
    value = round(value * 100, 6) if value < 48 and value % 1 else value  # 8.30
    if not _could_be_hhmm(value):
        raise ValueError(f"{value:g} is not a time written as hhmm, such as 830")
    return value // 100 * 60 + value % 100


def _period(value: float) -> float:
    if value < 1 or value % 1:
        raise ValueError(f"{value:g} is not the number of a period, which counts from 1")
    return value


def minutes_of(cell: Any, unit: str | Periods, mark: str | None) -> float:
    if isinstance(cell, datetime.timedelta):
        minutes = round(cell.total_seconds()) / 60
    elif isinstance(cell, datetime.datetime | datetime.time):
        minutes = cell.hour * 60 + cell.minute + round(cell.second + cell.microsecond / 1e6) / 60
    elif isinstance(cell, datetime.date):  # how a sheet shows a date at midnight
        minutes = 0.0
    elif isinstance(cell, str) and not _is_plain(cell):
        minutes = number(to_minutes(_DATE.sub("", cell)), ".")
    elif isinstance(cell, ClockNumber) or unit == "hhmm":
        minutes = _from_hhmm(number(cell, mark))
    elif isinstance(unit, Periods):
        minutes = unit.first + unit.minutes * (_period(number(cell, mark)) - 1)
    else:
        minutes = number(cell, mark) * _MINUTES_IN[unit]
        minutes = round(minutes * 60) / 60 if unit in ("hours", "days") else minutes
    if abs(minutes) > _LATEST:
        raise UnclearError(f"{cell!r} is out of range for a time; check", "time_unit")
    return minutes


def _guessed_unit(column: Column, plain: Flags, mark: str | None, doubts: list[str]) -> str:
    numbers = column.only(plain)
    values, alone = numbers.numbers(mark), plain.all()
    ordinary = values[~numbers.where(looks_missing)]
    key = f"{column.table}.time_unit"

    def refuse(rows: Flags, readings: str) -> None:
        if rows.any():
            fix = f"say which with {key} = {_UNITS}; or write clock times (8:30)"
            raise numbers.fault(rows, f"{numbers.cell(int(rows.argmax()))!r} could be {readings}; {fix}")

    def doubt(value: float, reading: str, unit: str) -> None:
        doubts.append(
            f"Plain numbers in column {column.label} were read as minutes, so {value:g} is {clock_time(value)}. If it "
            f'means {reading}, set {key} = "{unit}". To confirm minutes, set it to "minutes".'
        )

    # 8.30 and 8.5 could be hours, and 0.354 a spreadsheet's fraction of a day.
    decimals = numbers.where(lambda cell: re.fullmatch(r"\d\d?[.,]00", str(cell))) & (values < 49)
    refuse(decimals | ((values > 0) & (values < 24) & (values % 1 > 0)), "a clock time, hours or minutes")
    refuse((values > _LATEST) & ~numbers.where(looks_missing), "seconds")
    padded = numbers.where(lambda cell: isinstance(cell, str) and re.fullmatch(r"0\d{3}", cell))
    if padded.any() and _could_be_hhmm(ordinary).all():
        first = values[padded.argmax()]
        doubts.append(
            f"Column {column.label} was read as hhmm, so {first:04.0f} is {clock_time(_from_hhmm(first))}. "
            f'If it holds minutes, set {key} = "minutes".'
        )
        return "hhmm"
    if not alone:
        refuse((values > 0) & (values <= 24), "hours or minutes, among clock times")
    if not ordinary.any():
        return "minutes"
    low, high = ordinary.min(), ordinary.max()
    may_be_periods = alone and low >= 0
    if may_be_periods and high <= 48 and ((ordinary % 5).any() or (low >= 4 and high < 24)):
        refuse(values == ordinary[0], "hours, the number of a period, or minutes")
    if _could_be_hhmm(ordinary).all() and high >= 100:
        shown = ordinary[ordinary >= 100][0]
        doubt(shown, clock_time(_from_hhmm(shown)), "hhmm")
    elif high > 2 * 1440:
        doubt(high, clock_time(high / 60), "seconds")
    elif may_be_periods and (high <= 48 or (high <= 144 and (ordinary % 5).any() and (ordinary % 2.5).any())):
        doubts.append(
            f"Column {column.label} was read as minutes, so {high:g} is {clock_time(high)}. If it holds hours, set "
            f"{key}; if it numbers periods, set it to a table such as {PERIODS_EXAMPLE}."
        )
    return "minutes"


def _check_codes(column: Column, minutes: Floats, plain: Flags, doubts: list[str]) -> None:
    """-9 or 999 may be a time on the paper's clock, but not among clock times or far from every other row."""
    suspect = plain & column.where(looks_missing)
    others = minutes[~suspect]
    for value in np.unique(minutes[suspect]).tolist():
        rows = suspect & (minutes == value)
        cell = column.cell(int(rows.argmax()))
        gap = np.abs(others - value).min(initial=np.inf)
        typical = abs(float(comparable(cell))) % 5 > 0
        far = len(others) and gap > _APART
        if (typical and not plain.all()) or (far and not 0 <= value <= 1440):
            raise column.fault(rows, f"{cell!r} looks like a code, not a time. {column.leave_out(cell)}")
        if typical and gap > 10:
            said = f"{text_of(cell)} in column {column.label} was read as {clock_time(value)}."
            doubts.append(f"{said} {column.leave_out(cell)}")


def _unit_in_title(column: Column) -> str | None:
    return next((TIME_UNITS[word] for word in unit_words(column.title) if word in TIME_UNITS), None)


def read_arrivals(column: Column, stated_unit: str | Periods | None, mark: str | None, doubts: list[str]) -> Floats:
    if (dates := column.where(lambda cell: type(cell) is datetime.date)).all():
        raise column.fault(dates, "this is a date with no time of day; write a clock time such as 8:30")
    plain = column.where(_is_plain)
    unit = stated_unit or _unit_in_title(column)
    unit = unit or (_guessed_unit(column, plain, mark, doubts) if plain.any() else "minutes")
    minutes = column.values(functools.partial(minutes_of, unit=unit, mark=mark))
    _check_codes(column, minutes, plain, doubts)
    past_the_hour = set((minutes[plain] % 60).round(2).tolist())
    if unit == "hours" and past_the_hour - {0, 30} and past_the_hour <= {0, 6, 9, 12, 18, 24, 27, 30}:
        doubts.append(
            f"Column {column.label} was read as decimal hours, so 8.30 is 8:18. "
            f'If that means 8:30, set {column.table}.time_unit = "hhmm".'
        )
    return minutes


def read_durations(column: Column, stated_unit: str | Periods | None, mark: str | None) -> Floats:
    """Minutes. Plain numbers are minutes too, unless the header gives a unit, or all times are in seconds."""
    unit = _unit_in_title(column) or ("seconds" if stated_unit == "seconds" else "minutes")

    def read(cell: Any) -> float:
        if not 0 <= (minutes := minutes_of(cell, unit, mark)) <= 1440:
            raise ValueError(f"{cell!r} is not a travel time in {unit}; write one from 0 to a day")
        return minutes

    return column.values(read)


def midnight_doubts(minutes: Floats) -> list[str]:
    """Times on both sides of midnight, with little else, are more likely one night than a whole day apart."""
    times = np.unique(minutes)
    gaps = np.diff(times)
    if not len(gaps) or times[0] < 0 or gaps.max() < 12 * 60 or not 0 <= times[0] + 1440 - times[-1] <= _APART:
        return []
    early = clock_time(times[gaps.argmax()])
    late = clock_time(times[-1])
    return [
        f"The desired arrivals {early} and {late} were read as nearly a day apart. If {early} is after midnight, "
        f"write it as {clock_time(times[gaps.argmax()] + 1440)}."
    ]
