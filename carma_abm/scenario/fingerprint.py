"""A digest of what a user's class does. It is the same in every process, as a pickle is not.

It covers the class's code and attributes, and all of the user's own that those refer to. It leaves out file names and
line numbers, which change when a notebook restarts, and the order of sets, which changes with every process.
"""

import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carma_abm.scenario.imports import is_own, own_modules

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


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)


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
        return (
            thing.__name__,
            thing.__bases__,
            {name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING},
        )
    if isinstance(thing, types.FunctionType):
        used = {name: thing.__globals__[name] for name in _names_in(thing.__code__) if name in thing.__globals__}
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, list(map(_cell, thing.__closure__ or ())), used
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
    return (
        reduced
        if isinstance(reduced, str)
        else [list(part) if isinstance(part, Iterator) else part for part in reduced]
    )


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
