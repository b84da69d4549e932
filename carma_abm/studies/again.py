"""A study restated on copies of its inputs, so that it runs again from its results folder, wherever that is moved."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from carma_abm import limits
from carma_abm.behaviours.loading import file_content
from carma_abm.files.text import read_bytes
from carma_abm.scenario.load import PRESETS, stated_keys, with_files
from carma_abm.studies.study import WINDOW_KEYS, Plan, reads_population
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
        if not (
            isinstance(study.scenario, str) and study.scenario in PRESETS and not any(map(reads_population, study.set))
        ):
            if not any(map(reads_population, study.keys)):
                keys["scenario"] = plan.unvaried()
                keys["set"] = {key: value for key, value in study.set.items() if key in WINDOW_KEYS}
            if keys["scenario"] not in PRESETS:
                scenario = with_files("", stated_keys(keys["scenario"]), self._copy)
                keys["scenario"] = f"{INPUTS}/scenario.toml"
                self.files[keys["scenario"]] = tomli_w.dumps({"format": FORMAT} | scenario).encode()
        keys = with_files("", json.loads(json.dumps(keys, default=str)), lambda file: f"{INPUTS}/{self._copy(file)}")
        self.keys = {"format": FORMAT, **_as_toml(keys)}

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
