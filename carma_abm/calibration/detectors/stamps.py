"""Dates and times of day, as they are written. `days` settles the order of day and month, and the time zone.

Ranges, packed digits and serial dates can be told only from their whole column.
"""

import contextlib
import datetime
import functools
import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser

from carma_abm.arrays import Floats
from carma_abm.errors import listed
from carma_abm.inputs.tables.cells import Column, comparable, text_of

_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?![\d:])")
_ZONE = re.compile(r"[ \[]+([A-Z]\w+/[\w/-]+)\]?$")
_HAS_DATE_OR_ZONE = re.compile(
    r"\d[-/.]\d\d?[-/.]\d|\d{8}|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    r"|:\d\d ?(z|[a-z]{2,3}[ct]|[-+]\d+(:\d\d)?)$",
    re.I,
)
ORDERS = ("month first", "day first", "year first")
_NO_DATE = datetime.datetime(4, 1, 1)
_COMMON_ZONES = ("America/Los_Angeles", "America/Denver", "America/Chicago", "America/New_York", "Europe/London", "CET")
_UNIX = {9: 1, 10: 1, 13: 1000}  # ticks in a second, by the number of digits
_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?"
_RANGE = re.compile(rf"(.*?)(?<![\d:])({_CLOCK}) ?(?:-|\u2013|\u2014|/|to|bis) ?({_CLOCK})", re.I)
_PACKED_HOUR = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])")
_PACKED_DATE = re.compile(r"(\d\d)(\d\d)(\d\d)")
_SERIALS, _EPOCH = (25_569, 73_050), datetime.datetime(1899, 12, 30)  # days, from 1970 to 2100
_OFFSETS = 2  # that one road can have


class Moment(NamedTuple):
    """NaN stands for a part that is not written."""

    date: float  # yyyymmdd, or where the year came last, its two other numbers in the order that they were written
    year_last: float  # the digits of the number that came last, if that may be the year; or else 0
    minutes: float
    offset: float  # minutes ahead of UTC


@functools.cache
def _abbreviations(road: str | None) -> dict[str | None, int]:
    """Seconds ahead of UTC. The road's own zone wins, since names such as CST are not unique."""
    zones = map(zoneinfo.ZoneInfo, filter(None, (*_COMMON_ZONES, road)))
    moments = [datetime.datetime(2024, month, 1, tzinfo=zone) for zone in zones for month in (1, 7)]
    return {moment.tzname(): int((moment.utcoffset() or datetime.timedelta()).total_seconds()) for moment in moments}


def _stamp_of(moment: datetime.datetime, as_written: tuple[int, int] | None = None, later: int = 0) -> Moment:
    date = np.nan if moment.year == _NO_DATE.year else 10_000 * moment.year + 100 * moment.month + moment.day
    minutes = later + 60 * moment.hour + moment.minute + round(moment.second + moment.microsecond / 1e6, 2) / 60
    offset = np.nan if (ahead := moment.utcoffset()) is None else ahead.total_seconds() / 60
    return Moment(*as_written or (date, 0), minutes, offset)


def date_of(written: float, year_last: float, order: str) -> datetime.date | None:
    """A `Moment`'s date, if its numbers are in this order. None if there is no such day."""
    last = int(written) // 10_000
    first = int(written) // 100 % 100
    second = int(written) % 100
    year, month, day = (last, second, first) if year_last and order == "day first" else (last, first, second)
    if year_last and order == "year first":
        year = 2000 + first
        month = second
        day = last - 2000 if year_last == 2 else 0
    with contextlib.suppress(ValueError):
        return datetime.date(year, month, day)
    return None


def _parsed(text: str, road: str | None) -> Moment:
    def zone_of(name: str | None, offset: int | None) -> Any:
        if offset is None and name and name not in _abbreviations(road):
            raise ValueError(f"the zone {name} is unknown")
        return _abbreviations(road).get(name) if offset is None else offset

    as_written = None
    if numbers := _YEAR_LAST.search(text):  # the parser would decide their order anew for each date
        first, second, year = map(int, numbers.groups())
        year += 2000 * (year < 100)
        as_written = 10_000 * year + 100 * first + second, len(numbers[3])
        if not any(date_of(*as_written, order) for order in ORDERS):
            raise ValueError("no such day")
        text = text.replace(numbers[0], "2000-1-1 ")
    place = _ZONE.search(text)
    text = re.sub(r"(UTC|GMT)(?=[-+])| \(.*\)$|^'| ?Uhr", "", _ZONE.sub("", text))  # it would read UTC+1 as behind
    text, midnights = re.subn(r"(?<![\d:])24:00", "00:00", text)
    moment = parser.parse(text, default=_NO_DATE, tzinfos=zone_of)
    if place and moment.tzinfo is None:
        if as_written:  # the offset depends on the day
            moment = datetime.datetime.combine(
                next(filter(None, (date_of(*as_written, o) for o in ORDERS))), moment.time()
            )
        moment = moment.replace(tzinfo=zoneinfo.ZoneInfo(place[1]))
    return _stamp_of(moment, as_written, 1440 * midnights)


def _is_unix(cell: Any) -> bool:
    return isinstance(number := comparable(cell), float) and len(str(int(number))) in _UNIX


def stamp(cell: Any, road: str | None) -> Moment:
    """`road` is the road's time zone. Raises ValueError if the cell is no date or time."""
    if isinstance(cell, datetime.datetime):
        return _stamp_of(cell)
    if isinstance(cell, datetime.date):
        return _stamp_of(datetime.datetime.combine(cell, datetime.time()))
    if _is_unix(cell):
        ticks = float(comparable(cell))
        return _stamp_of(datetime.datetime.fromtimestamp(ticks / _UNIX[len(str(int(ticks)))], datetime.UTC))
    try:
        return _parsed(text_of(cell), road)
    except (ValueError, OverflowError, zoneinfo.ZoneInfoNotFoundError) as error:
        cause = f" ({error})" if "zone" in str(error) else ""
        raise ValueError(f"{cell!r:.60} is not a date and time{cause}; write it as 2024-05-06 07:30") from None


def is_stamp(cell: Any) -> bool:
    """Whether it has a date or a zone, and is not just a time of day or a name."""
    if isinstance(cell, datetime.date) or _is_unix(cell):
        return True
    if isinstance(comparable(cell), float):
        return bool(re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6})?", text_of(cell)))
    return isinstance(cell, str) and bool(re.search(r"\d", cell) and _HAS_DATE_OR_ZONE.search(cell))


def stamps_in(column: Column, road: str | None) -> Floats:
    """By row, the fields of a `Moment`."""
    found: list[Moment] = []

    def place(cell: Any) -> float:
        found.append(stamp(cell, road))
        return len(found) - 1

    places = column.values(place).astype(np.int64)
    if len(ways := {bool(one.year_last): cell for one, cell in zip(found, column.distinct, strict=True)}) > 1:
        raise column.fault(
            column.where(lambda cell: cell is ways[not found[0].year_last]),
            f"the dates {listed(map(str, ways.values()))} are written in different ways, so days and months could have"
            " been swapped; write them all as 2016-02-01",
        )
    return np.array(found, float)[places]


def date_in_name(name: str) -> float:
    """As in speeds_2024-05-06.xlsx: yyyymmdd, or NaN."""
    if found := re.search(r"(?<!\d)((?:19|20)\d\d)[-_. ]?(\d\d)[-_. ]?(\d\d)(?!\d)", name):
        with contextlib.suppress(ValueError):
            return stamp("-".join(found.groups()), None).date
    return np.nan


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
