"""One type's decision, as the compiled solver reads it.

An action a is an interval, an access and a bid. Its terms depend on at most L of the solver's P prices, and the
arrays named for derivatives say how. There are K balances, from 0.

Values and distributions are those of the evening, when all that matters of the day's VOT state is its
row of the chain. State s = k * R + r is balance k and row r. Where days are independent there is one
row, and the linear systems are that much smaller.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import lean_inlined
from carma_abm.game.access import NO_ACCESS
from carma_abm.game.game import Game
from carma_abm.game.grants import grants_at

ANYONE, NOBODY = 2**31, -1  # as a menu's `richest`
WAIT, LEVEL = range(2)  # the first two of every action's L prices: its interval's wait, and the level of the grant


class Menu(NamedTuple):
    """The actions on offer at given prices. Compiled code needs them in the order of their intervals."""

    interval: Ints  # (A,)
    access: Ints  # (A,) that it uses
    bid: Ints  # (A,)
    richest: Ints  # (A,) the highest balance that the action is offered to
    penalty: Floats  # (A,) minus the log of the action's prior weight
    price: Ints  # (A, L) the prices that the action depends on
    penalty_derivatives: Floats  # (A, L)
    money: Floats  # (A,) that a winner pays
    money_derivatives: Floats  # (A, L)
    net_derivatives: Floats  # (A, 2, L)
    win: Floats  # (A,) psi
    win_derivatives: Floats  # (A, L)
    net: Floats  # (A, 2) the grant less the payment, after losing and after winning
    due: Ints  # (A, 2) see `Rules.settlement`
    rebate: Floats  # (A, D) the chance that a winner pays d less than that; D is 0 where they never do


def plain_menu(game: Game, options: Ints, level: float, top: int, own_prices: int = 3, rebates: int = 0) -> Menu:
    """Each of these options, with no bid and no chance of the fast lane. Other menus start from it."""
    count, classes = len(options), game.grant_class.T[options]
    grant, grant_derivative = grants_at(level, game.weights, top)
    price = np.full((count, own_prices), len(game.times))
    price[:, WAIT] = np.minimum(options, len(game.times))
    net_derivatives = np.zeros((count, 2, own_prices))
    net_derivatives[..., LEVEL] = grant_derivative[classes]
    return Menu(
        interval=options,
        access=np.full(count, NO_ACCESS),
        bid=np.zeros(count, np.int64),
        richest=np.full(count, ANYONE),
        penalty=np.zeros(count),
        price=price,
        penalty_derivatives=np.zeros((count, own_prices)),
        money=np.zeros(count),
        money_derivatives=np.zeros((count, own_prices)),
        net_derivatives=net_derivatives,
        win=np.zeros(count),
        win_derivatives=np.zeros((count, own_prices)),
        net=np.ascontiguousarray(grant[classes]),
        due=np.zeros((count, 2), np.int64),
        rebate=np.tile(1.0 * (np.arange(rebates) == 0), (count, 1)),
    )


def widened(menu: Menu, own_prices: int) -> Menu:
    """With room for so many own prices. The new ones repeat the first, and have no derivatives yet."""
    more = own_prices - menu.price.shape[1]
    if not more:
        return menu
    derivatives = {
        name: np.concatenate([field, np.zeros((*field.shape[:-1], more))], axis=-1)
        for name, field in menu._asdict().items()
        if name.endswith("derivatives")
    }
    return menu._replace(price=np.hstack([menu.price, menu.price[:, :1].repeat(more, axis=1)]), **derivatives)


def joined(menus: Sequence[Menu]) -> Menu:
    """One after another."""
    if len(menus) == 1:
        return menus[0]
    own_prices = max(menu.price.shape[1] for menu in menus)
    return Menu._make(map(np.concatenate, zip(*(widened(menu, own_prices) for menu in menus), strict=True)))


class Terms(NamedTuple):
    """The last fields of a `Menu`, which may differ by problem. Each has a first axis by problem, or of 1 for all."""

    win: Floats
    win_derivatives: Floats
    net: Floats
    due: Ints
    rebate: Floats

    @classmethod
    def shared(cls, menu: Menu) -> "Terms":
        return cls._make(getattr(menu, name)[None] for name in cls._fields)

    def for_each(self, problems: int, own: "Terms") -> "Terms":
        """A copy of shared terms for each problem, with their `own` for the first actions."""
        terms = Terms._make(field.repeat(problems, axis=0) for field in self)
        for whole, part in zip(terms, own, strict=True):
            whole[:, *map(slice, part.shape[1:])] = part
        return terms


class Chooser(NamedTuple):
    """A type, with costs divided by its mean VOT."""

    urgency: Floats  # (U,) u
    chain_row: Ints  # (U,) r(u)
    chain: Floats  # (R, U) phi
    start: Floats  # (K * R,)
    tax: Floats  # (K,) or empty for none
    travel_chance: float  # if it is below 1, the menu's last action is a day with no trip
    taste: float  # sigma
    impatience: float  # 1 - delta
    temperature: float  # tau
    accuracy: float  # of the values, in temperatures
    hopeless: float  # an action that is worse than the best by this many temperatures is never taken
    disliked: float  # nor, with a taste, an option that is worse by this many times sigma + tau
    restart: float  # rho: the daily chance of going back to `start`, which makes the distribution unique


class Costs(NamedTuple):
    """What the menu's actions cost one type today."""

    trip: Floats  # (A,) expected, at urgency 1
    derivatives: Floats  # (A, L)
    offset: Floats  # (A,) a cost that does not grow with urgency; infinite for an action that is no choice
    offset_derivatives: Floats  # (A, L)
    proximal: Floats  # (U * A * K,) a further penalty by state and action; empty for none


@lean_inlined
def day_off(menu: Menu, who: Chooser) -> int:
    """The action that stands for a day with no trip. If there is none, this is past the last."""
    return menu.bid.size - (who.travel_chance < 1)
