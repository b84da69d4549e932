"""What both engines are: one replication's world, with its schedule of disruptions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.game.counted import Tally
from carma_abm.game.game import Game
from carma_abm.policy.table import Table
from carma_abm.scenario.schedule import change_days
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.disruptions import disrupted
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.setup import build_world
from carma_abm.simulation.state import Account


class BaseEngine(ABC):
    """`day` counts every day run. Disruptions count theirs from `disruptions_from`; None leaves them out.

    `start` holds the distributions to draw balances from, if the scenario starts stationary.
    """

    individuals: bool

    def __init__(
        self,
        game: Game,
        behaviours: Sequence[Behaviour],
        seed: int,
        replication: int = 0,
        *,
        disruptions_from: int | None = 0,
        start: Mapping[str, Table] | None = None,
        parts: int = 1,
        spare_cells: int = 0,
    ) -> None:
        self.game, self.behaviours, self.cohorts = game, behaviours, game.cohorts
        self.scenario = scenario = game.scenario
        self.day = 0
        self.world = build_world(
            game, behaviours, replication_key(seed, replication), parts, self.individuals, spare_cells
        )
        self.adaptive = [behaviour for behaviour in behaviours if behaviour.adapts]
        self._day_zero = disruptions_from or 0
        self.changes = [] if disruptions_from is None else [self._day_zero + day for day in change_days(scenario)]
        self._start(start if scenario.karma.start == "stationary" else None)

    @abstractmethod
    def _start(self, tables: Mapping[str, Table] | None) -> None: ...

    @abstractmethod
    def _regroup(self, bounds: Ints, rng: np.random.Generator) -> None: ...

    @abstractmethod
    def _play(self, days: int) -> None:
        """Run at least one of these days, on none of which anything is scheduled to change."""

    @abstractmethod
    def census(self, top: int) -> Ints:
        """Heads by cohort, balance up to `top`, and the last day's VOT state."""

    @property
    def forgets_each_day(self) -> bool:
        """With fixed habits, no karma in play and no memory in VOT, days before the measured ones can be skipped."""
        memoryless = all(len(cohort.chain_rows[0]) == 1 for cohort in self.cohorts)
        idle_karma = not ((self.world.cells.bid > 0).any() or self.game.stated_rules.taxed)
        return self.individuals and memoryless and idle_karma and not self.adaptive

    def _rng(self, occasion: int) -> np.random.Generator:
        return np.random.default_rng([int(self.world.conditions.key), occasion])

    def keep_tally(self) -> Tally:
        """From now on, sum up the trips' waits and lateness."""
        if not self.world.log.tally.late.size:
            self.world = self.world._replace(log=self.world.log._replace(tally=Tally.empty(len(self.game.labels))))
        return self.world.log.tally

    def _extend_tariff(self, bids: int = 0) -> None:
        """To every balance that anyone holds, and to all bids below this."""
        tariff, richest = self.world.conditions.tariff, int(self.world.scratch.accounts[Account.RICHEST])
        if 0 < tariff.tax.size <= richest or bids > tariff.payment.shape[1]:
            tariff = self.game.stated_rules.tariff(
                max(bids, tariff.payment.shape[1]), max(richest, tariff.tax.size - 1)
            )
            self.world = self.world._replace(conditions=self.world.conditions._replace(tariff=tariff))

    def _dawn(self) -> None:
        """Make any change that is due today."""
        if self.changes and self.changes[0] == self.day:
            measured = self.changes.pop(0) - self._day_zero
            self.world, bounds = disrupted(self.world, self.scenario, self.cohorts, measured)
            self._regroup(bounds, self._rng(1 + self.day))
            for behaviour in self.adaptive:
                behaviour.disrupted(self.world)
        self._extend_tariff()

    def advance(self, days: int) -> None:
        """Run some days. The log holds the last LOGGED_DAYS of them."""
        end = self.day + days
        while self.day < end:
            self._dawn()
            self._play(min([end, *self.changes[:1]]) - self.day)
