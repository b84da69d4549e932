"""Where each action leads overnight: `Rules.overnight`, laid out for loops over the balances.

An action has a few *transitions*: a loss, or a win at some price, with the grant rounded down or up. Each takes
balance k to

    v = k + offset

among V *places*, whatever k is. A place is a balance after payment, and a whole grant. So the work for each action
is vector code, and only the step from places to balances knows of the tax and the cap. With no tax, a payment and a
grant need not be told apart. Transitions with one offset are one *move*, and there are M of those.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined
from carma_abm.equilibrium.banded import add_run
from carma_abm.equilibrium.menu import Menu
from carma_abm.game.grants import compiled_rounded

Span = tuple[np.uint64, np.uint64]  # of balances. Unsigned indices need no wrap-around test.
_NEGLIGIBLE = 1e-13


class Moves(NamedTuple):
    first: Ints  # (A + 1,) the transitions of action a run from first[a] to first[a + 1]
    chance: Floats  # by transition: p. It may be 0 now, and not at other prices.
    derivatives: Floats  # by transition: dp, in the action's L prices
    move: Ints  # by transition
    offset: Ints  # (M,)
    change: Ints  # (M,) in the balance, before the tax and the cap
    landing: Ints  # (V, 2) uint64: the balance, with the tax rounded down and up
    share: Floats  # (V, 2) the chance of each


@lean
def _list_transitions(
    menu: Menu, a: int, first: int, chance: Floats, derivatives: Floats, change: Ints, due: Ints
) -> int:
    """Fill in the transitions of one action, from the `first`. Returns where the next action's begin."""
    transition, has_rebates = first, menu.rebate.shape[1] > 0
    for outcome in range(2 + has_rebates * menu.bid[a]):  # a loss, and then a win with each rebate
        won = min(outcome, 1)
        rebate = max(outcome - 1, 0)
        at_this_price = menu.rebate[a, rebate] if won and has_rebates else 1.0
        result = menu.win[a] if won else 1 - menu.win[a]
        whole, up = compiled_rounded(menu.net[a, won])
        for more in range(2):
            rounding = up if more else 1 - up
            size = chance[transition] = at_this_price * result * rounding
            for j in range(derivatives.shape[1]):
                by_result = (2 * won - 1) * menu.win_derivatives[a, j] * rounding
                by_rounding = (2 * more - 1) * menu.net_derivatives[a, won, j] * result
                derivatives[transition, j] = at_this_price * (by_result + by_rounding)
                size += abs(derivatives[transition, j])
            change[transition] = rebate + whole + more
            due[transition] = menu.due[a, won] - rebate
            transition += size > _NEGLIGIBLE
    return transition


@kernel
def _landings(tax: Floats, top: int, width: int, least: int, most: int) -> tuple[Ints, Floats]:
    """For `width` balances after payment, under each grant from the `least` to the `most`."""
    places = width * (most - least + 1)
    landing = np.empty((places, 2), np.uint64)
    share = np.empty((places, 2))
    for v in range(places):
        grant, balance = least + v // width, v % width
        lost, more = compiled_rounded(tax[min(balance, top)] if tax.size else 0.0)
        share[v, 0] = 1 - more
        share[v, 1] = more
        for up in range(2):
            landing[v, up] = min(max(balance - lost - up + grant, 0), top)
    return landing, share


@kernel
def moves_of(menu: Menu, tax: Floats, balances: int) -> Moves:
    actions, own_prices = menu.price.shape
    room = 2 * actions * (menu.rebate.shape[1] + 2)
    chance = np.empty(room)
    derivatives = np.empty((room, own_prices))
    first = np.zeros(actions + 1, np.int64)
    change, due = np.empty(room, np.int64), np.empty(room, np.int64)
    for a in range(actions):
        offered = menu.bid[a] <= min(menu.richest[a], balances - 1)
        first[a + 1] = _list_transitions(menu, a, first[a], chance, derivatives, change, due) if offered else first[a]

    transitions = first[actions]
    width = balances
    least = 2**31
    most = -(2**31)
    for transition in range(transitions):
        due[transition] = due[transition] if tax.size else -change[transition]
        grant = change[transition] + due[transition]
        width = max(width, balances - due[transition])
        least = min(least, grant)
        most = max(most, grant)
    landing, share = _landings(tax, balances - 1, width, least, most)

    move = np.empty(transitions, np.int64)
    offsets = np.empty(transitions, np.int64)
    changes = np.empty(transitions, np.int64)
    known, count = np.zeros(len(share) + balances, np.int64), 0  # by offset + K, and counting from 1
    for transition in range(transitions):
        offset = (change[transition] + due[transition] - least) * width - due[transition]
        if not known[offset + balances]:
            offsets[count], changes[count] = offset, change[transition]
            known[offset + balances] = count = count + 1
        move[transition] = known[offset + balances] - 1
    return Moves(first, chance, derivatives, move, offsets[:count], changes[:count], landing, share)


@lean
def value_at_places(
    moves: Moves, discount: float, value: Floats, chain_row: int, chain_rows: int, after: Floats
) -> None:
    """Fill in delta V, for one row of the VOT chain."""
    for v in range(after.size):
        after[v] = 0.0
        for up in range(2):
            state = moves.landing[v, up] * np.uint64(chain_rows) + np.uint64(chain_row)
            after[v] += discount * moves.share[v, up] * value[state]


@lean_inlined
def add_from_places(
    moves: Moves, transition: int, span: Span, multiple: float, by_place: Floats, by_balance: Floats
) -> None:
    """by_balance[k] += multiple * by_place[k + offset]"""
    if multiple:
        low = np.int64(span[0])
        length = np.int64(span[1]) - np.int64(span[0])
        add_run(by_balance, low, multiple, by_place, low + moves.offset[moves.move[transition]], length)


@lean_inlined
def add_to_places(
    moves: Moves, transition: int, span: Span, multiple: float, by_balance: Floats, by_place: Floats
) -> None:
    """by_place[k + offset] += multiple * by_balance[k]"""
    if multiple:
        low = np.int64(span[0])
        length = np.int64(span[1]) - np.int64(span[0])
        add_run(by_place, low + moves.offset[moves.move[transition]], multiple, by_balance, low, length)
