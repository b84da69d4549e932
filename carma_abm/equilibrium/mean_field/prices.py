"""The actions that commuters are offered at the mean field's prices.

The auction's prices are the thresholds theta[t], and any subsidies of thin ties. With the waits w[t],
b = floor(theta) and y = theta - b, three bids matter in each interval:

    bid       wins with        prior weight
    0         1 - y, if b = 0  1
    b         1 - y            (1 - h(y)) g(w)         the tie, if b > 0
    b + 1     1                h(y) g(w)               the sure bid

The weight shifts from one bid to the next by h(y) = 3 y^2 - 2 y^3, so that demand is continuous where theta passes a
whole number. g(w) = w / (w + a short wait) fades the bids out where winning would bring nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.menu import ANYONE, LEVEL, NOBODY, WAIT, Menu, widened
from carma_abm.game.access import KARMA
from carma_abm.game.game import Game
from carma_abm.game.grants import grants_at

BIDS = ZERO, TIE, SURE = range(3)
THRESHOLD, SUBSIDY = 2, 3  # among an action's own prices, after WAIT and LEVEL
_JUMP = 0.02  # of a credit: the stretch of theta over which the highest losing bid rises by 1


@dataclass(frozen=True)
class Stage:
    """Which form of the game is being solved. With divisible credits demand falls steadily, and not in a sawtooth."""

    divisible: bool = False  # whoever can outbid the threshold does, and pays just theta
    ease: float = 0.0  # bends the tie's chance, so that it falls slowly at first
    widened: tuple[int, ...] = ()  # the intervals whose ties get a subsidy


class Prices(NamedTuple):
    wait: Floats  # (T,) minutes
    level: float
    threshold: Floats  # (T,)
    subsidy: Floats  # for each widened tie, in temperatures


def _win_chances(whole: Ints, along: Floats, stage: Stage) -> tuple[Floats, Floats]:
    """psi and its derivative in theta, each (T, 3).

    A tie at a high price is worth its risk only if it nearly always wins, so demand moves in a thin part of each
    credit. The `ease` widens that part: psi = (1 - y) s / (y + (1 - y) s), with s = 1 + ease b.
    """
    stretch = 1.0 if stage.divisible else 1 + stage.ease * whole
    span = along + (1 - along) * stretch
    win, derivative = np.zeros((2, len(whole), len(BIDS)))
    at_threshold = np.arange(len(whole)), np.where(whole > 0, TIE, ZERO)
    win[at_threshold] = 1 - along / span
    derivative[at_threshold] = -stretch / span**2
    win[:, SURE] = 1.0
    return win, derivative


def _prior_weights(whole: Ints, along: Floats, stage: Stage) -> tuple[Floats, Floats]:
    """Without g(w), and their derivatives in theta. Each is (T, 3)."""
    shift = along * along * (3 - 2 * along)
    shift_derivative = 6 * along * (1 - along)
    weight, derivative = np.ones((len(whole), len(BIDS))), np.zeros((len(whole), len(BIDS)))
    weight[:, TIE] = (whole > 0) * (1 - shift)
    derivative[:, TIE] = -shift_derivative
    if not stage.divisible:
        weight[:, SURE], derivative[:, SURE] = shift, shift_derivative
    return weight, derivative


def _payments(game: Game, bid: Ints, along: Floats, stage: Stage) -> tuple[Floats, Floats]:
    """What is paid and its derivative in theta, each (2, T, 3)."""
    whole = bid[:, TIE]
    if stage.divisible:
        paid = game.rules.known_payments(bid, np.inf)
        derivative = np.zeros(paid.shape)
        derivative[..., SURE] = paid[..., SURE] - paid[..., TIE]
        paid[..., SURE] = paid[..., TIE] + along * derivative[..., SURE]
        return paid, derivative
    # The highest losing bid jumps as theta passes a whole number. A root on this steep stand-in is no equilibrium.
    losing = np.where(whole > 0, whole - 1 + np.minimum(along / _JUMP, 1), 0.0)[:, None]
    paid = game.rules.known_payments(bid, losing)
    if not game.rules.follows_rivals:
        return paid, np.zeros(paid.shape)
    is_the_price = paid < game.rules.known_payments(bid, np.inf)
    return paid, is_the_price * ((whole > 0) & (along < _JUMP))[:, None] / _JUMP


def menu_at(game: Game, prices: Prices, top: int, short_wait: float, stage: Stage, first: int) -> Menu:
    """The thresholds are the solver's prices from the `first` on."""
    n = len(game.times)
    own_prices = 4 if stage.widened else 3
    t = np.arange(n)
    actions = n * len(BIDS)
    whole = np.minimum(prices.threshold, min(top + 1, game.rules.max_bid)).astype(np.int64)
    along = np.minimum(prices.threshold - whole, 1)
    bid = np.stack([0 * whole, whole, whole + 1], axis=1)
    win_derivatives, penalty_derivatives = np.zeros((2, n, len(BIDS), own_prices))
    win, win_derivatives[..., THRESHOLD] = _win_chances(whole, along, stage)

    # penalty = -log(weight g(w)) - subsidy
    weight, weight_derivative = _prior_weights(whole, along, stage)
    at_the_limit = whole == game.rules.max_bid  # then the tie is open to all, and none can outbid it
    weight[at_the_limit] = (1, 1, 0)
    weight_derivative[at_the_limit] = 0
    wait = np.where(game.winning_pays, 1e12, prices.wait)
    fade = np.ones(weight.shape)
    fade[:, TIE:] = (wait / (wait + short_wait))[:, None]
    offered = weight * fade > 0
    weight, fade = np.where(offered, weight, 1.0), np.where(offered, fade, 1.0)
    penalty = -np.log(weight * fade)
    penalty_derivatives[..., THRESHOLD] = -weight_derivative / weight
    penalty_derivatives[:, TIE:, WAIT] = -short_wait / np.where(wait > 0, wait * (wait + short_wait), np.inf)[:, None]
    richest = np.where(offered, ANYONE, NOBODY)
    if stage.divisible:
        richest[:, TIE] = np.minimum(richest[:, TIE], np.where(at_the_limit, ANYONE, whole))

    price = np.full((n, len(BIDS), own_prices), n)
    price[..., WAIT] = t[:, None]
    price[..., THRESHOLD] = first + t[:, None]
    if stage.widened:
        thin = list(stage.widened)
        penalty[thin, TIE] -= prices.subsidy
        penalty_derivatives[thin, TIE, SUBSIDY] = -1.0
        price[thin, TIE, SUBSIDY] = first + n + np.arange(len(thin))

    # net = grant - paid, by outcome
    grant, grant_derivative = grants_at(prices.level, game.weights, top)
    classes = game.grant_class[:, :n, None]
    paid, paid_derivative = _payments(game, bid, along, stage)
    due, net = game.rules.settlement(paid, grant[classes])
    net_derivatives = np.zeros((2, n, len(BIDS), own_prices))
    net_derivatives[..., LEVEL] = grant_derivative[classes]
    net_derivatives[..., THRESHOLD] = -(1 - game.rules.marginal_tax) * paid_derivative

    return Menu(
        interval=t.repeat(len(BIDS)),
        access=np.full(actions, KARMA),
        bid=np.maximum(bid, [0, 1, 1]).ravel(),
        richest=richest.ravel(),
        penalty=penalty.ravel(),
        price=price.reshape(actions, own_prices),
        penalty_derivatives=penalty_derivatives.reshape(actions, own_prices),
        money=np.zeros(actions),
        money_derivatives=np.zeros((actions, own_prices)),
        net_derivatives=net_derivatives.reshape(2, actions, own_prices).swapaxes(0, 1).copy(),
        win=win.ravel(),
        win_derivatives=win_derivatives.reshape(actions, own_prices),
        net=net.reshape(2, actions).T.copy(),
        due=due.reshape(2, actions).T.copy(),
        rebate=np.zeros((actions, 0)),
    )


class Room(NamedTuple):
    """The share of the lane's most places that is left when the auction's turn comes, by interval."""

    left: Floats
    derivative: Floats
    prices: Ints  # that the derivative is in


def partly_closed(menu: Menu, room: Room, least_room: float) -> Menu:
    """Where under the `least_room` is left, the auction has that much on a share g of days.

    Bids fade with g too, so that a threshold stays finite where no place is ever left.
    """
    open_ = np.minimum(room.left / least_room, 1)[menu.interval]
    derivative = np.where(open_ < 1, room.derivative[menu.interval] / least_room, 0.0)
    menu, bids = widened(menu, menu.price.shape[1] + 1), menu.bid > 0
    menu.price[:, -1] = room.prices[menu.interval]
    win_derivatives = menu.win_derivatives * open_[:, None]
    win_derivatives[:, -1] = menu.win * derivative
    menu.penalty_derivatives[:, -1] = -derivative / (open_ + 1e-12) * bids
    return menu._replace(
        win=menu.win * open_,
        win_derivatives=win_derivatives,
        penalty=menu.penalty - bids * np.log(open_ + 1e-12),
        richest=np.where(bids & (open_ <= 0), NOBODY, menu.richest),
    )
