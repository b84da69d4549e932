"""One replication, advanced day by day through its scheduled changes.

Total karma is always the average times the number of adopters. Those who leave hand in their
balance, those who join get the average, and balances above a new cap are cut to it. Whatever that
leaves over, or short, is shared evenly among all adopters.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.game.cohorts import Cohort, head_counts
from carma_abm.game.counted import Sum, Tally
from carma_abm.game.game import Game
from carma_abm.game.grants import NO_CAP
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import change_days, conditions_on, road_on
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.choice import count_again
from carma_abm.simulation.day import AUCTION, CHOOSE, COUNT, IN_PARTS, PHASES, run_phases
from carma_abm.simulation.experience import count_states
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.setup import LOGGED_DAYS, build_world, draw_balances, lanes_of
from carma_abm.simulation.state import Account, World


def _spread(room: Ints, credits: int, rng: np.random.Generator) -> Ints:
    """Share `credits` out as evenly as each one's `room` allows, the remainder by lot."""
    shares = np.zeros(len(room), np.int32)
    while credits:
        takers = np.flatnonzero(shares < room)
        if credits < len(takers):
            shares[rng.choice(takers, credits, replace=False)] += 1
            break
        more = np.minimum(room[takers] - shares[takers], credits // len(takers))
        shares[takers] += more
        credits -= int(more.sum())
    return shares


def _adopting(world: World) -> np.ndarray[Any, np.dtype[np.bool_]]:
    return np.repeat(world.crowd.holds_karma.astype(bool), np.diff(world.crowd.bounds))


def open_books(world: World) -> None:
    world.scratch.accounts[Account.ADOPTERS] = world.crowd.holds_karma @ np.diff(world.crowd.bounds)
    world.scratch.accounts[Account.RICHEST] = world.crowd.karma.max()


def balance_books(world: World, average: int, rng: np.random.Generator) -> None:
    """Bring every balance within the cap, and the total to exactly the average per adopter."""
    adopting, cap = _adopting(world), world.conditions.cap
    karma = np.minimum(world.crowd.karma[adopting], cap)
    short = average * len(karma) - int(karma.sum())
    karma += _spread(cap - karma, short, rng) if short > 0 else -_spread(karma, -short, rng)
    world.crowd.karma[:] = 0
    world.crowd.karma[adopting] = karma
    open_books(world)


def disrupted(world: World, scenario: Scenario, cohorts: Sequence[Cohort], day: int) -> tuple[World, Ints]:
    """The world with the road and the cap of measured `day`, and the bounds that its cohorts are to have."""
    now = conditions_on(scenario, day)
    road: dict[str, Any] = lanes_of(road_on(scenario, day), np.array(scenario.departures), scenario.time.step) | {
        "capacity_noise": float(now["capacity_noise"])
    }
    cap = now["cap"] if isinstance(now["cap"], int) else NO_CAP
    bounds = np.r_[0, head_counts(scenario, cohorts, now["non_adopters"]).cumsum()]
    return world._replace(conditions=world.conditions._replace(cap=cap, **road)), bounds


def regroup(world: World, bounds: Ints, average: int, rng: np.random.Generator) -> None:
    adopted = _adopting(world)
    world.crowd.bounds[:] = bounds
    world.crowd.karma[_adopting(world) & ~adopted] = average
    balance_books(world, average, rng)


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
        tariff = self.world.conditions.tariff
        richest = int(self.world.scratch.accounts[Account.RICHEST])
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
