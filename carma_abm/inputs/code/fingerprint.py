"""A digest of what a user's class does. It is the same in every process, as a pickle is not.

It covers the class's code and attributes, and all of the user's own that those refer to. It leaves out file names and
line numbers, which change when a notebook restarts, and the order of sets, which changes with every process.
"""

import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carma_abm.inputs.code.imports import instructions, is_own, own_modules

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
