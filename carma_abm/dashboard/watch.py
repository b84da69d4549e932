"""A replication that is watched as it goes. At any day, it reads like a run that had stopped there."""

from dataclasses import replace

import numpy as np

from carma_abm.game.counted import Sum
from carma_abm.pipeline.simulating import Engines
from carma_abm.simulation.experience import Experience, merged
from carma_abm.simulation.recorder import Recorder
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.settings import Settings, settings_for

DAYS_AT_A_TIME = 100_000
_MARKS = {int(step * 10**power) for power in range(8) for step in (1, 1.5, 2, 3, 5, 7)}
_CENSUS_GAP = 10  # days


class Watch(Recorder):
    """Days are summed in stretches that grow longer, so that ever more of the first ones can be left out."""

    def __init__(self, engines: Engines) -> None:
        usual = settings_for(engines.game.scenario, days=1, replications=1)
        settings = Settings(days=DAYS_AT_A_TIME, burn_in=0, replications=1, seed=usual.seed)
        super().__init__(engines(usual.seed), settings, lambda _: None)
        self._most_left_out = 0 if engines.game.scenario.disruptions else usual.burn_in  # disruptions count from day 0
        self._marks = sorted(_MARKS | {0, self._most_left_out})
        self._seen: dict[int, list[Experience]] = {}
        self._by_interval = np.zeros((len(self._marks), *self.record.by_interval.shape))
        self.by_adoption = np.zeros((self.end, 2, len(Sum)))  # non-adopters, then adopters

    def lengthen(self, days: int) -> None:
        super().lengthen(days)
        self.by_adoption = np.pad(self.by_adoption, ((0, days), (0, 0), (0, 0)))

    def _stretch_of(self, day: int) -> int:
        return int(np.searchsorted(self._marks, day, "right")) - 1

    def keep(self, days: slice, rows: slice) -> None:
        super().keep(days, rows)
        crowd, log = self.engine.world.crowd, self.engine.world.log
        self._by_interval[self._stretch_of(days.start)] += log.by_interval[rows].sum(axis=0)
        self.by_adoption[days] = np.eye(2)[:, crowd.holds_karma] @ log.sums[rows]

    def advance(self, days: int) -> None:
        end = min(self.engine.day + days, self.end)
        while self.engine.day < end:
            stretch = self._stretch_of(self.engine.day)
            days_played = slice(self.engine.day, min(end, self._marks[stretch + 1]))
            self.add_tastes(days_played, seen := self.play(days_played.stop, _CENSUS_GAP))
            self._seen[stretch] = merged([*self._seen.get(stretch, ()), *seen])

    def so_far(self, with_tables: bool = False) -> Simulation:
        """Up to a third of the days are left out, and no more than in `carma run`. Tables are slow to get."""
        engine, day = self.engine, self.engine.day
        left_out = self._marks[first := self._stretch_of(min(day // 3, self._most_left_out))]
        record = replace(
            self.record,
            sums=self.record.sums[:day],
            books=self.record.books[:day],
            by_interval=self._by_interval[first:].sum(axis=0) / (day - left_out),
            last_census=self.census(),
            batches=[seen for stretch, seen in self._seen.items() if stretch >= first],
            tables=[behaviour.table() for behaviour in engine.behaviours] if with_tables else [],
        )
        return Simulation(self.settings.model_copy(update={"days": day - left_out, "burn_in": left_out}), [record], [])
