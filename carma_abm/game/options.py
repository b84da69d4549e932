"""What a commuter can do with a day. Options 0 to T - 1 are the departure intervals; then come these two."""

import numpy as np

from carma_abm.arrays import Floats

ALTERNATIVE, HOME = range(2)  # counted from T: a trip that avoids the road, and no trip
OFF_ROAD = 2


def option_weights(intervals: int, step: float) -> Floats:
    """In the logit of tastes, shape (T + 2,). With these, the alternative's share does not depend on the step."""
    return np.r_[np.full(intervals, step / 60), np.ones(OFF_ROAD)]


def logit(scores: Floats, weights: Floats, taste: float | Floats) -> tuple[Floats, Floats]:
    """The chance of each option along the last axis, and the logsum: the mean least cost, taste included."""
    best = scores.min(axis=-1, keepdims=True)
    odds = weights * np.exp(np.maximum((best - scores) / taste, -200))
    total = odds.sum(axis=-1, keepdims=True)
    return odds / total, (best - taste * np.log(total))[..., 0]


def taste_term(chances: Floats, weights: Floats, taste: float | Floats) -> Floats:
    """The mean taste, as a cost, of those who take an option when it is taken with these `chances`."""
    return np.asarray(taste * np.log(np.maximum(chances, 1e-300) / weights))
