"""One type's decision, as the compiled solver reads it, and the balances that each action leads to.

An action a is an interval and a bid. Its terms depend on at most L of the solver's P prices, and the
arrays named for slopes say how. There are K balances, from 0.

Values and distributions are those of the evening, when all that matters of the day's VOT state is its
outlook: its row of the chain. State s = k * R + r is balance k and outlook r. Where days are independent
there is one outlook, and the linear systems are that much smaller.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean
from carma_abm.game.grants import NO_CAP, compiled_decayed, compiled_landing

_UNHEARD_OF = 1e-13


class Menu(NamedTuple):
    """The actions on offer at given prices, in the order of their intervals."""

    interval: Ints  # (A,)
    bid: Ints  # (A,)
    richest: Ints  # (A,) the highest balance that the action is offered to
    win: Floats  # (A,) chance of the fast lane
    net: Floats  # (2, A) the grant less the payment, after losing and after winning
    due: Ints  # (A,) see `settlement`
    rebate: Floats  # (A, D) the chance that a winner pays d less than that; D is 0 where they never do
    penalty: Floats  # (A,) minus the log of the action's prior weight
    price: Ints  # (A, L) the prices that the action depends on
    win_slopes: Floats  # (A, L)
    net_slopes: Floats  # (2, A, L)
    penalty_slopes: Floats  # (A, L)


class Chooser(NamedTuple):
    """A type, with costs divided by its mean VOT."""

    urgency: Floats  # (U,)
    outlook: Ints  # (U,)
    chain: Floats  # (R, U)
    start: Floats  # (K * R,)
    travel_chance: float  # if it is below 1, the menu's last action is a day with no trip
    taste: float
    decay: float
    impatience: float  # 1 - discount
    temperature: float
    accuracy: float  # of the values, in temperatures
    hopeless: float  # an action that is worse than the best by this many temperatures is never taken
    restart: float  # daily chance of going back to `start`, which makes the distribution unique


class Costs(NamedTuple):
    """What the menu's actions cost one type today."""

    trip: Floats  # (A,) expected, at urgency 1
    slopes: Floats  # (A, L)
    offset: Floats  # (A,) a cost that does not grow with urgency; infinite for an action that is no choice
    habit: Floats  # (U * A * K,) a further penalty by state and action; empty for none


class Ways(NamedTuple):
    """Where one action leads from each balance: a way for each payment, loss to decay and rounding of the grant."""

    balance: Ints  # (W, K) uint64
    share: Floats  # (W, K) the chance of that payment and decay, given the win or the loss
    terms: Floats  # (W, 3) what to multiply it by for the way's chance, and for its slopes in `win` and in `net`
    won: Ints  # (W,)


@kernel
def room_for_ways(menu: Menu, balances: int) -> Ways:
    most = 4 * (menu.rebate.shape[1] + 2)
    return Ways(
        np.empty((most, balances), np.uint64), np.empty((most, balances)), np.empty((most, 3)), np.empty(most, np.int64)
    )


@lean
def list_ways(menu: Menu, decay: float, a: int, span: tuple[np.uint64, np.uint64], every: bool, ways: Ways) -> int:
    """Fill `ways` for a `span` of balances, and count them. Only slopes need `every` way, even those with no chance."""
    count, top, rebates, win = 0, ways.share.shape[1] - 1, menu.rebate.shape[1], menu.win[a]
    slopes = 0.0
    for j in range(menu.price.shape[1] if every else 0):
        slopes += abs(menu.win_slopes[a, j])
    for outcome in range(1 + (menu.bid[a] + 1 if rebates else 1)):
        won, back = min(outcome, 1), max(outcome - 1, 0)
        share, chance = menu.rebate[a, back] if won and rebates else 1.0, win if won else 1 - win
        whole, _, up = compiled_landing(0, menu.net[won, a], NO_CAP)
        for way in range((4 if decay else 2) if share * (chance + slopes) > _UNHEARD_OF else 0):
            balance, shares, higher, more = ways.balance[count], ways.share[count], way & 1, way >> 1
            for k in range(span[0], span[1]):
                balance[k], shares[k] = min(np.int64(k) + back + whole + higher, top), share
            for k in range(span[0], span[1] if decay else span[0]):
                lost, part = compiled_decayed(np.int64(k) + back - won * menu.due[a], decay)
                balance[k] = min(np.int64(k) + back + whole + higher - lost - more * (part > 0), top)
                shares[k] *= part if more else 1 - part
            rounding, terms = up if higher else 1 - up, ways.terms[count]
            terms[0], terms[1], terms[2] = chance * rounding, (2 * won - 1) * rounding, chance * (2 * higher - 1)
            ways.won[count] = won
            count += 1
    return count
