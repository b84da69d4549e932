"""The mean-field equilibrium as equations in the prices, smoothed by a temperature.

    unknown     equation
    z[t]        n[t](z) / s = sum over bids of (1 - psi) nu / s      the slow lane: see `game.road`
    log x       mean karma = the average
    y[t]        for each lot: see `lots`
    y[t]        sum over bids of psi nu / places = 1 - slack(y)      any auction, with theta = ramp(y)
    v[t]        nu[t, tie] / the thinnest tie = 1 + slack(v)         only where a tie is widened, by ramp(v)

Here ramp(y) is max(y, 0), rounded, and slack(y) = ramp(y) - y. So a positive unknown is the price itself, and a
negative one stands for a price of 0 with room to spare. That turns each complementarity condition into an equation.
"""

from dataclasses import replace

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.lots import Lot, Sloped, free_lot, lot_unknowns, lots_at, plain_menu
from carma_abm.equilibrium.market import thinnest_tie
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket
from carma_abm.equilibrium.mean_field.prices import BIDS, TIE, Prices, Stage, menu_at, partly_closed
from carma_abm.equilibrium.offer import Offer
from carma_abm.equilibrium.population import Demand, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import BIDDERS
from carma_abm.game.access import Way
from carma_abm.game.grants import level_of
from carma_abm.game.smoothing import ramp

_WIDE_ENOUGH = 1.02  # times the thinnest tie
_SUBSIDY_UNIT = 0.001  # of c*


class Equations(Population):
    def first_guess(self) -> Floats:
        game, n = self.game, self.intervals
        threshold = game.average / 4
        winners = min(1.0, game.karma_places * n / max(self.bidders, 1e-9))
        level = threshold * winners / 2 + game.rules.taxes(game.average)[-1:].sum()
        lots = np.zeros(n * len(game.lots))
        return np.r_[np.zeros(n), np.log(level + 1e-9), lots, np.full(n * game.has_auction, threshold)]

    def guess_from(self, market: MeanFieldMarket) -> Floats:
        """The unknowns that give about this market's prices."""
        game = self.game
        level = level_of(market.grant, game.weights, self.top)
        blocks = [game.road.backlogs(market.slow, 1e-9), np.log([level])]
        for access in game.lots:
            most = access.share * game.fast_places
            blocks.append(lot_unknowns(market.places[access.way] / most, market.asking[access.way] / most, 1e-9))
        if game.has_auction:
            spare = (market.places[Way.KARMA] - market.asking[Way.KARMA]) / game.karma_places
            blocks.append(np.where(market.threshold > 0, market.threshold, -spare))
        return np.concatenate(blocks)

    def with_wider_ties(self, point: Point) -> tuple[Floats, Stage] | None:
        """If any more ties are too thin: the stage that widens them, and a guess at the subsidies that do."""
        n, stage = self.intervals, point.stage
        if not self.game.has_auction:
            return None
        tied = point.demand.use[BIDDERS, TIE : n * len(BIDS) : len(BIDS)] / thinnest_tie(self.game)
        threshold = point.unknowns[self.auction : self.auction + n]
        thin = [t for t in range(n) if threshold[t] >= 1 and 1e-4 < tied[t] < 1 and t not in stage.widened]
        if not thin:
            return None
        subsidies = point.temperature * np.log(_WIDE_ENOUGH / tied[thin]) / _SUBSIDY_UNIT
        return np.r_[point.unknowns, subsidies], replace(stage, widened=(*stage.widened, *thin))

    def evaluate(self, unknowns: Floats, temperature: float, stage: Stage, near: Demand | None) -> Point:
        game, n, first = self.game, self.intervals, self.auction
        corner, minutes = min(temperature, 0.1), self.smoothing_minutes(temperature)
        queues, level = game.road.smoothed(unknowns[:n], corner), np.exp(unknowns[n])
        lots = lots_at(game, unknowns, [corner] * len(game.lots))
        ramped, ramp_slopes = ramp(unknowns[first:], corner)
        unit = np.ones(len(ramped))
        unit[n:] = _SUBSIDY_UNIT / temperature

        least_room = max(thinnest_tie(game) / (game.karma_places or 1), corner)
        if game.has_auction:
            prices = Prices(queues.mean_wait, level, ramped[:n], (unit * ramped)[n:])
            menu = when_open = menu_at(game, prices, self.top, minutes, stage, first)
            if free := free_lot(lots):
                menu = partly_closed(when_open, free, least_room)
        else:
            menu = when_open = plain_menu(game, np.arange(n), level, self.top)
        offer = Offer(
            prices=np.concatenate([queues.mean_wait, [level], unknowns[n + 1 : first], unit * ramped]),
            menu=self.with_lots(menu, lots, level),
            lots=lots,
            terms=None,
            queues=queues,
            slow=game.road.smoothed_costs(game.problem_trips, queues.wait, minutes),
        )
        demand = self.demand(offer, temperature, near)

        by_bid = self.winners(demand, menu)
        queue, lot_balances = self.lanes(demand, by_bid)
        equations = [queue, self.karma_balance(demand), *lot_balances]
        if game.has_auction:
            winners = by_bid if menu is when_open else self.winners(demand, when_open)
            equations.append(self._auction_balance(winners, free_lot(lots), least_room))
        if stage.widened:
            equations.append(self._tie_balance(demand, stage))
        residual, jacobian = map(np.concatenate, zip(*equations, strict=True))

        with_slack = np.arange(first, len(unknowns))
        residual[with_slack] -= ramped - unknowns[with_slack]
        jacobian[:, first:] *= unit * ramp_slopes
        jacobian[with_slack, with_slack] -= ramp_slopes - 1
        return Point(unknowns, temperature, residual, jacobian, self._reach(unknowns, stage), demand, stage)

    def _reach(self, unknowns: Floats, stage: Stage) -> Floats:
        """Steps stay under one credit once ties make demand a sawtooth."""
        n, subsidies = self.intervals, self.auction + self.intervals
        reach = np.maximum(1.5, 0.3 * np.abs(unknowns)) if stage.divisible else np.full(unknowns.size, 0.5)
        reach[n] = max(0.3, 0.2 * abs(unknowns[n]))
        reach[n + 1 : self.auction] = 0.3
        reach[subsidies:] = np.maximum(1.0, 0.5 * unknowns[subsidies:])
        return reach

    def _auction_balance(self, winners: Sloped, free: Lot | None, least_room: float) -> Sloped:
        """Without its slack."""
        room, slopes = np.ones(self.intervals), -winners.slopes / self.game.karma_places
        if free:
            room = np.maximum(free.slack, least_room)
            slopes[np.arange(self.intervals), free.prices] += (free.slope - 1) * (free.slack > least_room)
        return Sloped(room - winners.value / self.game.karma_places, slopes)

    def _tie_balance(self, demand: Demand, stage: Stage) -> Sloped:
        """As a logarithm, since a tie grows by a factor with each temperature of subsidy."""
        wanted, ties = _WIDE_ENOUGH * thinnest_tie(self.game), [len(BIDS) * t + TIE for t in stage.widened]
        tied = demand.use[BIDDERS, ties] + 0.01 * wanted
        return Sloped(0.1 * np.log(tied / (1.01 * wanted)), 0.1 * demand.use_slopes[BIDDERS, ties] / tied[:, None])
