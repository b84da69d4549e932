"""The one loader of users' behaviours and schemes. It runs a file of code to find the classes in it.

A scenario holds only plain data, so it names a class that was given in Python as if it were in a file, and the class
is kept here.
"""

import contextlib
import hashlib
import importlib
import re
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.errors import InputError, blaming, suggest
from carma_abm.files.text import decode, read_bytes
from carma_abm.inputs.code.fingerprint import fingerprint, own_modules
from carma_abm.inputs.code.source import standalone_source
from carma_abm.machine import collect_garbage_at_exit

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


def describe_error(error: BaseException, path: str) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    return f"{type(error).__name__}: {error}" + (f" ({path}, line {lines[-1]})" if lines else "")


def read_source(file: str, key: str = "behaviour") -> str:
    with blaming(f"{key}: "):
        return decode(read_bytes(Path(file), limits.SETTINGS_BYTES), Path(file))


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


def load_class(key: str, file: str, name: str, bases: tuple[type, ...], source: str | None = None) -> Any:
    """The subclass of one of the `bases` that a scenario names under this `key`."""
    is_given = names_a_class(file)
    found = {name: class_named(file)} if is_given else vars(run_source(file, source or read_source(file, key), key))
    classes = [own for own, kind in found.items() if isinstance(kind, type) and issubclass(kind, bases)]
    classes = [own for own in classes if found[own] not in bases]
    if name in classes:
        return found[name]
    public = [f"carma_abm.{base.__name__}" for base in bases]
    if is_given:
        raise InputError(f"{key}: {name} must be a subclass of {' or of '.join(public)}")
    fix = suggest(name, classes) if classes else f"subclass {public[0]} there"
    raise InputError(f"{key}: {file} has no {bases[0].__name__} subclass {name!r}; {fix}")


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


def unsaved_warnings(keys: dict[str, Any]) -> list[str]:
    """For a scenario's keys."""
    return [
        f"The source of the class {Path(file).stem} cannot be saved with the results, so they cannot be run again "
        "from their folder. It must be in a file or a notebook, and use only imports, plain constants and other "
        "definitions."
        for file, kind in classes_in(keys).items()
        if standalone_source(kind) is None
    ]
