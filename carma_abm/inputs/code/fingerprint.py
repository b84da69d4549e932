"""What a user's code depends on: their own modules that it imports, and a digest of what a class does.

The digest is the same in every process, as a pickle is not. It covers the class's code and attributes, and all of the
user's own that those refer to. It leaves out file names and line numbers, which change when a notebook restarts, and
the order of sets, which changes with every process.
"""

import ast
import contextlib
import dis
import functools
import hashlib
import importlib.machinery
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.files.text import read_bytes

_MOST_FILES = 200  # of a package. A larger one is a library, wherever it lies.
_BOOKKEEPING = {
    "__annotate_func__",
    "__annotations_cache__",
    "__dict__",
    "__firstlineno__",
    "__module__",
    "__slotnames__",
    "__static_attributes__",
    "__weakref__",
    "_abc_impl",
    "_ids",  # Mesa's counters
}


def is_own(file: str | None) -> bool:
    """Whether a module's file is the user's, and not Python's, an installed library's or ours."""
    if not file or not file.endswith(".py"):
        return False
    path = Path(file).resolve()
    homes = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[2])
    return not any(map(path.is_relative_to, homes)) and {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _imported(source: bytes) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError, RecursionError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _files_of(name: str, folder: Path | None) -> dict[str, Path]:
    """Those of a module or a package, by the names under which they can be imported from another folder."""
    spec = importlib.machinery.PathFinder.find_spec(name, [*([str(folder)] if folder else []), *sys.path])
    if spec is None or name in sys.stdlib_module_names or name == "carma_abm":
        return {}
    if spec.submodule_search_locations is None:
        return {f"{name}.py": Path(str(spec.origin))} if is_own(spec.origin) else {}
    root = Path(next(iter(spec.submodule_search_locations)))
    files = sorted(root.rglob("*.py")) if is_own(str(root / "__init__.py")) else []
    return {path.relative_to(root.parent).as_posix(): path for path in files} if len(files) <= _MOST_FILES else {}


def own_modules(source: bytes, folder: Path | None) -> dict[str, bytes]:
    """The content of each, and of those that they import in turn. The `folder` of the source is searched first."""
    found = dict[str, bytes]()
    waiting = [source]
    seen = set[str]()
    while waiting:
        for name in sorted(set(_imported(waiting.pop())) - seen):
            seen.add(name)
            for place, path in _files_of(name, folder).items():
                found[place] = read_bytes(path, limits.SETTINGS_BYTES)
                waiting.append(found[place])
    return found


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions that are defined inside it."""
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from instructions(inner)


def functions_among(values: Iterable[Any]) -> list[types.FunctionType]:
    """Those that stand behind a class's methods and properties, however they are wrapped."""
    inner = (getattr(value, "__func__", getattr(value, "fget", getattr(value, "func", value))) for value in values)
    return [function for function in map(inspect.unwrap, inner) if isinstance(function, types.FunctionType)]


def _is_from_a_library(thing: Any) -> bool:
    name = getattr(thing, "__module__", None) or "builtins"
    module = sys.modules.get(name)
    if name == "__main__" or module is None or name.startswith("carma_behaviour_"):
        return False
    return not is_own(getattr(module, "__file__", None))


def _used_by(function: types.FunctionType) -> dict[str, Any]:
    """Its globals; the user's modules that it imports; and what it may read from any such module, as that now is."""
    steps = [step for step in instructions(function.__code__) if step.opcode in dis.hasname]
    names = [step.argval for step in steps]
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    modules = [thing for thing in used.values() if isinstance(thing, types.ModuleType)]
    for module in modules:
        if is_own(getattr(module, "__file__", None)):
            read = {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
            modules += [one for one in read.values() if isinstance(one, types.ModuleType) and one not in modules]
            used |= read
    imports = "\n".join(f"import {step.argval}" for step in steps if step.opname == "IMPORT_NAME" and step.argval)
    return used | {"import": own_modules(imports.encode(), None)} if imports else used


def _cell(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _parts(thing: Any) -> Any:
    """What makes it what it is, as simpler things."""
    if isinstance(thing, types.ModuleType):
        if not is_own(file := getattr(thing, "__file__", None)):
            return thing.__name__
        return own_modules(f"import {thing.__name__}".encode(), Path(str(file)).parent)
    if isinstance(thing, types.CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    if isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType) and _is_from_a_library(thing):
        return thing.__module__, thing.__qualname__
    if isinstance(thing, type):
        attributes = {name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING}
        return thing.__name__, thing.__bases__, attributes
    if isinstance(thing, types.FunctionType):
        cells = list(map(_cell, thing.__closure__ or ()))
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, _used_by(thing)
    if isinstance(thing, functools.cached_property):
        return thing.func
    if callable(thing) and "__wrapped__" in getattr(thing, "__dict__", ()):  # a cache, whose pickle is just its name
        return type(thing).__name__, thing.__wrapped__
    if isinstance(thing, staticmethod | classmethod):
        return thing.__func__
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, types.MappingProxyType):
        return dict(thing)
    try:
        reduced = thing.__reduce_ex__(4)
    except Exception:  # it cannot be copied, so only this very object is the same
        return id(thing)
    if isinstance(reduced, str):
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _digest(thing: Any, within: tuple[int, ...]) -> str:
    if thing is None or type(thing) in (bool, int, float, complex, str, bytes):
        return repr(thing)
    if id(thing) in within:
        return f"back {within.index(id(thing))}"
    within = (*within, id(thing))
    if type(thing) in (list, tuple, dict):
        items = [_digest(item, within) for item in (thing.items() if isinstance(thing, dict) else thing)]
    elif isinstance(thing, set | frozenset):
        items = sorted(_digest(item, within) for item in thing)
    else:
        items = [_digest(_parts(thing), within)]
    return hashlib.sha256("\0".join([type(thing).__name__, *items]).encode(errors="replace")).hexdigest()


def fingerprint(kind: type) -> str:
    try:
        return _digest(kind, ())[:12]
    except RecursionError:
        return _digest([id(kind)], ())[:12]
