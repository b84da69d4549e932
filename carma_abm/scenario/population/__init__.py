"""Populations from spreadsheets: read the cells, check the values, and bin the rows into types."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from carma_abm.errors import InputError
from carma_abm.scenario.fields import M, validated
from carma_abm.scenario.model import READING, Scenario
from carma_abm.scenario.population.binning import types_of
from carma_abm.scenario.population.rows import read_rows, whole_total
from carma_abm.scenario.population.survey import Survey
from carma_abm.scenario.sections import Penalties, Road, Time
from carma_abm.scenario.survey_rows import SurveyRows


def _stated(keys: Mapping[str, Any], changes: Mapping[str, Any], table: str) -> dict[str, Any]:
    stated = changes.get(table, keys.get(table, {}))
    dotted = {key.partition(".")[2]: value for key, value in changes.items() if key.startswith(f"{table}.")}
    return (stated if isinstance(stated, dict) else {}) | dotted


def _section(section: type[M], keys: Mapping[str, Any], changes: Mapping[str, Any], table: str) -> M:
    try:
        return validated(section, _stated(keys, changes, table))
    except InputError as error:
        raise InputError(f"{table}.{str(error).removeprefix(f'{table}.')}") from None


def with_population(
    keys: Mapping[str, Any], changes: Mapping[str, Any], file: object, survey: Survey
) -> tuple[dict[str, Any], SurveyRows]:
    """A scenario's keys with the file's commuters and types. Capacities that are not stated scale with them."""
    if not isinstance(file, str):
        raise InputError(f'population: needs a file name in quotes, such as "commuters.csv"; got {file!r}')
    step = _section(Time, keys, changes, "time").step
    penalties = _section(Penalties, keys, changes, "penalties")
    try:
        rows = read_rows(Path(file), survey, penalties)
        types, kept, notes = types_of(rows, step)
    except InputError as error:
        raise InputError(f"population: {error}") from None
    size, road = whole_total(rows.count), _stated(keys, changes, "road")
    usual = Scenario.model_fields["commuters"].default
    scaled = {lane: value * size / usual for lane, value in Road().model_dump().items() if lane not in road}
    if scaled and size != usual:
        notes.append(
            f"The default road was scaled to the file's {size:,} commuters: "
            f"{', '.join(f'{lane} = {value:.4g}' for lane, value in scaled.items())} vehicles per minute."
        )
    resolved = {"commuters": size, "types": types, "notes": [*rows.doubts, *notes, READING + rows.account]}
    return {**keys, **resolved} | ({"road": scaled | road} if isinstance(keys.get("road", {}), dict) else {}), kept
