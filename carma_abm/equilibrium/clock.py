"""The time that the solvers may take, and the setting that they run in."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from carma_abm.machine import one_blas_thread
from carma_abm.progress import bar

TIME_LIMIT = 300.0  # seconds
_MOST_OF_WHAT_IS_LEFT = 0.8  # that one search may take, so that the baseline and the benchmarks still get their turn
_spent: ContextVar[list[float] | None] = ContextVar("spent", default=None)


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
