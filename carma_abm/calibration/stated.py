"""What the user states for a calibration. Each key is obeyed, or refused because it is what the fit finds."""

import glob
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from carma_abm.calibration.detectors.observed import Observed
from carma_abm.errors import InputError, blaming
from carma_abm.files.text import StrPath
from carma_abm.inputs.fields import keyword, plain
from carma_abm.scenario import default_rule
from carma_abm.scenario.load import stated_keys
from carma_abm.scenario.model import Scenario, made_from
from carma_abm.scenario.overrides import checked_changes
from carma_abm.scenario.paths import anchored, located
from carma_abm.scenario.recipe import Keys, Recipe, after
from carma_abm.scenario.sections import Time

Source = StrPath | Mapping[str, Any]
_LANES = "state the whole road's under [observed], as capacity, and the fast lane's part of it as road.fast_share"
_USUAL_TIME: Keys = {"step": 15, "leave": "any-minute"}
_FITTED = {
    "commuters": "their number is fitted to the road; remove it",
    "time.first": "the window follows from the fit; to choose the period that is fitted, use observed.first",
    "time.last": "the window follows from the fit; to choose the period that is fitted, use observed.last",
    "road.fast_capacity": f"capacities come from the observations; {_LANES}",
    "road.slow_capacity": f"capacities come from the observations; {_LANES}",
    "road.fast_capacity_today": "it comes from the column express_count; remove it",
    "road.capacity_factors": "a fit takes road.capacity_spread; state that, or leave it to be fitted",
    "types.desired_arrival": "desired arrivals are fitted to the road; remove it",
    "fitted": "a calibration writes this table; remove it",
}


@dataclass(frozen=True)
class Stated:
    observed: Observed
    scenario: Scenario  # who the commuters are, and what the scheme is
    has_rule: bool
    has_spread: bool
    has_urgency: bool
    has_vot: bool
    has_fast_share: bool
    time: Time


def _located(file: Any, folder: Path) -> Any:
    """The folder's own name is no pattern."""
    if isinstance(file, list | tuple):
        return [_located(one, folder) for one in file]
    if not isinstance(file, str | Path):
        return file
    is_pattern = re.search(r"[*?]", str(file))
    return located(str(file), Path(glob.escape(str(folder.absolute()))) if is_pattern else folder)


def _observed(table: Any, changes: Mapping[str, Any], folder: Path) -> Observed:
    if not isinstance(table, dict) and not changes:
        raise InputError('observed: add the table [observed], with file = "detectors.csv"')
    table = dict(table or {})
    if "file" in table:
        table["file"] = _located(table["file"], folder)
    return Observed.changed(table, changes)


def _values(keys: Keys, dotted: str) -> Iterator[Any]:
    """What is written under this key, in each table that has it."""
    head, _, name = dotted.rpartition(".")
    tables = keys.get(head) if head else keys
    for table in tables if isinstance(tables, list | tuple) else [tables]:
        if isinstance(table, dict) and keyword(table.get(name)) not in (None, "auto"):
            yield table[name]


def _written(key: str, keys: Keys, changes: Keys) -> list[Any]:
    """The values, from the file and from changes to it."""
    head, _, name = key.rpartition(".")
    changed = [
        value
        for dotted, value in changes.items()
        if head and dotted.startswith(head) and dotted.endswith(f".{name}") and keyword(value) != "auto"
    ]
    return [*_values(keys | changes, key), *changed]


def _refuse_what_is_fitted(keys: Keys, changes: Keys) -> None:
    for key, fix in _FITTED.items():
        if _written(key, keys, changes):
            raise InputError(f"{key}: {fix}")
    if 0 in _written("types.taste", keys, changes):
        raise InputError("types.taste: a fit needs one above 0, as real departures are spread out; raise or remove it")
    if any(keyword(rule) != "uniform" for rule in _written("redistribution.rule", keys, changes)):
        raise InputError("redistribution.rule: it goes with a window, which is fitted; add it to the fitted scenario")


def _with_usual_road(keys: Keys) -> Keys:
    """Only the lanes' ratio is used. Left out, they would be scaled to a population file, with a note."""
    road = Scenario().road
    return after(keys, {"road.fast_capacity": road.fast_capacity, "road.slow_capacity": road.slow_capacity})


def read_source(source: Source, changes: Mapping[str, Any] | None) -> Stated:
    changes = checked_changes(changes)
    keys = anchored("", plain(dict(source)), Path()) if isinstance(source, Mapping) else stated_keys(source)
    path = Path() if isinstance(source, Mapping) else Path(source)
    of_observed = {key: changes.pop(key) for key in list(changes) if key.startswith("observed.")}
    with blaming("" if isinstance(source, Mapping) else f"{source}: "):
        observed = _observed(keys.pop("observed", None), of_observed, path.parent)
        _refuse_what_is_fitted(keys, changes)
        scenario = made_from(Recipe(_with_usual_road(keys), path.stem, steps=(anchored("", changes, Path()),)))
    surveyed_urgency = scenario.survey_rows and any(len(kind.vot) > 1 for kind in scenario.types)
    time = {key: value for key, value in scenario.time if _written(f"time.{key}", keys, changes)}
    return Stated(
        observed,
        scenario,
        has_rule=default_rule.states_a_rule(keys, changes),
        has_spread=bool(_written("road.capacity_spread", keys, changes)),
        has_urgency=bool(surveyed_urgency or _written("types.vot", keys, changes)),
        has_vot=bool(scenario.survey_rows or _written("types.vot", keys, changes)),
        has_fast_share=bool(_written("road.fast_share", keys, changes)),
        time=Time(**_USUAL_TIME | time),
    )
