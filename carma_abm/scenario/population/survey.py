"""The [survey] table: how to read a population file."""

import copy
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, field_validator

from carma_abm.errors import InputError, suggest
from carma_abm.scenario.fields import Section, keyword, validated

REQUIRED = ("desired_arrival", "vot")
PENALTIES = ("queue_penalty", "early_penalty", "late_penalty")
TRAITS = (*PENALTIES, "travel_chance", "alternative_cost", "taste")
COLUMNS = ("id", "group", "count", *REQUIRED, "adopts", "urgent_vot", "urgent_chance", "discount", *TRAITS)
TimeUnit = Literal["minutes", "hours", "seconds", "hhmm", "days"]


def _values(value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if any(isinstance(item, list | tuple | dict) or item is None for item in values):
        raise ValueError(f'needs a value or a list of values, such as "work" or [1, 2]; got {value!r:.60}')
    return values


Values = Annotated[list[Any], BeforeValidator(_values)]


class Survey(Section):
    columns: dict[str, str] = {}  # noqa: RUF012
    time_unit: Annotated[TimeUnit | None, BeforeValidator(keyword)] = None
    decimal_mark: Literal[".", ","] | None = None
    keep: dict[str, Values] = {}  # noqa: RUF012
    missing: Values = []  # noqa: RUF012
    defaults: dict[str, Any] = {}  # noqa: RUF012
    sheet: str | None = None

    @field_validator("sheet", mode="before")
    @classmethod
    def _a_year_is_a_name(cls, sheet: Any) -> Any:
        return str(sheet) if type(sheet) is int else sheet

    @field_validator("columns", "defaults")
    @classmethod
    def _names_our_columns(cls, table: dict[str, Any]) -> dict[str, Any]:
        for name, value in table.items():
            if name not in (*COLUMNS, "weight"):
                swapped = f'write ours first: {value} = "{name}"' if value in COLUMNS else suggest(name, COLUMNS)
                raise ValueError(f"{name!r} is not one of our columns; {swapped}")
            if isinstance(value, list | tuple | dict) or value is None:
                raise ValueError(f"{name} needs one value; got {value!r:.60}")
        return {"count" if name == "weight" else name: value for name, value in table.items()}


def is_survey_key(key: str) -> bool:
    return key.partition(".")[0] == "survey"


def survey_of(table: Any, changes: Mapping[str, Any]) -> Survey:
    """A scenario's table, after `changes` such as survey.keep.mode. A column's name may hold dots."""
    keys = {"survey": copy.deepcopy(table)}
    for key, value in changes.items():
        *path, last = key.split(".", 2)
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
