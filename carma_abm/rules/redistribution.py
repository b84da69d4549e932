"""How the day's payments are handed back."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import kernel

NO_CAP = 2**31 - 1


@kernel
def _level(holders: Floats, weights: Floats, cap: int, pool: float) -> tuple[float, float]:
    """x, at which grants of min(m[t] * x, room under the cap) use up the pool; and what is left if none does.

    The total is concave and piecewise linear in x, so Newton's method reaches it exactly from below.
    """
    level, was_full = 0.0, -1
    while True:
        filled, slope, full = 0.0, 0.0, 0
        for t in range(holders.shape[0]):
            for karma in range(holders.shape[1] if weights[t] > 0 else 0):
                if weights[t] * level >= cap - karma:
                    filled += holders[t, karma] * max(cap - karma, 0)
                    full += 1
                else:
                    slope += holders[t, karma] * weights[t]
        if slope == 0:
            return np.inf, max(pool - filled, 0.0)
        if full == was_full:
            return level, 0.0
        level, was_full = max(level, (pool - filled) / slope), full


@kernel
def fill_grants(holders: Floats, weights: Floats, cap: int, pool: float, grant: Floats) -> None:
    """Fill r[t], the grant to an adopter who left in interval t, before their own cap and rounding.

    `holders[t, k]` counts adopters by interval and balance after payment. With no cap one column
    will do. What those with a positive weight cannot take goes evenly to those with weight 0.
    """
    level, left = _level(holders, weights, cap, pool) if pool > 0 else (0.0, 0.0)
    for t in range(grant.size):
        grant[t] = weights[t] == 0
    spill = _level(holders, grant, cap, left)[0] if left > 0 else 0.0
    for t in range(grant.size):
        grant[t] = min(weights[t] * level if weights[t] > 0 else spill, cap)
