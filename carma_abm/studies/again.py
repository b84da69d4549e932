"""A study restated on copies of its inputs, so that it runs again from its results folder, wherever that is moved."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from carma_abm import limits
from carma_abm.behaviours.loading import file_content
from carma_abm.files.text import read_bytes
from carma_abm.scenario.load import PRESETS
from carma_abm.scenario.model import recipe_of
from carma_abm.scenario.paths import with_files
from carma_abm.scenario.recipe import keys_of
from carma_abm.studies.study import WINDOW_KEYS, Plan
from carma_abm.version import FORMAT

INPUTS = "again-inputs"


def _as_toml(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_toml(item) for key, item in value.items()}
    return list(map(_as_toml, value)) if isinstance(value, list) else "none" if value is None else value


class Again:
    """`keys` are those of again.toml, with every default filled in. `files` are the copies, by their place.

    A population file is copied only if the points read it in different ways. Otherwise its types will do.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._names, self.files = plan, dict[str, str](), dict[str, bytes]()
        study = plan.study
        keys = {name: value for name, value in study if value is not None}
        keys |= plan.settings.model_dump(include={"days", "burn_in", "replications", "seed"})
        keys |= {"sample": study.sample.model_dump()} if study.sample else {}
        keys |= {"policy": f"{INPUTS}/policy"} if plan.policy else {}
        scenario, keys["set"] = self._scenario_and_changes()
        if isinstance(scenario, dict):
            keys["scenario"] = f"{INPUTS}/scenario.toml"
            scenario = _as_toml(with_files("", scenario, self._copy))
            self.files[keys["scenario"]] = tomli_w.dumps({"format": FORMAT} | scenario).encode()
        else:
            keys["scenario"] = scenario
        keys = with_files("", json.loads(json.dumps(keys, default=str)), lambda file: f"{INPUTS}/{self._copy(file)}")
        self.keys = {"format": FORMAT, **_as_toml(keys)}

    def _scenario_and_changes(self) -> tuple[str | dict[str, Any], dict[str, Any]]:
        """A preset's name or a scenario's keys, and the study's `set` that goes with them."""
        study, unvaried = self._plan.study, self._plan.unvaried
        recipe = recipe_of(unvaried)
        if recipe.must_replay(dict.fromkeys(study.keys)):
            changes = recipe.changes
            if any(isinstance(step, int) for step in recipe.steps):
                changes |= {key: keys_of(unvaried)[key] for key in ("commuters", "road", "disruptions")}
            return recipe.name if recipe.preset else recipe.stated, changes
        if isinstance(study.scenario, str) and study.scenario in PRESETS and not recipe.population:
            return study.scenario, study.set
        return keys_of(unvaried), {key: value for key, value in study.set.items() if key in WINDOW_KEYS}

    def _copy(self, file: str) -> str:
        if file not in self._names:
            name = Path(file).name
            self._names[file] = name = f"{len(self._names)}/{name}" if f"{INPUTS}/{name}" in self.files else name
            content = self._plan.files.get(file)
            if content is None:
                content = (
                    file_content(file) if file.endswith(".py") else read_bytes(Path(file), limits.POPULATION_BYTES)
                )
            self.files[f"{INPUTS}/{name}"] = content
        return self._names[file]
