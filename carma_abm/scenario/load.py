"""Scenarios from presets and TOML files."""

import os
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from carma_abm.errors import InputError, blaming, check_format, suggest
from carma_abm.files.text import StrPath, parse_toml, read_toml
from carma_abm.scenario.default_rule import states_a_rule
from carma_abm.scenario.model import Scenario, made_from
from carma_abm.scenario.overrides import checked_changes
from carma_abm.scenario.paths import anchored
from carma_abm.scenario.prices import check_prices
from carma_abm.scenario.recipe import Recipe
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


def _was_fitted(types: Any) -> bool:
    """A calibration left no mark of its own, but named each type by its time."""
    if not isinstance(types, list) or len(types) < 4 or not all(isinstance(kind, dict) for kind in types):
        return False
    return all("group" in kind and re.search(r" at \d+:\d\d", str(kind.get("name"))) for kind in types)


def _from_format_1(keys: dict[str, Any]) -> dict[str, Any]:
    if _was_fitted(keys.get("types")):
        keys = {"fitted": {}} | keys
    if "toll" in keys:  # it was only a rival to compare with
        keys = {"baseline": "no-control"} | keys
    if "population" in keys and not states_a_rule(keys, {}):
        keys = keys | {"karma": keys.get("karma", {}) | {"decay": 0}}
    return keys


def upgraded_scenario(keys: dict[str, Any], written_in: int) -> dict[str, Any]:
    keys = _from_format_1(keys) if written_in == 1 else keys
    if written_in <= 2 and "population" in keys and isinstance(time := keys.get("time", {}), dict):
        keys = keys | {"time": {"step": 15} | time}
    return keys


def preset_text(name: str) -> str:
    if name not in PRESETS:
        raise InputError(f"{name}: no such preset; {suggest(name, PRESETS)}")
    return (resources.files("carma_abm.scenario") / "presets" / f"{name}.toml").read_text(encoding="utf-8")


def presets() -> dict[str, str]:
    """The name of each preset, with a line on what it is."""
    return {name: preset_text(name).splitlines()[0].removeprefix("# ") for name in PRESETS}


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
    check_format(written_in := keys.pop("format", FORMAT), path)
    keys = upgraded_scenario(keys, written_in)
    return dict(anchored("", keys, path.parent))


def _was_stored(source: ScenarioSource) -> bool:
    """What an earlier release stored must open, even if it would now be refused."""
    return source not in PRESETS and "format" in read_toml(Path(str(source)))


def load_scenario(
    source: ScenarioSource = "homogeneous", changes: Mapping[str, Any] | None = None, *, commuters: int | None = None
) -> Scenario:
    """The scenario that a preset's name or a TOML file describes.

    `changes` overrides keys, as `--set` does; paths in it are relative to the working folder.
    `commuters` then resizes the population, and scales the capacities with it.
    """
    if isinstance(source, Scenario):
        scenario = source.replace(changes) if changes else source
        return scenario if commuters is None else scenario.resized(commuters)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario: needs a preset's name, a file or a Scenario; got {source!r:.60}")
    steps = (anchored("", checked_changes(changes), Path()),)
    recipe = Recipe(stated_keys(source), Path(source).stem, source in PRESETS, steps)
    with blaming(f"{source}: "):
        scenario = made_from(recipe)
        if not _was_stored(source):
            check_prices(scenario)
        return scenario if commuters is None else scenario.resized(commuters)
