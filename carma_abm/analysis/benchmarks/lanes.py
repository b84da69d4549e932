"""How classes of commuters choose an interval and a lane, at given prices and with no karma."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel

TOLL, LOTTERY, FIRST_BEST = range(3)
_HOPELESS = 22.0  # in widths of the logit
_SLIGHT = 1e-8  # a chance that the slopes can do without


class Classes(NamedTuple):
    cohort: Ints  # (I,) among those present
    chance: Floats  # of the VOT state
    urgency: Floats
    mean_vot: Floats


class Offer(NamedTuple):
    """Costs are by cohort and interval, at urgency 1."""

    rule: int
    fast: Floats
    slow: Floats
    slope: Floats  # of `slow`, in the queue
    price: Floats  # (T,) in a lottery, minus the log of the chance
    unit: float  # of a price
    alternative: Floats  # by cohort
    width: Floats  # by cohort, of the logit over options
    softness: float  # of the choice of lane
    alternative_weight: float  # against an interval's


@kernel
def choose_lanes(who: Classes, mass: Floats, offer: Offer, chances: Floats, share: Floats, sums: Floats) -> None:
    """Fill each class's `chances` (I, T + 1) of each option and, where it has any, its `share` (I, T) of the fast lane.

    `sums` (2T, 2T + 1) gets each lane's slopes in the prices and the queues, and then its use.
    """
    n, soft = offer.price.size, offer.softness
    taken, score, terms, pulls = np.empty(n, np.int64), np.empty(n), np.empty((n, 4)), np.empty((2, n))
    luck = np.empty(n)
    for t in range(n):
        luck[t] = np.exp(-offer.price[t])
    for i in range(mass.size):
        g, urgency, count = who.cohort[i], who.urgency[i], 0
        worth = offer.unit / who.mean_vot[i] if offer.rule == TOLL else offer.unit
        best = leaving = urgency * offer.alternative[g]
        for t in range(n):
            fast, slow = urgency * offer.fast[g, t], urgency * offer.slow[g, t]
            if offer.rule == LOTTERY:
                score[t] = slow + luck[t] * (fast - slow)
            else:
                score[t] = min(fast + worth * offer.price[t], slow if offer.rule == TOLL else np.inf)
            best = min(best, score[t])
        total = chances[i, n] = offer.alternative_weight * np.exp((best - leaving) / offer.width[g])
        for t in range(n):
            if score[t] < best + _HOPELESS * offer.width[g]:
                saving, slope = urgency * (offer.slow[g, t] - offer.fast[g, t]), urgency * offer.slope[g, t]
                own, by_price, share_by_price, share_by_queue = 1.0, worth, 0.0, 0.0
                if offer.rule == LOTTERY:
                    own = luck[t]
                    by_price, share_by_price = own * saving, -own
                elif offer.rule == TOLL:
                    saving = (saving - worth * offer.price[t]) / soft
                    rest = np.exp(-abs(saving)) if abs(saving) < _HOPELESS else 0.0
                    own, doubt = (1.0 if saving > 0 else rest) / (1 + rest), rest / (1 + rest) ** 2 / soft
                    score[t] -= soft * np.log(1 + rest) if rest else 0.0
                    by_price, share_by_price, share_by_queue = own * worth, -doubt * worth, doubt * slope
                chances[i, t], share[i, t], taken[count] = np.exp((best - score[t]) / offer.width[g]), own, t
                terms[t, 0], terms[t, 1] = by_price / offer.width[g], (1 - own) * slope / offer.width[g]
                terms[t, 2], terms[t, 3] = share_by_price, share_by_queue
                total, count = total + chances[i, t], count + 1
        first, end = np.uint64(n), np.uint64(0)  # of the intervals that others could be drawn from
        chances[i, n] /= total
        for t in range(n):
            pulls[0, t] = pulls[1, t] = 0.0
        for t in taken[:count]:
            chances[i, t] /= total
            pulls[0, t], pulls[1, t] = chances[i, t] * terms[t, 0], chances[i, t] * terms[t, 1]
            if chances[i, t] > _SLIGHT:
                first, end = min(first, np.uint64(t)), np.uint64(t + 1)
        for t in taken[: count if mass[i] else 0]:
            flow = mass[i] * chances[i, t]
            for lane in range(2):
                use, row = flow * (1 - share[i, t] if lane else share[i, t]), lane * n + t
                sums[row, 2 * n] += use
                for side in range(2):
                    sums[row, side * n + t] += (1 - 2 * lane) * flow * terms[t, 2 + side] - use * terms[t, side]
                    for other in range(first, end if use > _SLIGHT * mass[i] else first):
                        sums[np.uint64(row), np.uint64(side * n) + other] += use * pulls[side, other]
