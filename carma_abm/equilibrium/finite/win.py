"""The chance of the fast lane against independent rivals.

Give every bid a uniform tie-breaker u. A rival then comes first with a chance that runs from that of
bidding more, at u = 0, to that of bidding as much or more, at u = 1. One wins if fewer than c rivals
come first, so the win chance is a mean over u. That is exact, ties included.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints

_CERTAIN = 8  # standard deviations
_SEVENTHS = (-1.62, -0.83, -0.38, 0.0, 0.38, 0.83, 1.62)  # a normal variable in seven equally likely classes
FEW = 24  # rivals, up to which those of different types are counted one by one


Places = list[tuple[Any, Any]]  # whole numbers of them, and their chances. Each may be an array (T, 1).
_BANDS, _MOST_CLASSES = 9, 64


def whole_places(places: Any) -> Places:
    """A fractional capacity is rounded at random each day: the two outcomes, with their chances."""
    low, up = divmod(np.round(places, 9), 1)
    return [(low + more, chance) for more, chance in enumerate((1 - up, up)) if chance.any()]


def places_after(places: Floats, share: float, free: Floats, variance: Floats) -> Places:
    """A `share` of what a number of `free` vehicles leave, which has this mean and variance in each interval."""
    outcomes = []
    for deviation in _SEVENTHS:
        coming = np.round(free + deviation * np.sqrt(variance)).clip(min=0)
        left = share * (places - coming).clip(min=0)[:, None]
        outcomes += [(whole, chance / len(_SEVENTHS)) for whole, chance in whole_places(left)]
    return outcomes


def place_left(rivals: Any, ahead: Any, places: Any) -> Floats:
    """F: the chance that fewer than c of some like `rivals` come first, if on average `ahead` of them do."""
    from scipy.special import betainc

    chance = np.minimum(ahead / np.maximum(rivals, 1e-300), 1)
    spare = rivals + 1 - places
    left = np.where(spare > 1e-9, betainc(np.maximum(spare, 1e-9), np.maximum(places, 1), 1 - chance), 1.0)
    return np.asarray(left * (places > 0))


def _integral(rivals: Floats, ahead: Floats, places: Floats) -> Floats:
    """Of `place_left` over `ahead`. It is proportional to E min(Binomial, c), the mean number of winners."""
    most = np.where(rivals + 1 > places, np.minimum(ahead, rivals), ahead)
    beyond = 1 - place_left(rivals + 1, most * (rivals + 1) / np.maximum(rivals, 1e-300), places + 1)
    return most * place_left(rivals, most, places) + places * rivals / (rivals + 1) * beyond


def win_between(rivals: Any, above: Floats, at_least: Floats, places: Any) -> Floats:
    """The win chance of a bid that, on average, `above` of the `rivals` beat and `at_least` match."""
    rivals, above, at_least, places = np.broadcast_arrays(rivals, above, at_least, places)
    spread = np.sqrt(places + 1)
    tied = at_least - above
    win = 1.0 * (at_least < places)
    open_ = (at_least > places - _CERTAIN * spread) & (above < places + _CERTAIN * (spread + 2))
    thin = open_ & (tied < 1e-3 * spread)
    thick = open_ & (tied >= 1e-3 * spread)
    win[thin] = place_left(rivals[thin], (above[thin] + at_least[thin]) / 2, places[thin])
    high, low = (_integral(rivals[thick], end[thick], places[thick]) for end in (at_least, above))
    win[thick] = (high - low) / tied[thick]
    return np.asarray(win.clip(0, 1))


def like_rivals(heads: Floats, chances: Floats) -> Floats:
    """How many like rivals would vary as much as `heads[h]` of each type h, who come first with `chances[h]`.

    Types have fixed head counts, so a type that crowds into one interval adds less noise than its size suggests.
    """
    mean = np.tensordot(heads, chances, 1)
    squares = np.tensordot(heads, chances**2, 1)
    return np.where(squares > 1e-100, mean**2 / np.maximum(squares, 1e-100), heads.sum())


def _one_by_one(heads: Floats, at_least: Floats, places: Any) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(FEW // 2 + 1)
    u = np.r_[(nodes + 1) / 2, 1]
    counts = np.zeros((int(np.max(places)) + 1, *at_least[0, :, 1:].shape, len(u)))
    counts[0] = 1
    for rival in at_least.repeat(heads.astype(np.int64), axis=0):
        moving = counts * (rival[:, 1:, None] * (1 - u) + rival[:, :-1, None] * u)
        counts -= moving
        counts[1:] += moving[:-1]
    fewer = np.arange(len(counts))[:, None, None] < places
    left = (counts * fewer[..., None]).sum(axis=0)
    return left[..., :-1] @ weights / 2, left[..., -1]


def win_chances(heads: Floats, at_least: Floats, places: Places) -> tuple[Floats, Floats]:
    """Against `heads[h]` rivals who each bid b or more at t with chance `at_least[h, t, b]`.

    Returns, for all but the last b, the chance of winning, and that of winning even last among equals.
    """
    win, outright = np.zeros((2, *at_least[0, :, 1:].shape))
    mean = np.tensordot(heads, at_least, 1)
    more = mean[:, 1:]
    matching = mean[:, :-1]
    for whole, chance in places:
        if heads.sum() <= FEW:
            chances = _one_by_one(heads, at_least, np.minimum(whole, FEW + 1))
        else:
            u = ((whole - more) / np.maximum(matching - more, 1e-12)).clip(0, 1)  # where the lane fills
            rivals = like_rivals(heads, at_least[..., 1:] * (1 - u) + at_least[..., :-1] * u)
            chances = win_between(rivals, more, matching, whole), win_between(rivals, matching, matching, whole)
        win = win + chance * chances[0]
        outright = outright + chance * np.minimum(*chances)
    return win, outright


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
    mean = np.tensordot(heads, at_least, 1)
    bidding = at_least[..., 0]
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
