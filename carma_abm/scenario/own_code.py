"""Running a user's file of code, to find the classes in it."""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.files.text import decode, read_bytes
from carma_abm.scenario.classes import class_named, names_a_class
from carma_abm.scenario.imports import own_modules


def describe_error(error: BaseException, path: str) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    return f"{type(error).__name__}: {error}" + (f" ({path}, line {lines[-1]})" if lines else "")


def read_source(file: str, key: str = "behaviour") -> str:
    try:
        return decode(read_bytes(Path(file), limits.SETTINGS_BYTES), Path(file))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _let_it_import(file: str, source: str) -> None:
    """Like a script, a file can import the modules that lie beside it."""
    folder = Path(file).parent
    if str(folder) not in sys.path and any((folder / name).is_file() for name in own_modules(source.encode(), folder)):
        sys.path.append(str(folder))


def run_source(file: str, source: str, key: str = "behaviour") -> types.ModuleType:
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
            raise InputError(f"{key}: {file} could not be run: {describe_error(error, file)}") from error
    return sys.modules[module_name]


def subclasses_in(
    file: str, name: str, bases: tuple[type, ...], key: str, source: str | None = None
) -> dict[str, type]:
    """By their names. For a class that was given in Python, that is at most the class itself."""
    if names_a_class(file):
        found = {name: class_named(file)}
    else:
        found = vars(run_source(file, source or read_source(file, key), key))
    classes = {name: kind for name, kind in found.items() if isinstance(kind, type) and issubclass(kind, bases)}
    return {name: kind for name, kind in classes.items() if kind not in bases}
