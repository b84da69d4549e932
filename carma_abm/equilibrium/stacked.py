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
from carma_abm.equilibrium.menu import Chooser, Costs, Menu, room_for_ways
from carma_abm.equilibrium.response import Choices, plan

VOTS, OUTLOOKS, BALANCES, BIDS = range(4)
ROWS, STATES, TAKEN, COLUMNS = range(4)
BY_PROBLEM = ("win", "net", "due", "rebate", "win_slopes")  # of a stacked `Menu`. One row may serve all.


class Choosers(NamedTuple):
    sizes: Ints  # (G, 4) VOTS, OUTLOOKS, BALANCES, and whether it BIDS
    share: Floats
    urgency: Floats
    outlook: Ints
    chain: Floats
    start: Floats
    scalars: Floats  # the rest of each `Chooser`


class Trips(NamedTuple):
    """Costs at urgency 1, by problem and action."""

    slow: Floats
    saving: Floats  # in the fast lane
    slope: Floats  # of `slow` in the wait, which is the last but one of each action's prices


class Responses(NamedTuple):
    counts: Ints  # (G, 4) of ROWS, STATES, actions TAKEN and COLUMNS
    rows: Ints
    chance: Floats
    mass: Floats
    use: Floats
    value: Floats
    actions: Ints  # those taken, and then A
    prices: Ints  # those that matter
    value_slopes: Floats
    use_slopes: Floats


def padded(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    stack = np.zeros((len(arrays), max(array.size for array in arrays)), arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[: array.size] = array.ravel()
    return stack


def room_for_responses(choosers: Choosers, actions: int, prices: int) -> Responses:
    """Most of it is never touched."""
    (problems, states), (vots, _, balances, _) = choosers.start.shape, choosers.sizes.max(axis=0).tolist()
    rows = vots * actions + 1
    return Responses(
        counts=np.zeros((problems, 4), np.int64),
        rows=np.empty((problems, rows, 4), np.int64),
        chance=np.empty((problems, rows * balances)),
        mass=np.zeros((problems, balances * vots)),
        use=np.zeros((problems, actions + 1)),
        value=np.empty((problems, states)),
        actions=np.empty((problems, actions + 1), np.int64),
        prices=np.empty((problems, prices), np.int64),
        value_slopes=np.empty((problems, states * prices)),
        use_slopes=np.empty((problems, (actions + 1) * prices)),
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
    states, columns = near.counts[i, STATES], near.counts[i, COLUMNS]
    for s in range(value.size):
        known = min(s, states - 1)
        value[s] = near.value[i, known] if states else 0.0
        for c in range(columns if moved.size else 0):
            value[s] += near.value_slopes[i, known * columns + c] * moved[near.prices[i, c]]


@kernel
def _costs(menu: Menu, trips: Trips, i: int, bids: int, offset: Floats, habit: Floats) -> Costs:
    costs = Costs(np.empty(menu.bid.size), np.empty(menu.price.shape), offset, habit)
    for a in range(menu.bid.size):
        saving = bids * trips.saving[i, a]
        costs.trip[a] = trips.slow[i, a] - menu.win[a] * saving
        for j in range(menu.price.shape[1]):
            costs.slopes[a, j] = -saving * menu.win_slopes[a, j]
        costs.slopes[a, menu.price.shape[1] - 2] = (1 - bids * menu.win[a]) * trips.slope[i, a]
    return costs


@kernel
def respond_all(
    menus: tuple[Menu, Menu],
    choosers: Choosers,
    costs: tuple[Trips, Floats, Floats],
    near: tuple[Responses, Floats],
    found: Responses,
    which: Ints,
) -> None:
    """Solve the problems in `which`. The `menus` are a stacked one, and a plain one for those who cannot bid.

    After the trips, `costs` has the offsets and the habits.
    """
    (every, no_bids), (trips, offsets, habits) = menus, costs
    for turn in range(which.size):
        i = which[turn]
        vots, outlooks, balances = choosers.sizes[i, VOTS], choosers.sizes[i, OUTLOOKS], choosers.sizes[i, BALANCES]
        m, states, rest, menu = min(i, len(every.win) - 1), balances * outlooks, choosers.scalars[i], no_bids
        if choosers.sizes[i, BIDS]:
            menu = Menu(
                every.interval,
                every.bid,
                every.richest,
                every.win[m],
                every.net[m],
                every.due[m],
                every.rebate[m],
                every.penalty,
                every.price,
                every.win_slopes[m],
                every.net_slopes,
                every.penalty_slopes,
            )
        chain, start = _matrix(choosers.chain[i], outlooks, vots), choosers.start[i][:states]
        urgency, outlook = choosers.urgency[i][:vots], choosers.outlook[i]
        who = Chooser(
            urgency, outlook, chain, start, rest[0], rest[1], rest[2], rest[3], rest[4], rest[5], rest[6], rest[7]
        )
        today, value = _costs(menu, trips, i, choosers.sizes[i, BIDS], offsets[i], habits[i]), found.value[i][:states]
        _guess_values(near[0], near[1], i, value)
        room = Choices(found.rows[i], _matrix(found.chance[i], found.rows.shape[1], balances))
        planned = plan(menu, who, today, value, room_for_ways(menu, balances), room)
        taken, columns, place, column = what_matters(menu, planned.choices.rows, found.actions[i], found.prices[i])
        mass, slopes = _matrix(found.mass[i], balances, vots), _zeros(found.value_slopes[i], states, columns)
        own = Response(
            planned.choices, mass, found.use[i], value, slopes, _zeros(found.use_slopes[i], taken + 1, columns)
        )
        respond(menu, who, today, planned, (place, column), own)
        counts = found.counts[i]
        counts[ROWS], counts[STATES], counts[TAKEN], counts[COLUMNS] = len(planned.choices.rows), states, taken, columns


@lean
def add_up(choosers: Choosers, found: Responses, sums: Floats) -> None:
    """To `sums` (2, A + 1, P + 1), of bidders and the rest: the slopes of each action's use, and then the use."""
    for i in range(len(found.counts)):
        own, share, columns = sums[1 - choosers.sizes[i, BIDS]], choosers.share[i], found.counts[i, COLUMNS]
        for row in range(found.counts[i, TAKEN] + 1):
            a = found.actions[i, row]
            own[a, own.shape[1] - 1] += share * found.use[i, a]
            for c in range(columns if found.use[i, a] > 0 else 0):
                own[a, np.uint64(found.prices[i, c])] += share * found.use_slopes[i, np.uint64(row * columns + c)]
