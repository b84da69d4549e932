"""Each commuter's daily liking for each option, for behaviours that choose one by one. A table has it built in."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel
from carma_abm.simulation.randomness import TASTE, gumbel, own_stream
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
