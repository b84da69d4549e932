"""The threads that a solver may spread its types over. There are none unless a command lends some."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Ints
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.inputs.fields import whole
from carma_abm.machine import cores, one_blas_thread
from carma_abm.progress import abandoned, next_done

T = TypeVar("T")
R = TypeVar("R")
_Work = Callable[[], Any]
_lent: ContextVar[tuple[Executor, int] | None] = ContextVar("lent", default=None)


@contextlib.contextmanager
def solver_threads(count: int | None) -> Iterator[None]:
    """By default, one for each core."""
    count = cores() if count is None else whole(count, "threads", 1, limits.THREADS)
    with ThreadPoolExecutor(count) as pool:
        token = _lent.set((pool, count))
        try:
            yield
        finally:
            _lent.reset(token)


def lent_threads() -> int:
    return lent[1] if (lent := _lent.get()) else 1


def share_out(work: Callable[[Ints], None], effort: Ints, most: int) -> None:
    """Call `work` on the indices of `effort`, dealt out evenly to at `most` so many threads."""
    pool, count = _lent.get() or (None, 1)
    count = max(1, min(count, most, len(effort)))
    order = np.argsort(-effort)
    others = [pool.submit(work, order[first::count].copy()) for first in range(1, count) if pool]
    work(order[::count].copy())
    for other in others:
        other.result()


@contextlib.contextmanager
def _other_threads(count: int) -> Iterator[Callable[[_Work], _Work]]:
    """Yields a function that starts some work, and returns one that waits for its result. Leaving gives the rest up."""
    given_up = threading.Event()

    def until_given_up(work: _Work) -> Any:
        abandoned.set(given_up)
        return work()

    def start(work: _Work) -> _Work:
        future = pool.submit(copy_context().run, until_given_up, work)
        return lambda: next_done([future]).pop().result()

    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        try:
            yield start
        finally:
            given_up.set()
            pool.shutdown(cancel_futures=True)


def side_by_side(work: Callable[[T], R], items: Sequence[T], threads: int = 0) -> Iterator[R]:
    """Whole jobs, one to each of the `threads` or of those that are lent. Yields their results in order."""
    if (threads := min(threads or lent_threads(), len(items))) <= 1:
        yield from map(work, items)
        return
    with _other_threads(threads) as start:
        for result in [start(partial(work, item)) for item in items]:
            yield result()


def with_another(work: Callable[[], T], other: Callable[[], R]) -> tuple[T, R]:
    """Both results. The `other` is found meanwhile on a thread of its own, if any are lent."""
    if lent_threads() <= 1:
        return work(), other()
    with _other_threads(1) as start:
        result = start(one_time_limit()(other))  # or its seconds would count twice
        return work(), result()
