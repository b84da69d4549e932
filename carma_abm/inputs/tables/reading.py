"""The keys that say how to read a table, which [survey] and [observed] share."""

import copy
import datetime
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator

from carma_abm.errors import InputError, blaming, suggest
from carma_abm.inputs.clock import clock_time, to_minutes
from carma_abm.inputs.fields import Minutes, Number, Section, is_number, keyword, validated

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
        clock_times = (isinstance(end, datetime.time) or re.search("[:mM]", str(end)) for end in stated)
        return cls(lowest, highest, any(clock_times))

    def __str__(self) -> str:
        ends = {"from": self.lowest, "to": self.highest}
        shown = clock_time if self.of_times else "{:g}".format
        return " ".join(f"{word} {shown(end)}" for word, end in ends.items() if math.isfinite(end))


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


def _steps(key: str) -> list[str]:
    """A column's name may hold dots. After it may come one end of a range."""
    steps = key.split(".", 2)
    column, _, end = steps[-1].rpartition(".")
    return [*steps[:2], column, end] if steps[1:2] == ["keep"] and column and end in ("from", "to") else steps


class Reading(Section):
    """How to read a file that was not made for this program. A subclass says which columns it wants."""

    table: ClassVar[str]  # its name in a scenario file
    holds: ClassVar[str]  # for messages: what such a file holds
    a_row: ClassVar[str]  # and what each row is for
    names: ClassVar[tuple[str, ...]]  # found by their titles, or by `columns`
    only_stated: ClassVar[tuple[str, ...]] = ()  # found by `columns` alone

    columns: dict[str, Any] = {}  # noqa: RUF012
    time_unit: Annotated[TimeUnit | None, BeforeValidator(_time_unit)] = None
    decimal_mark: Literal[".", ","] | None = None
    keep: dict[str, Annotated[list[Any] | Span, PlainValidator(_wanted)]] = {}  # noqa: RUF012
    missing: Values = []  # noqa: RUF012
    defaults: dict[str, Any] = {}  # noqa: RUF012
    sheet: str | None = None

    @classmethod
    def changed(cls, table: Any, changes: Mapping[str, Any]) -> Self:
        """A scenario's table, after `changes` such as survey.keep.mode."""
        keys = {cls.table: copy.deepcopy(table)}
        for key, value in changes.items():
            *path, last = _steps(key)
            place = keys
            for step in path:
                if not isinstance(place := place.setdefault(step, {}), dict):
                    raise InputError(f"{key}: {step} is not a table; check the key")
            place[last] = copy.deepcopy(value)
        if not isinstance(table := keys[cls.table], dict):
            raise InputError(f"{cls.table}: should be a table, written [{cls.table}]; got {table!r:.60}")
        with blaming(f"{cls.table}."):
            return validated(cls, table)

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
