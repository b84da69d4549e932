"""The one way that functions are compiled, with a disk cache that is safe to rely on.

numba's own cache misses an edit to a callee in another file, and raises when the install folder is
read-only. Here the cache lives in the user's cache folder, under a digest of every source file that
the function can reach.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _digest(module_name: str) -> str:
    module = sys.modules[module_name]
    homes = {getattr(value, "__module__", None) or "" for value in vars(module).values()}
    imported = sorted(home for home in homes if home.startswith("carma_abm.") and home != module_name)
    source = Path(str(module.__file__)).read_bytes()
    return hashlib.sha256(source + "".join(map(_digest, imported)).encode()).hexdigest()[:16]


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("carma-abm")
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(root, _digest(function.__module__)))
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable: compile in every process instead
        return cast(F, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = users_setting


def kernel(function: F) -> F:
    """Compile `function`. It releases the GIL, and does not check indices or division by zero."""
    return _compile(function, _nrt=True)


def lean(function: F) -> F:
    """As `kernel`, for a function that makes no array. Counting references would cost a small day a tenth."""
    return _compile(function, _nrt=False)


def inlined(function: F) -> F:
    """As `kernel`, for a small function inside a hot loop: a real call would cost more than its work."""
    return _compile(function, forceinline=True)


def _never_inline(_: Any) -> tuple[Any, Any]:
    def mark(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.void(), mark


# Called first in a function with a hot loop. Merged into a large caller, the loop may lose its registers
# to the caller's other loops, which can halve its speed. numba has no option for this.
keep_apart = cast(Callable[[], None], intrinsic(_never_inline))
