"""How the day's payments are handed back."""

from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, kernel

NO_CAP = 2**31 - 1


def landing(karma: Any, net: Any, top: int) -> tuple[Any, Any, Any]:
    """Tomorrow's balance, given the grant `net` of any payment: two outcomes, and the chance of the higher.

    A grant is rounded without bias, and nobody ends above `top`. Arrays work too.
    """
    whole = np.int64(np.floor(net))
    return np.minimum(karma + whole, top), np.minimum(karma + whole + 1, top), net - whole


compiled_landing = inlined(landing)


def rounded(credits: Any) -> tuple[Any, Any]:
    """Without bias: this many, or with this chance one more. Arrays work too."""
    whole = np.int64(np.floor(credits))
    return whole, credits - whole


compiled_rounded = inlined(rounded)


def grants_at(level: float, weights: Floats, top: int) -> tuple[Floats, Floats]:
    """`fill_grants` for a given x, with the derivative in x. Once x fills everyone else, weight 0 gets some too."""
    weighted = weights > 0
    grant = np.where(weighted, weights * level, level - top / weights[weighted].min())
    return np.minimum(np.maximum(grant, 0.0), top), np.where(weighted, weights, 1.0) * ((grant >= 0) & (grant < top))


def level_of(grant: Floats, weights: Floats, top: int) -> float:
    """The x at which `grants_at` gives these grants. It is above 0, so that it has a logarithm."""
    weighted = weights > 0
    spill = grant[~weighted].max(initial=0.0)
    level = (np.minimum(grant, top)[weighted] / weights[weighted]).max() + min(spill, top)
    return max(float(level), 1e-9)


@kernel
def _level(holders: Floats, weights: Floats, cap: int, pool: float) -> tuple[float, float]:
    """x, at which grants of min(m[t] * x, room under the cap) use up the pool; and what is left if none does.

    The total is concave and piecewise linear in x, so Newton's method reaches it exactly from below.
    """
    level, was_full = 0.0, -1
    while True:
        filled, derivative, full = 0.0, 0.0, 0
        for t in range(holders.shape[0]):
            if weights[t] > 0:
                for karma in range(holders.shape[1]):
                    if weights[t] * level >= cap - karma:
                        filled += holders[t, karma] * max(cap - karma, 0)
                        full += 1
                    else:
                        derivative += holders[t, karma] * weights[t]
        if derivative == 0:
            return np.inf, max(pool - filled, 0.0)
        if full == was_full:
            return level, 0.0
        level = max(level, (pool - filled) / derivative)
        was_full = full


@kernel
def fill_grants(holders: Floats, weights: Floats, cap: int, pool: float, grant: Floats) -> None:
    """Fill r[t], the grant to an adopter who left in interval t, before their own cap and rounding.

    `holders[t, k]` counts adopters by grant class and balance after payment and tax. With no cap one column
    will do. What those with a positive weight cannot take goes evenly to those with weight 0.
    """
    level, left = _level(holders, weights, cap, pool) if pool > 0 else (0.0, 0.0)
    for t in range(grant.size):
        grant[t] = weights[t] == 0
    spill = _level(holders, grant, cap, left)[0] if left > 0 else 0.0
    for t in range(grant.size):
        grant[t] = min(weights[t] * level if weights[t] > 0 else spill, cap)
