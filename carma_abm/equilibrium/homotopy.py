"""The way to a root that moving prices circle, or flee: a homotopy that passes every fold.

It ties the unknowns x to an anchor, with a parameter mu:

    H(x, mu) = F(x) + mu (x - anchor) = 0

A large mu has one solution, near the anchor. Prices that are far out of range are pushed back by their excess
demands, so the curve of solutions that starts there can neither return nor escape. It must end at mu = 0, in a root of
F (Chow, Mallet-Paret and Yorke, 1978). It is followed by its length, since mu falls and rises on the way.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.roots import Move, Point, System, least_squares

_LEAST_FIRST_MU = 3.0
_MU_UNIT = 3.0  # a change in log mu that counts as far as an unknown's `trust_radius`
_SLACK = 2e-5  # mu |x - anchor|, at which mu counts as 0
_CORRECTIONS = 3  # of one step
_ASTRAY = 0.2  # how far off the curve a step may end: of its length, and of mu |x - anchor|
_SHORTEST = 1e-3  # a step that crosses a kink fails however short it is


class _Place(NamedTuple):
    """On the curve, or near it. Directions are in units of `trust_radius`, with log mu last."""

    point: Point
    mu: float
    tangent: Floats
    correction: Floats  # the shortest way to the curve
    imbalance: float  # |H|, over mu |x - anchor|


class _Curve:
    def __init__(self, move: Move, start: Point) -> None:
        self.move, self.best = move, start
        self.scale = np.r_[start.trust_radius, -_MU_UNIT]
        self.anchor, self.evaluations = start.unknowns, 0

    def _place(self, point: Point, mu: float, heading: Floats) -> _Place:
        """`heading` is any direction that is not across the curve."""
        force = mu * (point.unknowns - self.anchor)
        jacobian = np.c_[point.jacobian + mu * np.eye(len(force)), force] * self.scale
        system = System(np.vstack([jacobian, heading]))
        tangent = system.solve(np.r_[0 * force, 1.0])
        # The determinant's sign tells onward from back, through any turn.
        tangent /= np.linalg.norm(tangent) * (-1 if system.has_negative_determinant else 1)
        back = -system.solve(np.r_[point.residual + force, 0.0])
        imbalance = np.linalg.norm(point.residual + force) / np.linalg.norm(force)
        return _Place(point, mu, tangent, back - (back @ tangent) * tangent, float(imbalance))

    def through(self, point: Point, mu: float, heading: Floats) -> _Place:
        """Move the anchor, so that the curve passes exactly here."""
        self.anchor = point.unknowns + point.residual / mu
        return self._place(point, mu, heading)

    def moved(self, place: _Place, length: float) -> _Place:
        """Back to the curve, and so far along it."""
        step = (place.correction + length * place.tangent) * self.scale
        point = self.move(place.point, step[:-1], 0.0)
        self.evaluations += 1
        self.best = min(self.best, point, key=lambda candidate: candidate.error)
        return self._place(point, place.mu * np.exp(step[-1]), place.tangent)

    def corrected(self, place: _Place, length: float) -> tuple[_Place | None, int]:
        """After a step of this length: a place on the curve, if there is one near; and the corrections that it took."""
        distance = length
        for corrections in range(_CORRECTIONS + 1):
            before = distance
            distance = float(np.linalg.norm(place.correction))
            if distance < _ASTRAY * length and place.imbalance < _ASTRAY:
                return place, corrections
            if not distance <= before or corrections == _CORRECTIONS:
                break
            place = self.moved(place, 0.0)
        return None, corrections


def _first_mu(start: Point) -> float:
    """Enough to hold down the fastest growing mode."""
    growth = -float(np.linalg.eigvals(start.jacobian).real.min())
    return max(_LEAST_FIRST_MU, 3 * growth)


def follow_homotopy(move: Move, start: Point, tolerance: float, evaluations: int) -> Point:
    """Returns the best point that it reached."""
    curve = _Curve(move, start)
    towards_zero = np.r_[0 * start.unknowns, 1.0]
    here = curve.through(start, _first_mu(start), towards_zero)
    length = 0.05
    while curve.evaluations < evaluations and curve.best.error >= tolerance:
        if here.mu * np.linalg.norm(here.point.unknowns - curve.anchor) < _SLACK:
            return least_squares(move, curve.best, tolerance, 25)
        trial = curve.moved(here, length)
        onward, corrections = curve.corrected(trial, length)
        if onward:
            here = onward
            length = min(length * (2 if corrections <= 1 else 1), 1.0)
        elif length < _SHORTEST:
            here = curve.through(trial.point, trial.mu, here.tangent)
            length = 3 * _SHORTEST
        else:
            length /= 3
            if length < _SHORTEST or np.linalg.norm(here.correction) > _ASTRAY * length:
                here = curve.through(here.point, here.mu, here.tangent)
    return curve.best
