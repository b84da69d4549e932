"""What is kept of a population file's rows, so that results can be joined back to it."""

from dataclasses import dataclass
from typing import Any

from carma_abm.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class SurveyRows:
    columns: dict[str, Any]  # `row`, `id` and each trait, as they were read
    count: Floats
    types: list[str]
    type: Ints  # each row's, among `types`
    vot_scale: Floats  # each row's mean VOT over its type's
    time_title: str  # of the column that has the times
    remarks: tuple[str, ...] = ()  # those of the scenario's notes that ask for a look
