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
