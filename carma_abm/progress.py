"""Progress bars on stderr. They appear only once work has lasted a moment."""

import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

on_solver_step: ContextVar[Callable[[], None]] = ContextVar("on_solver_step", default=lambda: None)  # in place of a bar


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
