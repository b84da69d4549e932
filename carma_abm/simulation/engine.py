"""One replication's commuters, advanced day by day."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.game.counted import Sum
from carma_abm.policy.table import Table
from carma_abm.simulation.base import BaseEngine
from carma_abm.simulation.choice import count_again
from carma_abm.simulation.day import AUCTION, CHOOSE, COUNT, IN_PARTS, PHASES, run_phases
from carma_abm.simulation.disruptions import balance_books, open_books, regroup
from carma_abm.simulation.experience import count_states
from carma_abm.simulation.setup import LOGGED_DAYS, draw_balances


class Engine(BaseEngine):
    """With a `pool`, the crowd is split into `parts` that its threads work on together."""

    individuals = True

    def __init__(self, *arguments: Any, pool: Executor | None = None, parts: int = 1, **options: Any) -> None:
        super().__init__(*arguments, parts=parts, **options)
        self._pool, self._parts = pool, parts
        self._with_own_tastes = [one for one in self.adaptive if one.cohort.kind.taste and not one.slots]
        self._any_bid = not all(one.slots for one in self.behaviours)  # those with no table write their own

    def _start(self, tables: Mapping[str, Table] | None) -> None:
        open_books(self.world)
        if tables is not None:
            rng = self._rng(0)
            draw_balances(self.world, self.cohorts, tables, rng)
            balance_books(self.world, self.scenario.karma.average, rng)

    def _regroup(self, bounds: Ints, rng: np.random.Generator) -> None:
        regroup(self.world, bounds, self.scenario.karma.average, rng)

    def census(self, top: int) -> Ints:
        crowd = self.world.crowd
        census = np.zeros((len(self.cohorts), top + 1, crowd.vot_states.max()), np.int64)
        count_states(crowd.karma, crowd.vot_state, crowd.bounds, census)
        return census

    def keep_totals(self) -> None:
        """From now on, sum each commuter's outcomes."""
        size = self.scenario.commuters
        log = self.world.log._replace(totals=np.zeros(2 * size), fast_days=np.zeros(size, np.uint32))
        log = log._replace(days_off=np.zeros(size * bool(self.world.crowd.travel_chance.min() < 1), np.uint32))
        self.world = self.world._replace(log=log)

    def trace(self, commuters: Ints) -> None:
        """From now on, log these commuters' days."""
        traces = np.zeros((LOGGED_DAYS, len(commuters), self.world.log.traces.shape[2]))
        self.world = self.world._replace(log=self.world.log._replace(traced=commuters, traces=traces))

    def _run(self, first_phase: int, end_phase: int) -> None:
        """Some of today's phases."""
        if self._pool is None:
            run_phases(self.world, self.day, 1, (first_phase, end_phase), (0, self._parts))
            return
        for phase in range(first_phase, end_phase):
            work = partial(run_phases, self.world, self.day, 1, (phase, phase + 1))
            others = [self._pool.submit(work, (part, part + 1)) for part in range(1, self._parts) if phase in IN_PARTS]
            work((0, 1))
            for other in others:
                other.result()

    def morning(self) -> None:
        """The first half of a day: everyone learns their VOT, and chooses."""
        self._dawn()
        self._run(CHOOSE, COUNT)
        for behaviour in self.adaptive:
            behaviour.choose(self.world, self.day)

    def travel_today(self, commuters: Ints) -> Any:
        """Whether each of them makes a trip."""
        if self.world.crowd.travel_chance.min() == 1:
            return np.ones(len(commuters), bool)
        return np.isin(
            commuters, np.concatenate([behaviour.travellers(self.world, self.day) for behaviour in self.behaviours])
        )

    def _take_over(self, commuters: Ints, interval: Ints, access: Ints, bid: Ints) -> None:
        crowd, cells = self.world.crowd, self.world.cells
        crowd.cell[commuters] = spare = len(cells.bid) - 1 - np.arange(len(commuters))
        cells.cohort[spare] = cohorts = crowd.bounds.searchsorted(commuters, "right") - 1
        cells.interval[spare], cells.access[spare], cells.bid[spare] = interval, access, bid
        states = zip(cohorts, crowd.vot_state[commuters], strict=True)
        cells.urgency[spare] = [self.cohorts[g].urgency[u] for g, u in states]
        count_again(crowd.cell, crowd.rank, cells.heads[0])

    def settle(self, instead: tuple[Ints, Ints, Ints, Ints] | None = None) -> None:
        """The second half. Up to `spare_cells` commuters may take other actions `instead` of their own."""
        if instead:
            self._run(COUNT, AUCTION)
            self._take_over(*instead)
        intervals, bids = self.world.scratch.demand.shape
        if (self._any_bid or instead) and (highest := int(self.world.cells.bid.max())) >= bids:
            scratch = self.world.scratch._replace(demand=np.zeros((intervals, highest + 1)))
            self.world = self.world._replace(scratch=scratch)
            self._extend_tariff(highest + 1)
        self._run(AUCTION if instead else COUNT, PHASES)
        for behaviour in self.adaptive:
            behaviour.learn(self.world, self.day)
        for behaviour in self._with_own_tastes:
            tastes = behaviour.tastes(self.world, self.day, self.game.option_weights)
            self.world.log.sums[self.day % LOGGED_DAYS, behaviour.index, Sum.TASTE] = tastes
        self.day += 1

    def _play(self, days: int) -> None:
        if self.adaptive:
            self.morning()
            self.settle()
        elif self._pool:
            self._run(CHOOSE, PHASES)
            self.day += 1
        else:
            self.day += run_phases(self.world, self.day, days, (CHOOSE, PHASES), (0, self._parts))
