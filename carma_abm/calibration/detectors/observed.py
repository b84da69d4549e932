"""The [observed] table: where a road's observations are, and how to read them."""

import calendar
import datetime
import zoneinfo
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from carma_abm.calibration.detectors.units import Units
from carma_abm.errors import suggest
from carma_abm.inputs.fields import Minutes, Number, Positive, is_number, keyword
from carma_abm.inputs.tables.reading import Reading

WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WEEKDAYS = tuple(range(calendar.SATURDAY))
BY_SECTION = ("travel_time", "speed", "length", "travel_time_sd", "count")  # each may have a column for every section
EXPRESS = ("express_travel_time", "express_count", "toll")
_DAYS = {"weekdays": WEEKDAYS, "weekends": (5, 6), "all": tuple(range(7))}


def weekday_named(text: str) -> int | None:
    """From 0 for Monday."""
    text = text.strip().lower().rstrip(".")
    return next((number for number, name in enumerate(WEEK) if len(text) > 2 and name.startswith(text)), None)


def _days_of_the_week(stated: Any) -> tuple[int, ...]:
    days = set[int]()
    for name in stated if isinstance(stated, list | tuple) and stated else [stated]:
        if (day := weekday_named(str(name))) is None and str(keyword(name)) not in _DAYS:
            raise ValueError(f'{name!r:.60} is unknown; use "weekdays", "all", or a list such as ["Tue", "Wed"]')
        days.update(_DAYS[str(keyword(name))] if day is None else [day])
    return tuple(sorted(days))


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _days_to_put_back(stated: Any) -> Any:
    if isinstance(stated, bool):
        return ["all"] * stated
    return [day.isoformat() if isinstance(day, datetime.date) else str(keyword(day)) for day in _as_list(stated)]


class Observed(Reading):
    table, holds, a_row = "observed", "observations", "observation"
    names = ("time", "date", "section", "lane", "weight", *BY_SECTION, *EXPRESS)

    file: Annotated[tuple[str, ...], BeforeValidator(_as_list), Field(min_length=1)]  # each may be a pattern
    columns: dict[str, Any] = {}  # noqa: RUF012 (a title, a position from 1, or a list of them by section)
    units: Units = Units()
    time_zone: str | None = None
    date_order: Annotated[Literal["day first", "month first", "year first"] | None, BeforeValidator(keyword)] = None
    stamps: Annotated[Literal["start", "middle", "end"], BeforeValidator(keyword)] = "middle"  # of their intervals
    days: Annotated[tuple[int, ...] | None, BeforeValidator(_days_of_the_week)] = None
    put_back: Annotated[tuple[str, ...], BeforeValidator(_days_to_put_back)] = ()
    first: Minutes | None = None  # the period to fit
    last: Minutes | None = None
    free_flow: Annotated[Number, Field(ge=0, le=1440)] | None = None  # minutes
    capacity: Positive | None = None  # vehicles a minute
    count_section: Any = None

    @classmethod
    def check_value(cls, table: str, name: str, value: Any) -> None:
        if table == "defaults" and name == "length" and isinstance(value, list | dict):
            if not all(is_number(km) and km > 0 for km in (value.values() if isinstance(value, dict) else value)):
                raise ValueError(f"length needs a number above 0 for each section; got {value!r:.60}")
            return
        by_section = table == "columns" and name in BY_SECTION and isinstance(value, list) and value
        for item in value if by_section else [value]:
            super().check_value(table, name, item)
            if table == "columns" and not (isinstance(item, str) or (type(item) is int and item > 0)):
                raise ValueError(f"{name} needs a column's title, or its position from 1; got {item!r:.60}")

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        zones = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
        if (zone := zones.get(name.strip().lower().replace(" ", "_"))) is None:
            near = suggest(name, zones.values())
            fix = near if near.startswith("did you") else 'write one such as "America/New_York"'
            raise ValueError(f"{name!r} is not a time zone; {fix}")
        return zone

    @model_validator(mode="after")
    def _period_runs_forwards(self) -> Self:
        if self.first is not None and self.last is not None and self.last <= self.first:
            raise ValueError('last: put it after first. For a period that runs past midnight, write it as "25:30"')
        return self

    @model_validator(mode="after")
    def _lists_are_by_section(self) -> Self:
        lists = [value for value in (*self.columns.values(), *self.defaults.values()) if isinstance(value, list)]
        if lists and ({len(self.sections)} != set(map(len, lists)) or "section" in self.columns):
            raise ValueError(
                "columns: with a column for each section, list them under travel_time or speed, give every other list"
                " as many, and name no column of sections"
            )
        return self

    @property
    def sections(self) -> list[str]:
        """Those that have a column each."""
        titles = self.columns.get("travel_time", self.columns.get("speed"))
        return list(map(str, titles)) if isinstance(titles, list) else []

    @property
    def by_position(self) -> bool:
        return any(type(place) is int for value in self.columns.values() for place in _as_list(value))

    @property
    def time_column(self) -> str:
        return "time"

    def lacking(self, found: Collection[str]) -> list[str]:
        found = {name.partition("#")[0] for name in found}
        by_speed = "speed" in found and "travel_time" not in found
        return [name for name in ("time", "length" if by_speed else "travel_time") if name not in found]

    def flattened(self, more: Collection[str] = ()) -> Self:
        """With one column under each name: a list's are "speed#0" and so on. `more` titles go by "#" and their own."""
        columns = {f"#{title}": title for title in more}
        for name, value in self.columns.items():
            columns |= {f"{name}#{i}": one for i, one in enumerate(value)} if isinstance(value, list) else {name: value}
        defaults = {name: 1 if isinstance(value, list | dict) else value for name, value in self.defaults.items()}
        return self.model_copy(update={"columns": columns, "defaults": defaults})
