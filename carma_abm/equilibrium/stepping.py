"""Solving smoothed equations against the clock. Both of karma's solvers and the priced benchmarks step this way."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.roots import Point, cooled, follow_prices, least_squares
from carma_abm.equilibrium.tether import follow_tether
from carma_abm.machine import one_blas_thread
from carma_abm.progress import bar, on_solver_step
from carma_abm.waiting import stop_if_abandoned

TIME_LIMIT = 300.0  # seconds
NEARLY = 1e-4  # a residual that may be as near as a root gets, as where a group exactly fills an interval
_MOST_OF_WHAT_IS_LEFT = 0.8  # that one search may take, so that the baseline and the benchmarks still get their turn

_spent: ContextVar[list[float] | None] = ContextVar("spent", default=None)


class OutOfTimeError(Exception):
    pass


@contextlib.contextmanager
def one_time_limit() -> Iterator[None]:
    """Within this, a time limit is for all searches together."""
    token = _spent.set([0.0])
    try:
        yield
    finally:
        _spent.reset(token)


@contextlib.contextmanager
def solving(progress: bool, description: str) -> Iterator[Any]:
    """Yields a progress bar."""
    np.empty(2**25 - 2**16, np.uint8)  # once glibc has freed a block this large, it keeps smaller ones for reuse
    with one_blas_thread(), bar(progress, description, None, " steps") as steps, np.errstate(all="ignore"):
        yield steps


class Stepper:
    """`equations` takes the unknowns, the temperature, the stage, and the demand at a point near by."""

    def __init__(self, equations: Callable[[Floats, float, Any, Any], Point], time_limit: float, progress: Any) -> None:
        self._equations, self._progress = equations, progress
        shared = _spent.get()
        self._spent = shared or [0.0]
        left = time_limit - self._spent[0]
        self._latest_stop = self._spent[0] + (_MOST_OF_WHAT_IS_LEFT * left if shared else left)
        self._last_tick = 0.0
        self.evaluations = 0
        self.latest: Point | None = None

    def _tick(self) -> None:
        """The clock starts after the first evaluation, which may have had to compile."""
        now = time.monotonic()
        self._spent[0] += now - self._last_tick if self.latest else 0.0
        self._last_tick = now

    def evaluate(self, unknowns: Floats, temperature: float, stage: Any, near: Point | None) -> Point:
        stop_if_abandoned()
        if self.latest and self._spent[0] > self._latest_stop:
            raise OutOfTimeError
        if not np.isfinite(unknowns).all():
            raise FloatingPointError
        self._progress.set_postfix_str(f"temperature {temperature:.1e}", False)
        self._progress.update()
        on_solver_step.get()()
        self.evaluations += 1
        point = self._equations(unknowns, temperature, stage, near.demand if near else None)
        if not np.isfinite(point.error + point.jacobian.sum()):
            raise FloatingPointError
        self._tick()
        self.latest = point
        return point

    def move(self, point: Point, step: Floats, cooling: float = 0.0) -> Point:
        return self.evaluate(point.unknowns + step, point.temperature * np.exp(-cooling), point.stage, point)

    def root_near(self, point: Point, tolerance: float, steps: int, pace: Floats, effort: int = 0) -> Point:
        """At the point's temperature: let the prices drift, and if that does not settle, go downhill.

        If that fails too, spend up to `effort` evaluations on the way that is slow but sure.
        """
        point = follow_prices(self.move, point, tolerance, steps, pace)
        point = least_squares(self.move, point, tolerance, steps // 3)
        if effort and point.error >= max(tolerance, NEARLY):
            return follow_tether(self.move, point, tolerance, effort)
        return point


def cold_root(equations: Any, unknowns: Floats, stage: Any, coldest: float, time_limit: float) -> Point:
    with solving(False, "") as steps:
        stepper = Stepper(equations, time_limit, steps)
        point = stepper.evaluate(unknowns, 0.128, stage, None)
        while True:
            cold = point.temperature <= 1.001 * coldest
            point = stepper.root_near(point, 1e-4 if cold else 0.02, 120, np.ones(len(unknowns)), 600)
            if cold:
                return point
            point = cooled(stepper.move, point, min(np.log(4), np.log(point.temperature / coldest)))
