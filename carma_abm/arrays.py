"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def weighted_count(index: Ints, weight: Floats, length: int = 0) -> Floats:
    """`np.bincount`, whose own annotation says that it returns integers."""
    return np.asarray(np.bincount(index, weight, length), float)


def or_none(value: Any) -> float | None:
    """A number for JSON, which has no NaN."""
    return float(value) if value is not None and np.isfinite(value) else None
