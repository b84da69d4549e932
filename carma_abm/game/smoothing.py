"""The rules have kinks, which the solvers round off."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined


def ramp(x: Floats, width: Any) -> tuple[Floats, Floats]:
    """max(x, 0) with its corner rounded between -width and width, and the derivative."""
    derivative = np.minimum(np.maximum(x / (2 * width) + 0.5, 0.0), 1.0)
    return np.where(x < width, derivative * derivative * width, x), derivative


@inlined
def compiled_ramp(x: float, width: float) -> tuple[float, float]:
    """`ramp`, for one number."""
    derivative = min(max(x / (2 * width) + 0.5, 0.0), 1.0)
    return (derivative * derivative * width if x < width else x), derivative


@dataclass(frozen=True)
class Dual:
    """A value by interval, and its derivatives in all the solver's prices."""

    value: Floats
    derivatives: Floats

    def __sub__(self, other: "Dual") -> "Dual":
        return Dual(self.value - other.value, self.derivatives - other.derivatives)

    def __mul__(self, factor: Any) -> "Dual":
        """By a constant, which may differ by interval."""
        return Dual(self.value * factor, self.derivatives * np.reshape(factor, (-1, 1)))

    def moved(self, change: Any, prices: Ints, derivative: Floats) -> "Dual":
        """Plus a change that has this derivative in each interval's own price."""
        derivatives = self.derivatives.copy()
        derivatives[np.arange(len(prices)), prices] += derivative
        return Dual(self.value + change, derivatives)


def stacked(equations: Sequence[Dual]) -> tuple[Floats, Floats]:
    """Their residuals, and the Jacobian."""
    return np.concatenate([one.value for one in equations]), np.concatenate([one.derivatives for one in equations])
