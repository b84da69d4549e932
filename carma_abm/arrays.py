"""Names for the array types in signatures, and the few array functions that NumPy lacks."""

import contextlib
import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_HUGE = 2**23  # bytes


def weighted_count(index: Ints, weight: Floats, length: int = 0) -> Floats:
    """`np.bincount`, whose own annotation says that it returns integers."""
    return np.asarray(np.bincount(index, weight, length), float)


def padded_sum(a: Floats, b: Floats) -> Floats:
    """Each counts as 0 beyond its own shape."""
    if a.shape == b.shape:
        return a + b
    total = np.zeros(np.maximum(a.shape, b.shape))
    for part in (a, b):
        total[tuple(map(slice, part.shape))] += part
    return total


def mostly_zeros(shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """Zeros that take memory only where they are written. NumPy asks for huge pages, which a few writes fill."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE:
        return np.zeros(shape, dtype)
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):  # only Linux has the choice
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


def or_none(value: Any) -> float | None:
    """A number for JSON, which has no NaN."""
    return float(value) if value is not None and np.isfinite(value) else None
