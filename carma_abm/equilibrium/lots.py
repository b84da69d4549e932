"""The ways in that go by lot, as equations. Both solvers have a block of T unknowns y for each.

    psi = 1 - ramp(y)                                   the chance of a place
    share (s_fast - admitted before) - psi nu = s_fast slack(y)

As for a threshold, a negative y stands for room to spare. The corner is as wide as the temperature or, among finitely
many, as the noise in who comes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.menu import ANYONE, LEVEL, Menu
from carma_abm.game.access import Access, Way
from carma_abm.game.game import Game
from carma_abm.game.grants import grants_at
from carma_abm.game.rules import WON
from carma_abm.game.smoothing import ramp

OWN_LOT = 2  # among an action's own prices, after WAIT and LEVEL


class Sloped(NamedTuple):
    """A value by interval, and its slopes in all the prices."""

    value: Floats
    slopes: Floats

    def plus(self, other: "Sloped") -> "Sloped":
        return Sloped(self.value + other.value, self.slopes + other.slopes)


class Lot(NamedTuple):
    """One way's block, at given unknowns."""

    access: Access
    prices: Ints  # its place among the solver's
    unknowns: Floats
    turned_away: Floats  # ramp(y)
    slope: Floats  # of that

    @property
    def slack(self) -> Floats:
        """The share of its most places that it leaves."""
        return self.turned_away - self.unknowns


def lots_at(game: Game, unknowns: Floats, corners: Sequence[Any]) -> list[Lot]:
    """Their blocks follow the backlogs and the grant."""
    n, lots = len(game.times), list[Lot]()
    for access, corner in zip(game.lots, corners, strict=False):
        prices = n + 1 + n * len(lots) + np.arange(n)
        lots.append(Lot(access, prices, unknowns[prices], *ramp(unknowns[prices], corner)))
    return lots


def plain_menu(game: Game, options: Ints, level: float, top: int, rebates: int = 0) -> Menu:
    """Each of these options, with no bid and no chance of the fast lane."""
    count, classes = len(options), game.grant_class.T[options]
    grant, grant_slope = grants_at(level, game.weights, top)
    price = np.full((count, 3), len(game.times))
    price[:, 0] = np.minimum(options, len(game.times))
    net_slopes = np.zeros((count, 2, 3))
    net_slopes[..., LEVEL] = grant_slope[classes]
    return Menu(
        interval=options,
        bid=np.zeros(count, np.int64),
        richest=np.full(count, ANYONE),
        penalty=np.zeros(count),
        price=price,
        penalty_slopes=np.zeros((count, 3)),
        net_slopes=net_slopes,
        win=np.zeros(count),
        win_slopes=np.zeros((count, 3)),
        net=np.ascontiguousarray(grant[classes]),
        due=np.zeros((count, 2), np.int64),
        rebate=np.tile(1.0 * (np.arange(rebates) == 0), (count, 1)),
    )


def lot_menu(game: Game, lot: Lot, level: float, top: int, rebates: int = 0) -> Menu:
    """Asking for a place, in each interval."""
    menu = plain_menu(game, np.arange(len(game.times)), level, top, rebates)
    menu.price[:, OWN_LOT] = lot.prices
    menu.win[:] = (1 - lot.turned_away).clip(min=0)
    menu.win_slopes[:, OWN_LOT] = -lot.slope * (lot.turned_away < 1)
    menu.bid[:] = menu.due[:, WON] = lot.access.credits
    menu.net[:, WON] -= lot.access.credits
    return menu


def admitted_by(lot: Lot, asking: Sloped, thinnest: float = 0.0) -> Sloped:
    """psi nu, with nu no thinner than `lot_chance` takes it."""
    chance, demand = 1 - lot.turned_away, np.hypot(asking.value, thinnest)
    slopes = (chance * np.divide(asking.value, demand, out=np.ones(len(demand)), where=demand > 0))[
        :, None
    ] * asking.slopes
    slopes[np.arange(len(chance)), lot.prices] -= lot.slope * demand
    return Sloped(chance * demand, slopes)


def lot_balance(game: Game, lot: Lot, asking: Sloped, before: Sloped, thinnest: float) -> Sloped:
    """The equation above, over the way's most places. `before` is who the earlier ways admit."""
    admitted, most = admitted_by(lot, asking, thinnest), lot.access.share * game.fast_places
    residual = 1 - before.value / game.fast_places - admitted.value / most - lot.slack
    slopes = -before.slopes / game.fast_places - admitted.slopes / most
    slopes[np.arange(len(residual)), lot.prices] -= lot.slope - 1
    return Sloped(residual, slopes)


def lot_unknowns(places: Floats, asking: Floats, corner: Any) -> Floats:
    """The y that solves it, by bisection. Both amounts are over the way's most places."""
    low, high = np.full(len(places), -1.0) - corner, np.ones(len(places))
    for _ in range(40):
        middle = (low + high) / 2
        turned_away = ramp(middle, corner)[0]
        too_high = places - (1 - turned_away) * asking > turned_away - middle
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return high


def free_lot(lots: Sequence[Lot]) -> Lot | None:
    return next((lot for lot in lots if lot.access.way == Way.FREE), None)
