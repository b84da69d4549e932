"""Dates and times that can be told only from their whole column: ranges, packed digits and serial dates."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.inputs.tables.cells import comparable, text_of
from carma_abm.inputs.tables.column import Column

_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?"
_RANGE = re.compile(rf"(.*?)(?<![\d:])({_CLOCK}) ?(?:-|\u2013|\u2014|/|to|bis) ?({_CLOCK})", re.I)
_PACKED_HOUR = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])")
_PACKED_DATE = re.compile(r"(\d\d)(\d\d)(\d\d)")
_SERIALS, _EPOCH = (25_569, 73_050), datetime.datetime(1899, 12, 30)  # days, from 1970 to 2100
_OFFSETS = 2  # that one road can have


def _all_matching(pattern: re.Pattern[str], cells: Sequence[Any]) -> list[re.Match[str]]:
    """Empty unless every cell matches."""
    matches = []
    for cell in cells:
        if not (match := pattern.fullmatch(text_of(cell))):
            return []
        matches.append(match)
    return matches


def _minutes(clock: str, half_of_day: str) -> float:
    hours, minutes, *seconds = map(int, re.findall(r"\d+", clock))
    if half := (clock[-2:] if clock[-1].isalpha() else half_of_day).lower():
        hours = hours % 12 + 12 * (half == "pm")
    return hours * 60 + minutes + sum(seconds) / 60


def _ranges(column: Column) -> tuple[Column, Floats] | None:
    """Their starts, and half of each one's length. 06:00-05:00 is an offset if the second part hardly ever changes."""
    if not (matches := _all_matching(_RANGE, column.distinct)):
        return None
    halves = [match[3][-2:] if match[3][-1].isalpha() else "" for match in matches]
    starts, ends = np.array(
        [[_minutes(m[part], half) for m, half in zip(matches, halves, strict=True)] for part in (2, 3)]
    )
    lengths = (ends - starts) % 720
    if len(set(ends)) <= _OFFSETS < len(set(starts)) or not lengths.all():
        return None
    starts = np.where(starts > ends, (ends - lengths) % 1440, starts)  # as in 11:45-12:00 pm
    cells = [
        f"{m[1]}{int(time // 60)}:{int(time % 60):02}:{round(time % 1 * 60):02}"
        for m, time in zip(matches, starts, strict=True)
    ]
    return replace(column, distinct=cells), (lengths / 2)[column.which]


def _serial_dates(cells: Sequence[Any], needs_times: bool) -> list[datetime.datetime]:
    """Whole numbers in a column of times may well be seconds."""
    days = [day for day in map(comparable, cells) if isinstance(day, float) and _SERIALS[0] <= day <= _SERIALS[1]]
    if len(days) < len(cells) or (needs_times and not any(day % 1 for day in days)):
        return []
    return [_EPOCH + datetime.timedelta(seconds=round(day * 86_400)) for day in days]


def plain_times(column: Column, has_unit: bool) -> tuple[Column, Floats | None]:
    """As stamps that can be read one by one. For ranges, these are the starts, with the minutes to each middle."""
    if ranges := _ranges(column):
        return ranges
    packed = ["{}-{}-{} {}:00".format(*match.groups()) for match in _all_matching(_PACKED_HOUR, column.distinct)]
    cells: list[Any] = [] if has_unit else packed or _serial_dates(column.distinct, needs_times=True)
    return replace(column, distinct=cells or column.distinct), None


def plain_dates(column: Column) -> Column:
    packed = ["-".join(match.groups()) for match in _all_matching(_PACKED_DATE, column.distinct)]
    cells: list[Any] = packed or _serial_dates(column.distinct, needs_times=False)
    return replace(column, distinct=cells or column.distinct)
