"""Independent replications, spread over threads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.threads import side_by_side
from carma_abm.inputs.code.loader import own_class
from carma_abm.progress import bar, stop_if_abandoned
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.counts.engine import CountsEngine
from carma_abm.simulation.engine import BaseEngine, Engine
from carma_abm.simulation.recorder import Record, Recorder
from carma_abm.simulation.settings import Settings
from carma_abm.simulation.strata import post_stratified

_WORTH_SPLITTING = 250_000  # commuters per thread, below which handing out a phase costs more than it saves


@dataclass(frozen=True)
class Simulation:
    settings: Settings
    records: Sequence[Record]
    undisturbed: Sequence[Record]  # the same replications with no disruption; empty if there is none

    def measured_sums(self) -> Floats:
        """Shape (replications, days, labels, len(Sum))."""
        return np.stack([record.sums[self.settings.burn_in :] for record in self.records])

    def evened_sums(self) -> Floats:
        """The same for estimates: as if every kind of day had come up exactly by its chance."""
        days = slice(self.settings.burn_in, self.settings.burn_in + self.settings.days)
        return np.stack([post_stratified(r.sums[days], r.kind_of_day[days], r.day_chances) for r in self.records])

    @property
    def usual(self) -> "Simulation":
        """The same days with no disruption."""
        return Simulation(self.settings, self.undisturbed or self.records, [])


def simulate(
    scenario: Scenario, new_engine: Callable[..., BaseEngine], settings: Settings, progress: bool
) -> Simulation:
    """`new_engine` takes a seed, a replication, the `kind` of engine and the options of `Engine`."""
    replicate = partial(_replicate, scenario, new_engine, progress=progress)
    records = replicate(settings, settings.burn_in)
    return Simulation(settings, records, replicate(settings.in_brief(), None) if scenario.disruptions else [])


def _replicate(
    scenario: Scenario, new_engine: Callable[..., BaseEngine], settings: Settings, day_zero: int | None, progress: bool
) -> list[Record]:
    """Threads share the replications, or else each crowd."""
    kind = CountsEngine if settings.engine == "counts" else Engine
    lock = threading.Lock()
    total = settings.replications * (settings.burn_in + settings.days)

    def tick(days: int) -> None:
        stop_if_abandoned()
        with lock:
            days_bar.update(days)

    def replicate(replication: int, pool: Executor | None = None, parts: int = 1) -> Record:
        options = {"disruptions_from": day_zero} | ({"pool": pool, "parts": parts} if pool else {})
        return Recorder(new_engine(settings.seed, replication, kind=kind, **options), settings, tick).run()

    # Custom commuters run in Python, gain nothing from threads, and may share state across replications.
    custom = any(map(own_class, scenario.behaviours))
    at_once = 1 if custom else min(settings.threads, settings.replications)
    parts = min(settings.threads, scenario.commuters // _WORTH_SPLITTING) * kind.individuals
    with bar(progress, "simulating", total, " days") as days_bar, ThreadPoolExecutor(settings.threads) as pool:
        if parts > at_once:
            return [replicate(index, pool, parts) for index in range(settings.replications)]
        return list(side_by_side(replicate, range(settings.replications), at_once))
