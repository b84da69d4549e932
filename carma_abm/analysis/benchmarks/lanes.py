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
_SCORE, _SHARE = range(2)
BY_PRICE, BY_QUEUE = range(2)
_HOPELESS = 22.0  # in widths of the logit


class Classes(NamedTuple):
    cohort: Ints  # (I,) among those present
    chance: Floats  # of the VOT state
    urgency: Floats
    rate: Floats  # what a normalised cost of 1 is worth: in money, or where none is paid, in minutes


class LaneOffer(NamedTuple):
    """Costs are by cohort and interval, at urgency 1."""

    rule: int
    fast: Floats
    slow: Floats
    slope: Floats  # of `slow`, in the wait
    toll: Floats  # (T,) p, in `unit`
    luck: Floats  # (T,) L
    unit: float  # of a toll
    alternative: Floats  # by cohort
    width: Floats  # by cohort, of the logit over options
    softness: float  # of the choice of lane
    alternative_weight: float  # against an interval's


class LaneChoices(NamedTuple):
    """By class. The slopes are (2, I, T): BY_PRICE or BY_QUEUE, and the interval that they belong to."""

    chance: Floats  # (I, T + 1) P, and last the alternative's
    share: Floats  # (I, T) of the fast lane, where there is any chance
    score_slopes: Floats  # over the width
    share_slopes: Floats


@lean_inlined
def _rough_score(offer: LaneOffer, g: int, t: int, urgency: float, worth: float) -> float:
    """With no softness, which is enough to rule an interval out."""
    fast, slow = urgency * offer.fast[g, t] + worth * offer.toll[t], urgency * offer.slow[g, t]
    if offer.rule == FIRST_BEST:
        return float(fast)
    return float(slow - offer.luck[t] * (slow - fast if offer.rule == LOTTERY else max(slow - fast, 0.0)))


@lean_inlined
def _choose_lane(offer: LaneOffer, g: int, t: int, urgency: float, worth: float, slopes: Floats) -> tuple[float, float]:
    """The share who get the fast lane, and what softness takes off the rough score.

    Fills `slopes` (2, 2): of the score and of the share, by price and by queue.
    """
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
        slopes[_SCORE, BY_PRICE] = luck * saving / offer.width[g]
        slopes[_SHARE, BY_PRICE] = -share
    else:
        slopes[_SCORE, BY_PRICE] = share * worth / offer.width[g]
        slopes[_SHARE, BY_PRICE] = -ask_slope * worth
    slopes[_SCORE, BY_QUEUE] = (1 - share) * queue_slope / offer.width[g]
    slopes[_SHARE, BY_QUEUE] = luck * ask_slope * queue_slope
    return share, luck * rounding


@kernel
def choose_lanes(who: Classes, offer: LaneOffer, found: LaneChoices) -> None:
    """Fill in what is `found`, which must be 0 at first. Its slopes may be empty."""
    intervals = offer.toll.size
    score, slopes = np.empty(intervals), np.empty((2, 2))
    for i in range(who.cohort.size):
        g, urgency = who.cohort[i], who.urgency[i]
        chance, width = found.chance[i], offer.width[g]
        worth = offer.unit / who.rate[i]
        best = off_road = urgency * offer.alternative[g]
        for t in range(intervals):
            score[t] = _rough_score(offer, g, t, urgency, worth)
            best = min(best, score[t])

        total = chance[intervals] = offer.alternative_weight * np.exp(max((best - off_road) / width, -200.0))
        for t in range(intervals):
            if score[t] < best + _HOPELESS * width:
                found.share[i, t], rounding = _choose_lane(offer, g, t, urgency, worth, slopes)
                chance[t] = np.exp((best - score[t] + rounding) / width)
                total += chance[t]
                if found.score_slopes.size:
                    for by in range(2):
                        found.score_slopes[by, i, t] = slopes[_SCORE, by]
                        found.share_slopes[by, i, t] = slopes[_SHARE, by]
        for t in range(intervals + 1):
            chance[t] /= total


def lane_use(mass: Floats, found: LaneChoices, weights: Floats | None, wait_slopes: Floats) -> tuple[Floats, Floats]:
    """The use of the fast lane and then of the slow one (2T,), with its slopes in the prices and the backlogs.

    `wait_slopes` are (T, F, T), and a class's slope in a wait is shared out over the F by its `weights` (I, T, F).
    """
    chance, n = found.chance[:, :-1], found.share.shape[1]
    flow = mass[:, None] * chance
    use = np.stack([flow * found.share, flow * (1 - found.share)])  # by lane, class and interval
    direction = np.array([1.0, -1.0])[:, None, None]
    by_lane, blocks = np.hstack(use).T, []  # type: ignore[call-overload]
    for by in (BY_PRICE, BY_QUEUE):
        pull = chance * found.score_slopes[by]  # P[s] d score[s] / width
        own_interval = direction * flow * found.share_slopes[by] - use * found.score_slopes[by]
        if by == BY_QUEUE and weights is not None:
            pull = (pull[..., None] * weights).reshape(len(mass), -1) @ wait_slopes.reshape(-1, n)
            by_day = own_interval.transpose(2, 0, 1) @ weights.swapaxes(0, 1)  # by interval, lane and kind of day
            blocks.append(by_lane @ pull + (by_day @ wait_slopes).swapaxes(0, 1).reshape(2 * n, n))
        else:
            slopes = by_lane @ pull + np.vstack([np.diag(lane) for lane in own_interval.sum(axis=1)])
            blocks.append(slopes if by == BY_PRICE else slopes * wait_slopes[:, 0].diagonal())
    return use.sum(axis=1).ravel(), np.hstack(blocks)
