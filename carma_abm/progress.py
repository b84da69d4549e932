"""Long work: its progress bars, which appear on stderr once it has lasted a moment; waiting for it; and giving it up.

Importing polars makes the system restart blocked calls after a signal, so one long wait would never see Ctrl-C.
"""

import math
import sys
import threading
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from threading import Event
from typing import Any

from tqdm import tqdm

on_solver_step: ContextVar[Callable[[], None]] = ContextVar("on_solver_step", default=lambda: None)  # in place of a bar


def next_done(futures: Collection[Future[Any]], seconds: float = math.inf) -> set[Future[Any]]:
    """Those that are done, once there is one or the `seconds` have passed."""
    while not (done := wait(futures, timeout=0.1, return_when=FIRST_COMPLETED).done) and seconds > 0:
        seconds -= 0.1
    return done


class AbandonedError(Exception):
    """Nobody waits for this thread's work any more."""


abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


def stop_if_abandoned() -> None:
    if (event := abandoned.get()) and event.is_set():
        raise AbandonedError


class _Bar(tqdm):  # type: ignore[type-arg]
    _lock = threading.RLock()  # tqdm's own holds a semaphore, which Ctrl-C leaks


def bar(show: bool, description: str, total: float | None, unit: str) -> "tqdm[Any]":
    interactive = sys.stderr is not None and sys.stderr.isatty()
    return _Bar(
        desc=description,
        total=total,
        unit=unit,
        disable=not show,
        delay=1.0,
        leave=False,
        mininterval=0.2 if interactive else 2.0,
    )
