"""The finite equilibrium as equations that are cheap to differentiate. See "The finite solver" in docs/model.md.

    unknown     equation
    z[t]        n[t](z) / s = sum over bids of (1 - psi) nu / s        the slow lane: see `game.road`
    log x       mean karma = the average
    D[t, b]     D[t, b] = (N - 1) sum over b' >= b of nu[t, b']        the rivals who bid b or more

psi[t, b] is the mean of the `WinCurve` from D[t, b + 1] to D[t, b]. That curve and the rounded queue are as wide as
the population's noise, and a `Fit` corrects both towards the real odds.
"""

from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.finite.curve import WinCurve, Wins
from carma_abm.equilibrium.finite.fit import Fit, fit_to
from carma_abm.equilibrium.finite.habits import Habits
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.windows import HOPELESS, Windows
from carma_abm.equilibrium.menu import ANYONE, LEVEL, WAIT, Menu, Terms
from carma_abm.equilibrium.population import Demand, Offer, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import BIDDERS, OTHERS
from carma_abm.game.auction import SLIGHT
from carma_abm.game.game import Game
from carma_abm.game.grants import grants_at, level_of
from carma_abm.game.rules import WON

MATCHING, BEATING, PAID = 2, 3, 4  # among an action's own prices: D[t, b], D[t, b + 1], and a price set by rivals
_HEADROOM = 6  # more bids where rivals set the price. They cost nothing, and outbidding one credit at a time is slow.
_BLUR = 2.0  # noise that a unit of temperature adds to demand, in places


@dataclass(frozen=True)
class Stage:
    """What is held fixed while the equations are solved."""

    windows: Windows
    fit: Fit
    habits: Habits | None = None


class FiniteEquations(Population):
    def __init__(self, game: Game) -> None:
        super().__init__(game)
        size = game.scenario.commuters
        self.curve = WinCurve(size - 1, game.fast_places * size)
        self._rivals = (size - 1) / self.curve.unit
        self._can_bid = np.array([[problem.bids] for problem in game.problems])

    def _windows(self, lowest: Ints, highest: Ints) -> Windows:
        return Windows(lowest, np.minimum(highest, self.highest_top) * (self.bidders > 0))

    def _stretch(self, fit: Fit, temperature: float) -> Floats:
        return np.asarray(np.hypot(fit.stretch, _BLUR * temperature / self.curve.spread))

    def start(self, market: FiniteMarket, temperature: float) -> tuple[Floats, Stage]:
        """The unknowns that go with any policy's market, on a menu around its threshold bids."""
        fit = fit_to(market, self.curve)
        threshold = (fit.demand[:, 1:] > self.curve.full).sum(axis=1)
        busy = fit.demand[:, 0] > 0.5 * self.curve.full
        windows = self._windows(np.maximum(threshold - 1, 1), (threshold + 2) * busy)
        demand = fit.demand[windows.interval, np.minimum(windows.bid, fit.demand.shape[1] - 1)]
        unknowns = np.r_[fit.backlog, np.log(level_of(market.grant, self.game.weights, self.top)), demand]
        return self.rewindow(unknowns, temperature, Stage(windows, fit), shrink=True)

    def rewindow(self, unknowns: Floats, temperature: float, stage: Stage, shrink: bool) -> tuple[Floats, Stage]:
        """Move each window to hold the bids that might win, up to the first that surely does."""
        old, first_demand = stage.windows, self.intervals + 1
        demand = old.spread_out(unknowns[first_demand:], old.highest.max() + 4 + _HEADROOM)
        outright = self.curve.at(demand, self._stretch(stage.fit, temperature)[:, None])[0]
        lowest = np.maximum((outright[:, 1:] < HOPELESS).sum(axis=1), np.maximum(old.lowest - 2, 1))
        highest = (outright < outright[:, -1:] - HOPELESS).sum(axis=1)
        lowest = np.minimum(lowest, highest.clip(min=1))
        if self.game.rules.follows_rivals:
            highest += _HEADROOM * (highest > 0)
        if not shrink:
            lowest, highest = np.minimum(lowest, old.lowest), np.maximum(highest, old.highest)
        new = self._windows(lowest, highest)
        return np.r_[unknowns[:first_demand], demand[new.interval, new.bid]], Stage(new, stage.fit, stage.habits)

    def _market_prices(self, windows: Windows, demand: Floats, wins: Wins, stretch: Floats) -> tuple[Floats, Floats]:
        """A winner's mean payment where rivals set it, and its slopes in the demands:

        paid[b] = b - sum over j <= b of F(D[j]) / psi[b]
        """
        actions, nudge, win = np.arange(len(windows)), 1e-3 * self.curve.spread, wins.chance + SLIGHT
        credits = np.diff(windows.bid, prepend=0).clip(min=0)  # from the next lower bid on the menu
        summing = windows.at_most() * credits / win[:, None]
        below, outright, above = (self.curve.at(demand + shift, stretch)[0] for shift in (-nudge, 0, nudge))
        margin = summing @ outright
        slopes = summing * (below - above) / (2 * nudge)
        slopes[actions, actions] += margin / win * wins.by_matching
        slopes[actions, actions + windows.outbid] += margin / win * wins.by_beating
        moves = (wins.chance > HOPELESS / 100) & (margin < windows.bid)
        return (windows.bid - margin).clip(min=0), slopes * moves[:, None]

    def _menu(self, windows: Windows, wait: Floats, level: float, wins: Wins, short_wait: float, weight: float) -> Menu:
        """Before any correction, and with grants alone as its `net`. Bids fade as they do in the mean field."""
        game, n, t, actions = self.game, self.intervals, windows.interval, np.arange(len(windows))
        price = [t, np.full(len(t), n), n + 1 + actions, n + 1 + actions + windows.outbid]
        if game.rules.follows_rivals:
            price.append(n + 1 + len(t) + actions)
        win_slopes, penalty_slopes = np.zeros((2, len(t), len(price)))
        win_slopes[:, MATCHING], win_slopes[:, BEATING] = wins.by_matching, wins.by_beating

        fading = weight * ((windows.bid > 0) & ~game.winning_pays[t])
        wait = wait[t] + 1e-9 * short_wait
        penalty_slopes[:, WAIT] = -fading * short_wait / (wait * (wait + short_wait))

        (grant, grant_slope), classes = grants_at(level, game.weights, self.top), game.grant_class.T[t]
        net_slopes = np.zeros((len(t), 2, len(price)))
        net_slopes[..., LEVEL] = grant_slope[classes]
        if game.rules.follows_rivals:
            net_slopes[:, WON, PAID] = game.rules.marginal_tax - 1
        return Menu(
            interval=t.copy(),
            bid=windows.bid.copy(),
            richest=np.full(len(t), ANYONE),
            penalty=fading * np.log1p(short_wait / wait),
            price=np.stack(price, axis=1),
            penalty_slopes=penalty_slopes,
            net_slopes=net_slopes,
            win=wins.chance,
            win_slopes=win_slopes,
            net=np.ascontiguousarray(grant[classes]),
            due=np.zeros((len(t), 2), np.int64),
            rebate=np.zeros((len(t), 0)),
        )

    def _terms(self, menu: Menu, paid: Floats, fit: Fit) -> Terms:
        """Each problem's own: the menu's, corrected. Prices that rivals set keep the spread that the fit found."""
        rules, known = self.game.rules, fit.log_odds.shape[-1]
        t, b = menu.interval, np.minimum(menu.bid, known - 1)
        odds = np.exp(fit.log_odds[:, t, b])
        total = 1 + (odds - 1) * menu.win
        win = self._can_bid * odds * menu.win / total
        win_slopes = (self._can_bid * odds / total**2)[..., None] * menu.win_slopes

        paid = paid.T + np.moveaxis(fit.payment[:, :, t, b], 0, -1)  # (G, A, 2)
        due, net = rules.settlement(paid.clip(0, menu.bid[:, None]), menu.net)
        rebate = np.zeros((*win.shape, 0))
        if fit.prices is not None:
            chances, price = fit.prices[:, t, b], menu.bid[:, None] - np.arange(menu.bid.max() + 1)
            rebate = np.take_along_axis(chances, price.clip(0, known - 1)[None], -1) * ((price >= 0) & (price < known))
            rise = paid[..., WON] - chances @ np.arange(known)  # in the mean price, since the fit
            due[..., WON] = menu.bid
            net[..., WON] = (menu.net[:, WON] - (1 - rules.marginal_tax) * rise).clip(min=0) - menu.bid
        return Terms._make(map(np.ascontiguousarray, (win, win_slopes, net, due, rebate)))

    def evaluate(self, unknowns: Floats, temperature: float, stage: Stage, near: Demand | None) -> Point:
        game, n, windows, fit = self.game, self.intervals, stage.windows, stage.fit
        backlog, level, rivals = unknowns[:n], np.exp(unknowns[n]), unknowns[n + 1 :]
        stretch = self._stretch(fit, temperature)[windows.interval]
        wins = self.curve.wins(rivals, np.r_[rivals[1:], 0] * windows.outbid, stretch)
        wins = wins._replace(by_beating=wins.by_beating * windows.outbid)
        queues = game.road.smoothed(backlog, np.hypot(fit.queue_width, min(temperature, 0.1)))
        prices = np.r_[queues.mean_wait, level, rivals]
        paid = game.rules.known_payments(windows.bid, np.inf)
        if game.rules.follows_rivals:
            paid[WON], paid_slopes = self._market_prices(windows, rivals, wins, stretch)
            prices = np.r_[prices, paid[WON]]

        minutes = self.smoothing_minutes(temperature)
        softness = max(temperature, stage.habits.inertia if stage.habits else 0)
        menu = self._menu(windows, queues.mean_wait, level, wins, minutes, temperature / softness)
        terms = self._terms(menu, paid, fit)
        kink = np.hypot(fit.queue_width * game.step, minutes)[:, None]
        offer = Offer(
            prices=prices,
            menu=menu._replace(net=terms.net[0], rebate=terms.rebate[0]),
            terms=terms,
            queues=queues,
            slow=game.road.smoothed_costs(game.problem_trips, queues.wait, kink),
            extra_cost=fit.cost[:, windows.interval, np.minimum(windows.bid, fit.cost.shape[-1] - 1)],
        )
        demand = self.demand(offer, temperature, near, stage.habits)

        residual, jacobian = self._balance(demand, windows)
        if game.rules.follows_rivals:  # those prices are no unknowns: they follow the demands
            jacobian, by_paid = jacobian[:, : len(unknowns)].copy(), jacobian[:, len(unknowns) :]
            jacobian[:, n + 1 :] += by_paid @ paid_slopes
        reach = np.r_[
            np.full(n, 0.5),
            max(0.3, 0.2 * abs(unknowns[n])),
            2 * self.curve.spread * stretch + 0.6 * abs(rivals - self.curve.full),
        ]
        return Point(unknowns, temperature, residual, jacobian, reach, demand, stage)

    def _balance(self, demand: Demand, windows: Windows) -> tuple[Floats, Floats]:
        """The three kinds of equation, each as its left side less its right; and their slopes."""
        menu, queues, n, actions = demand.offer.menu, demand.offer.queues, self.intervals, np.arange(len(windows))
        bidding, bidding_slopes = demand.use[BIDDERS], demand.use_slopes[BIDDERS]
        places = self.game.road.slow_places[0]

        slow = (1 - menu.win) * bidding + demand.use[OTHERS]
        slow_slopes = (1 - menu.win)[:, None] * bidding_slopes + demand.use_slopes[OTHERS]
        for rivals in (MATCHING, BEATING):
            slow_slopes[actions, menu.price[:, rivals]] -= bidding * menu.win_slopes[:, rivals]
        queue = queues.inflow - windows.by_interval(slow) / places
        queue_slopes = -windows.by_interval(slow_slopes) / places
        queue_slopes[:, :n] += queues.inflow_slopes

        karma, karma_slopes = self.karma_balance(demand)

        own_demand = menu.price[:, MATCHING]
        auction = demand.offer.prices[own_demand] - self._rivals * windows.at_least(bidding)
        auction_slopes = -self._rivals * windows.at_least(bidding_slopes)
        auction_slopes[actions, own_demand] += 1
        return np.r_[queue, karma, auction], np.vstack([queue_slopes, karma_slopes, auction_slopes])
