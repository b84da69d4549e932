"""The rules have kinks, which the solvers round off."""

from typing import Any

import numpy as np

from carma_abm.arrays import Floats


def ramp(x: Floats, width: Any) -> tuple[Floats, Floats]:
    """max(x, 0) with its corner rounded between -width and width, and the slope."""
    slope = np.minimum(np.maximum(x / (2 * width) + 0.5, 0.0), 1.0)
    return np.where(x < width, slope * slope * width, x), slope
