"""The user's own modules that a piece of their code imports. Results depend on those as much as on the code itself."""

import ast
import contextlib
import dis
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
    found, waiting, seen = dict[str, bytes](), [source], set[str]()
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
