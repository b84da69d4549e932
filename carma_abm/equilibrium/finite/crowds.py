"""Classes of days, by how many could bid in an interval.

A bid loses more often on a crowded day, when the queue is longer too. So its chance and the queue are both found for
each class of day, and then put together. A day's class comes from the sum of its bidders' marks.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.equilibrium.finite.win import FEW, Places, win_between, win_chances

_BANDS, _MOST_CLASSES = 9, 64


class Crowds(NamedTuple):
    marks: Ints  # (H,) of a bidder of each type
    bounds: Floats  # (T, 2) the middle of the lowest class, and the classes' width
    wins_among: Callable[[Places], Floats]  # each bid's chance for so many places, by interval, class and bid


def _by_count(heads: Ints, at_least: Floats) -> Crowds:
    """Among a handful, each class is one count of every type. Its number has those counts as its digits."""
    counts = np.array(list(itertools.product(*map(range, heads + 1))), float)
    digit_values = np.array([np.prod(heads[h + 1 :] + 1) for h in range(len(heads))], np.int64)
    of_a_bidder = at_least / np.maximum(at_least[..., :1], 1e-300)

    def wins_among(places: Places) -> Floats:
        return np.stack([win_chances(count, of_a_bidder, places)[0] for count in counts], axis=1)

    return Crowds(digit_values * (heads > 0), np.tile([0.0, 1.0], (at_least.shape[1], 1)), wins_among)


def _by_band(heads: Ints, at_least: Floats) -> Crowds:
    """Among more, each class is a band of the total."""
    mean, bidding = np.tensordot(heads, at_least, 1), at_least[..., 0]
    deviation = np.sqrt(heads @ (bidding * (1 - bidding)).clip(min=0))
    width = np.maximum(1, np.round(0.75 * deviation))
    lowest = np.maximum(0, mean[:, 0].round() - _BANDS // 2 * width)
    bidders = (lowest[:, None] + width[:, None] * np.arange(_BANDS))[..., None]
    ahead = bidders * (mean / np.maximum(mean[:, :1], 1e-300))[:, None]  # by interval, band and bid

    def wins_among(places: Places) -> Floats:
        wins = np.zeros(ahead[..., 1:].shape)
        for whole, chance in places:
            wins += chance[..., None] * win_between(bidders, ahead[..., 1:], ahead[..., :-1], whole[..., None])
        return wins

    return Crowds(np.ones(len(heads), np.int64), np.stack([lowest, width], axis=1), wins_among)


def crowds_of(heads: Floats, holds_karma: Flags, at_least: Floats) -> Crowds:
    """One of type h bids b or more at t with chance `at_least[h, t, b]`."""
    holders = (heads * holds_karma).astype(np.int64)
    is_a_handful = heads.sum() <= FEW and np.log(holders + 1).sum() <= np.log(_MOST_CLASSES)
    return (_by_count if is_a_handful else _by_band)(holders, at_least)
