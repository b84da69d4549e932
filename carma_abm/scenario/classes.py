"""Users' own behaviours and schemes that are given as Python classes.

A scenario holds only plain data, so it names such a class as if it were in a file, and the class is kept here.
"""

import re
from pathlib import Path
from typing import Any

from carma_abm.errors import InputError
from carma_abm.scenario.fingerprint import fingerprint

_FOLDER = "<python "
_known: dict[str, type] = {}


def own_class(name: str) -> tuple[str, str] | None:
    """The file and class in "file.py:Class", or None for a built-in behaviour."""
    match = re.fullmatch(r"(.+\.py):(\w+)", name.strip())
    return (match[1], match[2]) if match else None


def code_keys(keys: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Each place among a scenario's keys that names a class of the user's: its table, and the key."""
    places = [(keys, "scheme"), *((kind, "behaviour") for kind in keys["types"])]
    return [(table, key) for table, key in places if own_class(table.get(key) or "")]


def class_name(kind: type) -> str:
    name = re.sub(r"\W", "_", kind.__name__)
    remember(file := f"{_FOLDER}{fingerprint(kind)}>/{name}.py", kind)
    return f"{file}:{name}"


def remember(file: str, kind: type) -> None:
    _known[file] = kind


def names_a_class(file: str) -> bool:
    return file.startswith(_FOLDER)


def class_named(file: str) -> type:
    if file not in _known:
        raise InputError(f"{Path(file).stem} was a class in another Python process; give the class again")
    return _known[file]


def classes_in(keys: dict[str, Any]) -> dict[str, type]:
    """Those that a scenario names, by their files."""
    files = (table[key].rpartition(":")[0] for table, key in code_keys(keys))
    return {file: class_named(file) for file in files if names_a_class(file)}
