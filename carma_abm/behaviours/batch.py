"""Seating users' `BatchCommuters` in the engine's auctions."""

import itertools
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.commuter import BatchCommuters, Morning, Outcome, TypeContext
from carma_abm.behaviours.custom import Custom
from carma_abm.compiled import kernel
from carma_abm.game.access import KARMA
from carma_abm.policy.policy import as_request
from carma_abm.simulation.state import ByInterval, Cells, Crowd, World

_ON_TIME = 1e-6  # minutes
_FINE, _OFF_THE_GRID, _NOT_A_BID = range(3)


@kernel
def _read_choices(
    choices: tuple[Floats, Floats], karma: Ints, grid: tuple[Floats, float, bool, int], interval: Ints, bid: Ints
) -> tuple[int, int]:
    """Fill `interval` and `bid`, or stop at the first fault and return its kind and place."""
    departures, bids = choices
    times, step, alternative, lowest_bid = grid
    per_minute = 1 / grid[1]
    for i in range(karma.size):
        place = (departures[i] - times[0] + step / 2) * per_minute
        t = int(place) if 0 <= place < times.size else 0
        if alternative and np.isnan(departures[i]) and bids[i] == 0:
            t = times.size
        elif not abs(departures[i] - times[t]) <= _ON_TIME:
            return _OFF_THE_GRID, i
        if not lowest_bid <= bids[i] <= karma[i] or bids[i] != int(bids[i]):
            return _NOT_A_BID, i
        interval[i] = t
        bid[i] = int(bids[i])
    return _FINE, 0


@kernel
def _write_cells(
    crowd: Crowd, cells: Cells, commuters: Ints, actions: tuple[Ints, Ints, Ints], urgency: Floats, first: int
) -> None:
    """Those who act alike share a cell, which makes the auction cheap. Where bids range widely, each gets their own."""
    (interval, access, bid), options, requests = actions, 1, 2
    for i in range(commuters.size):
        options, requests = max(options, interval[i] + 1), max(requests, bid[i] + 2)
    shared = options * requests * urgency.size <= 4 * commuters.size + 4096
    cell_of = np.zeros(options * requests * urgency.size if shared else commuters.size, np.int32)
    count = 0
    for i in range(commuters.size):
        commuter = np.uint64(commuters[i])
        u = crowd.vot_state[commuter]
        request = bid[i] + (access[i] == KARMA)
        key = np.uint64((request * options + interval[i]) * urgency.size + u if shared else i)
        if not cell_of[key]:
            c, count = first + count, count + 1
            cell_of[key] = count
            cells.urgency[c] = urgency[u]
            cells.interval[c], cells.access[c], cells.bid[c] = interval[i], access[i], bid[i]
        crowd.cell[commuter] = first + cell_of[key] - 1


class Batch(Custom):
    """A type's first cohort acts for its `others` too."""

    def __init__(self, context: TypeContext, size: int, rng: np.random.Generator, leader: "Batch | None") -> None:
        super().__init__(context, size)
        self._rng, self._others = rng, list[Batch]()
        self._leader: Batch = leader._leader if leader else self
        self._leads = leader is None
        if leader:
            self._leader._others.append(self)

    def _create(self, size: int) -> None:
        self._agent: BatchCommuters = self._class.__new__(self._class)  # so that a subclass's __init__ can use `kind`
        self._agent._context = self._context
        self._agent.size = size
        self._agent.rng = self._rng
        self._agent.__init__()  # type: ignore[misc]
        self._agent.setup()

    def enter(self, world: World, index: int, first_cell: int) -> None:
        super().enter(world, index, first_cell)
        if self._leads:
            self._first, end = world.crowd.bounds[[index, index + 1 + len(self._others)]].tolist()
            self._call(None, 0, self._create, end - self._first)

    def _checked(self, world: World, day: int, karma: Ints, choice: Any) -> tuple[Ints, Ints]:
        commuters = self._commuters
        grid = (world.conditions.times, world.conditions.step)
        try:
            departures, bids = (np.asarray(part) for part in choice)
            if {departures.dtype.kind, bids.dtype.kind} - set("biufO"):
                raise TypeError
            numbers = np.empty((2, len(karma)))
            numbers[0], numbers[1] = departures, bids
        except (TypeError, ValueError):
            problem = f"returned {choice!r:.80}; return (departures, bids), each with {len(karma):,} numbers"
            raise self._fault(None, day, " ".join(problem.split())) from None
        interval, bid = np.empty((2, len(karma)), np.int64)
        alternative = self.cohort.kind.alternative_cost is not None
        highest_bids = np.minimum(karma, self._max_bid)
        fault, i = _read_choices(
            (numbers[0], numbers[1]), highest_bids, (*grid, alternative, self._lowest_bid), interval, bid
        )
        if fault == _OFF_THE_GRID:
            raise self._wrong_departure(commuters[i], day, float(numbers[0, i]))
        if fault == _NOT_A_BID:
            raise self._wrong_bid(commuters[i], day, np.broadcast_to(bids, karma.shape).tolist()[i], karma[i])
        return interval, bid

    def choose(self, world: World, day: int) -> None:
        if not self._leads:
            return
        crowd, cohorts = world.crowd, (self, *self._others)
        travellers = [part.travellers(world, day) for part in cohorts]
        commuters = self._commuters = np.concatenate(travellers)
        if not len(commuters):
            return
        vot_state = crowd.vot_state.take(commuters).astype(np.int64)
        self._karma = crowd.karma.take(commuters)
        sizes = list(map(len, travellers))
        spans = [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
        self._agent._travelling = [(part.cohort, span) for part, span in zip(cohorts, spans, strict=True)]
        adopts = np.repeat([part.cohort.holds_karma for part in cohorts], sizes)
        self._scale = np.repeat([part.cohort.scale / self.cohort.scale for part in cohorts], sizes)
        personal = adopts, self._scale * self.cohort.vot.take(vot_state), vot_state, self._karma.astype(np.int64)
        tastes = self._scale[:, None] * self._tastes(world, day, commuters)
        more: Any = *self._bulletin(world), tastes, commuters - self._first, *self._posted
        self._morning = Morning(day, self.cohort.kind.name, *personal, *more)
        choice = self._call(None, day, self._agent.choose, self._morning)
        self._choices = interval, bid = self._checked(world, day, self._karma, choice)
        for cohort, members, span in zip(cohorts, travellers, spans, strict=True):
            actions = interval[span], *as_request(bid[span])
            _write_cells(crowd, world.cells, members, actions, self.cohort.urgency, cohort.first_cell)

    def learn(self, world: World, day: int) -> None:
        if not self._leads or self._class.learn is BatchCommuters.learn or not len(self._commuters):
            return
        interval, bid = self._choices
        scratch = world.scratch
        outcome = world.crowd.cell[self._commuters]
        fast = outcome & 1 == 1
        paid = scratch.price[outcome]
        karma = world.crowd.karma[self._commuters].astype(np.int64)
        departure = np.array([*self._departures, np.nan])[interval]
        wait = scratch.by_interval[ByInterval.WAIT, interval]
        cost = scratch.cost[outcome] * self._scale * self.cohort.mean_vot
        granted = karma - self._karma + paid
        seen = Outcome(self._morning, departure, bid, fast, wait * ~fast, cost, paid, granted, karma)
        self._call(None, day, self._agent.learn, seen)
