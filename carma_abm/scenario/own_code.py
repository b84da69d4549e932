"""Running a user's file of code, to find the classes in it."""

import contextlib
import hashlib
import importlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.files.text import decode, read_bytes
from carma_abm.machine import collect_garbage_at_exit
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


@contextlib.contextmanager
def _importing(folder: Path, beside: dict[str, bytes]) -> Iterator[None]:
    """Like a script, a file can import the modules that lie beside it: these very ones, as they now are."""
    packages = {place.partition("/")[0].removesuffix(".py") for place in beside}
    for name in [name for name in sys.modules if name.partition(".")[0] in packages]:
        del sys.modules[name]
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # for imports that are made later
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def run_source(file: str, source: str, key: str = "behaviour") -> types.ModuleType:
    """Each version of a file, and of the modules beside it, is run once."""
    folder = Path(file).parent
    beside = {
        name: content for name, content in own_modules(source.encode(), folder).items() if (folder / name).is_file()
    }
    module_name = f"carma_behaviour_{hashlib.sha256(repr((file, source, beside)).encode()).hexdigest()[:16]}"
    if module_name not in sys.modules:
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = file
        collect_garbage_at_exit()
        try:
            with _importing(folder, beside) if beside else contextlib.nullcontext():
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
