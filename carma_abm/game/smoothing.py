"""The rules have kinks, which the solvers round off."""

from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined


def ramp(x: Floats, width: Any) -> tuple[Floats, Floats]:
    """max(x, 0) with its corner rounded between -width and width, and the slope."""
    slope = np.minimum(np.maximum(x / (2 * width) + 0.5, 0.0), 1.0)
    return np.where(x < width, slope * slope * width, x), slope


@inlined
def compiled_ramp(x: float, width: float) -> tuple[float, float]:
    """`ramp`, for one number."""
    slope = min(max(x / (2 * width) + 0.5, 0.0), 1.0)
    return (slope * slope * width if x < width else x), slope
