"""The equilibrium as 2T + 1 equations in the prices, smoothed by a temperature.

The unknowns are one number per threshold, one per wait, and log x. A positive number is the price
itself; a negative one stands for a price of 0 with capacity to spare. That turns each
complementarity condition into an equation.
"""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket
from carma_abm.equilibrium.mean_field.prices import BIDS, THRESHOLD, menu_at
from carma_abm.equilibrium.menu import Menu
from carma_abm.equilibrium.population import Demand, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import Trips
from carma_abm.game.grants import level_of
from carma_abm.game.smoothing import ramp


class Equations(Population):
    """Fast-lane capacity, the queue recursion and mean karma."""

    divisible, ease = False, 0.0  # see `menu_at`

    def first_guess(self) -> Floats:
        threshold, n = self.game.average / 4, len(self.game.times)
        level = threshold * min(1.0, self.game.fast_places * n / max(self.bidders, 1e-9)) / 2
        return np.r_[np.full(n, threshold), np.zeros(n), np.log(level + self.game.decay * self.game.average + 1e-9)]

    def guess_from(self, market: MeanFieldMarket) -> Floats:
        """The unknowns that give about this market's prices."""
        game = self.game
        threshold = np.where(market.threshold > 0, market.threshold, market.fast / (game.fast_places or 1) - 1)
        wait = np.where(market.wait > 0, market.wait / game.step, market.slow / game.slow_places - 1)
        return np.r_[threshold, wait, np.log(level_of(market.grant, game.weights, self.top))]

    def _trips(self, menu: Menu, wait: Floats, minutes: float) -> Trips:
        slow, slope = self.game.problem_trips.smoothed_cost(self.game.times, wait, minutes)
        return Trips._make(part.take(menu.interval, axis=1) for part in (slow, slow - self.fast_costs, slope))

    def evaluate(self, unknowns: Floats, temperature: float, near: Demand | None) -> Point:
        game, n = self.game, len(self.game.times)
        waits, markets = slice(n, 2 * n), np.arange(2 * n)
        prices, price_slopes = ramp(unknowns, min(temperature, 0.1))
        slack, slack_slopes = prices - unknowns, price_slopes - 1
        prices[waits] *= game.step
        price_slopes[waits] *= game.step
        prices[-1] = price_slopes[-1] = np.exp(unknowns[-1])
        minutes = self.smoothing_minutes(temperature)

        menu = menu_at(game, prices, self.top, minutes, self.divisible, self.ease)
        demand = self.demand(prices, menu, self._trips(menu, prices[waits], minutes), temperature, near)
        residual, jacobian = self._balance(demand)
        jacobian *= price_slopes
        residual[markets] -= slack[markets]
        jacobian[markets, markets] -= slack_slopes[markets]
        # Steps stay under one credit once ties make demand a sawtooth.
        reach = np.maximum(1.5, 0.3 * np.abs(unknowns)) if self.divisible else np.full(unknowns.size, 0.5)
        reach[-1] = max(0.3, 0.2 * abs(unknowns[-1]))
        return Point(unknowns, temperature, residual, jacobian, reach, demand)

    def _balance(self, demand: Demand) -> tuple[Floats, Floats]:
        """Supply less demand in each market, relative to its size, and the Jacobian in the prices."""
        game, menu, n = self.game, demand.menu, len(self.game.times)
        t, use, slopes = np.arange(n), demand.use[:, :-1], demand.slopes[:, :-1]

        def by_interval(values: Floats) -> Floats:
            return np.asarray(sum(values[bid :: len(BIDS)] for bid in BIDS))

        fast = by_interval(menu.win * use[0])
        fast_slopes = (menu.win.reshape(n, 1, len(BIDS)) @ slopes[0].reshape(n, len(BIDS), -1))[:, 0]
        fast_slopes[t, t] += by_interval(menu.win_slopes[:, THRESHOLD] * use[0])
        slow, slow_slopes = by_interval(use[0] + use[1]) - fast, by_interval(slopes[0] + slopes[1]) - fast_slopes
        queue = demand.prices[n + t] / game.step
        growth, growth_slopes = queue - np.append(0, queue[:-1]), -slow_slopes / game.slow_places
        growth_slopes[t, n + t] += 1 / game.step
        growth_slopes[t[1:], n + t[:-1]] -= 1 / game.step
        places, (karma, karma_slopes) = game.fast_places or 1.0, self.karma_balance(demand)
        residual = np.concatenate([1 - fast / places, 1 - slow / game.slow_places + growth, [karma]])
        return residual, np.vstack([-fast_slopes / places, growth_slopes, karma_slopes])
