"""The files that a scenario names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from carma_abm.inputs.code.loader import names_a_class, own_class
from carma_abm.scenario.population.survey import is_survey_key


def located(name: str, folder: Path) -> str:
    return str((folder / Path(name.replace("\\", "/")).expanduser()).absolute())


def with_files(key: str, value: Any, rename: Callable[[str], str]) -> Any:
    """`value`, with each population file and file of code that it names renamed."""
    if isinstance(value, list):
        return [with_files(key, item, rename) for item in value]
    if isinstance(value, dict) and not is_survey_key(key):
        return {name: with_files(str(name), item, rename) for name, item in value.items()}
    if key == "population" and isinstance(value, str | Path):
        return rename(str(value))
    if key.endswith(("behaviour", "scheme")) and isinstance(value, str) and (custom := own_class(value)):
        return f"{rename(custom[0])}:{custom[1]}"
    return value


def anchored(key: str, value: Any, folder: Path) -> Any:
    """`value`, with the files that it names taken as relative to `folder`."""
    return with_files(key, value, lambda name: name if names_a_class(name) else located(name, folder))
