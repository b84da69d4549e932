"""The sealed-bid auction for one interval's places in the fast lane."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, kernel

SLIGHT = 1e-9  # as a win chance
NO_PLACE = 2.0**31  # as a threshold: no bid reaches it


@kernel
def threshold_bid(demand: Floats, places: float) -> tuple[int, float]:
    """b*, and the places left for those who bid it. `demand[b]` is how many bid b.

    Higher bids win, lower ones lose, and those who bid b* draw lots. Some of them miss out,
    unless b* is 0.
    """
    for bid in range(demand.size - 1, 0, -1):
        if demand[bid] > places:
            return bid, places
        places -= demand[bid]
    return 0, places


@kernel
def real_threshold(bid: int, places: float, tied: float) -> float:
    """theta: the threshold as one number, such that bid b wins with chance clip(b + 1 - theta, 0, 1)."""
    return bid + (1 - places / tied if tied > places else 0.0)


@kernel
def newcomers_threshold(demand: Floats, places: float) -> float:
    """theta for one more bidder, among whole numbers of rivals and places. A lane that rivals just fill is full."""
    if places == 0:
        return NO_PLACE
    bid, left = threshold_bid(demand, places - 1)
    return real_threshold(bid, left + 1, demand[bid] + 1)


@inlined
def win_chance(bid: int, threshold: float) -> float:
    """psi: the chance of the fast lane, given theta."""
    return min(max(bid + 1 - threshold, 0.0), 1.0)


def mean_excess(values: Floats, win: Floats, outright: Floats) -> Floats:
    """For a winner who bids b, the mean of values[b] - values[the highest losing bid]. The last axis is the bid.

    `outright[b]` is the chance that the highest losing bid would be below b, and so

        excess[b] = sum over j <= b of outright[j] (values[j] - values[j - 1]) / win[b]
    """
    excess = (outright * np.diff(values, prepend=values[0])).cumsum(axis=-1) / (win + SLIGHT)
    return np.minimum(excess, values)


def price_chances(win: Floats, outright: Floats) -> Floats:
    """Under threshold payment, [..., b, p] is the chance that a winner who bid b pays p."""
    bids = np.arange(win.shape[-1])
    at_most = np.roll(outright, -1, axis=-1)[..., None, :] / (win[..., None] + SLIGHT)
    at_most = np.where(bids < bids[:, None], np.maximum.accumulate(at_most.clip(0, 1).round(8), axis=-1), 1.0)
    return np.diff(at_most, prepend=0.0)
