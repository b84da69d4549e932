"""What the learners that keep one policy table per type have in common."""

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel
from carma_abm.game.cohorts import Cohort
from carma_abm.game.options import option_weights, taste_term
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.alias import slot_bits_for
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.state import World

RARE = 1e-5  # a plan with a lower chance is not acted on
SEASONED = 10_000  # days of experience after which a learner moves no more cautiously
_TRIALS = 6  # actions per state that share the exploration, until the table is next published


def highest_balance(scenario: Scenario, cohort: Cohort, multiple: int) -> int:
    """A `multiple` of the average karma, and a few credits more, unless a cap always holds it lower."""
    caps = (scenario.karma.cap or "none", *(event.cap for event in scenario.disruptions if event.cap))
    reach = multiple * scenario.karma.average + 8
    return min(reach, max(cap if isinstance(cap, int) else reach for cap in caps)) * cohort.adopts


def every_cell(cohort: Cohort, intervals: int, bids: int) -> tuple[Ints, Ints, Ints]:
    """Cell (u * bids + b) * T + t is VOT state u, bid b and interval t."""
    vot_state, bid, interval = np.indices((len(cohort.chain), bids, intervals)).reshape(3, -1)
    return vot_state, interval, bid


@kernel
def _fill_rows(
    chances: Floats, vots: int, intervals: int, exploration: float, trials: Ints, rows: tuple[Ints, Floats, Ints]
) -> None:
    first_row, chance, cell = rows
    row, actions = 0, chances.shape[1]
    for s in range(chances.shape[0]):
        first_row[s], total = row, 0.0
        affordable = min(actions, (s // vots + 1) * intervals)
        for a in range(affordable):
            if chances[s, a] >= RARE:
                chance[row], cell[row] = chances[s, a], s % vots * actions + a
                total += chances[s, a]
                row += 1
        for kept in range(first_row[s], row):
            chance[kept] *= (1 - exploration) / total
        for trial in range(trials.shape[1] if exploration else 0):
            chance[row], cell[row] = exploration / trials.shape[1], s % vots * actions + trials[s, trial]
            row += 1
    first_row[chances.shape[0]] = row


def own_weights(scenario: Scenario, cohort: Cohort) -> Floats:
    """`option_weights` for the options that the cohort can choose: the intervals, and any alternative."""
    intervals = len(scenario.departures)
    return option_weights(intervals, scenario.time.step)[: intervals + (cohort.kind.alternative_cost is not None)]


def table_shape(scenario: Scenario, cohort: Cohort, highest_bid: int = 0) -> tuple[int, int]:
    """The highest balance and the number of bids in a learner's table. Refuses one that is too large."""
    top = highest_balance(scenario, cohort, 8)
    bids = max(highest_balance(scenario, cohort, 4), min(highest_bid, top)) + 1
    cells = (top + 1) * len(cohort.chain) * bids * len(scenario.departures)
    limits.check(cells, limits.LEARNER_CELLS, "karma.average x intervals", "cells in a learner's table")
    return top, bids


class PooledLearner(Behaviour):
    """`chances[s, a]` is the type's policy, for state s = k * U + u and action a = b * T + t.

    An alternative counts as one more interval, in which no bid wins.
    """

    def __init__(self, scenario: Scenario, cohort: Cohort, start: Table | None, habit: Floats | None) -> None:
        self.settings = scenario.learning
        self.age = SEASONED if start else 0  # days of experience on day 0
        self.top, self.bids = table_shape(scenario, cohort, int(start.bid.max()) if start else 0)
        self.weights, self.on_road = own_weights(scenario, cohort), len(scenario.departures)
        self.vots, self.intervals = len(cohort.chain), len(self.weights)
        super().__init__(cohort, *every_cell(cohort, self.intervals, self.bids))
        shape = ((self.top + 1) * self.vots, self.bids * self.intervals)
        self.chances = np.zeros(shape)
        if start is None and habit is not None:  # by VOT state, and with no bid
            self.chances[:, : self.intervals] = np.tile(habit[:, : self.intervals], (self.top + 1, 1))
        elif start is None:  # knowing nothing, they leave at any time and keep their karma
            self.chances[:, : self.intervals] = 1 / self.intervals
        else:
            start = start.regridded(np.empty((self.top + 1, self.vots)))
            self.chances[start.state, start.bid * self.intervals + start.interval] = start.probability
        self.trials = np.zeros((shape[0], _TRIALS), np.int64)
        self.slots = shape[0] << slot_bits_for(shape[1] + _TRIALS)
        rows = shape[0] * (shape[1] + _TRIALS)
        self._rows = np.empty(shape[0] + 1, np.int64), np.empty(rows), np.empty(rows, np.int64)

    def enter(self, world: World, index: int, first_cell: int) -> None:
        super().enter(world, index, first_cell)
        self.publish(world)

    def publish(self, world: World, exploration: float = 0.0) -> None:
        """Let the members act on `chances` from tomorrow, and with chance `exploration` on one of `trials`."""
        _fill_rows(self.chances, self.vots, self.intervals, exploration, self.trials, self._rows)
        first_row, chance, cell = self._rows
        self._publish(world, first_row, chance, cell[: first_row[-1]])

    def taste_terms(self) -> Floats:
        """What tastes add to each interval's cost under the present table, shape (S, T). Empty with no taste."""
        if not self.cohort.kind.taste:
            return np.zeros((0, 0))
        chances = self.chances.reshape(len(self.chances), -1, self.intervals).sum(axis=1)
        return taste_term(chances + RARE, self.weights, self.cohort.kind.taste)

    def table(self) -> Table:
        bid, interval = np.divmod(np.arange(self.chances.shape[1]), self.intervals)
        unknown = np.full((self.top + 1, self.vots), 1 / len(self.chances))
        return Table.from_dense(
            np.where(self.chances < RARE, 0, self.chances), interval, bid * (interval < self.on_road), unknown
        )
