"""The arrays that the compiled day works on.

Commuters are counted into cells, one per cohort, VOT state, departure and request. The auction, the
queue and the costs then need only the cells' counts. Outcome 2c is cell c in the slow lane, and
2c + 1 the same cell in the fast lane.

Commuters are split into parts, which threads can work on at once. Lottery tickets are numbered by
cell and then by position, so the split does not change any result.

Shapes: N commuters, G cohorts, U VOT states, T intervals, O options, W kinds of access,
C cells, B bids, P parts, D logged days.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.game.access import Gates
from carma_abm.game.counted import Tally
from carma_abm.game.rules import Tariff
from carma_abm.simulation.memory import RecentWaits

CACHE_LINE = 16  # items. Rows that threads write to are padded by as many, so that no two share a line.


class Crowd(NamedTuple):
    """Thirteen bytes per commuter; the lot takes one more."""

    karma: Ints  # (N,) int32
    vot_state: Ints  # (N,) uint8
    cell: Ints  # (N,) uint32: today's cell until payment, then today's outcome
    rank: Ints  # (N,) uint32: how many of the part were counted into the same cell, or holder class, before
    bounds: Ints  # (G + 1,) cohort g is commuters bounds[g] to bounds[g + 1]
    parts: Ints  # (P + 1,) the same for parts
    holds_karma: Ints  # (G,)
    vot_steps: Ints  # (G, U - 1, U) uint32: from u, 31-bit draws of [g, j, u] or more go past j
    vot_states: Ints  # (G,)
    travel_chance: Floats  # (G,)
    home_cell: Ints  # (G,) the cell of those who make no trip; -1 if everyone always does


class AliasTables(NamedTuple):
    """Alias tables. A state has 2**slot_bits slots, each a threshold and two cells to choose between.

    Thresholds are multiples of the number of slots, so one 32-bit draw serves both choices independently.
    """

    slots: Ints  # (3 * slots,) uint32
    first_slot: Ints  # (G,) -1 where the cohort's behaviour writes its own cells
    slot_bits: Ints  # (G,)
    top: Ints  # (G,)
    home_slot: Ints  # (G,) a slot that leads to the home cell, counted from the first


class Cells(NamedTuple):
    cohort: Ints  # (C,)
    interval: Ints  # (C,)
    access: Ints  # (C,) uint8: that it requests
    bid: Ints  # (C,) int32
    urgency: Floats  # (C,) VOT over the cohort's mean
    heads: Ints  # (P, C) uint32
    tickets: Ints  # (P, C) uint32: the first ticket of each cell


class Conditions(NamedTuple):
    """The game, as the compiled day reads it. Disruptions change the capacities and the cap."""

    key: np.uint64
    times: Floats  # (T,)
    step: float
    trips: Floats  # (G, 5) each cohort's `Trip`
    alternative_cost: Floats  # (G,)
    holds_karma: Ints  # (G,)
    routes: Ints  # (G, W) see `Game.route`
    money_per_cost: Floats  # (G,)
    gates: Gates
    label: Ints  # (G,) the reported type
    weights: Floats  # by grant class
    winners_from: int  # see `Game.grant_class`
    first_class: Ints  # (G,) see `Game.grant_classes`
    lightest: float  # of the types' grant weights
    weighted: bool
    tariff: Tariff
    has_fast_lane: bool
    fast_capacities: Floats  # (T,) per minute
    slow_capacities: Floats  # (F, T) on each kind of day
    day_chances: Floats  # (F,)
    capacity_noise: float
    cap: int


class Scratch(NamedTuple):
    """Today's working numbers."""

    demand: Floats  # (O, B)
    asking: Floats  # (W, O)
    offered: Floats  # (W, O) see `take_turns`
    left: Floats  # (T,)
    slow_capacity: Floats  # (T,)
    cut: Ints  # (W, O, len(Cut))
    rounding: Floats  # (T,) the draw that makes karma's share of the places whole
    access: Ints  # (C,) uint8: which one each cell uses
    by_interval: Floats  # (ByInterval.LOT + W, O)
    lot: Ints  # (N + padding,) uint8: 1 for each ticket that is drawn
    price: Ints  # (2C,) int32: what each outcome pays
    grant_class: Ints  # (2C,) uint32
    grant: Floats  # by grant class
    occupied: Ints  # (C + 1,) uint32: in order, the cells that anyone is in today; see `Account.OCCUPIED`
    heads: Floats  # (2C,) by outcome, for those cells
    cost: Floats  # (2C,) normalised
    delay: Floats  # (2C,)
    holders: Ints  # (P, classes * balances) uint32: adopters by grant class and balance, then their first tickets
    accounts: Ints  # (len(Account),)
    wait_bin: Ints  # (T,)
    held: Ints  # (P,) each part's total karma
    richest: Ints  # (P,) its highest balance
    taxed: Ints  # (P,) and what it lost to the tax
    recent: RecentWaits


class Cut(IntEnum):
    """Where the places of an access end. In a lot, all who ask are tied at 0."""

    BID = 0
    TIED = 1
    PLACES = 2  # for those who are tied
    TICKET = 3  # their next


class Account(IntEnum):
    POOL = 0  # today's payments, and then the tax too
    ADOPTERS = 1
    RICHEST = 2  # the highest balance this morning
    BALANCES = 3  # columns of `holders` in use: 0 while all get the same grant, 1 while no cap can bind
    TAXED = 4
    OCCUPIED = 5  # how many cells are


class ByInterval(IntEnum):
    """Daily measures by option. The RIVAL ones are what one commuter faces from all the others."""

    FAST = 0
    SLOW = 1
    WAIT = 2
    DELAY = 3
    THRESHOLD = 4
    GRANT = 5
    PLACES = 6
    RIVAL_THRESHOLD = 7
    RIVAL_WAIT = 8
    ADOPTERS = 9
    WINNER_GRANT = 10
    PRICE = 11  # the highest losing bid, or the posted price
    FAST_ADOPTERS = 12
    LOT = 13  # and those after it: by access, the chance in its lot among the rivals


class Total(IntEnum):
    """The karma books of a day."""

    TOTAL_KARMA = 0
    MAX_KARMA = 1
    PAYMENTS = 2
    DECAYED = 3  # the tax, of which decay is the built-in kind


class Trace(IntEnum):
    """One commuter's day."""

    COHORT = 0
    VOT_STATE = 1
    KARMA = 2
    INTERVAL = 3
    BID = 4
    PAYS_TOLL = 5
    FAST = 6
    COST = 7


class Log(NamedTuple):
    """Day d is written to row d % D. Optional records have length 0 when they are not wanted."""

    by_interval: Floats  # (D, ByInterval.LOT + W, O)
    sums: Floats  # (D, G, len(Sum))
    books: Ints  # (D, len(Total))
    totals: Floats  # (2N,) each commuter's running cost and queue delay
    fast_days: Ints  # (N,) uint32
    days_off: Ints  # (N,) uint32
    traced: Ints  # (traced,) commuters
    traces: Floats  # (D, traced, len(Trace))
    tally: Tally  # running sums


class World(NamedTuple):
    crowd: Crowd
    tables: AliasTables
    cells: Cells
    conditions: Conditions
    scratch: Scratch
    log: Log
