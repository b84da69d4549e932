"""Ways to find a root of the smoothed equations. Each returns the best point that it reached."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from carma_abm.arrays import Floats

_DAMPING = 0.1  # of the first step


@dataclass(frozen=True)
class Point:
    """Everything that follows from one guess at the unknowns."""

    unknowns: Floats
    temperature: float  # in units of c*, so that one schedule suits every scenario
    residual: Floats
    jacobian: Floats
    trust_radius: Floats  # the longest step, in each unknown
    demand: Any = None  # the commuters' response
    stage: Any = None  # whatever else the equations were given

    @property
    def error(self) -> float:
        return float(np.sqrt(self.residual @ self.residual))


Move = Callable[[Point, Floats, float], Point]
"""Evaluates the equations a step away from a point, and cooler by some fall in log temperature."""


class System:
    """A square matrix, factorised at most once."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.small = matrix, len(matrix) < 120

    @cached_property
    def _factors(self) -> Any:
        if self.small:
            return np.linalg.inv(self.matrix)
        from scipy.linalg import lu_factor  # slow to import, and three times as quick

        return lu_factor(self.matrix, check_finite=False)

    def solve(self, right: Floats) -> Floats:
        if self.small:
            return np.asarray(self._factors.dot(right))
        from scipy.linalg.lapack import dgetrs

        return np.asarray(dgetrs(*self._factors, right)[0])

    @property
    def has_negative_determinant(self) -> bool:
        if self.small:
            return bool(np.linalg.slogdet(self.matrix)[0] < 0)
        factors, pivots = self._factors
        return bool(((factors.diagonal() < 0).sum() + (pivots != np.arange(len(pivots))).sum()) % 2)


class _Dynamics:
    """The linear model of prices that move at these speeds with their excess demands."""

    def __init__(self, jacobian: Floats, speeds: Floats) -> None:
        self.jacobian = jacobian
        self.speeds = speeds
        self._systems = dict[float, System]()

    def implicit(self, damping: float) -> System:
        """The matrix of an implicit step."""
        if damping not in self._systems:
            matrix = self.jacobian.copy()
            matrix.flat[:: len(matrix) + 1] += damping * (1 / self.speeds)
            self._systems = {damping: System(matrix)}
        return self._systems[damping]


def _growth(dynamics: _Dynamics, damping: float) -> float:
    """The rate of the fastest growing mode.

    In a large system eigenvalues cost more than they save. The sign of a determinant then gives a guess, which sees
    the modes that grow without circling.
    """
    if len(dynamics.speeds) <= 40:
        return max(0.0, -float(np.linalg.eigvals(dynamics.speeds[:, None] * dynamics.jacobian).real.min()))
    growth = 0.0
    while dynamics.implicit(damping + growth).has_negative_determinant:
        growth = 2 * growth + damping + 0.01
    return growth


def pseudo_transient(move: Move, point: Point, tolerance: float, steps: int, speeds: Floats) -> Point:
    """Pseudo-transient continuation: let each price move with its excess demand, in implicit steps.

    The steps lengthen into Newton's as the linear model earns trust. The error may rise on the way,
    which is how this crosses the folds that stop Newton's method. Prices that circle at some `speeds`
    often settle at others.
    """
    best, damping = point, _DAMPING
    for _ in range(steps):
        if best.error < tolerance:
            break
        # An implicit step longer than a growing mode's time scale would run against the motion.
        growth = _growth(dynamics := _Dynamics(point.jacobian, speeds), damping)
        while True:
            solve = dynamics.implicit(damping + 1.5 * growth).solve
            step = -solve(point.residual)
            if (np.abs(step) <= point.trust_radius).all():
                break
            if damping > 1e15:
                raise FloatingPointError
            damping = max(2 * damping, 1e-3)
        trial = move(point, step, 0.0)
        surprise = solve(trial.residual - point.residual - point.jacobian @ step)
        misfit = np.linalg.norm(surprise) / np.linalg.norm(step)
        # A step across a kink fits badly however short it is, so the shortest ones always count.
        if misfit < 1 or trial.error < point.error or np.abs(step).max() < point.temperature:
            point = trial
            damping = max(1e-12, damping / (3 if misfit < 0.3 else 1.3 if misfit < 0.7 else 0.7))
            best = point if point.error < best.error else best
        else:
            damping = max(4 * damping, 1e-3)
    return best


def cooled(move: Move, point: Point, cooling: float, has_folds: bool = False) -> Point:
    """The point at a lower temperature, moved as far as the root's derivative in the temperature says.

    Near a fold that derivative misleads, and the point is better left where it is.
    """
    derivative = (move(point, 0 * point.unknowns, 1e-3).residual - point.residual) / 1e-3
    expected = point.residual + derivative * (1 - np.exp(-cooling))
    step = -System(point.jacobian + _DAMPING * np.eye(len(derivative))).solve(expected)
    moved = move(point, step / max(1.0, float(np.abs(step / point.trust_radius).max())), cooling)
    if not has_folds or moved.error <= np.linalg.norm(expected):
        return moved
    return min(moved, move(point, 0 * step, cooling), key=lambda candidate: candidate.error)


def least_squares(move: Move, point: Point, tolerance: float, steps: int) -> Point:
    """Levenberg-Marquardt. It only goes downhill, so it also finds roots that moving prices circle or flee."""
    damping, parts = 1e-3, None
    for _ in range(steps):
        if point.error < tolerance or damping > 1e9:
            break
        left, singular, right = parts = parts or np.linalg.svd(point.jacobian)
        step = -right.T @ (singular / (singular**2 + damping * point.error) * (left.T @ point.residual))
        trial = move(point, step / max(1.0, float(np.abs(step / point.trust_radius).max())), 0.0)
        point, damping, parts = (trial, damping / 4, None) if trial.error < point.error else (point, damping * 8, parts)
    return point
