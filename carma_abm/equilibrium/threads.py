"""The threads that a solver may spread its types over. There are none unless a command lends some."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar

import numpy as np

from carma_abm.arrays import Ints

_lent: ContextVar[tuple[Executor, int] | None] = ContextVar("lent", default=None)


@contextlib.contextmanager
def solver_threads(count: int) -> Iterator[None]:
    with ThreadPoolExecutor(count) as pool:
        token = _lent.set((pool, count))
        try:
            yield
        finally:
            _lent.reset(token)


def share_out(work: Callable[[Ints], None], items: int, most: int) -> None:
    """Call `work` on the numbers below `items`, dealt out to at `most` so many threads."""
    pool, count = _lent.get() or (None, 1)
    count = max(1, min(count, most, items))
    others = [pool.submit(work, np.arange(first, items, count)) for first in range(1, count) if pool]
    work(np.arange(0, items, count))
    for other in others:
        other.result()
