"""The rules have kinks, which the solvers round off."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints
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


@dataclass(frozen=True)
class Sloped:
    """A value by interval, and its slopes in all the solver's prices."""

    value: Floats
    slopes: Floats

    def __sub__(self, other: "Sloped") -> "Sloped":
        return Sloped(self.value - other.value, self.slopes - other.slopes)

    def __mul__(self, factor: Any) -> "Sloped":
        """By a constant, which may differ by interval."""
        return Sloped(self.value * factor, self.slopes * np.reshape(factor, (-1, 1)))

    def moved(self, change: Any, prices: Ints, slope: Floats) -> "Sloped":
        """Plus a change that has this slope in each interval's own price."""
        slopes = self.slopes.copy()
        slopes[np.arange(len(prices)), prices] += slope
        return Sloped(self.value + change, slopes)


def stacked(equations: Sequence[Sloped]) -> tuple[Floats, Floats]:
    """Their residuals, and the Jacobian."""
    return np.concatenate([one.value for one in equations]), np.concatenate([one.slopes for one in equations])
