"""The one path follower. Smoothed equations have a root at each temperature, which it follows from warm to cold.

    correct    find the root at this temperature
    test       once it is cold enough, see whether that will do
    predict    step to a lower temperature

There is one rule for starting again: a start that stalls gives way to the next. It has stalled when its budget of
evaluations is spent, or when its test finds it far from any root.
"""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.homotopy import follow_homotopy
from carma_abm.equilibrium.roots import Point, cooled, least_squares, pseudo_transient
from carma_abm.errors import NotCertifiedError, TimeLimitError
from carma_abm.machine import one_blas_thread
from carma_abm.progress import bar, on_solver_step, stop_if_abandoned

TIME_LIMIT = 300.0  # seconds
_MOST_OF_WHAT_IS_LEFT = 0.8  # that one search may take, so that the baseline and the benchmarks still get their turn
_spent: ContextVar[list[float] | None] = ContextVar("spent", default=None)
ROUGH, EXACT = 0.03, 1e-8  # residuals: on the way down, and for a test
NEARLY = 1e-4  # a residual that may be as near as a root gets, as where a group exactly fills an interval
_COLDEST = 125  # times colder than where the tests begin
_AIMING = 40  # evaluations, for the try at a start's `aim`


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


class Clock:
    """It starts at its first tick, since what comes before may have had to compile."""

    def __init__(self, time_limit: float) -> None:
        shared = _spent.get()
        self._spent, self._last_tick = shared or [0.0], 0.0
        left = time_limit - self._spent[0]
        self._stop = self._spent[0] + (_MOST_OF_WHAT_IS_LEFT * left if shared else left)

    def tick(self) -> None:
        now = time.monotonic()
        self._spent[0] += now - (self._last_tick or now)
        self._last_tick = now

    @property
    def has_run_out(self) -> bool:
        return bool(self._last_tick) and self._spent[0] > self._stop


@dataclass(frozen=True, kw_only=True)
class Start:
    """Temperatures are in units of c*."""

    route: str  # its name, for `Method`
    temperature: float
    test_from: float  # the temperature
    aim: float = np.inf  # a colder one, which is briefly tried for once a point has passed
    budget: float  # evaluations
    stride: float = 2.0  # the factor by which a step cools
    rough: float = ROUGH


S = TypeVar("S", bound=Start)
R = TypeVar("R")


class StalledError(Exception):
    """This start leads nowhere."""


class PathFollower(ABC, Generic[S, R]):
    """`equations` takes the unknowns, the temperature, the stage, and the demand at a point near by."""

    start: S  # the one that is being followed
    sought = "solution"

    def __init__(self, equations: Callable[[Floats, float, Any, Any], Point], time_limit: float) -> None:
        self._equations, self._clock = equations, Clock(time_limit)
        self.evaluations, self._last_evaluation = 0, np.inf
        self.latest: Point | None = None

    def follow(self, starts: Iterable[S], progress: bool = False, description: str = "solving") -> R:
        """What passes the test, from the first start that leads there. Raises NotCertifiedError if none does."""
        with solving(progress, description) as self._bar:
            for self.start in starts:
                self._last_evaluation = self.evaluations + self.start.budget
                found = list[R]()
                with suppress(StalledError, FloatingPointError, np.linalg.LinAlgError):
                    self._descend(found)
                if found:
                    return found[-1]
                if self._clock.has_run_out:
                    raise TimeLimitError(self.why_not("the time limit was reached"))
            raise NotCertifiedError(self.why_not("every start stalled"))

    def _descend(self, found: list[R]) -> None:
        point = self.begin()
        while point.temperature > self.start.test_from / _COLDEST:
            point = self.correct(point)
            if self.is_cold(point) and (passed := self.test(point)) is not None:
                found.append(passed)
                if point.temperature <= 1.001 * self.start.aim:
                    return
                self._last_evaluation = self.evaluations + _AIMING
                point = self.predict(point, self.start.aim)
            else:
                point = self.predict(point, self.next_temperature(point))

    @abstractmethod
    def begin(self) -> Point:
        """The start's first point."""

    @abstractmethod
    def correct(self, point: Point) -> Point:
        """See `root_near`."""

    @abstractmethod
    def test(self, point: Point) -> R | None:
        """What is sought, if this point gives it."""

    def predict(self, point: Point, temperature: float) -> Point:
        return cooled(self.move, point, np.log(point.temperature / temperature))

    def why_not(self, reason: str) -> str:
        return f"no {self.sought} could be certified: {reason}."

    def is_cold(self, point: Point) -> bool:
        return point.temperature <= 1.001 * self.start.test_from

    def next_temperature(self, point: Point) -> float:
        if self.is_cold(point):
            return point.temperature / 2
        return max(point.temperature / self.start.stride, self.start.test_from)

    def tolerance_at(self, point: Point) -> float:
        return EXACT if self.is_cold(point) else self.start.rough

    def evaluate(self, unknowns: Floats, temperature: float, stage: Any, near: Point | None) -> Point:
        stop_if_abandoned()
        if self._clock.has_run_out or self.evaluations >= self._last_evaluation:
            raise StalledError
        if not np.isfinite(unknowns).all():
            raise FloatingPointError
        self._bar.set_postfix_str(f"temperature {temperature:.1e}", False)
        self._bar.update()
        on_solver_step.get()()
        self.evaluations += 1
        point = self._equations(unknowns, temperature, stage, near.demand if near else None)
        if not np.isfinite(point.error + point.jacobian.sum()):
            raise FloatingPointError
        self._clock.tick()
        self.latest = point
        return point

    def move(self, point: Point, step: Floats, cooling: float = 0.0) -> Point:
        return self.evaluate(point.unknowns + step, point.temperature * np.exp(-cooling), point.stage, point)

    def root_near(self, point: Point, tolerance: float, speeds: Floats, steps: int, homotopy_steps: int) -> Point:
        """At the point's temperature. The homotopy is slow but sure."""
        point = pseudo_transient(self.move, point, tolerance, steps, speeds)
        point = least_squares(self.move, point, tolerance, steps // 3)
        if point.error >= max(tolerance, NEARLY):
            return follow_homotopy(self.move, point, tolerance, homotopy_steps)
        return point
