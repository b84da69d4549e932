"""The actions that commuters are offered at the mean field's prices: theta[t], w[t] and x, in that order."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.menu import Menu
from carma_abm.equilibrium.population import ANYONE
from carma_abm.game.auction import payment
from carma_abm.game.game import Game
from carma_abm.game.grants import grants_at, settlement

BIDS = _ZERO, _TIE, SURE = range(3)  # in each interval: 0, the threshold bid, and one more
_JUMP = 0.02
OWN_PRICES = THRESHOLD, WAIT, LEVEL = range(3)


def menu_at(game: Game, prices: Floats, top: int, short_wait: float, divisible: bool, ease: float) -> Menu:
    """The prior weight shifts from the threshold bid to the next as theta climbs to it, so that demand is continuous.

    Where winning brings nothing nobody bids, and waits well under `short_wait` minutes count as none.

    Ties make demand a sawtooth in the threshold, which is slow to search. With `divisible` credits,
    a stand-in used to get near, whoever can outbid the threshold does, and pays just theta.
    A tie at a high price is worth its risk only if it nearly always wins. With some `ease`, the chance
    falls slowly at first as the price climbs, which widens the steep part of each tooth.
    """
    n = len(game.times)
    (threshold, wait), level = prices[:-1].reshape(2, n), prices[-1]
    wait = np.where(game.winning_pays, 1e12, wait)
    whole = threshold.astype(np.int64)
    along, tied, stretch = threshold - whole, whole > 0, 1 + ease * whole * (not divisible)
    part = along / (span := along + (1 - along) * stretch)
    bid = np.stack([0 * whole, whole, whole + 1], axis=1)
    win, weight, weight_slope, paid = np.zeros((4, n, len(BIDS)))
    win_slopes, penalty_slopes, *_ = slopes = np.zeros((4, n, len(BIDS), len(OWN_PRICES)))

    at_threshold = np.arange(n), tied * _TIE
    win[at_threshold], win[:, SURE], win_slopes[(*at_threshold, THRESHOLD)] = 1 - part, 1.0, -stretch / span**2
    shift, shift_slope = along * along * (3 - 2 * along), 6 * along * (1 - along)
    weight[:, _TIE], weight_slope[:, _TIE] = tied * (1 - shift), -shift_slope
    weight[:, SURE], weight_slope[:, SURE] = (1.0, 0.0) if divisible else (shift, shift_slope)
    weight *= (wait / (wait + short_wait))[:, None]
    weight[:, _ZERO] = 1.0
    offered = weight > 0
    richest, weight = np.where(offered, ANYONE, -1), np.where(offered, weight, 1.0)
    penalty_slopes[..., THRESHOLD] = -weight_slope * (wait / (wait + short_wait))[:, None] / weight
    penalty_slopes[:, _TIE:, WAIT] = -short_wait / np.where(wait > 0, wait * (wait + short_wait), np.inf)[:, None]

    grant, grant_slope = (part[game.grant_class[:, :n]] for part in grants_at(level, game.weights, top))
    # The highest losing bid jumps as theta passes a whole number. A solution on this steep stand-in is no equilibrium.
    losing = (whole - 1 + np.minimum(along / _JUMP, 1)) * tied
    paid[:], net_slopes = payment(game.pays_threshold, bid, losing[:, None]), slopes[2:]
    net_slopes[1, ..., THRESHOLD] = (game.pays_threshold * tied * (along < _JUMP) / -_JUMP)[:, None] * (bid > 0)
    net_slopes[..., LEVEL] = grant_slope[..., None]
    if divisible:
        richest[:, _TIE] = np.minimum(richest[:, _TIE], whole)
        paid[:, _TIE], paid[:, SURE], net_slopes[1, :, _TIE:, THRESHOLD] = whole, threshold, (0.0, -1.0)
    net_slopes[..., THRESHOLD] *= 1 - game.decay
    interval = np.arange(n).repeat(len(BIDS))
    due, net = settlement(paid.ravel(), grant[1, interval], game.decay)
    return Menu(
        interval=interval,
        bid=np.maximum(bid, np.minimum(BIDS, 1)).ravel(),
        richest=richest.ravel(),
        win=win.ravel(),
        net=np.array([grant[0, interval], net]),
        due=due,
        rebate=np.zeros((len(due), 0)),
        penalty=-np.log(weight).ravel(),
        price=np.stack([interval, n + interval, 2 * n + 0 * interval], axis=1),
        win_slopes=win_slopes.reshape(-1, len(OWN_PRICES)),
        net_slopes=net_slopes.reshape(2, -1, len(OWN_PRICES)),
        penalty_slopes=penalty_slopes.reshape(-1, len(OWN_PRICES)),
    )
