"""The [observed] table: where a road's observations are, and how to read them."""

from collections.abc import Collection
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from carma_abm.scenario.fields import Minutes, Number, Positive
from carma_abm.scenario.population.survey import Reading


class Observed(Reading):
    table = "observed"
    names = ("time", "travel_time", "speed", "length", "date", "travel_time_sd", "weight", "count", "section")

    file: str
    first: Minutes | None = None  # the period to fit
    last: Minutes | None = None
    free_flow: Annotated[Number, Field(ge=0, le=1440)] | None = None  # minutes
    capacity: Positive | None = None  # vehicles a minute
    count_section: Any = None

    @model_validator(mode="after")
    def _period_runs_forwards(self) -> Self:
        if self.first is not None and self.last is not None and self.last <= self.first:
            raise ValueError('last: put it after first. For a period that runs past midnight, write it as "25:30"')
        return self

    @property
    def time_column(self) -> str:
        return "time"

    def lacking(self, found: Collection[str]) -> list[str]:
        by_speed = "speed" in found and "travel_time" not in found
        return [name for name in ("time", "length" if by_speed else "travel_time") if name not in found]
