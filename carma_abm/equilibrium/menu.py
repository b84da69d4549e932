"""One type's decision, as the compiled solver reads it, and the balances that each action leads to.

An action a is an interval and a bid. Its terms depend on at most L of the solver's P prices, and the
arrays named for slopes say how. There are K balances, from 0.

Values and distributions are those of the evening, when all that matters of the day's VOT state is its
outlook: its row of the chain. State s = k * R + r is balance k and outlook r. Where days are independent
there is one outlook, and the linear systems are that much smaller.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined
from carma_abm.game.grants import compiled_rounded
from carma_abm.game.rules import LOST, WON

ANYONE, NOBODY = 2**31, -1  # as a menu's `richest`
WAIT, LEVEL = range(2)  # the first two of every action's L prices: its interval's wait, and the level of the grant
_NEGLIGIBLE = 1e-13


class Menu(NamedTuple):
    """The actions on offer at given prices. Compiled code needs them in the order of their intervals."""

    interval: Ints  # (A,)
    bid: Ints  # (A,)
    richest: Ints  # (A,) the highest balance that the action is offered to
    penalty: Floats  # (A,) minus the log of the action's prior weight
    price: Ints  # (A, L) the prices that the action depends on
    penalty_slopes: Floats  # (A, L)
    net_slopes: Floats  # (A, 2, L)
    win: Floats  # (A,) psi
    win_slopes: Floats  # (A, L)
    net: Floats  # (A, 2) the grant less the payment, after losing and after winning
    due: Ints  # (A, 2) see `Rules.settlement`
    rebate: Floats  # (A, D) the chance that a winner pays d less than that; D is 0 where they never do


def widened(menu: Menu, own_prices: int) -> Menu:
    """With room for so many own prices. The new ones repeat the first, and have no slopes yet."""
    more = own_prices - menu.price.shape[1]
    if not more:
        return menu
    slopes = {
        name: np.concatenate([field, np.zeros((*field.shape[:-1], more))], axis=-1)
        for name, field in menu._asdict().items()
        if name.endswith("slopes")
    }
    return menu._replace(price=np.hstack([menu.price, menu.price[:, :1].repeat(more, axis=1)]), **slopes)


def joined(menus: Sequence[Menu]) -> Menu:
    """One after another."""
    if len(menus) == 1:
        return menus[0]
    own_prices = max(menu.price.shape[1] for menu in menus)
    return Menu._make(map(np.concatenate, zip(*(widened(menu, own_prices) for menu in menus), strict=True)))


class Terms(NamedTuple):
    """The last fields of a `Menu`, which may differ by problem. Each has a first axis by problem, or of 1 for all."""

    win: Floats
    win_slopes: Floats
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
    outlook: Ints  # (U,) r(u)
    chain: Floats  # (R, U) phi
    start: Floats  # (K * R,)
    tax: Floats  # (K,) or empty for none
    travel_chance: float  # if it is below 1, the menu's last action is a day with no trip
    taste: float  # sigma
    impatience: float  # 1 - delta
    temperature: float  # tau
    accuracy: float  # of the values, in temperatures
    hopeless: float  # an action that is worse than the best by this many temperatures is never taken
    restart: float  # rho: the daily chance of going back to `start`, which makes the distribution unique


class Costs(NamedTuple):
    """What the menu's actions cost one type today."""

    trip: Floats  # (A,) expected, at urgency 1
    slopes: Floats  # (A, L)
    offset: Floats  # (A,) a cost that does not grow with urgency; infinite for an action that is no choice
    offset_slopes: Floats  # (A, L)
    habit: Floats  # (U * A * K,) a further penalty by state and action; empty for none


class Ways(NamedTuple):
    """Where one action leads from each balance: a way for each payment, rounding of the tax, and rounding of the grant.

    From balance k, way i has the chance p = chance[i] * share[i, k], and in any price
    dp = (by_win[i] d win + by_net[i] d net[won[i]]) * share[i, k].
    """

    balance: Ints  # (W, K) uint64
    share: Floats  # (W, K) the chance of that payment and tax, given the win or the loss
    chance: Floats  # (W,)
    by_win: Floats  # (W,)
    by_net: Floats  # (W,)
    won: Ints  # (W,)


@lean_inlined
def day_off(menu: Menu, who: Chooser) -> int:
    """The action that stands for a day with no trip. If there is none, this is past the last."""
    return menu.bid.size - (who.travel_chance < 1)


@lean_inlined
def most_gained(menu: Menu, a: int) -> float:
    """The most that an action can add to a balance, before rounding."""
    largest_rebate = menu.bid[a] if menu.rebate.shape[1] else 0
    return float(max(menu.net[a, LOST], menu.net[a, WON] + largest_rebate))


@kernel
def room_for_ways(menu: Menu, balances: int) -> Ways:
    most = 4 * (menu.rebate.shape[1] + 2)
    return Ways(
        np.empty((most, balances), np.uint64),
        np.empty((most, balances)),
        np.empty(most),
        np.empty(most),
        np.empty(most),
        np.empty(most, np.int64),
    )


@lean
def list_ways(menu: Menu, tax: Floats, a: int, span: tuple[np.uint64, np.uint64], for_slopes: bool, ways: Ways) -> int:
    """`Rules.overnight`, compiled: fill `ways` for a `span` of balances, and count them.

    Slopes also need the ways that have no chance now, but would have at other prices.
    """
    top, has_rebates = ways.share.shape[1] - 1, menu.rebate.shape[1] > 0
    movement = 0.0
    if for_slopes:
        for j in range(menu.price.shape[1]):
            movement += abs(menu.win_slopes[a, j])

    count = 0
    prices = menu.bid[a] + 1 if has_rebates else 1
    for outcome in range(1 + prices):  # a loss, and then a win with each rebate
        won, rebate = min(outcome, 1), max(outcome - 1, 0)
        share = menu.rebate[a, rebate] if won and has_rebates else 1.0
        chance = menu.win[a] if won else 1 - menu.win[a]
        if share * (chance + movement) <= _NEGLIGIBLE:
            continue
        whole, up = compiled_rounded(menu.net[a, won])
        for taxed_more in range(2 if tax.size else 1):
            for granted_more in range(2):
                balance, shares = ways.balance[count], ways.share[count]
                change = rebate + whole + granted_more
                if tax.size:
                    for k in range(span[0], span[1]):
                        lost, more = compiled_rounded(tax[np.int64(k) + rebate - menu.due[a, won]])
                        balance[k] = min(np.int64(k) + change - lost - taxed_more * (more > 0), top)
                        shares[k] = share * (more if taxed_more else 1 - more)
                else:
                    for k in range(span[0], span[1]):
                        balance[k] = min(np.int64(k) + change, top)
                        shares[k] = share
                rounding = up if granted_more else 1 - up
                ways.chance[count] = chance * rounding
                ways.by_win[count] = rounding if won else -rounding
                ways.by_net[count] = chance if granted_more else -chance
                ways.won[count] = won
                count += 1
    return count
