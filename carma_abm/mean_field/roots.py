"""Two ways to solve the smoothed equations at one temperature. Each returns the best point it saw."""

from collections.abc import Callable

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.mean_field.equations import Point

Move = Callable[[Point, Floats], Point]
"""Evaluates the equations a step away from a point."""


def _reach(point: Point) -> Floats:
    """The longest step to trust: under one credit once ties make demand a sawtooth."""
    reach = np.maximum(1.5, 0.3 * np.abs(point.unknowns)) if point.divisible else np.full(point.unknowns.size, 0.5)
    reach[-1] = max(0.3, 0.2 * abs(point.unknowns[-1]))
    return reach


def follow_prices(move: Move, point: Point, tolerance: float, steps: int) -> Point:
    """Pseudo-transient continuation: let each price drift with its excess demand, in implicit steps.

    The steps lengthen into Newton's as the linear model earns trust. The error may rise on the way,
    which is how this crosses the folds that stop Newton's method.
    """
    best, inertia, identity = point, 0.1, np.eye(point.unknowns.size)
    for _ in range(steps):
        if best.error < tolerance:
            break
        # An implicit step longer than a growing mode's time scale would run against the drift.
        growth = max(0.0, -float(np.linalg.eigvals(point.jacobian).real.min()))
        reach = _reach(point)
        while True:
            inverse = np.linalg.inv(point.jacobian + (inertia + 1.5 * growth) * identity)
            step = -inverse @ point.residual
            if (np.abs(step) <= reach).all():
                break
            inertia = max(2 * inertia, 1e-3)
        trial = move(point, step)
        surprise = inverse @ (trial.residual - point.residual - point.jacobian @ step)
        misfit = np.linalg.norm(surprise) / np.linalg.norm(step)
        if misfit < 1 or trial.error < point.error:
            point, inertia = trial, max(1e-12, inertia / (3 if misfit < 0.3 else 1.3 if misfit < 0.7 else 0.7))
            best = point if point.error < best.error else best
        else:
            inertia = max(4 * inertia, 1e-3)
    return best


def least_squares(move: Move, point: Point, tolerance: float, steps: int) -> Point:
    """Levenberg-Marquardt. It only goes downhill, so it also finds roots that the drift circles or flees."""
    damping = 1e-3
    for _ in range(steps):
        if point.error < tolerance or damping > 1e9:
            break
        left, singular, right = np.linalg.svd(point.jacobian)
        step = -right.T @ (singular / (singular**2 + damping * point.error) * (left.T @ point.residual))
        trial = move(point, step / max(1.0, float(np.abs(step / _reach(point)).max())))
        point, damping = (trial, damping / 4) if trial.error < point.error else (point, damping * 8)
    return point
