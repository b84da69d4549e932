"""What this process may use: its share of the cores and memory, and whether it is safe to use polars."""

import atexit
import contextlib
import ctypes
import functools
import gc
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carma_abm.errors import CarmaError, InputError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ALLOCATIONS = 50_000  # between collections
_polars = {"started": False, "lost": False}


def _cgroup_folders() -> Iterator[Path]:
    """A memory limit may be set on our own control group or on any above it, in either version's layout."""
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group_path = Path(name.lstrip("/"))
                yield from (_CGROUPS / (controllers and "memory") / part for part in (group_path, *group_path.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty if a file is absent, or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def cores() -> int:
    """Within the limits of a container and of a Slurm job."""
    from loky import cpu_count

    return min(int(cpu_count()), _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or sys.maxsize)


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, and only one that is loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """More only slow down systems as small as the solvers', and would let results vary."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _cgroup_room(folder: Path) -> Iterator[int]:
    """Cached files count as use, but the system gives that memory up."""
    if found := _numbers(folder, "memory.max", "memory.current") or _numbers(
        folder, "memory.limit_in_bytes", "memory.usage_in_bytes"
    ):
        cached = 0
        with contextlib.suppress(OSError, ValueError):
            stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            cached = sum(int(stat.get(f"total_{k}", stat.get(k, 0))) for k in ("inactive_file", "active_file"))
        yield found[0] - found[1] + cached


def free_memory() -> int:
    """Bytes, within the limits of a container, a Slurm job and `ulimit`."""
    import psutil

    process = psutil.Process()
    used, system = process.memory_info(), psutil.virtual_memory()
    # macOS keeps its memory full, and compresses or swaps out all that is not wired when more is asked for.
    wired = getattr(system, "wired", None)
    free = [system.available if wired is None else system.total - wired]
    free += [room for folder in _cgroup_folders() for room in _cgroup_room(folder)]
    if job := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * (_slurm("CPUS_ON_NODE") or cores()):
        free.append(job * 2**20 - used.rss)
    if sys.platform == "linux":
        bounds = ((process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data))
        free += [limit - taken for limit, taken in bounds if limit > 0]
    return max(0, min(free))


def check_memory(needed: float, keys: str) -> None:
    """Refuse work that would need more bytes than are free."""
    if needed > (free := free_memory()):
        raise InputError(
            f"{keys}: this needs about {needed / 2**30:,.1f} GiB of memory and {free / 2**30:,.1f} GiB "
            "is free; lower one of them"
        )


def give_back_memory() -> None:
    """glibc keeps what one thread has freed for that thread alone, so a solve's peak would add to a simulation's."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def collect_garbage_rarely() -> None:
    """For a command. Searching the libraries' many objects, above all as Python exits, takes over half a second."""
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)


def collect_garbage_at_exit() -> None:
    """A user's code may count on that to close its files."""
    atexit.unregister(gc.freeze)


def use_polars() -> None:
    """Call before work that ends in a frame. A forked child would wait for ever on its parent's polars threads."""
    if _polars["lost"]:
        raise CarmaError(
            "this process was forked from one that had used polars, whose threads do not survive a fork. "
            'Start processes with spawn: multiprocessing.get_context("spawn").Pool()'
        )
    _polars["started"] = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _polars.update(lost=_polars["started"]))
