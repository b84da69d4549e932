"""Where tasks run: local processes, or a Dask cluster."""

import contextlib
import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, TypeVar

from carma_abm import limits
from carma_abm.errors import CarmaError, InputError, missing_extra
from carma_abm.files.systems import on_windows
from carma_abm.inputs.fields import whole
from carma_abm.machine import cores
from carma_abm.progress import next_done
from carma_abm.version import __version__

K = TypeVar("K")
Job = tuple[K, tuple[Any, ...]]

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS")
_MOST_ON_WINDOWS = 60  # it can wait on only so many processes at once
_CONNECT_SECONDS, _WORKER_SECONDS = 5, 60


def _serve(driver: int) -> None:
    """Leave Ctrl-C to the driver, and do not outlive it if it is killed."""
    import psutil

    def watch(process: psutil.Process) -> None:
        with contextlib.suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=(psutil.Process(driver),), daemon=True).start()


class Workers:
    """Local processes. They are started afresh, never forked, and need no `__main__` guard."""

    _busy = False
    _death: type[BaseException] = BrokenExecutor  # what a job ends with if its process dies

    def __init__(self, count: int) -> None:
        self.count = count
        self._executor = self._start()

    def _start(self) -> Any:
        from loky import ProcessPoolExecutor

        self._earlier_threads = set(threading.enumerate())
        limited = dict.fromkeys(_ONE_THREAD, "1")
        return ProcessPoolExecutor(self.count, initializer=_serve, initargs=(os.getpid(),), env=limited)

    def close(self) -> None:
        """loky's feeder thread frees the last semaphores. If Python ends half way through that, it reports a leak."""
        self._executor.shutdown(kill_workers=self._busy)
        for thread in set(threading.enumerate()) - self._earlier_threads:
            if thread.name == "QueueFeederThread":
                thread.join(timeout=1)  # it may be stuck, writing to a worker that was killed

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
        try:
            return self._executor.submit(function, *arguments)  # type: ignore[no-any-return]
        except BrokenExecutor:
            self.close()
            self._executor = self._start()
            return self._executor.submit(function, *arguments)  # type: ignore[no-any-return]

    def _next_done(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        return next_done(futures)

    def _outcome(self, future: Future[Any]) -> Any:
        self._next_done([future])
        return future.exception() or future.result()

    def run(self, function: Callable[..., Any], jobs: Iterable[Job[K]]) -> Iterator[tuple[K, Any]]:
        """Yield each job's key with its result or exception, as they finish. Only a few are held at a time."""
        waiting = iter(jobs)
        running = dict[Future[Any], Job[K]]()
        while True:
            for job in itertools.islice(waiting, max(0, 2 * self.count - len(running))):
                running[self._submit(function, job[1])] = job
            self._busy = bool(running)
            if not running:
                return
            done = self._next_done(running)
            # A dying process takes its neighbours' jobs with it, so each gets another try, alone.
            crashed = any(isinstance(self._outcome(future), self._death) for future in done)
            ended = [(running.pop(future), self._outcome(future)) for future in (list(running) if crashed else done)]
            for (key, arguments), outcome in ended:
                died = isinstance(outcome, self._death)
                yield key, self._outcome(self._submit(function, arguments)) if died else outcome


def _installed_version() -> str:
    return __version__


class Cluster(Workers):
    """An existing Dask cluster. Its scheduler reruns the tasks of a worker that dies."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise missing_extra("cluster", "--scheduler") from None
        self._address, self._death = address, KilledWorker
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {address}: cannot be reached ({error}); check the address, and that it runs"
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            versions = set(self._client.run(_installed_version).values())
        except Exception as error:
            versions = {f"none that answers ({error})"}
        if versions != {__version__}:
            self._client.close()
            raise InputError(
                f"--scheduler {address}: it needs workers with carma-abm {__version__}, and has "
                f"{', '.join(sorted(versions))}; start some with `dask worker {address}`"
            )
        self._executor = self._client.get_executor(pure=False)

    @property
    def count(self) -> int:  # type: ignore[override]
        """Asked for each time, as workers come and go."""
        try:
            return max(1, sum(self._client.nthreads().values()))
        except (OSError, RuntimeError, AttributeError):
            raise self._lost() from None

    def _lost(self, cause: str = "the connection was lost") -> CarmaError:
        return CarmaError(f"--scheduler {self._address}: {cause}. Finished points are kept; run it again")

    def _next_done(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        """Tasks would wait for ever on a cluster whose workers are all gone."""
        alive = time.monotonic()
        while not (done := next_done(futures, seconds=1)):
            with contextlib.suppress(OSError, RuntimeError, AttributeError):
                alive = time.monotonic() if self._client.nthreads() else alive
            if time.monotonic() - alive > _WORKER_SECONDS:
                raise self._lost("it has no workers left")
        return done

    def _outcome(self, future: Future[Any]) -> Any:
        try:
            return super()._outcome(future)
        except CancelledError:
            raise self._lost() from None

    def close(self) -> None:
        self._client.close()


def open_workers(count: int | None, scheduler: str | None, threads: int = 1) -> contextlib.closing[Workers]:
    """By default, as many processes as keep every core busy and no more."""
    count = None if count is None else whole(count, "workers", 1, limits.THREADS)
    count = count or max(1, cores() // threads)
    if on_windows():
        count = min(count, _MOST_ON_WINDOWS)
    return contextlib.closing(Cluster(scheduler) if scheduler else Workers(count))
