"""Access to the fast lane. In each interval its kinds take the places in turn, and each leaves the rest to the next:

    access      open to             places                          given out              price
    FREE_PASS   carpools, buses     all                             by lot                 none
    KARMA       those who hold it   `lane_share` of what is left    by bid, or by lot      credits
    TOLL        anyone else         all that then remain            by lot, or by price    money

An action is a departure and a *request*: an access, and a bid. All who are turned away join the slow lane.
In the solvers, each access has an unknown y in each interval, with this equation for its demand nu:

    the places that it is offered - psi(y) nu = slack(y)

Here ramp(y) is max(y, 0), rounded, and slack(y) = ramp(y) - y. So a positive y is what keeps people out, and a negative
one stands for room to spare. That turns a complementarity condition into an equation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.compiled import inlined, lean
from carma_abm.game.cohorts import Cohort
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.smoothing import Dual, ramp
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.timetable import by_interval, prices_at

NO_ACCESS, FREE_PASS, KARMA, TOLL = range(4)  # each one's number is its turn
THINNEST_TIE = 1e-4  # of trips, so that a sliver of spare capacity is not a sure win for a bid that nobody makes
Amount = TypeVar("Amount", Floats, Dual)


class Clearing(NamedTuple):
    """What an access's unknowns y stand for, by interval. Each derivative is in y."""

    chance: Floats  # psi
    chance_derivative: Floats
    price: Floats  # in money; for an auction, its threshold
    price_derivative: Floats
    slack: Floats  # as a share of its most places
    slack_derivative: Floats


def _all_admitted(unknowns: Floats) -> tuple[Floats, Floats]:
    return np.ones(len(unknowns)), np.zeros(len(unknowns))


@dataclass(frozen=True)
class Access(ABC):
    """One way in. Unless a subclass says otherwise, its prices are fixed and it rations its places by lot."""

    share: float = 1.0  # of the places that those before it leave
    credits: Any = 0  # by interval. Only those who are admitted pay.
    money: Any = 0.0
    thinnest: float = 0.0  # demand: less counts as this much
    by_bid: ClassVar[bool] = False

    @abstractmethod
    def is_open_to(self, cohort: Cohort) -> bool: ...

    @cached_property
    def charges(self) -> bool:
        """Any money."""
        return bool(np.any(self.money))

    def chances(self, places: Floats, demand: Floats) -> Floats:
        """Among infinitely many: psi, which broadcasts to the `demand` by interval and bid."""
        asking = np.hypot(demand.sum(axis=1), self.thinnest).clip(min=1e-300)
        return np.asarray((places / asking).clip(0, 1)[:, None])

    def clearing(self, unknowns: Floats, corner: Any) -> Clearing:
        """ramp(y) is the share that is turned away."""
        turned_away, derivative = ramp(unknowns, corner)
        money = self.money + np.zeros(len(unknowns))
        return Clearing(1 - turned_away, -derivative, money, 0 * money, turned_away - unknowns, derivative - 1)

    def unknowns_at(self, places: Floats, asking: Floats, corner: Any) -> Floats:
        """The y that solves its equation, by bisection. Both amounts are over its most places."""
        low = np.full(len(places), -1.0) - corner
        high = np.ones(len(places))
        for _ in range(40):
            middle = (low + high) / 2
            clearing = self.clearing(middle, corner)
            too_high = places - clearing.chance * asking > clearing.slack
            low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
        return high


class FreePass(Access):
    def is_open_to(self, cohort: Cohort) -> bool:
        return cohort.goes_free


class PostedPrice(Access):
    def is_open_to(self, cohort: Cohort) -> bool:
        return cohort.holds_karma


class Auction(Access):
    """The highest bids win, and the lot decides among those at the threshold."""

    by_bid = True

    def is_open_to(self, cohort: Cohort) -> bool:
        return cohort.holds_karma

    def chances(self, places: Floats, demand: Floats) -> Floats:
        higher = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
        return np.asarray(((places[:, None] - higher) / np.maximum(demand, self.thinnest)).clip(0, 1))

    def clearing(self, unknowns: Floats, corner: Any) -> Clearing:
        """ramp(y) is the threshold, from which each bid's chance follows."""
        threshold, derivative = ramp(unknowns, corner)
        return Clearing(*_all_admitted(unknowns), threshold, derivative, threshold - unknowns, derivative - 1)


class Toll(Access):
    def is_open_to(self, cohort: Cohort) -> bool:
        return not cohort.goes_free


@dataclass(frozen=True)
class LaneFillingToll(Toll):
    """The lowest at which nobody is turned away. Its `money` is known only once it is solved."""

    unit: float = 1.0  # a usual price
    charges = True

    def chances(self, places: Floats, demand: Floats) -> Floats:
        return np.ones((len(places), 1))

    def clearing(self, unknowns: Floats, corner: Any) -> Clearing:
        """ramp(y) is the price. A sliver is always for sale, so that it stays finite where no place is left."""
        price, derivative = ramp(unknowns, corner)
        slack = price - unknowns - corner / 4
        return Clearing(*_all_admitted(unknowns), self.unit * price, self.unit * derivative, slack, derivative - 1)

    def unknowns_at(self, places: Floats, asking: Floats, corner: Any) -> Floats:
        return np.asarray(self.money / self.unit - (places - asking).clip(min=0))


_USUAL_TOLL = 0.3  # of c*, at the values of time of those who pay


def _thinnest(scenario: Scenario) -> float:
    return THINNEST_TIE * scenario.daily_trips / scenario.commuters * (scenario.auction.lane_share or 1)


def _free_pass(scenario: Scenario, cohorts: Sequence[Cohort], times: Floats) -> Access | None:
    return FreePass() if scenario.has_free_vehicles else None


def _karma(scenario: Scenario, cohorts: Sequence[Cohort], times: Floats) -> Access | None:
    share, posted = scenario.auction.lane_share, scenario.auction.prices
    if share and posted:
        return PostedPrice(share, credits=prices_at(posted, times).astype(np.int64), thinnest=_thinnest(scenario))
    return Auction(share, thinnest=_thinnest(scenario)) if share else None


def _toll(scenario: Scenario, cohorts: Sequence[Cohort], times: Floats) -> Access | None:
    if not (scenario.toll and scenario.toll_in_force):
        return None
    if timetable := scenario.toll.timetable:
        return Toll(money=by_interval(timetable, times, scenario.time.step), thinnest=_thinnest(scenario))
    worth = np.concatenate([cohort.money_per_cost * cohort.urgency for cohort in cohorts])
    mass = np.concatenate([cohort.share * cohort.vot_shares for cohort in cohorts])
    return LaneFillingToll(unit=_USUAL_TOLL * scenario.no_control_cost * float(np.average(worth, weights=mass * worth)))


IN_TURN = [_free_pass, _karma, _toll]  # each makes its access, if the scenario has it. More tolls may follow.


def accesses_of(scenario: Scenario, cohorts: Sequence[Cohort], times: Floats) -> dict[int, Access]:
    """By their numbers."""
    made = {turn: make(scenario, cohorts, times) for turn, make in enumerate(IN_TURN, FREE_PASS)}
    return {turn: access for turn, access in made.items() if access}


def in_turn(accesses: Mapping[int, Access], places: Amount, admit: Callable[[int, Amount], Amount]) -> Amount:
    """The order of admission, in shares. `admit` says whom an access admits, of the places that it is offered."""
    left = places
    for turn, access in accesses.items():
        left = left - admit(turn, left * access.share)
    return places - left


@lean
def take_turns(shares: Floats, asking: Floats, draws: Floats, left: Floats, offered: Floats) -> None:
    """The same in whole numbers, for some intervals or days at once. Uniform `draws` round a share without bias.

    Fills in the places that each access is `offered`, and takes those who are admitted out of the places `left`.
    """
    for turn in range(shares.size):
        for i in range(left.size if shares[turn] else 0):
            offered[turn, i] = left[i] if shares[turn] == 1 else np.floor(shares[turn] * left[i] + draws[i])
            left[i] -= min(offered[turn, i], asking[turn, i])


@inlined
def newcomers_chance(places: float, rivals: float) -> float:
    """In a lot among whole numbers."""
    return min(1.0, places / (rivals + 1))


class Gates(NamedTuple):
    """Every `Access` as arrays by number and option, for compiled code. One that the scenario lacks has no share."""

    share: Floats
    by_bid: Flags
    credits: Ints
    money: Floats

    @classmethod
    def of(cls, accesses: Mapping[int, Access], intervals: int) -> "Gates":
        kinds = 1 + len(IN_TURN)
        shape = kinds, intervals + OFF_ROAD
        gates = cls(np.zeros(kinds), np.zeros(kinds, bool), np.zeros(shape, np.int64), np.zeros(shape))
        for turn, access in accesses.items():
            gates.share[turn], gates.by_bid[turn] = access.share, access.by_bid
            gates.credits[turn, :intervals], gates.money[turn, :intervals] = access.credits, access.money
        return gates


def access_used(gates: Gates, access: Any, option: Any, bid: Any) -> Any:
    """A bid under the posted price asks for none. Arrays broadcast."""
    return access * (bid >= gates.credits[access, option])


compiled_access_used = inlined(access_used)


class Requests(NamedTuple):
    """What can be asked for, as the columns of a table: each bid from 0, and then each toll.

    For those who hold no karma, a bid of 0 stands for their free pass, or for no place at all.
    """

    access: Ints
    bid: Ints

    @classmethod
    def of(cls, bids: int, tolls: int) -> "Requests":
        access = np.r_[np.full(bids, KARMA), TOLL + np.arange(tolls)]
        return cls(access, np.r_[np.arange(bids), np.zeros(tolls, np.int64)])

    @property
    def bids(self) -> int:
        return int((self.access == KARMA).sum())

    def column(self, access: Ints, bid: Ints) -> Ints:
        """The highest bid stands for all above it."""
        bids = self.bids
        return np.where(access < TOLL, np.minimum(bid, bids - 1), bids + access - TOLL)


def by_access(used: Ints, values: Mapping[int, Any], otherwise: Any = 0.0) -> Floats:
    """For each action, the value of the access that it uses."""
    chosen = np.zeros(used.shape) + otherwise
    for access, value in values.items():
        chosen = np.where(used == access, value, chosen)
    return chosen
