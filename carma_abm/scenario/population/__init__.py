"""Populations from spreadsheets: read the cells, check the values, and bin the rows into types."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from carma_abm.errors import InputError, blaming
from carma_abm.inputs.fields import M, validated
from carma_abm.scenario.population.binning import Binned, SurveyRows, types_of
from carma_abm.scenario.population.rows import Rows, read_rows, whole_total, with_penalties
from carma_abm.scenario.population.step import default_step
from carma_abm.scenario.population.survey import Survey
from carma_abm.scenario.sections import Penalties, ScenarioKeys, Time


def _stated(keys: Mapping[str, Any], changes: Mapping[str, Any], table: str) -> dict[str, Any]:
    stated = changes.get(table, keys.get(table, {}))
    dotted = {key.partition(".")[2]: value for key, value in changes.items() if key.startswith(f"{table}.")}
    return (stated if isinstance(stated, dict) else {}) | dotted


def states_a_step(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> bool:
    """A whole [time] table among the changes brings the usual step with it."""
    return "time" in changes or "step" in _stated(keys, changes, "time")


def _section(section: type[M], keys: Mapping[str, Any], changes: Mapping[str, Any], table: str) -> M:
    try:
        return validated(section, _stated(keys, changes, table))
    except InputError as error:
        raise InputError(f"{table}.{str(error).removeprefix(f'{table}.')}") from None


class Library:
    """The population files that have been read, and the types that the latest was binned into."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], Rows] = {}
        self._binned: dict[object, Binned] = {}

    def rows(self, file: str, survey: Survey) -> Rows:
        if (key := (file, repr(survey))) not in self._rows:
            self._rows[key] = read_rows(Path(file), survey)
        return self._rows[key]

    def types(self, rows: Rows, step: float, usual: Penalties, coarse: bool) -> Binned:
        key = rows, step, usual if rows.traits else None, coarse
        if key not in self._binned:
            self._binned = {key: types_of(with_penalties(rows, usual), step, usual, coarse)}
        return self._binned[key]


def with_population(
    keys: Mapping[str, Any], changes: Mapping[str, Any], file: object, survey: Survey, library: Library
) -> tuple[dict[str, Any], SurveyRows]:
    """A scenario's keys with the file's commuters and types. Capacities that are not stated scale with them."""
    if not isinstance(file, str):
        raise InputError(f'population: needs a file name in quotes, such as "commuters.csv"; got {file!r}')
    step = _section(Time, keys, changes, "time").step
    penalties = _section(Penalties, keys, changes, "penalties")
    coarse = survey.bins == "coarse"
    with blaming("population: "):
        rows = library.rows(file, survey)
        if not states_a_step(keys, changes):
            step = default_step(rows, keys, lambda step: len(library.types(rows, step, penalties, coarse)[0]))
        types, kept, binning = library.types(rows, step, penalties, coarse)
    size, usual = whole_total(rows.count), ScenarioKeys()
    road = {lane: getattr(usual.road, lane) * size / usual.commuters for lane in ("fast_capacity", "slow_capacity")}
    notes = [*rows.doubts, *binning]
    account = f"Population: {rows.account}"
    scaled = [f"{lane} = {value:.4g}" for lane, value in road.items() if lane not in _stated(keys, changes, "road")]
    if scaled and size != usual.commuters:
        notes.append(
            f"The default road was scaled to the file's {size:,} commuters: {', '.join(scaled)} vehicles per minute."
        )
    if not _stated(keys, changes, "money"):
        account += ' If vot is money for an hour in the queue, add [money] with unit = "$" to get gains in money.'
    resolved = {"commuters": size, "types": types, "notes": [*notes, account]}
    if isinstance(time := keys.get("time", {}), dict):
        resolved["time"] = {"step": step} | time
    kept = replace(kept, remarks=tuple(notes))
    stated_road = keys.get("road", {})
    return {**keys, **resolved, "road": road | stated_road if isinstance(stated_road, dict) else stated_road}, kept
