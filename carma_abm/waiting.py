"""Waiting for futures in a way that Ctrl-C can interrupt.

Importing polars makes the system restart blocked calls after a signal, so one long wait would never see it.
"""

from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any


def next_done(futures: Collection[Future[Any]]) -> set[Future[Any]]:
    """Those that are done, once there is one."""
    while not (done := wait(futures, timeout=0.1, return_when=FIRST_COMPLETED).done):
        pass
    return done
