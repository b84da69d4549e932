"""The source of a class from a script or a notebook, as a file that stands alone and can be kept with the results."""

import ast
import builtins
import inspect
import linecache
import symtable
import sys
import textwrap
import types
from collections.abc import Iterator
from typing import Any

from carma_abm.inputs.code.fingerprint import functions_among


class _NoSourceError(Exception):
    pass


def _methods(kind: type) -> list[types.FunctionType]:
    """From Python 3.14, annotations make a function too, which the user did not write."""
    return functions_among(value for name, value in vars(kind).items() if not name.startswith("__annotate"))


def _definition(thing: Any) -> tuple[str, dict[str, Any]]:
    """The text of a class or a function, and the names that it can see. A notebook's class is found by a method."""
    functions = _methods(thing) if isinstance(thing, type) else [thing]
    if any(set(function.__code__.co_freevars) - {"__class__", "__classdict__"} for function in functions):
        raise _NoSourceError
    for function in functions if isinstance(thing, type) else ():
        lines = linecache.getlines(function.__code__.co_filename)
        for node in ast.walk(ast.parse("".join(lines))):
            named = isinstance(node, ast.ClassDef) and node.name == thing.__name__
            if named and node.lineno <= function.__code__.co_firstlineno <= node.end_lineno:  # type: ignore[attr-defined]
                return ast.unparse(node), function.__globals__
    return textwrap.dedent(inspect.getsource(thing)), getattr(thing, "__globals__", vars(sys.modules[thing.__module__]))


def _outside_names(table: symtable.SymbolTable) -> Iterator[str]:
    yield from (symbol.get_name() for symbol in table.get_symbols() if symbol.is_global() and symbol.is_referenced())
    for inner in table.get_children():
        yield from _outside_names(inner)


def _write(name: str, thing: Any, home: str, parts: dict[str, str]) -> None:
    """Add what makes `name` stand for `thing`, after all that it needs."""
    module = getattr(thing, "__module__", home)
    parts[name] = ""
    if isinstance(thing, types.ModuleType):
        text = f"import {thing.__name__} as {name}"
    elif module not in (home, "__main__") and getattr(sys.modules[module], thing.__name__) is thing:
        text = f"from {module} import {thing.__name__} as {name}"
    elif isinstance(inspect.unwrap(thing), type | types.FunctionType) and thing.__name__ == name:
        text, seen = _definition(inspect.unwrap(thing))
        seen = {base.__name__: base for base in getattr(thing, "__bases__", ())} | seen
        for needed in dict.fromkeys(_outside_names(symtable.symtable(text, name, "exec"))):
            implied = hasattr(builtins, needed) or needed.startswith("__")
            if needed not in parts and (needed in seen or not implied):
                _write(needed, seen[needed], home, parts)
    elif ast.literal_eval(repr(thing)) == thing:
        text = f"{name} = {thing!r}"
    else:
        raise _NoSourceError
    del parts[name]
    parts[name] = text


def _settings(kind: type) -> dict[str, str]:
    attributes = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    return {
        name: repr(value) for name, value in attributes.items() if isinstance(value, int | float | str | tuple | None)
    }


def standalone_source(kind: type) -> str | None:
    """None if the class depends on more than imports, plain constants and other definitions, or was changed since."""
    parts: dict[str, str] = {}
    try:
        _write(kind.__name__, kind, kind.__module__, parts)
        source = "\n\n".join(parts.values()) + "\n"
        names = {"__name__": kind.__module__}
        exec(source, names)
        return source if _settings(names[kind.__name__]) == _settings(kind) else None  # type: ignore[arg-type]
    except Exception:
        return None
