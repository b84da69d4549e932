"""Behaviours that are given as Python classes.

A scenario holds only plain data, so it names such a class as if it were in a file, and the class is kept here.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from carma_abm.errors import InputError
from carma_abm.scenario.fingerprint import fingerprint

_FOLDER = "<python "
_known: dict[str, type] = {}


def packed(kind: type) -> bytes:
    """The class with all that it refers to, for another process. It is never stored."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(kind))
    except Exception as error:
        raise InputError(
            f"behaviour: {kind.__name__} cannot be sent to a worker ({error}); make such things in its setup()"
        ) from None


def behaviour_name(kind: type) -> str:
    name = re.sub(r"\W", "_", kind.__name__)
    remember(file := f"{_FOLDER}{fingerprint(kind)}>/{name}.py", kind)
    return f"{file}:{name}"


def remember(file: str, kind: type) -> None:
    _known[file] = kind


def names_a_class(file: str) -> bool:
    return file.startswith(_FOLDER)


def class_named(file: str) -> type:
    if file not in _known:
        raise InputError(f"behaviour: {Path(file).stem} was a class in another Python process; give the class again")
    return _known[file]


def classes_in(keys: Mapping[str, Any]) -> dict[str, type]:
    """Those that a scenario's types name, by their files."""
    files = (kind["behaviour"].rpartition(":")[0] for kind in keys["types"])
    return {file: class_named(file) for file in files if names_a_class(file)}
