"""A study restated on copies of its inputs, so that it runs again from its results folder, wherever that is moved."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from carma_abm import limits
from carma_abm.files.systems import free_name
from carma_abm.files.text import read_bytes
from carma_abm.inputs.code.loader import with_modules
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
        self._plan = plan
        self._names = dict[str, str]()
        self.files = dict[str, bytes]()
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
        if any(map(recipe.must_replay, self._plan.points())):
            changes = recipe.changes
            if any(isinstance(step, int) for step in recipe.steps):
                changes |= {key: keys_of(unvaried)[key] for key in ("commuters", "road", "disruptions")}
            return recipe.name if recipe.preset else recipe.stated, changes
        if isinstance(study.scenario, str) and study.scenario in PRESETS and not recipe.population:
            return study.scenario, study.set
        return keys_of(unvaried), {key: value for key, value in study.set.items() if key in WINDOW_KEYS}

    def _copy(self, file: str) -> str:
        """Its name among the inputs. Code gets the modules that it imports beside it."""
        if file not in self._names:
            self._names[file] = free_name(Path(file).name, [*self._names.values(), "scenario.toml", "policy"])
            if file.endswith(".py"):
                content, modules = self._plan.files.get(file) or with_modules(file)
            else:
                content, modules = read_bytes(Path(file), limits.POPULATION_BYTES), {}
            self.files |= {
                f"{INPUTS}/{name}": module for name, module in (modules | {self._names[file]: content}).items()
            }
        return self._names[file]
