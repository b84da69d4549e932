"""From the solver's unconstrained unknowns to the actions that commuters are offered.

The unknowns are one number per threshold, one per wait, and log x. A positive number is the price
itself; a negative one stands for a price of 0 with capacity to spare. That turns each
complementarity condition into an equation.
"""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import kernel
from carma_abm.mean_field.response import OPTIONS, Menu

_ANYONE = 2**31


@kernel
def ramp(x: float, width: float) -> tuple[float, float]:
    """max(x, 0) with its corner rounded between -width and width, and the slope."""
    if abs(x) >= width:
        return (x, 1.0) if x > 0 else (0.0, 0.0)
    return (x + width) ** 2 / (4 * width), (x + width) / (2 * width)


@kernel
def ramps(x: Floats, width: float) -> tuple[Floats, Floats]:
    values, slopes = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        values[i], slopes[i] = ramp(x[i], width)
    return values, slopes


@kernel
def _offer(menu: Menu, a: int, bid: int, weight: float, weight_slope: float, wait: float, calm: float) -> None:
    """Put a positive bid on the menu. Where there is no queue to skip, nobody bids."""
    if weight > 0 and wait > 0:
        menu.bid[a], menu.richest[a] = bid, _ANYONE
        menu.penalty[a] = -np.log(weight * wait / (wait + calm))
        menu.penalty_by_threshold[a] = -weight_slope / weight
        menu.penalty_by_wait[a] = -calm / (wait * (wait + calm))


@kernel
def fill_bids(threshold: Floats, wait: Floats, calm: float, divisible: bool, menu: Menu) -> None:
    """Offer, in each interval, a bid of 0, the threshold bid, and one more.

    The prior weight shifts from the second to the third as the threshold climbs to the next whole
    number, so that demand is continuous there. Waits well under `calm` minutes count as none.

    Ties make demand a sawtooth in the threshold, which is slow to search. With `divisible` credits,
    a stand-in used to get near, whoever can outbid the threshold does, and gets change to pay just it.
    """
    for t in range(threshold.size):
        zero, tie, sure = OPTIONS * t, OPTIONS * t + 1, OPTIONS * t + 2
        whole = int(threshold[t])
        part = threshold[t] - whole
        at_threshold = tie if whole else zero
        menu.win[at_threshold], menu.win_by_threshold[at_threshold] = 1 - part, -1.0
        menu.win[sure] = 1.0
        shift, shift_slope = part * part * (3 - 2 * part), 6 * part * (1 - part)
        if whole:
            _offer(menu, tie, whole, 1 - shift, -shift_slope, wait[t], calm)
        if divisible:
            _offer(menu, sure, whole + 1, 1.0, 0.0, wait[t], calm)
            menu.richest[tie] = min(menu.richest[tie], whole)
            menu.change[sure], menu.change_by_threshold[sure] = 1 - part, -1.0
        else:
            _offer(menu, sure, whole + 1, shift, shift_slope, wait[t], calm)


@kernel
def fill_grant_offers(level: float, weights: Floats, top: int, menu: Menu) -> None:
    """Grants of m[t] * x. Once x fills every balance with a positive weight, those with weight 0 get some."""
    lightest = 1.0
    for weight in weights:
        lightest = min(lightest, weight) if weight > 0 else lightest
    for t in range(weights.size):
        grant, slope = (weights[t] * level, weights[t]) if weights[t] > 0 else (level - top / lightest, 1.0)
        menu.grant[t] = min(max(grant, 0.0), top)
        menu.grant_by_level[t] = slope if 0 <= grant < top else 0.0


def blank_menu(intervals: int) -> Menu:
    """A bid of 0 that never wins, in each interval: the choice of a non-adopter."""
    actions = OPTIONS * intervals
    bid, richest = np.zeros(actions, np.int64), np.full(actions, -1)
    richest[::OPTIONS] = _ANYONE
    return Menu(bid, richest, *np.zeros((7, actions)), *np.zeros((2, intervals)))
