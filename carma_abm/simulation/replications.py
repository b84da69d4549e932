"""Independent replications, spread over threads."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

from carma_abm.policy.table import Table
from carma_abm.progress import bar
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import custom_behaviour
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.recorder import Record, Recorder
from carma_abm.simulation.settings import Settings
from carma_abm.waiting import next_done

_WORTH_SPLITTING = 250_000  # commuters per thread, below which handing out a phase costs more than it saves


class _StoppedError(Exception):
    """An earlier replication failed, or the user interrupted."""


def simulate(
    scenario: Scenario,
    behaviours: Callable[[int], Sequence[Behaviour]],
    settings: Settings,
    *,
    start: Mapping[str, Table] | None = None,
    disrupted: bool = True,
    progress: bool = False,
) -> list[Record]:
    """`behaviours` makes a fresh set for a replication. Threads share the replications, or else each crowd."""
    stop, lock = threading.Event(), threading.Lock()
    total = settings.replications * (settings.burn_in + settings.days)

    def tick(days: int) -> None:
        if stop.is_set():
            raise _StoppedError
        with lock:
            days_bar.update(days)

    def replicate(replication: int, pool: Executor | None = None, parts: int = 1) -> Record:
        engine = Engine(
            scenario,
            behaviours(replication),
            settings.seed,
            replication,
            disruptions_from=settings.burn_in if disrupted else None,
            start=start,
            pool=pool,
            parts=parts,
        )
        return Recorder(engine, settings, tick).run()

    # Custom commuters run in Python, gain nothing from threads, and may share state across replications.
    custom = any(custom_behaviour(kind.behaviour) for kind in scenario.types)
    side_by_side = 1 if custom else min(settings.threads, settings.replications)
    parts = min(settings.threads, scenario.commuters // _WORTH_SPLITTING)
    with bar(progress, "simulating", total, " days") as days_bar, ThreadPoolExecutor(settings.threads) as pool:
        if parts > side_by_side:
            return [replicate(index, pool, parts) for index in range(settings.replications)]
        if side_by_side == 1:
            return [replicate(index) for index in range(settings.replications)]
        futures = [pool.submit(replicate, index) for index in range(settings.replications)]
        try:
            return [next_done([future]).pop().result() for future in futures]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
