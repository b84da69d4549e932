"""The ways into the fast lane. In each interval they take its places in turn, and each leaves the rest to the next:

    way     open to            places                          given out                   price
    FREE    carpools, buses    all                             by lot                      none
    KARMA   those who hold it  `lane_share` of what is left    by bid, or else by lot      credits
    TOLL    anyone else        all that then remain            by lot                      money

An action is a departure and a bid, and the bid says which way is asked for. All who are turned away join the slow lane.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.compiled import inlined
from carma_abm.game.options import OFF_ROAD, PAY_TOLL
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.timetable import mean_prices, prices_at


class Way(IntEnum):
    FREE = 0
    KARMA = 1
    TOLL = 2
    NONE = 3  # of those who ask for no place


WAYS = Way.NONE.value


@dataclass(frozen=True)
class Access:
    """One way in. Prices are by interval, and only those who are admitted pay them."""

    way: Way
    share: float  # of the places that the ways before it leave
    by_lot: bool  # or else by bid
    credits: Ints
    money: Floats


def ways_in(scenario: Scenario, times: Floats) -> dict[Way, Access]:
    """Those that the scenario has, in their turn."""
    auction, no_credits, no_money = scenario.auction, np.zeros(len(times), np.int64), np.zeros(len(times))
    ways = []
    if scenario.has_free_vehicles:
        ways.append(Access(Way.FREE, 1.0, True, no_credits, no_money))
    if auction.lane_share and auction.prices:
        posted = prices_at(auction.prices, times).astype(np.int64)
        ways.append(Access(Way.KARMA, auction.lane_share, True, posted, no_money))
    elif auction.lane_share:
        ways.append(Access(Way.KARMA, auction.lane_share, False, no_credits, no_money))
    if scenario.toll and scenario.toll_in_force:
        ways.append(
            Access(Way.TOLL, 1.0, True, no_credits, mean_prices(scenario.toll.prices, times, scenario.time.step))
        )
    return {access.way: access for access in ways}


class Gates(NamedTuple):
    """Every `Access` as arrays by way and option, for compiled code. A way that the scenario lacks has no share."""

    share: Floats
    by_lot: Flags
    credits: Ints
    money: Floats

    @classmethod
    def of(cls, ways: Mapping[Way, Access], intervals: int) -> "Gates":
        shape = len(Way), intervals + OFF_ROAD
        gates = cls(np.zeros(len(Way)), np.zeros(len(Way), bool), np.zeros(shape, np.int64), np.zeros(shape))
        for way, access in ways.items():
            gates.share[way], gates.by_lot[way] = access.share, access.by_lot
            gates.credits[way, :intervals], gates.money[way, :intervals] = access.credits, access.money
        return gates

    def asked(self, own_way: Any, option: Ints, bid: Ints) -> Ints:
        """`way_asked`, for arrays that broadcast."""
        way = np.where((bid == PAY_TOLL) & (own_way != Way.FREE), Way.TOLL.value, own_way)
        return np.where((self.share[way] > 0) & (bid.clip(min=0) >= self.credits[way, option]), way, Way.NONE.value)


@inlined
def way_asked(gates: Gates, own_way: int, option: int, bid: int) -> int:
    """`own_way` is the cohort's. A bid under the posted price asks for nothing."""
    way = Way.TOLL.value if bid == PAY_TOLL and own_way != Way.FREE.value else own_way
    return way if gates.share[way] > 0 and max(bid, 0) >= gates.credits[way, option] else Way.NONE.value


@inlined
def whole_share(share: float, left: float, draw: float) -> float:
    """A way's places, of the whole number that are `left`. A uniform `draw` rounds them without bias."""
    return left if share == 1 else np.floor(share * left + draw)


@inlined
def newcomers_chance(places: float, rivals: float) -> float:
    """In a lot among whole numbers."""
    return min(1.0, places / (rivals + 1))


def lot_chance(places: Floats, asking: Floats, thinnest: float) -> Floats:
    """Among infinitely many. With the `thinnest` demand, a sliver of room is no sure place where nobody asks."""
    return np.asarray((places / np.hypot(asking, thinnest).clip(min=1e-300)).clip(0, 1))


def by_way(asked: Ints, values: Mapping[Way, Any], otherwise: Any = 0.0) -> Floats:
    """For each action, the value of the way that it asks for."""
    chosen = np.zeros(asked.shape) + otherwise
    for way, value in values.items():
        chosen = np.where(asked == way, value, chosen)
    return chosen
