"""Finding users' own classes, in their files or in this process."""

from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.behaviours.source import standalone_source
from carma_abm.errors import InputError, suggest
from carma_abm.files.text import read_bytes
from carma_abm.scenario.classes import class_named, names_a_class, own_class
from carma_abm.scenario.imports import own_modules
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.own_code import subclasses_in


def load_class(file: str, name: str, source: str | None = None) -> Any:
    """A subclass of `Commuter` or of `BatchCommuters`."""
    from carma_abm.behaviours.commuter import BatchCommuters, Commuter  # Mesa is slow to import

    bases, given = (Commuter, BatchCommuters), names_a_class(file)
    classes: dict[str, Any] = subclasses_in(file, name, bases, "behaviour", source)
    if given and not classes:
        raise InputError(f"behaviour: {name} must be a subclass of carma_abm.Commuter or of carma_abm.BatchCommuters")
    if name not in classes:
        fix = suggest(name, classes) if classes else "subclass carma_abm.Commuter there"
        raise InputError(f"behaviour: {file} has no Commuter subclass {name!r}; {fix}")
    if classes[name].choose in (base.choose for base in bases):
        raise InputError(f"behaviour: {name if given else f'{name} in {file}'} has no choose method; add one")
    return classes[name]


def file_content(file: str) -> bytes:
    """What is kept with the results. For a class with no source, that is a file which says so if it is run."""
    if not names_a_class(file):
        return read_bytes(Path(file), limits.SETTINGS_BYTES)
    missing = f"raise RuntimeError('the source of {Path(file).stem} could not be saved; write it in this file')\n"
    return (standalone_source(class_named(file)) or missing).encode()


def with_modules(file: str) -> tuple[bytes, dict[str, bytes]]:
    """The `file_content`, and the user's own modules that it needs beside it."""
    content = file_content(file)
    return content, own_modules(content, None if names_a_class(file) else Path(file).parent)


def unsaved_warnings(scenario: Scenario) -> list[str]:
    names = [scenario.scheme or "", *(kind.behaviour for kind in scenario.types)]
    files = dict.fromkeys(custom[0] for custom in map(own_class, names) if custom)
    return [
        f"The source of the class {Path(file).stem} cannot be saved with the results, so they cannot be run again "
        "from their folder. It must be in a file or a notebook, and use only imports, plain constants and other "
        "definitions."
        for file in files
        if names_a_class(file) and standalone_source(class_named(file)) is None
    ]
