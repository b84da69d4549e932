"""All G problems in one compiled call, since calling each from Python would take as long as solving it.

Arrays have a first axis by problem. Where problems differ in size, each one's numbers lie flat at the start of its row.
Each writes only to its own rows, so any split across threads gives the same numbers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean
from carma_abm.equilibrium.demand import Response, respond, what_matters
from carma_abm.equilibrium.menu import WAIT, Chooser, Costs, Menu, Terms
from carma_abm.equilibrium.moves import moves_of
from carma_abm.equilibrium.response import PolicyRows, plan

BIDDERS, OTHERS = range(2)  # the first axis of a sum over problems


class Choosers(NamedTuple):
    """See `Chooser`."""

    share: Floats
    bids: Ints  # whether it can
    vots: Ints
    chain_rows: Ints
    balances: Ints
    urgency: Floats
    chain_row: Ints
    chain: Floats
    start: Floats
    tax: Floats  # the same for all who bid
    grant_weight: Floats
    travel_chance: Floats
    taste: Floats
    disliked: Floats
    impatience: Floats
    restart: Floats
    temperature: float
    accuracy: float
    hopeless: float


class TripCosts(NamedTuple):
    """By problem and action. Those of a trip are at urgency 1."""

    cost_of_money: Floats  # by problem

    slow: Floats
    saving: Floats  # in the fast lane
    derivative: Floats  # of `slow` in the wait
    enters: Floats  # 1 if the action is open to the problem, and 0 if it loses for sure
    offset: Floats  # see `Costs`
    proximal: Floats


class Responses(NamedTuple):
    row_count: Ints
    state_count: Ints
    action_count: Ints  # of those taken
    price_count: Ints  # of those that matter
    rows: Ints
    chance: Floats
    mass: Floats
    use: Floats
    value: Floats
    actions: Ints  # those taken, and then A
    prices: Ints
    value_derivatives: Floats
    use_derivatives: Floats


def padded(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    stack = np.zeros((len(arrays), max(array.size for array in arrays)), arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[: array.size] = array.ravel()
    return stack


@kernel
def _room(rows: int, columns: int) -> Floats:
    """NumPy's own `empty` asks for huge pages, which a few writes fill."""
    return np.empty((rows, columns))


def room_for_responses(choosers: Choosers, actions: int, prices: int) -> Responses:
    """Most of it is never touched."""
    problems, states = choosers.start.shape
    vots, balances = int(choosers.vots.max()), int(choosers.balances.max())
    rows = vots * actions + 1
    return Responses(
        row_count=np.zeros(problems, np.int64),
        state_count=np.zeros(problems, np.int64),
        action_count=np.zeros(problems, np.int64),
        price_count=np.zeros(problems, np.int64),
        rows=np.empty((problems, rows, 4), np.int64),
        chance=_room(problems, rows * balances),
        mass=np.zeros((problems, balances * vots)),
        use=np.zeros((problems, actions + 1)),
        value=np.empty((problems, states)),
        actions=np.empty((problems, actions + 1), np.int64),
        prices=np.empty((problems, prices), np.int64),
        value_derivatives=_room(problems, states * prices),
        use_derivatives=_room(problems, (actions + 1) * prices),
    )


@kernel
def _matrix(flat: Floats, rows: int, columns: int) -> Floats:
    return flat[: rows * columns].reshape((rows, columns))


@kernel
def _zeros(flat: Floats, rows: int, columns: int) -> Floats:
    for i in range(np.uint64(rows * columns)):
        flat[i] = 0.0
    return _matrix(flat, rows, columns)


@lean
def _guess_values(near: Responses, moved: Floats, i: int, value: Floats) -> None:
    """From the values `near` by, if there are any, and how far the prices have `moved` since, if that is known."""
    states, columns = near.state_count[i], near.price_count[i]
    for s in range(value.size):
        known = min(s, states - 1)
        value[s] = near.value[i, known] if states else 0.0
        if moved.size:
            for c in range(columns):
                value[s] += near.value_derivatives[i, known * columns + c] * moved[near.prices[i, c]]


@kernel
def _menu_of(menu: Menu, terms: Terms, i: int) -> Menu:
    i = min(i, len(terms.win) - 1)
    return Menu(
        menu.interval,
        menu.access,
        menu.bid,
        menu.richest,
        menu.penalty,
        menu.price,
        menu.penalty_derivatives,
        menu.money,
        menu.money_derivatives,
        menu.net_derivatives,
        terms.win[i],
        terms.win_derivatives[i],
        terms.net[i],
        terms.due[i],
        terms.rebate[i],
    )


@kernel
def _chooser(every: Choosers, i: int) -> Chooser:
    vots, chain_rows, balances = every.vots[i], every.chain_rows[i], every.balances[i]
    return Chooser(
        every.urgency[i][:vots],
        every.chain_row[i],
        _matrix(every.chain[i], chain_rows, vots),
        every.start[i][: balances * chain_rows],
        every.tax[: balances * every.bids[i]],
        every.travel_chance[i],
        every.taste[i],
        every.impatience[i],
        every.temperature,
        every.accuracy,
        every.hopeless,
        every.disliked[i],
        every.restart[i],
    )


@kernel
def _costs(menu: Menu, trips: TripCosts, i: int) -> Costs:
    """c[a] = urgency (slow - psi saving) + psi toll"""
    actions, shape = menu.bid.size, menu.price.shape
    costs = Costs(np.empty(actions), np.empty(shape), np.empty(actions), np.empty(shape), trips.proximal[i])
    for a in range(actions):
        enters = trips.enters[i, a]
        toll = menu.money[a] * trips.cost_of_money[i]
        saving = enters * trips.saving[i, a]
        costs.trip[a] = trips.slow[i, a] - menu.win[a] * saving
        costs.offset[a] = trips.offset[i, a] + menu.win[a] * toll
        for j in range(shape[1]):
            costs.derivatives[a, j] = -saving * menu.win_derivatives[a, j]
            toll_derivative = menu.money_derivatives[a, j] * trips.cost_of_money[i]
            costs.offset_derivatives[a, j] = toll * menu.win_derivatives[a, j] + toll_derivative * menu.win[a]
        costs.derivatives[a, WAIT] = (1 - enters * menu.win[a]) * trips.derivative[i, a]
    return costs


@kernel
def respond_all(
    menus: tuple[Menu, Terms, Menu, Terms],
    choosers: Choosers,
    trips: TripCosts,
    near: tuple[Responses, Floats],
    found: Responses,
    which: Ints,
) -> None:
    """Solve the problems in `which`. The `menus` are the bidders' with their terms, and then everyone else's."""
    bidders_menu, terms, no_bids, their_terms = menus
    moves = moves_of(_menu_of(no_bids, their_terms, 0), choosers.tax[:0], 1)
    listed_for = (0, 0)
    for turn in range(which.size):
        i = which[turn]
        menu = _menu_of(bidders_menu, terms, i) if choosers.bids[i] else _menu_of(no_bids, their_terms, i)
        who = _chooser(choosers, i)
        costs = _costs(menu, trips, i)
        balances, states = choosers.balances[i], who.start.size
        its_terms = balances * choosers.bids[i], min(i, len(terms.win) - 1)
        if its_terms != listed_for:
            moves, listed_for = moves_of(menu, who.tax, balances), its_terms
        value = found.value[i][:states]
        _guess_values(near[0], near[1], i, value)
        room = PolicyRows(found.rows[i], _matrix(found.chance[i], found.rows.shape[1], balances))
        planned = plan(menu, who, costs, value, moves, room)

        taken, columns, place, column = what_matters(menu, planned.choices.rows, found.actions[i], found.prices[i])
        response = Response(
            planned.choices,
            _matrix(found.mass[i], balances, choosers.vots[i]),
            found.use[i],
            value,
            _zeros(found.value_derivatives[i], states, columns),
            _zeros(found.use_derivatives[i], taken + 1, columns),
        )
        respond(menu, who, costs, moves, planned, (place, column), response)
        found.row_count[i] = len(planned.choices.rows)
        found.state_count[i] = states
        found.action_count[i], found.price_count[i] = taken, columns


@lean
def add_up(
    choosers: Choosers, found: Responses, weights: Floats, use: Floats, derivatives: Floats, by_day: Floats
) -> None:
    """Sum `use` (2, A + 1) and its `derivatives` (2, A + 1, P) over the problems. The first T prices are the waits.

    On a road that varies, a problem's derivative in a wait is shared out over the F kinds of day by its `weights`
    (G, T, F), and summed in `by_day` (2, A + 1, T, F).
    """
    for i in range(choosers.share.size):
        side = BIDDERS if choosers.bids[i] else OTHERS
        share = choosers.share[i]
        columns = found.price_count[i]
        for place in range(found.action_count[i] + 1):
            a = found.actions[i, place]
            if found.use[i, a] <= 0:
                continue
            use[side, a] += share * found.use[i, a]
            row = found.use_derivatives[i, place * columns :]
            total = derivatives[side, a]
            for c in range(np.uint64(columns)):
                price = found.prices[i, c]
                is_the_grant = price == weights.shape[1]  # which the problem gets so many times
                total[np.uint64(price)] += share * row[c] * (choosers.grant_weight[i] if is_the_grant else 1.0)
            if by_day.size:
                for c in range(np.uint64(columns)):
                    t = np.uint64(found.prices[i, c])
                    if t < weights.shape[1]:
                        for f in range(np.uint64(weights.shape[2])):
                            by_day[side, a, t, f] += share * row[c] * weights[i, t, f]


@lean
def add_by_interval(
    interval: Ints, weight: Floats, use: Floats, derivatives: Floats, sums: Floats, d_sums: Floats
) -> None:
    """Add each action's weighted `use` (A,) and `derivatives` (A, P) to the sums of its interval."""
    for a in range(interval.size):
        if weight[a]:
            sums[interval[a]] += weight[a] * use[a]
            row, total = derivatives[a], d_sums[interval[a]]
            for p in range(row.size):
                total[p] += weight[a] * row[p]


@lean
def add_own_derivatives(interval: Ints, price: Ints, own_derivatives: Floats, use: Floats, sums: Floats) -> None:
    """Add to `sums` (T, P) what the derivatives of those weights bring, each in one of the action's own prices."""
    for a in range(interval.size):
        for j in range(price.shape[1]):
            sums[interval[a], price[a, j]] += own_derivatives[a, j] * use[a]
