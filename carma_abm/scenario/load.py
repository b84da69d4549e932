"""Scenarios from presets and TOML files."""

import os
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from carma_abm.errors import InputError, check_format, suggest
from carma_abm.files.text import StrPath, parse_toml, read_toml
from carma_abm.scenario.classes import names_a_class
from carma_abm.scenario.fields import plain
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.overrides import apply_overrides
from carma_abm.scenario.population import with_population
from carma_abm.scenario.population.survey import is_survey_key, survey_of
from carma_abm.scenario.sections import custom_behaviour
from carma_abm.version import FORMAT

PRESETS = (
    "homogeneous",
    "income",
    "vot-spread",
    "single-peak",
    "double-peak",
    "pre-congestion",
    "carma-plus",
    "half-adoption",
)

ScenarioSource = Scenario | StrPath


def preset_text(name: str) -> str:
    if name not in PRESETS:
        raise InputError(f"{name}: no such preset; {suggest(name, PRESETS)}")
    return (resources.files("carma_abm.scenario") / "presets" / f"{name}.toml").read_text(encoding="utf-8")


def presets() -> dict[str, str]:
    """The name of each preset, with a line on what it is."""
    return {name: preset_text(name).splitlines()[0].removeprefix("# ") for name in PRESETS}


def located(name: str, folder: Path) -> str:
    return str((folder / Path(name.replace("\\", "/")).expanduser()).absolute())


def with_files(key: str, value: Any, rename: Callable[[str], str]) -> Any:
    """`value`, with each population file and behaviour file that it names renamed."""
    if isinstance(value, list):
        return [with_files(key, item, rename) for item in value]
    if isinstance(value, dict) and not is_survey_key(key):
        return {name: with_files(name, item, rename) for name, item in value.items()}
    if key == "population" and isinstance(value, str | Path):
        return rename(str(value))
    if key.endswith("behaviour") and isinstance(value, str) and (custom := custom_behaviour(value)):
        return f"{rename(custom[0])}:{custom[1]}"
    return value


def anchored(key: str, value: Any, folder: Path) -> Any:
    """`value`, with the files that it names taken as relative to `folder`."""
    return with_files(key, value, lambda name: name if names_a_class(name) else located(name, folder))


def stated_keys(source: ScenarioSource) -> dict[str, Any]:
    """As they are written, with no population file read and no default filled in."""
    if isinstance(source, Scenario):
        return source.model_dump(mode="json", exclude_none=True)
    if isinstance(source, str) and source in PRESETS:
        return parse_toml(preset_text(source))
    path = Path(source)
    if not path.suffix and not path.exists():
        raise InputError(f"{source}: no such preset or file; {suggest(str(source), PRESETS)}")
    keys = read_toml(path)
    check_format(keys.pop("format", FORMAT), path)
    return dict(anchored("", keys, path.parent))


def _build(keys: dict[str, Any], changes: dict[str, Any], preset: bool) -> Scenario:
    if "population" in keys and keys.keys() & {"commuters", "types"}:
        raise InputError("population: it takes the place of commuters and [[types]]; remove those")
    rows, population = None, changes.pop("population", keys.pop("population", None))
    reading = {key: changes.pop(key) for key in list(changes) if is_survey_key(key)}
    if population is None and (reading or "survey" in keys):
        raise InputError('survey: it says how to read a population file; add one, as population = "people.csv"')
    if "behaviour" in keys:
        default = keys.pop("behaviour")
        if isinstance(keys.get("types"), list):
            keys["types"] = [{"behaviour": default} | t if isinstance(t, dict) else t for t in keys["types"]]
        else:
            changes = {"behaviour": default} | changes
    if population is not None:
        survey = survey_of(keys.pop("survey", {}), reading)
        if preset:  # its road and window were made for its own commuters
            keys.pop("road", None)
            if keys.get("redistribution", {}).get("rule", "uniform") == "uniform":
                keys["time"] = {"step": keys["time"]["step"]}
        keys, rows = with_population(keys, changes, population, survey)
    return Scenario(**apply_overrides(keys, changes, Scenario)).with_rows(rows)


def checked_changes(changes: Any) -> dict[str, Any]:
    if not isinstance(changes or {}, Mapping) or not all(isinstance(key, str) for key in changes or {}):
        raise InputError(f'changes: needs a dict, such as {{"karma.cap": 20}}; got {changes!r:.60}')
    return dict(plain(dict(changes or {})))


def load_scenario(
    source: ScenarioSource = "homogeneous", changes: Mapping[str, Any] | None = None, *, commuters: int | None = None
) -> Scenario:
    """The scenario that a preset's name or a TOML file describes.

    `changes` overrides keys, as `--set` does; paths in it are relative to the working folder.
    `commuters` then resizes the population, and scales the capacities with it.
    """
    if isinstance(source, Scenario) and not changes and commuters is None:
        return source
    if not isinstance(source, Scenario | str | os.PathLike):
        raise InputError(f"scenario: needs a preset's name, a file or a Scenario; got {source!r:.60}")
    changes = checked_changes(changes)
    keys = stated_keys(source)
    try:
        scenario = _build(keys, anchored("", changes, Path()), source in PRESETS)
        if isinstance(source, Scenario) and "population" not in changes:
            scenario.with_rows(source.survey_rows)
        return scenario if commuters is None else scenario.resized(commuters)
    except InputError as error:
        if isinstance(source, Scenario):
            raise
        raise InputError(f"{source}: {error}") from None
