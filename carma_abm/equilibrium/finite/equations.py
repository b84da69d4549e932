"""The finite equilibrium as equations that are cheap to differentiate.

The unknowns are the mean number of rivals who bid b or more at t, for each bid on the menu; each
interval's backlog; and log x. Win chances come from one curve and waits from one rounded queue, both
as wide as the population's noise. `fit` sets those widths from the real odds, and freezes what is
left of the difference as a correction. Once the corrections stop changing, the odds are the real ones.

Only bids whose chance is neither 0 nor 1 matter, so the menu has 0 and a window of bids in each interval.
"""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.finite.habits import Habits
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.win import like_rivals, place_left, whole_places
from carma_abm.equilibrium.menu import Menu
from carma_abm.equilibrium.population import ANYONE, Demand, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import Trips
from carma_abm.game.auction import SLIGHT, mean_payment
from carma_abm.game.game import Game
from carma_abm.game.grants import grants_at, level_of, settlement
from carma_abm.game.smoothing import ramp

OWN_PRICES = MATCHING, BEATING, PAID, WAIT, LEVEL = range(5)
_HOPELESS = 2e-5  # as a win chance
_HEADROOM = 6  # more bids under threshold payment. They cost nothing, and outbidding one credit at a time is slow.
_RAMP = 1.6  # standard deviations, at which a ramp matches the mean of a normal variable's positive part
_BLUR = 2.0  # noise that a unit of temperature adds to demand, in places


class _WinCurve:
    """`place_left` against N - 1 like rivals, with its integral. Demand is counted in `unit` vehicles."""

    def __init__(self, rivals: int, places: float) -> None:
        self.unit = max(places, 1.0)
        self.full, reach = places / self.unit, 10 * np.sqrt(self.unit)
        ahead = np.linspace(max(0, places - reach), places + reach + 10, 4000)
        self.left = np.sum([chance * place_left(rivals, ahead, whole) for whole, chance in whole_places(places)], 0)
        self.ahead, self.spread = ahead / self.unit, np.sqrt(max(1 - places / max(rivals, 1), 0.01) / self.unit)
        self.area = np.r_[0, np.cumsum(np.diff(self.ahead) * (self.left[1:] + self.left[:-1]) / 2)]

    def at(self, demand: Floats, stretch: Floats) -> tuple[Floats, Floats]:
        """The curve, widened by `stretch`, and its integral."""
        x = self.full + (demand - self.full) / stretch
        left, node = np.interp(x, self.ahead, self.left), (self.ahead.searchsorted(x) - 1).clip(min=0)
        return left, stretch * (self.area[node] + (x - self.ahead[node]) * (self.left[node] + left) / 2)

    def win(self, matching: Floats, beating: Floats, stretch: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean of the curve between two demands, and its slope in each."""
        pad = np.where(abs(matching - beating) < 2e-3 * self.spread, 2e-3 * self.spread, 0)
        (high, above), (low, below) = self.at(matching + pad, stretch), self.at(beating - pad, stretch)
        win = (above - below) / (tied := matching - beating + 2 * pad)
        return win.clip(0, 1), (high - win) / tied, (win - low) / tied


def _logit(chance: Floats) -> Floats:
    return np.log((chance.clip(0, 1) + 1e-7) / (1 - chance.clip(0, 1) + 1e-7))


class FiniteEquations(Population):
    habits: Habits | None = None

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        size = game.scenario.commuters
        self.curve = _WinCurve(size - 1, game.fast_places * size)
        self.per_share = (size - 1) / self.curve.unit
        self.bids = np.array([[problem.bids] for problem in game.problems])

    def start(self, market: FiniteMarket, temperature: float) -> Floats:
        """The unknowns that go with any policy's market, on a menu around its threshold bids."""
        game, (demand, backlog) = self.game, self.fit(market)
        threshold = (demand[:, 1:] > self.curve.full).sum(axis=1)
        self._offer(np.maximum(threshold - 1, 1), (threshold + 2) * (demand[:, 0] > 0.5 * self.curve.full))
        level = level_of(market.grant, game.weights, self.top)
        own = demand[self.interval, np.minimum(self.bid, demand.shape[1] - 1)]
        unknowns = np.r_[own, backlog, np.log(level)]
        return self.rewindow(unknowns, temperature, shrink=True)

    def fit(self, market: FiniteMarket, close: bool = False) -> tuple[Floats, Floats]:
        """Take the widths and corrections from the real odds. Returns the market's own demand and backlog.

        Until the solution is `close`, the spread of threshold prices misleads, and winners pay the mean.
        """
        game, size, n = self.game, self.game.scenario.commuters, len(self.game.times)
        demand = np.tensordot(market.heads / size, market.at_least, 1) * self.per_share
        marginal = market.at_least[:, np.arange(n), abs(demand - self.curve.full).argmin(axis=1)]
        variance = 1 - market.places / np.maximum(like_rivals(market.heads, marginal), 1e-9)
        self.stretch = np.sqrt(variance.clip(0.1, 1) / self.curve.unit) / self.curve.spread
        self.queue_width = _RAMP * market.queue_spread / (game.slow_places * size) + 1e-9
        win = self.curve.win(demand[:, :-1], demand[:, 1:], self.stretch[:, None])[0]

        paid = mean_payment(game.pays_threshold, win, self.curve.at(demand[:, :-1], self.stretch[:, None])[0])
        shares = market.heads / size
        slow = (np.tensordot(shares, market.flow, 1) - win * np.tensordot(shares * market.adopts, market.flow, 1)).sum(
            1
        )
        backlog, queue = slow / game.slow_places - 1, np.zeros(n)
        for t in range(n):
            backlog[t] += queue[t - 1]
            queue[t] = ramp(backlog[t], self.queue_width[t])[0]
        cost = game.problem_trips.smoothed_cost(game.times, queue * game.step, self.queue_width * game.step)[0]
        own = [market.type_of.get(problem.cohort.name, 0) for problem in game.problems]
        self.prices = market.prices[own] if close and market.prices is not None else None
        self.corrections = np.stack(
            [
                (_logit(market.win[own]) - _logit(win)).clip(-3, 3),
                market.slow_cost[own] - cost[..., None],
                market.payment[own] - paid,
            ]
        )
        return demand, backlog

    def _offer(self, lowest: Ints, highest: Ints) -> None:
        self.lowest, self.highest = lowest, np.minimum(highest, self.highest_top) * (self.bidders > 0)
        every = np.arange(self.highest.max() + 1)
        self.interval, self.bid = np.nonzero(
            (every == 0) | (every >= lowest[:, None]) & (every <= self.highest[:, None])
        )
        self.beaten = np.r_[self.bid[1:] > 0, False]  # whether the next action is a higher bid in the same interval
        actions, n = np.arange(len(self.bid)), len(lowest)
        # Under threshold payment, each action's mean payment is a price too, and follows the demands.
        paid = actions + len(actions) * self.game.pays_threshold
        wait, level = paid[-1] + 1 + self.interval, np.full_like(actions, paid[-1] + 1 + n)
        self.price = np.stack([actions, actions + self.beaten, paid, wait, level], axis=1)
        same = self.interval == np.arange(n)[:, None]
        self.in_interval, self.as_high = 1.0 * same, 1.0 * (same[self.interval] & (actions >= actions[:, None]))

    def softness(self, temperature: float) -> float:
        return max(temperature, self.habits.inertia if self.habits else 0)

    def habit(self, menu: Menu, temperature: float) -> Floats:
        if self.habits is None or self.habits.inertia <= temperature:
            return super().habit(menu, temperature)
        return self.habits.penalties(self.game.problems, menu, self.top, temperature)

    def _stretch(self, temperature: float) -> Floats:
        return np.asarray(np.hypot(self.stretch, _BLUR * temperature / self.curve.spread))

    def rewindow(self, unknowns: Floats, temperature: float, shrink: bool) -> Floats:
        """Move each window to hold the bids that might win, up to the first that surely does. Returns the unknowns."""
        actions, demand = len(self.bid), np.zeros((len(self.lowest), self.highest.max() + 4 + _HEADROOM))
        demand[self.interval, self.bid] = unknowns[:actions]
        demand = np.maximum.accumulate(demand[:, ::-1], axis=1)[:, ::-1]
        left = self.curve.at(demand, self._stretch(temperature)[:, None])[0]
        lowest = np.maximum((left[:, 1:] < _HOPELESS).sum(axis=1), np.maximum(self.lowest - 2, 1))
        highest = (left < left[:, -1:] - _HOPELESS).sum(axis=1)
        lowest = np.minimum(lowest, highest.clip(min=1))
        highest += _HEADROOM * (highest > 0) * self.game.pays_threshold
        if not shrink:
            lowest, highest = np.minimum(lowest, self.lowest), np.maximum(highest, self.highest)
        self._offer(lowest, highest)
        return np.r_[demand[self.interval, self.bid], unknowns[actions:]]

    def _payments(self, demand: Floats, wins: tuple[Floats, ...], stretch: Floats) -> tuple[Floats, Floats]:
        """`mean_payment` under threshold payment, on the menu; and its slopes in the demands."""
        actions, nudge, (win, by_matching, by_beating) = np.arange(len(self.bid)), 1e-3 * self.curve.spread, wins
        below, outright, above = (self.curve.at(demand + shift, stretch)[0] for shift in (-nudge, 0, nudge))
        summed = self.as_high.T * np.diff(self.bid, prepend=0).clip(min=0) / (win + SLIGHT)[:, None]
        margin, slopes = summed @ outright, summed * (below - above) / (2 * nudge)
        slopes[actions, actions] += margin / (win + SLIGHT) * by_matching
        slopes[actions, actions + self.beaten] += margin / (win + SLIGHT) * by_beating
        return (self.bid - margin).clip(min=0), slopes * (win > _HOPELESS / 100)[:, None]

    def _settlements(self, paid: Floats, grant: Floats) -> tuple[Ints, Floats, Floats]:
        """Each problem's `due`, winner's `net` and `rebate`. Prices keep the spread that `fit` found, about `paid`."""
        if self.prices is None:
            return *settlement(paid.clip(0, self.bid), grant, self.game.decay), np.zeros((*paid.shape, 0))
        known = self.prices.shape[-1]
        chances = self.prices[:, self.interval, np.minimum(self.bid, known - 1)]
        price = self.bid[:, None] - np.arange(self.bid.max() + 1)
        rebate = np.take_along_axis(chances, price.clip(0, known - 1)[None], -1) * ((price >= 0) & (price < known))
        net = (grant - (1 - self.game.decay) * (paid - chances @ np.arange(known))).clip(min=0) - self.bid
        return np.broadcast_to(self.bid, paid.shape), net, np.ascontiguousarray(rebate)

    def _menu(self, prices: Floats, wins: tuple[Floats, ...], short_wait: float) -> Menu:
        """With grants alone as its `net`. Where winning brings nothing nobody bids, as in the mean field."""
        game, t, own = self.game, self.interval, prices[self.price]
        win_slopes, penalty_slopes, *_ = slopes = np.zeros((4, len(t), len(OWN_PRICES)))
        win, win_slopes[:, MATCHING], win_slopes[:, BEATING] = wins
        wait, bids = own[:, WAIT] + 1e-9 * short_wait, (self.bid > 0) & ~game.winning_pays[t]
        penalty_slopes[:, WAIT] = bids * -short_wait / (wait * (wait + short_wait))
        grant, slopes[2:, :, LEVEL] = (
            part[game.grant_class[:, t]] for part in grants_at(prices[-1], game.weights, self.top)
        )
        slopes[3, :, PAID] = game.pays_threshold * (game.decay - 1)
        return Menu(
            interval=t.copy(),
            bid=self.bid.copy(),
            richest=np.full(len(t), ANYONE),
            win=win,
            net=np.ascontiguousarray(grant),
            due=0 * t,
            rebate=np.zeros((len(t), 0)),
            penalty=np.where(bids, np.log1p(short_wait / wait), 0.0),
            price=self.price,
            win_slopes=win_slopes,
            net_slopes=slopes[2:],
            penalty_slopes=penalty_slopes,
        )

    def evaluate(self, unknowns: Floats, temperature: float, near: Demand | None) -> Point:
        game, t, actions, trips = self.game, self.interval, len(self.bid), self.game.problem_trips
        demands, stretch = unknowns[:actions], self._stretch(temperature)[t]
        win, by_matching, by_beating = self.curve.win(demands, np.r_[demands[1:], 0] * self.beaten, stretch)
        wins = win, by_matching, by_beating * self.beaten
        paid, paid_slopes = self._payments(demands, wins, stretch) if game.pays_threshold else (self.bid, None)
        queue, queue_slope = ramp(unknowns[actions:-1], np.hypot(self.queue_width, min(temperature, 0.1)))
        level, minutes = np.exp(unknowns[-1]), self.smoothing_minutes(temperature)
        prices = np.r_[demands, paid[: actions * game.pays_threshold], queue * game.step, level]

        menu, weight = self._menu(prices, wins, minutes), temperature / self.softness(temperature)
        menu = menu._replace(penalty=weight * menu.penalty, penalty_slopes=weight * menu.penalty_slopes)
        more_wins, more_cost, more_paid = self.corrections[
            :, :, t, np.minimum(self.bid, self.corrections.shape[-1] - 1)
        ]
        due, net, rebate = self._settlements(paid + more_paid, menu.net[1])
        factor = np.exp(more_wins)  # on the odds of winning
        total = 1 + (factor - 1) * menu.win
        win = np.ascontiguousarray(self.bids * factor * menu.win / total)
        win_slopes = np.ascontiguousarray((self.bids * factor / total**2)[..., None] * menu.win_slopes)
        slow, slope = trips.smoothed_cost(
            game.times, queue * game.step, np.hypot(self.queue_width * game.step, minutes)
        )
        slow = slow[:, t] + more_cost
        costs = Trips._make(map(np.ascontiguousarray, (slow, slow - self.fast_costs[:, t], slope[:, t])))
        net = np.stack(np.broadcast_arrays(menu.net[0], net), axis=1)
        own = menu._replace(
            win=win, win_slopes=win_slopes, net=np.ascontiguousarray(net), due=np.array(due, order="C"), rebate=rebate
        )
        demand = self.demand(prices, menu._replace(net=own.net[0]), costs, temperature, near, own)

        residual, jacobian = self._balance(demand)
        if paid_slopes is not None:
            jacobian[:, :actions] += jacobian[:, actions : 2 * actions] @ paid_slopes
            jacobian = np.delete(jacobian, slice(actions, 2 * actions), axis=1)
        jacobian[:, actions:] *= np.r_[queue_slope * game.step, level]
        residual[:-1] += unknowns[:-1]
        jacobian[np.diag_indices(len(unknowns) - 1)] += 1
        spread = self.curve.spread * stretch
        reach = np.r_[2 * spread + 0.6 * abs(unknowns[:actions] - self.curve.full), np.full(len(queue), 0.5), 0.0]
        reach[-1] = max(0.3, 0.2 * abs(unknowns[-1]))
        return Point(unknowns, temperature, residual, jacobian, reach, demand)

    def _balance(self, demand: Demand) -> tuple[Floats, Floats]:
        """Minus the demands and backlogs that the response makes, then the karma balance; with slopes."""
        game, menu, actions = self.game, demand.menu, np.arange(len(self.bid))
        use, slopes, later = demand.use[:, :-1], demand.slopes[:, :-1], np.arange(1, len(game.times))
        slow, slow_slopes = (1 - menu.win) * use[0] + use[1], (1 - menu.win)[:, None] * slopes[0] + slopes[1]
        for own in (MATCHING, BEATING):
            slow_slopes[actions, menu.price[:, own]] -= use[0] * menu.win_slopes[:, own]
        backlog, backlog_slopes = (self.in_interval @ part / game.slow_places for part in (slow, slow_slopes))
        backlog[later] += demand.prices[menu.price[0, WAIT] + later - 1] / game.step
        backlog_slopes[later, menu.price[0, WAIT] + later - 1] += 1 / game.step
        karma, karma_slopes = self.karma_balance(demand)
        residual = np.r_[-self.per_share * self.as_high @ use[0], 1 - backlog, karma]
        return residual, np.vstack([-self.per_share * (self.as_high @ slopes[0]), -backlog_slopes, karma_slopes])
