"""The [survey] table: how to read a population file."""

import copy
import datetime
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator, model_validator

from carma_abm.errors import InputError, suggest
from carma_abm.scenario.clock import clock_time, to_minutes
from carma_abm.scenario.fields import Minutes, Number, Section, is_number, keyword, validated

REQUIRED = ("desired_arrival", "vot")
PENALTIES = ("queue_penalty", "early_penalty", "late_penalty")
TRAITS = (*PENALTIES, "travel_chance", "alternative_cost", "taste")
COLUMNS = ("id", "group", "count", *REQUIRED, "adopts", "access", "urgent_vot", "urgent_chance", "discount", *TRAITS)
TRIP_TIMES = ("departure", "travel_time")  # their sum stands for the desired arrival
UnitName = Literal["minutes", "hours", "seconds", "hhmm", "days"]
PERIODS_EXAMPLE = '{ minutes = 30, first = "3:00" }'


def _values(value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if any(isinstance(item, list | tuple | dict) or item is None for item in values):
        raise ValueError(f'needs a value or a list of values, such as "work" or [1, 2]; got {value!r:.60}')
    return values


Values = Annotated[list[Any], BeforeValidator(_values)]


class Periods(Section):
    """Numbered periods of the day. Period 1 starts at `first`."""

    minutes: Annotated[Number, Field(gt=0, le=1440)]
    first: Minutes = 0


TimeUnit = UnitName | Periods


@dataclass(frozen=True)
class Span:
    """Rows to keep, by a range with both its ends. It is one of times if either end was written as a clock time."""

    lowest: float
    highest: float
    of_times: bool

    @classmethod
    def of(cls, table: dict[str, Any]) -> "Span":
        if not table or table.keys() - {"from", "to"}:
            raise ValueError(
                f'a range needs from, to or both, such as {{ from = "6:00", to = "10:00" }}; got {table!r:.60}'
            )
        stated = table.get("from", -math.inf), table.get("to", math.inf)
        lowest, highest = (end if is_number(end) else to_minutes(end) for end in stated)
        if not (is_number(lowest) and is_number(highest) and lowest <= highest):
            raise ValueError(f"a range needs numbers or clock times, the earlier first; got {table!r:.60}")
        return cls(
            lowest,
            highest,
            any(isinstance(end, datetime.time) or ":" in str(end) or "m" in str(end).lower() for end in stated),
        )

    def __str__(self) -> str:
        ends = {"from": self.lowest, "to": self.highest}
        return " ".join(
            f"{word} {clock_time(end) if self.of_times else f'{end:g}'}"
            for word, end in ends.items()
            if math.isfinite(end)
        )


def _wanted(value: Any) -> list[Any] | Span:
    return Span.of(value) if isinstance(value, dict) else _values(value)


def _time_unit(value: Any) -> Any:
    if isinstance(value, dict):
        return validated(Periods, value)
    if value is not None and keyword(value) not in get_args(UnitName):
        raise ValueError(
            f"{value!r} is unknown; {suggest(str(value), get_args(UnitName))} For period numbers, write"
            f" {PERIODS_EXAMPLE}"
        )
    return keyword(value)


class Reading(Section):
    """How to read a file that was not made for this program. A subclass says which columns it wants."""

    table: ClassVar[str]  # its name in a scenario file
    names: ClassVar[tuple[str, ...]]  # found by their titles, or by `columns`
    only_stated: ClassVar[tuple[str, ...]] = ()  # found by `columns` alone

    columns: dict[str, Any] = {}  # noqa: RUF012
    time_unit: Annotated[TimeUnit | None, BeforeValidator(_time_unit)] = None
    decimal_mark: Literal[".", ","] | None = None
    keep: dict[str, Annotated[list[Any] | Span, PlainValidator(_wanted)]] = {}  # noqa: RUF012
    missing: Values = []  # noqa: RUF012
    defaults: dict[str, Any] = {}  # noqa: RUF012
    sheet: str | None = None

    @field_validator("sheet", mode="before")
    @classmethod
    def _a_year_is_a_name(cls, sheet: Any) -> Any:
        return str(sheet) if type(sheet) is int else sheet

    @field_validator("columns", "defaults")
    @classmethod
    def _names_our_columns(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        known = (*cls.names, *cls.only_stated)
        table = {"count" if name == "weight" and name not in known else name: value for name, value in table.items()}
        for name, value in table.items():
            if name not in known:
                swapped = f'write ours first: {value} = "{name}"' if value in known else suggest(name, known)
                raise ValueError(f"{name!r} is not one of our columns; {swapped}")
            cls.check_value(str(info.field_name), name, value)
        return table

    @classmethod
    def check_value(cls, table: str, name: str, value: Any) -> None:
        """Of one of our columns, under `columns` or `defaults`."""
        if isinstance(value, list | tuple | dict) or value is None:
            raise ValueError(f"{name} needs one value; got {value!r:.60}")

    @property
    def by_position(self) -> bool:
        """Whether any column is given by its number, so that the file may have no header."""
        return False

    @property
    def time_column(self) -> str:
        """The one in which every row of data has a time."""
        raise NotImplementedError

    def lacking(self, found: Collection[str]) -> list[str]:
        """The columns that are needed besides these."""
        raise NotImplementedError


class Survey(Reading):
    table = "survey"
    names = COLUMNS
    only_stated = TRIP_TIMES

    bins: Annotated[Literal["fine", "coarse"], BeforeValidator(keyword)] = "fine"

    @classmethod
    def check_value(cls, table: str, name: str, value: Any) -> None:
        super().check_value(table, name, value)
        if table == "columns" and not isinstance(value, str):
            raise ValueError(f"{name} needs a column's title, in quotes; got {value!r:.60}")

    @model_validator(mode="after")
    def _one_way_to_the_arrival(self) -> Self:
        stated = self.columns.keys() | self.defaults.keys()
        if stated & set(TRIP_TIMES) and (not stated >= set(TRIP_TIMES) or "desired_arrival" in stated):
            raise ValueError("columns: give either desired_arrival, or both departure and travel_time")
        return self

    @property
    def time_column(self) -> str:
        return "departure" if "departure" in self.columns else "desired_arrival"

    def lacking(self, found: Collection[str]) -> list[str]:
        urgent = ("urgent_vot", "urgent_chance")
        needed = (self.time_column, "vot", *(urgent if set(found) & set(urgent) else ()))
        return [name for name in needed if name not in found]


def is_survey_key(key: str) -> bool:
    return key.partition(".")[0] == "survey"


def _steps(key: str) -> list[str]:
    """A column's name may hold dots. After it may come one end of a range."""
    steps = key.split(".", 2)
    column, _, end = steps[-1].rpartition(".")
    return [*steps[:2], column, end] if steps[1:2] == ["keep"] and column and end in ("from", "to") else steps


def survey_of(table: Any, changes: Mapping[str, Any]) -> Survey:
    """A scenario's table, after `changes` such as survey.keep.mode."""
    keys = {"survey": copy.deepcopy(table)}
    for key, value in changes.items():
        *path, last = _steps(key)
        place = keys
        for step in path:
            if not isinstance(place := place.setdefault(step, {}), dict):
                raise InputError(f"{key}: {step} is not a table; check the key")
        place[last] = copy.deepcopy(value)
    if not isinstance(keys["survey"], dict):
        raise InputError(f"survey: should be a table, written [survey]; got {keys['survey']!r:.60}")
    try:
        return validated(Survey, keys["survey"])
    except InputError as error:
        raise InputError(f"survey.{error}") from None
