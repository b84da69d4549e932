"""What the engine asks of a behaviour, and the simplest one: following a fixed table.

A table has tastes built in. Other behaviours get each commuter's daily liking for each option.
"""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel
from carma_abm.game.cohorts import Cohort
from carma_abm.policy.table import Table
from carma_abm.simulation.alias import fill_aliases, slot_bits_for
from carma_abm.simulation.choice import travellers
from carma_abm.simulation.randomness import TASTE, TRAVEL, gumbel, own_stream
from carma_abm.simulation.state import World


@inlined
def taste_cost(key: np.uint64, commuter: int, option: int, weights: Floats, taste: float) -> float:
    """In normalised cost. Whoever adds it to each option's cost, and takes the least, chooses by the weighted logit."""
    return float(-taste * (gumbel(key, commuter, option) + np.log(weights[option])))


@kernel
def _taste_costs(key: np.uint64, commuters: Ints, options: Ints, weights: Floats, taste: float) -> Floats:
    costs = np.empty(commuters.size)
    for i in range(commuters.size):
        costs[i] = taste_cost(key, commuters[i], options[i], weights, taste)
    return costs


def taste_key(world: World, day: int) -> np.uint64:
    return np.uint64(own_stream(world.conditions.key, day, TASTE))


def taste_costs(world: World, day: int, commuters: Ints, options: Ints, weights: Floats, taste: float) -> Floats:
    """`commuters` and `options` broadcast."""
    pairs = np.array(np.broadcast_arrays(commuters, options), np.int64)
    return _taste_costs(taste_key(world, day), pairs[0].ravel(), pairs[1].ravel(), weights, float(taste)).reshape(
        pairs.shape[1:]
    )


def options_taken(world: World, members: slice) -> Ints:
    """After the day."""
    return world.cells.interval[world.crowd.cell[members] >> 1]


def tastes_met(world: World, day: int, members: slice, weights: Floats, taste: float) -> float:
    """After the day: what tastes added to the cost of the trips that these commuters chose."""
    options = options_taken(world, members)
    costs = taste_costs(world, day, np.arange(members.start, members.stop), options, weights, taste)
    return float(costs[options < len(weights) - 1].sum())


class Behaviour:
    """How one cohort chooses.

    It declares its cells. It then either keeps alias tables for the engine to sample from, or
    writes its members' cells itself in `choose`.
    """

    adapts = True  # whether `choose` and `learn` must be called each day
    slots = 0  # room needed for alias tables; 0 if it writes its own cells
    top = 0  # the highest balance that it tells apart

    def __init__(self, cohort: Cohort, vot_state: Ints, interval: Ints, access: Ints, bid: Ints) -> None:
        self.cohort = cohort
        self.cells = vot_state, interval, access, bid
        self.index = self.first_cell = 0

    def enter(self, world: World, index: int, first_cell: int) -> None:
        """Take a place in the world, as cohort number `index`."""
        self.index, self.first_cell = index, first_cell

    def members(self, world: World) -> slice:
        return slice(*world.crowd.bounds[self.index : self.index + 2].tolist())

    def travellers(self, world: World, day: int) -> Ints:
        """The members who make a trip today. The engine keeps the others at home, whatever they choose."""
        members = self.members(world)
        key = np.uint64(own_stream(world.conditions.key, day, TRAVEL))
        return travellers(key, members.start, members.stop, float(self.cohort.kind.travel_chance))

    def choose(self, world: World, day: int) -> None:
        """Called once today's VOT is known."""

    def learn(self, world: World, day: int) -> None:
        """Called after the grants, when `crowd.cell` holds outcomes."""

    def disrupted(self, world: World) -> None:
        """Called before a day on which the members, or their balances, may not be those of the evening before."""

    def tastes(self, world: World, day: int, weights: Floats) -> float:
        """After the day, for a behaviour with no table: what tastes added to its members' costs."""
        return tastes_met(world, day, self.members(world), weights, self.cohort.kind.taste)

    def table(self) -> Table | None:
        """Today's policy without exploration, if the behaviour has one."""
        return None


class FixedPolicy(Behaviour):
    adapts = False

    def __init__(self, cohort: Cohort, table: Table) -> None:
        self._table, self.top = table, table.top
        self._rows = table.probability > 2.0**-33  # anything rarer is below the resolution of a draw
        columns = (table.vot_state[self._rows], *table.actions(self._rows))
        shape = [int(column.max()) + 1 for column in columns]
        actions, self._cell = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        super().__init__(cohort, *np.unravel_index(actions, shape))
        self._first_row = table.state[self._rows].searchsorted(np.arange(table.distribution.size + 1))
        self._slot_bits = slot_bits_for(int(np.diff(self._first_row).max()))
        self.slots = table.distribution.size << self._slot_bits

    def enter(self, world: World, index: int, first_cell: int) -> None:
        super().enter(world, index, first_cell)
        first_row, chance, cell = self.rows()
        world.tables.slot_bits[index] = self._slot_bits
        fill_aliases(world.tables, index, first_row, chance, first_cell + cell)

    def rows(self) -> tuple[Ints, Floats, Ints]:
        """Each state's first row, and each row's chance and cell."""
        return self._first_row, self._table.probability[self._rows], self._cell

    def table(self) -> Table:
        return self._table
