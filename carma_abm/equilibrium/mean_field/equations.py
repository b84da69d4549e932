"""The mean-field equilibrium as equations in the prices, smoothed by a temperature.

unknown     equation
z[t]        n[t](z) / s = sum over bids of (1 - psi) nu / s      the slow lane: see `game.road`
log x       mean karma = the average
y[t]        for each access: see `game.access`                   the auction's come last
v[t]        nu[t, tie] / the thinnest tie = 1 + slack(v)         only where a tie is widened, by ramp(v)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket
from carma_abm.equilibrium.mean_field.prices import BIDS, TIE, Prices, Room, Stage, menu_at, partly_closed
from carma_abm.equilibrium.menu import plain_menu
from carma_abm.equilibrium.offer import Offer, Rationing, rationings_at
from carma_abm.equilibrium.population import Demand, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import BIDDERS
from carma_abm.game.access import FREE_PASS, KARMA, Auction
from carma_abm.game.grants import level_of
from carma_abm.game.smoothing import Dual, stacked

_WIDE_ENOUGH = 1.02  # times the thinnest tie
_SUBSIDY_UNIT = 0.001  # of c*


class Equations(Population):
    def least_impatience(self, temperature: float) -> float:
        """Most of it fades while credits are still divisible, as patient types then move every price a long way.

        If all of it did, numbers 31 and 132 of the `random` set would not settle. The finite solver keeps the whole,
        without which its policy for number 31 drifts off.
        """
        left = min(max(500 * temperature**2, 0.05), 1.0)
        return left * super().least_impatience(temperature)

    def first_guess(self) -> Floats:
        game, n = self.game, self.intervals
        threshold = game.average / 4
        winners = min(1.0, game.karma_places * n / max(self.bidders, 1e-9))
        level = threshold * winners / 2 + game.rules.taxes(game.average)[-1:].sum()
        rationed = np.zeros(n * len(game.rationed))
        return np.r_[np.zeros(n), np.log(level + 1e-9), rationed, np.full(n * game.has_auction, threshold)]

    def guess_from(self, market: MeanFieldMarket) -> Floats:
        """The unknowns that give about this market's prices."""
        game = self.game
        level = level_of(market.grant, game.weights, self.top)
        blocks = [game.road.backlogs(market.slow, 1e-9), np.log([level])]
        for turn in game.rationed:
            access = market.game.accesses[turn]
            most = access.share * game.fast_places
            blocks.append(access.unknowns_at(market.places[turn] / most, market.asking[turn] / most, 1e-9))
        if game.has_auction:
            spare = (market.places[KARMA] - market.asking[KARMA]) / game.karma_places
            blocks.append(np.where(market.threshold > 0, market.threshold, -spare))
        return np.concatenate(blocks)

    def with_wider_ties(self, point: Point) -> tuple[Floats, Stage] | None:
        """If any more ties are too thin: the stage that widens them, and a guess at the subsidies that do."""
        n, stage = self.intervals, point.stage
        if not self.game.has_auction:
            return None
        tied = point.demand.use[BIDDERS, TIE : n * len(BIDS) : len(BIDS)] / self.game.accesses[KARMA].thinnest
        threshold = point.unknowns[self.auction : self.auction + n]
        thin = [t for t in range(n) if threshold[t] >= 1 and 1e-4 < tied[t] < 1 and t not in stage.widened]
        if not thin:
            return None
        subsidies = point.temperature * np.log(_WIDE_ENOUGH / tied[thin]) / _SUBSIDY_UNIT
        return np.r_[point.unknowns, subsidies], replace(stage, widened=(*stage.widened, *thin))

    def _room(self, rationings: Sequence[Rationing]) -> Room:
        if before := [one for one in rationings if one.turn < KARMA]:
            return Room(before[-1].clearing.slack, before[-1].clearing.slack_derivative, before[-1].prices)
        n = self.intervals
        return Room(self.game.road.fast_places / (self.game.fast_places or 1), np.zeros(n), np.full(n, n))

    def evaluate(self, unknowns: Floats, temperature: float, stage: Stage, near: Demand | None) -> Point:
        game, n, first = self.game, self.intervals, self.auction
        corner, minutes = min(temperature, 0.1), self.smoothing_minutes(temperature)
        queues = game.road.smoothed(unknowns[:n], corner)
        level = np.exp(unknowns[n])
        rationings = rationings_at(game, unknowns, [corner] * len(game.rationed))
        auction = Auction().clearing(unknowns[first:], corner)  # and any subsidies
        unit = np.ones(len(auction.price))
        unit[n:] = _SUBSIDY_UNIT / temperature
        if game.has_auction:
            room = self._room(rationings)
            least_room = max(game.accesses[KARMA].thinnest / game.karma_places, corner)
            prices = Prices(queues.mean_wait, level, auction.price[:n], (unit * auction.price)[n:])
            menu = when_open = menu_at(game, prices, self.top, minutes, stage, first)
            if FREE_PASS in game.rationed or room.left.min() < least_room:
                menu = partly_closed(when_open, room, least_room)
        else:
            menu = when_open = plain_menu(game, np.arange(n), level, self.top)
        offer = Offer(
            prices=np.concatenate([queues.mean_wait, [level], unknowns[n + 1 : first], unit * auction.price]),
            menu=self.with_rationings(menu, rationings, level),
            rationings=rationings,
            terms=None,
            queues=queues,
            slow=game.road.smoothed_costs(game.problem_trips, queues.wait, minutes),
        )
        demand = self.demand(offer, temperature, near)
        by_bid = self.winners(demand, menu)
        queue, excesses = self.lanes(demand, by_bid)
        equations = [queue, self.karma_balance(demand), *excesses]
        if game.has_auction:
            winners = (by_bid if menu is when_open else self.winners(demand, when_open)) * (-1 / game.karma_places)
            is_open = room.left > least_room
            equations.append(winners.moved(np.maximum(room.left, least_room), room.prices, room.derivative * is_open))
        if stage.widened:
            equations.append(self._tie_balance(demand, stage))
        residual, jacobian = stacked(equations)
        with_slack = np.arange(first, len(unknowns))
        residual[with_slack] -= auction.slack
        jacobian[:, first:] *= unit * auction.price_derivative
        jacobian[with_slack, with_slack] -= auction.slack_derivative
        return Point(unknowns, temperature, residual, jacobian, self._trust_radius(unknowns, stage), demand, stage)

    def _trust_radius(self, unknowns: Floats, stage: Stage) -> Floats:
        """Steps stay under one credit once ties make demand a sawtooth."""
        n, subsidies = self.intervals, self.auction + self.intervals
        radius = np.maximum(1.5, 0.3 * np.abs(unknowns)) if stage.divisible else np.full(unknowns.size, 0.5)
        radius[n] = max(0.3, 0.2 * abs(unknowns[n]))
        radius[n + 1 : self.auction] = 0.3
        radius[subsidies:] = np.maximum(1.0, 0.5 * unknowns[subsidies:])
        return radius

    def _tie_balance(self, demand: Demand, stage: Stage) -> Dual:
        """As a logarithm, since a tie grows by a factor with each temperature of subsidy."""
        wanted = _WIDE_ENOUGH * self.game.accesses[KARMA].thinnest
        ties = [len(BIDS) * t + TIE for t in stage.widened]
        tied = demand.use[BIDDERS, ties] + 0.01 * wanted
        return Dual(0.1 * np.log(tied / (1.01 * wanted)), 0.1 * demand.use_derivatives[BIDDERS, ties] / tied[:, None])
