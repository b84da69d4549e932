"""How classes of commuters choose an interval and a lane, at given prices and with no karma.

A class with urgency u sees, in interval t, a toll p and a chance L that whoever asks for the fast lane gets it:

    saving = u (slow[t] - fast[t]) - worth p        what the fast lane is worth, after the toll
    ask    = sigmoid(saving / softness)             the share who ask for it
    share  = L ask                                  the share who get it
    score  = u slow[t] - L softplus(saving)         the expected cost of leaving at t
    P[t]   = exp(-score[t] / width) / total         the logit over intervals and the alternative

Each rule leaves one price to clear the fast lane:

    TOLL        p, with L = 1
    GIVEN_TOLL  -log L, at the user's p
    LOTTERY     -log L, with p = 0 and everyone asking
    FIRST_BEST  a shadow price on the whole road, on which nobody queues

A lane's use is mass P[t] share[t], or the rest of mass P[t]. The logit gives its slope in any price x[s]:

    d use[t] / d x[s] = use[t] (P[s] - [s = t]) (d score[s] / d x[s]) / width  +  [s = t] mass P[t] d share[t] / d x[t]
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean_inlined

TOLL, GIVEN_TOLL, LOTTERY, FIRST_BEST = range(4)
FAST_LANE, SLOW_LANE = range(2)
BY_PRICE, BY_QUEUE = range(2)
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
    toll: Floats  # (T,) p, in `unit`
    luck: Floats  # (T,) L
    unit: float  # of a toll
    alternative: Floats  # by cohort
    width: Floats  # by cohort, of the logit over options
    softness: float  # of the choice of lane
    alternative_weight: float  # against an interval's


class Choices(NamedTuple):
    chance: Floats  # (I, T + 1) P, and last the alternative's
    share: Floats  # (I, T) of the fast lane, where there is any chance
    use: Floats  # (2, T) by lane, over all classes
    use_slopes: Floats  # (2, T, 2, T) by lane and interval; then BY_PRICE or BY_QUEUE, and interval


class _Slopes(NamedTuple):
    """Of one class. Each is (2, T): BY_PRICE or BY_QUEUE, and the interval."""

    score: Floats  # over the width
    share: Floats
    pull: Floats  # the score's, times P


@lean_inlined
def _rough_score(offer: Offer, g: int, t: int, urgency: float, worth: float) -> float:
    """With no softness, which is enough to rule an interval out."""
    fast, slow = urgency * offer.fast[g, t] + worth * offer.toll[t], urgency * offer.slow[g, t]
    if offer.rule == FIRST_BEST:
        return float(fast)
    return float(slow - offer.luck[t] * (slow - fast if offer.rule == LOTTERY else max(slow - fast, 0.0)))


@lean_inlined
def _choose_lane(offer: Offer, g: int, t: int, urgency: float, worth: float, slopes: _Slopes) -> tuple[float, float]:
    """The share who get the fast lane, and what softness takes off the rough score. Fills the `slopes` at t."""
    saving = urgency * (offer.slow[g, t] - offer.fast[g, t]) - worth * offer.toll[t]
    ask, ask_slope, rounding = 1.0, 0.0, 0.0
    if offer.rule in (TOLL, GIVEN_TOLL):
        distance = abs(saving) / offer.softness
        odds = np.exp(-distance) if distance < _HOPELESS else 0.0
        ask = (1.0 if saving > 0 else odds) / (1 + odds)
        ask_slope = odds / (1 + odds) ** 2 / offer.softness
        rounding = offer.softness * np.log(1 + odds) if odds else 0.0
        saving = max(saving, 0.0) + rounding
    luck, queue_slope = offer.luck[t], urgency * offer.slope[g, t]
    share = luck * ask
    if offer.rule in (GIVEN_TOLL, LOTTERY):
        slopes.score[BY_PRICE, t] = luck * saving / offer.width[g]
        slopes.share[BY_PRICE, t] = -share
    else:
        slopes.score[BY_PRICE, t] = share * worth / offer.width[g]
        slopes.share[BY_PRICE, t] = -ask_slope * worth
    slopes.score[BY_QUEUE, t] = (1 - share) * queue_slope / offer.width[g]
    slopes.share[BY_QUEUE, t] = luck * ask_slope * queue_slope
    return share, luck * rounding


@lean_inlined
def _add_use(mass: float, chance: Floats, share: Floats, taken: Ints, slopes: _Slopes, found: Choices) -> None:
    """One class's use of each lane in the intervals `taken`, and its slopes."""
    first, end = np.uint64(share.size), np.uint64(0)  # of the intervals that others could be drawn from
    slopes.pull.fill(0.0)
    for t in taken:
        for by in range(2):
            slopes.pull[by, t] = chance[t] * slopes.score[by, t]
        if chance[t] > _SLIGHT:
            first, end = min(first, np.uint64(t)), np.uint64(t + 1)
    for t in taken:
        flow = mass * chance[t]
        for lane in range(2):
            use, sign = (flow * share[t], 1.0) if lane == FAST_LANE else (flow * (1 - share[t]), -1.0)
            found.use[lane, t] += use
            for by in range(2):
                row, pull = found.use_slopes[lane, t, by], slopes.pull[by]
                row[t] += sign * flow * slopes.share[by, t] - use * slopes.score[by, t]
                if use > _SLIGHT * mass:
                    for other in range(first, end):
                        row[other] += use * pull[other]


@kernel
def choose_lanes(who: Classes, mass: Floats, offer: Offer, found: Choices) -> None:
    """Fill in what is `found`, which must be 0 at first."""
    intervals = offer.toll.size
    taken, score = np.empty(intervals, np.int64), np.empty(intervals)
    slopes = _Slopes(np.empty((2, intervals)), np.empty((2, intervals)), np.empty((2, intervals)))
    for i in range(mass.size):
        g, urgency = who.cohort[i], who.urgency[i]
        chance, share, width = found.chance[i], found.share[i], offer.width[g]
        worth = offer.unit if offer.rule == FIRST_BEST else offer.unit / who.mean_vot[i]
        best = off_road = urgency * offer.alternative[g]
        for t in range(intervals):
            score[t] = _rough_score(offer, g, t, urgency, worth)
            best = min(best, score[t])

        total = chance[intervals] = offer.alternative_weight * np.exp((best - off_road) / width)
        count = 0
        for t in range(intervals):
            if score[t] < best + _HOPELESS * width:
                share[t], rounding = _choose_lane(offer, g, t, urgency, worth, slopes)
                chance[t] = np.exp((best - score[t] + rounding) / width)
                total += chance[t]
                taken[count] = t
                count += 1
        chance[intervals] /= total
        for t in taken[:count]:
            chance[t] /= total
        if mass[i]:
            _add_use(mass[i], chance, share, taken[:count], slopes, found)
