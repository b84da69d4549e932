"""Binomial and hypergeometric draws whose cost does not grow with their size.

Both are exact: by inversion where the mean is small, and else by Stadlober's ratio of uniforms
(Journal of Computational and Applied Mathematics 31, 1990). `rng` holds a key and a counter.
"""

import math

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.compiled import inlined, kernel
from carma_abm.simulation.randomness import ONE, uniform

_SMALL_MEAN = 12.0
_LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(256)])
_WIDTH, _MARGIN = math.sqrt(8 / math.e), 3 - math.sqrt(12 / math.e)


@inlined
def next_uniform(rng: Ints) -> float:
    """Above 0 and at most 1."""
    rng[1] += ONE
    return 1 - uniform(rng[0], rng[1])


@kernel
def _log_falling(a: int, b: int) -> float:
    """log(a! / b!), by Stirling's series. It stays accurate where both are huge and close."""
    if min(a, b) < _LOG_FACTORIALS.size:
        if max(a, b) < _LOG_FACTORIALS.size:
            return float(_LOG_FACTORIALS[a] - _LOG_FACTORIALS[b])
        return math.lgamma(a + 1.0) - math.lgamma(b + 1.0)
    x, y = 1 / a, 1 / b
    return (a + 0.5) * math.log1p((a - b) * y) + (a - b) * (math.log(b) - 1) + (x - y) / 12 - (x**3 - y**3) / 360


@inlined
def _bounds(mean: float, variance: float) -> tuple[float, float]:
    """The middle and the width of the hat."""
    return mean + 0.5, _WIDTH * math.sqrt(variance + 0.5) + _MARGIN


@inlined
def _accepted(u: float, log_ratio: float) -> bool:
    return u * (4 - u) - 3 <= log_ratio or (u * (u - log_ratio) < 1 and 2 * math.log(u) <= log_ratio)


@kernel
def _rare_binomial(rng: Ints, trials: int, chance: float) -> int:
    odds, mean = chance / (1 - chance), trials * chance
    while mean < _SMALL_MEAN:
        count, left = 0, next_uniform(rng)
        if left <= 1 - mean:  # the chance of 0 is at least this
            return 0
        mass = math.exp(trials * math.log1p(-chance))
        while left > mass > 0:
            left -= mass
            mass *= (trials - count) / (count + 1) * odds
            count += 1
        if mass > 0:  # else rounding has lost the draw
            return count
    middle, width = _bounds(mean, mean * (1 - chance))
    mode = int((trials + 1) * chance)
    log_odds = math.log(odds)
    while True:
        u = next_uniform(rng)
        x = middle + width * (next_uniform(rng) - 0.5) / u
        if 0 <= x < trials + 1:
            k = int(x)
            if _accepted(u, _log_falling(mode, k) + _log_falling(trials - mode, trials - k) + (k - mode) * log_odds):
                return k


@kernel
def binomial(rng: Ints, trials: int, chance: float) -> int:
    if trials == 0 or not 0 < chance < 1:
        return trials if chance >= 1 else 0
    return _rare_binomial(rng, trials, chance) if chance <= 0.5 else trials - _rare_binomial(rng, trials, 1 - chance)


@kernel
def _rare_hypergeometric(rng: Ints, marked: int, drawn: int, total: int) -> int:
    """For `marked` at most `drawn`, and that at most half the `total`."""
    mean = marked * (drawn / total)
    neither = total - marked - drawn
    while mean < _SMALL_MEAN:
        count, left = 0, next_uniform(rng)
        if left <= 1 - mean:
            return 0
        mass = math.exp(_log_falling(total - drawn, neither) - _log_falling(total, total - marked))
        while left > mass > 0:
            left -= mass
            mass *= (marked - count) / (count + 1) * (drawn - count) / (neither + count + 1)
            count += 1
        if mass > 0:
            return count
    middle, width = _bounds(mean, mean * (1 - marked / total) * (total - drawn) / (total - 1))
    mode = int((marked + 1) * ((drawn + 1) / (total + 2)))
    while True:
        u = next_uniform(rng)
        x = middle + width * (next_uniform(rng) - 0.5) / u
        if 0 <= x < marked + 1:
            k = int(x)
            inside = _log_falling(mode, k) + _log_falling(marked - mode, marked - k)
            if _accepted(u, inside + _log_falling(drawn - mode, drawn - k) + _log_falling(neither + mode, neither + k)):
                return k


@kernel
def hypergeometric(rng: Ints, marked: int, drawn: int, total: int) -> int:
    """How many of the `marked` are among those `drawn`, without replacement, from the `total`."""
    first, second = min(marked, total - marked), min(drawn, total - drawn)
    count = _rare_hypergeometric(rng, min(first, second), max(first, second), total) if first and second else 0
    count = count if second == drawn else first - count
    return count if first == marked else drawn - count


@kernel
def drawn_from(rng: Ints, heads: Ints, drawn: int) -> Ints:
    """How many of each of the `heads` are among so many, drawn from them all."""
    taken = np.empty(heads.size, np.int64)
    total = heads.sum()
    for i in range(heads.size):
        taken[i] = hypergeometric(rng, heads[i], drawn, total)
        drawn, total = drawn - taken[i], total - heads[i]
    return taken
