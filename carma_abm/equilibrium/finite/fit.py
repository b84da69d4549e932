"""What the finite solver's stand-ins take from the real odds: their widths, and corrections for all that is left.

Once the corrections stop changing, the stand-ins give the real odds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.win import like_rivals, place_left, whole_places
from carma_abm.equilibrium.menu import Menu
from carma_abm.game.access import FREE_PASS, KARMA, Requests, by_access, in_turn
from carma_abm.game.game import Game

_RAMP = 1.6  # standard deviations, at which a ramp matches the mean of a normal variable's positive part


class Wins(NamedTuple):
    chance: Floats  # psi
    by_matching: Floats  # its derivative in the demand that matches or beats the bid
    by_beating: Floats  # and in the demand that beats it


class Room(NamedTuple):
    """How the auction of an interval, or of each action, differs from the curve's."""

    full: Floats  # the demand that fills it, on days when it has a place
    stretch: Floats  # the noise there, over the curve's
    open: Floats  # the chance of a place, over the curve's

    def at(self, index: Any) -> "Room":
        return Room._make(field[index] for field in self)


class WinCurve:
    """F(D): the chance of a place if on average D of N - 1 like rivals come first. D counts in `unit` vehicles."""

    def __init__(self, rivals: int, places: float) -> None:
        self.unit = max(places, 1.0)
        self.full = places / self.unit
        self.spread = np.sqrt(max(1 - places / max(rivals, 1), 0.01) / self.unit)  # of the demand there
        reach = 10 * np.sqrt(self.unit)
        ahead = np.linspace(max(0, places - reach), places + reach + 10, 4000)
        self._nodes = ahead / self.unit
        self._chance = np.sum([odds * place_left(rivals, ahead, whole) for whole, odds in whole_places(places)], 0)
        self._area = np.r_[0, np.cumsum(np.diff(self._nodes) * (self._chance[1:] + self._chance[:-1]) / 2)]

    def at(self, demand: Floats, room: Room) -> tuple[Floats, Floats]:
        """F, moved and widened to suit the `room`; and its integral."""
        x = self.full + (demand - room.full) / room.stretch
        chance = np.interp(x, self._nodes, self._chance)
        node = (self._nodes.searchsorted(x) - 1).clip(min=0)
        area = self._area[node] + (x - self._nodes[node]) * (self._chance[node] + chance) / 2
        return room.open * chance, room.open * room.stretch * area

    def wins(self, matching: Floats, beating: Floats, room: Room) -> Wins:
        """psi = the integral of F from `beating` to `matching`, over their difference."""
        least = 2e-3 * self.spread
        pad = np.where(abs(matching - beating) < least, least, 0)  # so that it never divides by 0
        last, area_to_last = self.at(matching + pad, room)
        first, area_to_first = self.at(beating - pad, room)
        tied = matching - beating + 2 * pad
        win = (area_to_last - area_to_first) / tied
        return Wins(win.clip(0, 1), (last - win) / tied, (win - first) / tied)


@dataclass(frozen=True)
class Corrections:
    demand: Floats  # (T, B + 1) D, in that market
    backlog: Floats  # (T,) z, in that market
    rationings: Floats  # their unknowns, in that market
    room: Room  # by interval
    requests: Requests  # (B,) those of that market
    queue_width: Floats  # (F, T)
    log_odds: Floats  # (G, T, B) added to those of a bid
    lot_chance: Floats  # (G, T, B) added to that of a lot
    cost: Floats  # (G, T, B) added to the slow lane's
    payment: Floats  # (2, G, T, B) added to what is paid
    prices: Floats | None  # (G, T, B, B) the chance of each, if they depend on rivals

    def column(self, menu: Menu) -> Ints:
        return self.requests.column(menu.access, menu.bid)


def _logit(chance: Floats) -> Floats:
    return np.log((chance.clip(0, 1) + 1e-7) / (1 - chance.clip(0, 1) + 1e-7))


def _room(market: FiniteMarket, curve: WinCurve, demand: Floats) -> Room:
    """The noise is that of the rivals at the bid that about fills the auction, and of the places if they vary."""
    intervals = np.arange(len(demand))
    full = np.full(len(demand), curve.full)
    open_ = np.ones(len(demand))
    varying = 0.0
    if market.game.has_auction and (FREE_PASS in market.game.accesses or np.ptp(market.places)):
        some, mean, square = np.zeros((3, len(demand), 1))
        for places, chance in market.karma_places:
            some = some + chance * (places > 0)
            mean = mean + chance * places
            square = square + chance * places**2
        some, mean, square = some[:, 0], *((total / some.clip(min=1e-12))[:, 0] for total in (mean, square))
        full = np.maximum(mean / curve.unit, min(curve.full, 1 / curve.unit))
        varying = square - mean**2
        open_ = np.minimum(some / min(curve.full * curve.unit, 1), 1)
    marginal_bid = abs(demand - full[:, None]).argmin(axis=1)
    rivals = like_rivals(market.heads, market.at_least[:, intervals, marginal_bid])
    places = full * curve.unit
    variance = (1 - places / np.maximum(rivals, 1e-9)).clip(0.1, 1) * np.maximum(places, 1) + varying
    return Room(full, np.sqrt(variance) / curve.unit / curve.spread, open_)


def rationing_corners(game: Game) -> list[float]:
    """For each: about the noise in who asks, over its most places."""
    places = [access.share * game.fast_places * game.scenario.commuters for access in game.rationed.values()]
    return [min(_RAMP / np.sqrt(most), 1.0) for most in places]


def _stand_in_chances(market: FiniteMarket, bids_win: Floats) -> tuple[Floats, Floats]:
    """The rationings' unknowns at the market's flows, and each type's chances under them and the curve."""
    game = market.game
    shares = market.heads / game.scenario.commuters
    chances = {KARMA: bids_win}
    unknowns = list[Floats]([np.zeros(0)])
    corners = iter(rationing_corners(game))

    def admit(turn: int, offered: Floats) -> Floats:
        flow = np.tensordot(shares, market.flow * (market.used == turn), 1)
        if access := game.rationed.get(turn):
            most, corner = access.share * game.fast_places, next(corners)
            asking = np.hypot(flow.sum(axis=1), access.thinnest)
            unknowns.append(access.unknowns_at(offered / most, asking / most, corner))
            chances[turn] = access.clearing(unknowns[-1], corner).chance[:, None].clip(min=0)
        return np.asarray((flow * chances.get(turn, 0.0)).sum(axis=1))

    in_turn(game.accesses, game.road.fast_places, admit)
    return np.concatenate(unknowns), by_access(market.used, chances)


def fit_to(market: FiniteMarket, curve: WinCurve, close: bool = False) -> Corrections:
    """Until the solution is `close`, the spread of threshold prices misleads, and winners pay the mean."""
    game, size = market.game, market.game.scenario.commuters
    shares = market.heads / size
    demand = np.tensordot(shares, market.at_least, 1) * (size - 1) / curve.unit
    room = _room(market, curve, demand)
    bids_win = curve.wins(demand[:, :-1], demand[:, 1:], room.at(np.s_[:, None])).chance
    outright = curve.at(demand[:, :-1], room.at(np.s_[:, None]))[0]
    rationings, win = _stand_in_chances(market, bids_win)

    width = _RAMP * market.queue_spread + 1e-9
    backlog = game.road.backlogs(np.tensordot(shares, (1 - win) * market.flow, 1).sum(axis=1), width)
    waits = game.road.smoothed(backlog, width).wait
    cost = game.road.smoothed_costs(game.problem_trips, waits, game.step * width).cost

    types = [market.type_of.get(problem.cohort.name, 0) for problem in game.problems]
    by_lot = np.isin(market.used, list(game.rationed))
    return Corrections(
        demand=demand,
        backlog=backlog,
        rationings=rationings,
        room=room,
        requests=market.requests,
        queue_width=width,
        log_odds=((_logit(market.win) - _logit(win)).clip(-3, 3) * ~by_lot)[types],
        lot_chance=((market.win - win) * by_lot)[types],
        cost=market.slow_cost[types] - cost[..., None],
        payment=market.payment[:, types] - game.rules.mean_payments(bids_win, outright)[:, None],
        prices=market.prices[types] if close and market.prices is not None else None,
    )
