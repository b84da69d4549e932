"""The [survey] table: how to read a population file."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from carma_abm.inputs.fields import keyword
from carma_abm.inputs.tables.reading import Reading

REQUIRED = ("desired_arrival", "vot")
PENALTIES = ("queue_penalty", "early_penalty", "late_penalty")
TRAITS = (*PENALTIES, "travel_chance", "alternative_cost", "taste")
COLUMNS = ("id", "group", "count", *REQUIRED, "adopts", "access", "urgent_vot", "urgent_chance", "discount", *TRAITS)
TRIP_TIMES = ("departure", "travel_time")  # their sum stands for the desired arrival


class Survey(Reading):
    table, holds, a_row = "survey", "a population", "commuter or group"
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
