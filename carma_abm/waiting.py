"""Waiting for futures in a way that Ctrl-C can interrupt.

Importing polars makes the system restart blocked calls after a signal, so one long wait would never see it.
"""

import math
from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from threading import Event
from typing import Any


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
