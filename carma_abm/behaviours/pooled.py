"""What the learners that keep one policy table per type have in common.

Each cohort learns alone. But a city has many small ones, so those whose tables have one shape are stacked, and
go through each day in one compiled call. A state's sampler is built only once somebody holds its balance.

Shapes: G cohorts, K balances, U VOT states, S = K * U states, T intervals, B requests, A = B * T actions. State
s = k * U + u, and action a = b * T + t. An alternative counts as one more interval, in which no bid wins.
Any tolls come before the bids, so that the requests that a balance can afford come first.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.compiled import kernel, lean_inlined
from carma_abm.game.access import TOLL, Requests
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import taste_term
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.alias import slot_bits_for
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.state import World

RARE = 1e-5  # a plan with a lower chance is not acted on
SEASONED = 10_000  # days of experience after which a learner moves no more cautiously
TRIALS = 6  # actions per state that share the exploration, until the table is next revised
_CROWDED = 100  # members per balance, beyond which it is quicker to build all samplers than to look who needs one


def highest_balance(scenario: Scenario, cohort: Cohort, multiple: int) -> int:
    """A `multiple` of the average karma, and a few credits more, unless a cap always holds it lower."""
    caps = (scenario.karma.cap or "none", *(event.cap for event in scenario.disruptions if event.cap))
    reach = multiple * scenario.karma.average + 8
    return min(reach, max(cap if isinstance(cap, int) else reach for cap in caps)) * cohort.holds_karma


def requests_of(game: Game, cohort: Cohort, bids: int) -> Requests:
    """A learner's, with the tolls first."""
    tolls = game.tolls * game.may_pay_toll(cohort)
    return Requests(*(np.roll(part, tolls) for part in Requests.of(bids, tolls)))


def place_among(requests: Requests, access: Ints, bid: Ints) -> Ints:
    """In a learner's `requests`."""
    return np.where(access >= TOLL, access - TOLL, len(requests.bid) - requests.bids + bid)


def every_cell(cohort: Cohort, intervals: int, requests: Requests) -> tuple[Ints, Ints, Ints, Ints]:
    """Cell (u * B + b) * T + t is VOT state u, interval t, and request b."""
    vot_state, request, interval = np.indices((len(cohort.chain), len(requests.bid), intervals)).reshape(3, -1)
    return vot_state, interval, requests.access[request], requests.bid[request]


def own_weights(game: Game, cohort: Cohort) -> Floats:
    """`option_weights` for the options that the cohort can choose: the intervals, and any alternative."""
    return game.option_weights[: len(game.times) + (cohort.kind.alternative_cost is not None)]


def table_shape(scenario: Scenario, cohort: Cohort, highest_bid: int = 0) -> tuple[int, int]:
    """The highest balance and the number of bids in a learner's table. Refuses one that is too large."""
    top = highest_balance(scenario, cohort, 8)
    bids = max(highest_balance(scenario, cohort, 4), min(highest_bid, top))
    bids = min(bids, scenario.auction.max_bid or bids) + 1
    cells = (top + 1) * len(cohort.chain) * bids * len(scenario.departures)
    limits.check(cells, limits.LEARNER_CELLS, "karma.average x intervals", "cells in a learner's table")
    return top, bids


class Outset(NamedTuple):
    """A cohort, and what it knows on day 0."""

    cohort: Cohort
    start: Table | None
    habit: Table | None  # which has no bids

    def shape(self, game: Game) -> tuple[int, int]:
        return table_shape(game.scenario, self.cohort, self.start.highest_bid if self.start else 0)

    def group(self, game: Game) -> object:
        """Equal for those who can be stacked."""
        cohort, kind = self.cohort, self.cohort.kind
        options = kind.alternative_cost is None, kind.taste == 0, game.route(cohort).tobytes()
        karma = cohort.holds_karma, kind.grant_weight, self.shape(game)
        return kind.behaviour, len(cohort.chain), self.start is None, options, karma


class Places(NamedTuple):
    """Where the stacked cohorts are in the world."""

    cohort: Ints  # (G,)
    first_cell: Ints  # (G,)
    published: Flags  # (G, K) whether the samplers of a balance are up to date


@kernel
def balances_due(karma: Ints, published: Flags, every: bool) -> Ints:
    """Those that these members hold, or `every` one, if they are not `published`. They are then marked so."""
    due = np.zeros(published.size, np.int64)
    count = 0
    top = published.size - 1
    every |= karma.size > _CROWDED * published.size
    if not every:
        for i in range(karma.size):
            due[np.uint64(min(karma[i], top))] = 1
    for k in range(published.size):
        if (every or due[k]) and not published[k]:
            due[count], published[k] = k, True
            count += 1
    return due[:count]


@lean_inlined
def scale_to(chance: Floats, count: np.uint64, total: float) -> None:
    """Make the first so many sum to `total`."""
    held = 0.0
    for i in range(count):
        held += chance[i]
    for i in range(count):
        chance[i] *= total / held


class PooledLearner(ABC):
    """The tables of outsets in one `group`."""

    def __init__(self, game: Game, outsets: Sequence[Outset]) -> None:
        self.settings = game.scenario.learning
        self.cohorts = [outset.cohort for outset in outsets]
        first = outsets[0]
        self.age = SEASONED if first.start else 0  # days of experience on day 0
        self.top, bids = first.shape(game)
        self.requests = requests_of(game, first.cohort, bids)
        self.columns = len(self.requests.bid)
        self.tolls = len(self.requests.bid) - bids
        self.weights = own_weights(game, first.cohort)
        self.on_road = len(game.times)
        self.vots = len(first.cohort.chain)
        self.intervals = len(self.weights)
        self.states = (self.top + 1) * self.vots
        self.actions = self.columns * self.intervals
        index, first_cell = np.zeros((2, len(outsets)), np.int64)
        self.places = Places(index, first_cell, np.zeros((len(outsets), self.top + 1), bool))

    def behaviours(self) -> list[Behaviour]:
        """The engine's view of each outset."""
        return [_Member(self, g) for g in range(len(self.cohorts))]

    def first_rows(self, outset: Outset) -> tuple[Ints, Ints, Floats]:
        """States, actions and their chances on day 0. Knowing nothing, they leave at any time and keep their karma."""
        if known := outset.start or outset.habit:
            start = known.regridded(np.empty((self.top + 1, self.vots)))
            request = place_among(self.requests, start.access, start.bid)
            return start.state, request * self.intervals + start.interval, start.probability
        state, action = np.indices((self.states, self.intervals)).reshape(2, -1)
        return state, action + self.tolls * self.intervals, np.full(len(state), 1 / self.intervals)

    @abstractmethod
    def rows(self, g: int) -> tuple[Ints, Ints, Floats]:
        """As `first_rows`, of the plans that are acted on today."""

    @abstractmethod
    def publish(self, world: World) -> None:
        """Bring every sampler up to date."""

    def choose(self, world: World, day: int) -> None:  # noqa: B027
        """See `Behaviour`."""

    @abstractmethod
    def learn(self, world: World, day: int) -> None: ...

    def taste_terms(self, by_interval: Floats) -> Floats:
        """What tastes add to each interval's cost, from its chances, whose axes run from cohort to interval."""
        tastes = np.array([cohort.kind.taste for cohort in self.cohorts], float)
        return taste_term(by_interval + RARE, self.weights, tastes.reshape(-1, *[1] * (by_interval.ndim - 1)))

    def table(self, g: int) -> Table:
        state, action, chance = self.rows(g)
        request, interval = np.divmod(action, self.intervals)
        request[interval >= self.on_road] = self.tolls  # a bid of 0
        unknown = np.full((self.top + 1, self.vots), 1 / self.states)
        return Table.from_rows(state, (interval, *(part[request] for part in self.requests)), chance, unknown)


class _Member(Behaviour):
    """One cohort of a stack. The last of them acts for all."""

    def __init__(self, learner: PooledLearner, g: int) -> None:
        super().__init__(learner.cohorts[g], *every_cell(learner.cohorts[g], learner.intervals, learner.requests))
        self._learner = learner
        self._g = g
        self.top = learner.top
        self.adapts = g == len(learner.cohorts) - 1
        self.slots = learner.states << slot_bits_for(learner.actions + TRIALS)

    def enter(self, world: World, index: int, first_cell: int) -> None:
        super().enter(world, index, first_cell)
        self._learner.places.cohort[self._g], self._learner.places.first_cell[self._g] = index, first_cell
        if self.adapts:
            self._learner.publish(world)

    def choose(self, world: World, day: int) -> None:
        self._learner.choose(world, day)

    def learn(self, world: World, day: int) -> None:
        self._learner.learn(world, day)

    def disrupted(self, world: World) -> None:
        self._learner.publish(world)

    def table(self) -> Table:
        return self._learner.table(self._g)
