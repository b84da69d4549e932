"""The one way that functions are compiled, with a disk cache that is safe to rely on.

numba's own cache misses an edit to a callee in another file, raises when a file is damaged, and may
write into the install folder. Here the cache lives in the user's cache folder, under a digest of
every source file that the function can reach, and any fault in it counts as a miss.
"""

import contextlib
import copy
import functools
import gc
import hashlib
import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler import Compiler
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


_IMPORT = re.compile(rb"^from (carma_abm[\w.]*) import (?:\(([^)]*)\)|(.*))", re.M)


def _source(module_name: str) -> bytes | None:
    path = Path(__file__).parents[1].joinpath(*module_name.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else None


@functools.cache
def _digest(module_name: str) -> str:
    """Of a module and all of ours that it imports. Imports are read from the source, as a constant has no home."""
    source = _source(module_name) or b""
    imported = set[str]()
    for package, *names in _IMPORT.findall(source):
        imported |= {
            package.decode(),
            *(f"{package.decode()}.{name}" for name in re.findall(r"\w+", b"".join(names).decode())),
        }
    return hashlib.sha256(source + "".join(map(_digest, sorted(imported))).encode()).hexdigest()[:16] if source else ""


class _Entry(CompileResultCacheImpl):
    """With a checksum, since damaged machine code would crash the process."""

    _locator_classes = CompileResultCacheImpl._locator_classes[:1]  # numba.config.CACHE_DIR, and nowhere else

    def reduce(self, compiled: Any) -> tuple[bytes, int]:
        content = dumps(super().reduce(compiled))
        return content, zlib.crc32(content)

    def rebuild(self, context: Any, entry: tuple[bytes, int]) -> Any:
        return super().rebuild(context, pickle.loads(entry[0])) if zlib.crc32(entry[0]) == entry[1] else None


class _Cache(FunctionCache):
    _impl_class = _Entry

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        with contextlib.suppress(OSError):
            self.flush()  # a damaged index would also stop the new entry from being saved
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _nothing(*_: object) -> None:
    pass


class _PartCompiler(Compiler):
    """For code that only other compiled code calls. It is optimised and assembled once, within its outermost caller.

    Left alone, numba does both at every level of a call. Should it rename these steps, it will do so again.
    """

    def define_pipelines(self) -> Any:
        codegen = copy.copy(self.state.targetctx.codegen())
        codegen.set_env = _nothing
        library = self.state.library = codegen.create_library(self.state.func_id.func_qualname)
        library._optimize_final_module = _nothing
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        return super().define_pipelines()


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes a great many objects, and collecting among them is slow."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Kernel(functools.partial[Any]):
    """Python calls one version of a function, and compiled code another, which needs no wrapper for Python."""

    _numba_type_: Any
    part: Any


def _compile(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:  # the random bits rely on overflow
        return cast(F, np.errstate(all="ignore")(function))
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    compiled.compile = _no_garbage_collection()(compiled.compile)
    part = numba.njit(no_cpython_wrapper=True, pipeline_class=_PartCompiler, **options)(function)
    # Called with a constant, a function would be compiled once more for that very value.
    template_for = part.get_call_template
    part.get_call_template = lambda types, keywords: template_for(tuple(map(unliteral, types)), keywords)
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("carma-abm")
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(root, _digest(function.__module__)))
    with contextlib.suppress(RuntimeError, ValueError):  # the folder is not writable: compile in every process
        compiled._cache = _Cache(function)
    numba.config.CACHE_DIR = users_setting
    both = _Kernel(compiled)
    both._numba_type_, both.part = part._numba_type_, part
    return cast(F, functools.update_wrapper(both, function))


def worth_compiling_elsewhere(function: Callable[..., Any]) -> bool:
    """Whether it has yet to be compiled, and another process could leave it in the cache."""
    folder = getattr(getattr(getattr(function, "func", None), "_cache", None), "cache_path", None)
    return folder is not None and not any(Path(folder).glob(f"*.{function.__name__}-*.nbi"))


def kernel(function: F) -> F:
    """Compile `function`. It releases the GIL, and does not check indices or division by zero."""
    return _compile(function, _nrt=True)


def lean(function: F) -> F:
    """As `kernel`, for a function that neither makes nor returns an array.

    Counting references would cost a small day a tenth.
    """
    return _compile(function, _nrt=False)


def inlined(function: F) -> F:
    """As `kernel`, for a small function inside a hot loop: a real call would cost more than its work."""
    return _compile(function, forceinline=True)


def lean_inlined(function: F) -> F:
    """Both at once, for a function that is handed a tuple of arrays and would count references to them all."""
    return _compile(function, forceinline=True, _nrt=False)


def _never_inline(_: Any) -> tuple[Any, Any]:
    def mark(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.void(), mark


# Called first in a function with a hot loop. Merged into a large caller, the loop may lose its registers
# to the caller's other loops, which can halve its speed. numba has no option for this.
keep_apart = cast(Callable[[], None], (lambda: None) if numba.config.DISABLE_JIT else intrinsic(_never_inline))


def _count_zeros(_: Any, word: Any) -> tuple[Any, Any]:
    return word(word), lambda context, builder, _, given: builder.cttz(given[0], context.get_constant(numba.boolean, 0))


trailing_zeros = cast(
    Callable[[Any], int],
    (lambda word: (int(word) & -int(word)).bit_length() - 1) if numba.config.DISABLE_JIT else intrinsic(_count_zeros),
)
