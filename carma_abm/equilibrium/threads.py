"""The threads that a solver may spread its types over. There are none unless a command lends some."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.machine import one_blas_thread
from carma_abm.waiting import abandoned, next_done

T = TypeVar("T")
R = TypeVar("R")
_lent: ContextVar[tuple[Executor, int] | None] = ContextVar("lent", default=None)


@contextlib.contextmanager
def solver_threads(count: int) -> Iterator[None]:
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
    count, order = max(1, min(count, most, len(effort))), np.argsort(-effort)
    others = [pool.submit(work, order[first::count].copy()) for first in range(1, count) if pool]
    work(order[::count].copy())
    for other in others:
        other.result()


def side_by_side(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Whole solves, one to a thread, which keeps the cores busier than sharing each out. Yields them in order."""
    if min(lent_threads(), len(items)) <= 1:
        yield from map(work, items)
        return
    given_up = threading.Event()

    def until_given_up(item: T) -> R:
        abandoned.set(given_up)
        return work(item)

    with one_blas_thread(), ThreadPoolExecutor(lent_threads()) as pool:
        try:
            for future in [pool.submit(copy_context().run, until_given_up, item) for item in items]:
                yield next_done([future]).pop().result()
        finally:
            given_up.set()
            pool.shutdown(cancel_futures=True)
