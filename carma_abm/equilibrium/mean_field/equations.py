"""The mean-field equilibrium as equations in the prices, smoothed by a temperature.

    unknown     equation
    z[t]        n[t](z) / s = sum over bids of (1 - psi) nu / s      the slow lane: see `game.road`
    log x       mean karma = the average
    y[t]        sum over bids of psi nu / s_fast = 1 - slack(y)      the fast lane, with theta = ramp(y)
    v[t]        nu[t, tie] / the thinnest tie = 1 + slack(v)         only where a tie is widened, by ramp(v)

Here ramp(y) is max(y, 0), rounded, and slack(y) = ramp(y) - y. So a positive unknown is the price itself, and a
negative one stands for a price of 0 with room to spare. That turns each complementarity condition into an equation.
"""

from dataclasses import replace

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket, thinnest_tie
from carma_abm.equilibrium.mean_field.prices import BIDS, THRESHOLD, TIE, Prices, Stage, menu_at
from carma_abm.equilibrium.population import Demand, Offer, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import BIDDERS
from carma_abm.game.grants import level_of
from carma_abm.game.smoothing import ramp

_WIDE_ENOUGH = 1.02  # times the thinnest tie
_SUBSIDY_UNIT = 0.001  # of c*


class Equations(Population):
    def first_guess(self) -> Floats:
        game, n = self.game, self.intervals
        threshold = game.average / 4
        winners = min(1.0, game.fast_places * n / max(self.bidders, 1e-9))
        level = threshold * winners / 2 + game.rules.taxes(game.average)[-1:].sum()
        return np.r_[np.zeros(n), np.log(level + 1e-9), np.full(n, threshold)]

    def guess_from(self, market: MeanFieldMarket) -> Floats:
        """The unknowns that give about this market's prices."""
        game = self.game
        threshold = np.where(market.threshold > 0, market.threshold, market.fast / (game.fast_places or 1) - 1)
        level = level_of(market.grant, game.weights, self.top)
        return np.r_[game.road.backlogs(market.slow, 1e-9), np.log(level), threshold]

    def with_wider_ties(self, point: Point) -> tuple[Floats, Stage] | None:
        """If any more ties are too thin: the stage that widens them, and a guess at the subsidies that do."""
        n, stage = self.intervals, point.stage
        tied = point.demand.use[BIDDERS, TIE :: len(BIDS)] / thinnest_tie(self.game)
        threshold = point.unknowns[n + 1 : 2 * n + 1]
        thin = [t for t in range(n) if threshold[t] >= 1 and 1e-4 < tied[t] < 1 and t not in stage.widened]
        if not thin:
            return None
        subsidies = point.temperature * np.log(_WIDE_ENOUGH / tied[thin]) / _SUBSIDY_UNIT
        return np.r_[point.unknowns, subsidies], replace(stage, widened=(*stage.widened, *thin))

    def evaluate(self, unknowns: Floats, temperature: float, stage: Stage, near: Demand | None) -> Point:
        game, n = self.game, self.intervals
        corner, minutes = min(temperature, 0.1), self.smoothing_minutes(temperature)
        queues = game.road.smoothed(unknowns[:n], corner)
        ramped, ramp_slopes = ramp(unknowns[n + 1 :], corner)
        unit = np.ones(len(ramped))
        unit[n:] = _SUBSIDY_UNIT / temperature
        prices = Prices(queues.mean_wait, np.exp(unknowns[n]), ramped[:n], (unit * ramped)[n:])
        offer = Offer(
            prices=np.concatenate([prices.wait, [prices.level], prices.threshold, prices.subsidy]),
            menu=menu_at(game, prices, self.top, minutes, stage),
            terms=None,
            queues=queues,
            slow=game.road.smoothed_costs(game.problem_trips, queues.wait, minutes),
        )
        demand = self.demand(offer, temperature, near)

        residual, jacobian = self._balance(demand, stage)
        with_slack = np.arange(n + 1, len(unknowns))
        residual[with_slack] -= ramped - unknowns[with_slack]
        jacobian[:, n + 1 :] *= unit * ramp_slopes
        jacobian[with_slack, with_slack] -= ramp_slopes - 1

        # Steps stay under one credit once ties make demand a sawtooth.
        reach = np.maximum(1.5, 0.3 * np.abs(unknowns)) if stage.divisible else np.full(unknowns.size, 0.5)
        reach[n] = max(0.3, 0.2 * abs(unknowns[n]))
        reach[2 * n + 1 :] = np.maximum(1.0, 0.5 * unknowns[2 * n + 1 :])
        return Point(unknowns, temperature, residual, jacobian, reach, demand, stage)

    def _balance(self, demand: Demand, stage: Stage) -> tuple[Floats, Floats]:
        """Each equation without its slack, and the slopes."""
        road, menu, queues, n = self.game.road, demand.offer.menu, demand.offer.queues, self.intervals
        t, by_bid = np.arange(n), (n, len(BIDS))
        win, bidding = menu.win.reshape(by_bid), demand.use[BIDDERS].reshape(by_bid)
        bidding_slopes = demand.use_slopes[BIDDERS].reshape(*by_bid, -1)

        fast = (win * bidding).sum(axis=1)
        fast_slopes = (win[:, None] @ bidding_slopes)[:, 0]
        fast_slopes[t, n + 1 + t] += (menu.win_slopes[:, THRESHOLD].reshape(by_bid) * bidding).sum(axis=1)
        slow = demand.use.reshape(2, *by_bid).sum(axis=(0, 2)) - fast
        slow_slopes = demand.use_slopes.reshape(2, *by_bid, -1).sum(axis=(0, 2)) - fast_slopes

        queue_slopes = -slow_slopes / road.slow_places[0]
        queue_slopes[:, :n] += queues.inflow_slopes
        karma, karma_slopes = self.karma_balance(demand)
        places = road.fast_places or 1.0
        residuals = [queues.inflow - slow / road.slow_places[0], [karma], 1 - fast / places]
        slopes = [queue_slopes, karma_slopes[None], -fast_slopes / places]
        if stage.widened:  # as a logarithm, since a tie grows by a factor with each temperature of subsidy
            wanted, widened = _WIDE_ENOUGH * thinnest_tie(self.game), list(stage.widened)
            tied = bidding[widened, TIE] + 0.01 * wanted
            residuals.append(0.1 * np.log(tied / (1.01 * wanted)))
            slopes.append(0.1 * bidding_slopes[widened, TIE] / tied[:, None])
        return np.concatenate(residuals), np.concatenate(slopes)
