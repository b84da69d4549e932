"""The keys that say how to read a table, which [survey] and [observed] share."""

import datetime
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator

from carma_abm.errors import suggest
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
