"""Finding users' own classes, in their files or in this process."""

import hashlib
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.behaviours.source import standalone_source
from carma_abm.errors import InputError, suggest
from carma_abm.files.text import decode, read_bytes
from carma_abm.scenario.classes import class_named, names_a_class
from carma_abm.scenario.imports import own_modules
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import custom_behaviour


def describe_error(error: BaseException, path: str) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    return f"{type(error).__name__}: {error}" + (f" ({path}, line {lines[-1]})" if lines else "")


def read_source(file: str) -> str:
    try:
        return decode(read_bytes(Path(file), limits.SETTINGS_BYTES), Path(file))
    except InputError as error:
        raise InputError(f"behaviour: {error}") from None


def _let_it_import(file: str, source: str) -> None:
    """Like a script, a file can import the modules that lie beside it."""
    folder = Path(file).parent
    if str(folder) not in sys.path and any((folder / name).is_file() for name in own_modules(source.encode(), folder)):
        sys.path.append(str(folder))


def run_source(file: str, source: str) -> types.ModuleType:
    """Each version of a file is run once."""
    module_name = f"carma_behaviour_{hashlib.sha256((file + source).encode()).hexdigest()[:16]}"
    if module_name not in sys.modules:
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = file
        _let_it_import(file, source)
        try:
            exec(compile(source, file, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[module_name]
            raise InputError(f"behaviour: {file} could not be run: {describe_error(error, file)}") from error
    return sys.modules[module_name]


def load_class(file: str, name: str, source: str | None = None) -> Any:
    """A subclass of `Commuter` or of `BatchCommuters`."""
    from carma_abm.behaviours.commuter import BatchCommuters, Commuter  # Mesa is slow to import

    bases, given = (Commuter, BatchCommuters), names_a_class(file)
    found = {name: class_named(file)} if given else vars(run_source(file, source or read_source(file)))
    classes = {key: own for key, own in found.items() if isinstance(own, type) and issubclass(own, bases)}
    classes = {key: own for key, own in classes.items() if own not in bases}
    if given and not classes:
        raise InputError(f"behaviour: {name} must be a subclass of carma_abm.Commuter or of carma_abm.BatchCommuters")
    if name not in classes:
        fix = suggest(name, classes) if classes else "subclass carma_abm.Commuter there"
        raise InputError(f"behaviour: {file} has no Commuter subclass {name!r}; {fix}")
    if classes[name].choose in (base.choose for base in bases):
        raise InputError(f"behaviour: {name}{f' in {file}' * (not given)} has no choose method; add one")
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
    files = dict.fromkeys(custom[0] for kind in scenario.types if (custom := custom_behaviour(kind.behaviour)))
    return [
        f"The source of the class {Path(file).stem} cannot be saved with the results, so they cannot be run again "
        "from their folder. It must be in a file or a notebook, and use only imports, plain constants and other "
        "definitions."
        for file in files
        if names_a_class(file) and standalone_source(class_named(file)) is None
    ]
