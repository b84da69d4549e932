"""The finite equilibrium as equations that are cheap to differentiate.

    unknown     equation
    z[t]        n[t](z) / s = sum over bids of (1 - psi) nu / s        the slow lane: see `game.road`
    log x       mean karma = the average
    y[t]        for each access that takes no bids: see `game.access`
    D[t, b]     D[t, b] = (N - 1) sum over b' >= b of nu[t, b']        the rivals who bid b or more

psi[t, b] is the mean of the `WinCurve` from D[t, b + 1] to D[t, b]. That curve and the rounded queue are as wide as
the population's noise, and `Corrections` move both towards the real odds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.finite.fit import Corrections, Room, WinCurve, Wins, fit_to, rationing_corners
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.proximal import Proximal
from carma_abm.equilibrium.menu import WAIT, Menu, Terms, plain_menu
from carma_abm.equilibrium.offer import Offer, rationings_at
from carma_abm.equilibrium.population import Demand, Population
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import BIDDERS
from carma_abm.game.access import KARMA
from carma_abm.game.auction import SLIGHT
from carma_abm.game.game import Game
from carma_abm.game.grants import level_of
from carma_abm.game.road import Queues
from carma_abm.game.rules import WON
from carma_abm.game.smoothing import Dual, stacked
from carma_abm.policy.table import Table

HOPELESS = 2e-5  # as a win chance
MATCHING, BEATING, PAID = 2, 3, 4  # among an action's own prices: D[t, b], D[t, b + 1], and a price set by rivals
_HEADROOM = 6  # more bids where rivals set the price. They cost nothing, and outbidding one credit at a time is slow.
_BLUR = 2.0  # noise that a unit of temperature adds to demand, in places


class Windows:
    """Arrays are by action, in the order of intervals and then of bids."""

    def __init__(self, lowest: Ints, highest: Ints) -> None:
        self.lowest, self.highest = lowest, highest
        bids = np.arange(highest.max() + 1)
        self.interval, self.bid = np.nonzero((bids == 0) | (bids >= lowest[:, None]) & (bids <= highest[:, None]))
        self.outbid = np.r_[self.bid[1:] > 0, False]  # whether the next action is a higher bid in the same interval
        self._starts = np.flatnonzero(self.bid == 0)
        self._ends = np.r_[self._starts[1:], len(self.bid)][self.interval]

    def __len__(self) -> int:
        return len(self.bid)

    def at_least(self, values: Floats) -> Floats:
        """For each action, the sum over those of its interval that bid as much or more."""
        running = np.concatenate([0 * values[:1], values.cumsum(axis=0)])
        return np.asarray(running[self._ends] - running[:-1])

    def at_most(self) -> Floats:
        """(A, A): 1 where the second action is in the first's interval, and bids as much or less."""
        return np.tril(1.0 * (self.interval == self.interval[:, None]))

    def spread_out(self, demand: Floats, bids: int) -> Floats:
        """By interval and every bid below `bids`. A bid that is not on the menu has the demand of the next that is."""
        table = np.zeros((len(self.lowest), bids))
        table[self.interval, self.bid] = demand
        return np.maximum.accumulate(table[:, ::-1], axis=1)[:, ::-1]


@dataclass(frozen=True)
class FiniteStage:
    """What is held fixed while the equations are solved."""

    windows: Windows
    fit: Corrections
    proximal: Proximal | None = None


class _Bidding(NamedTuple):
    """The auction's part of an offer."""

    menu: Menu
    terms: Terms  # of payment
    prices: Floats  # those that rivals set, if they do
    price_derivatives: Floats  # in the demands
    trust_radius: Floats  # of the demands


class FiniteEquations(Population):
    def __init__(self, game: Game, given: Mapping[str, Table] | None = None) -> None:
        super().__init__(game, given=given)
        size = game.scenario.commuters
        self.curve = WinCurve(size - 1, game.karma_places * size)
        self._rivals = (size - 1) / self.curve.unit

    def _windows(self, lowest: Ints, highest: Ints) -> Windows:
        most = self.game.rules.max_bid
        return Windows(np.minimum(lowest, most), np.minimum(highest, min(self.highest_top, most)) * bool(self._holders))

    def _room(self, fit: Corrections, temperature: float) -> Room:
        return fit.room._replace(stretch=np.hypot(fit.room.stretch, _BLUR * temperature / self.curve.spread))

    def start(self, market: FiniteMarket, temperature: float) -> tuple[Floats, FiniteStage]:
        """The unknowns that go with any policy's market, on a menu around its threshold bids."""
        fit = fit_to(market, self.curve)
        threshold = (fit.demand[:, 1:] > fit.room.full[:, None]).sum(axis=1)
        busy = fit.demand[:, 0] > 0.5 * fit.room.full
        windows = self._windows(np.maximum(threshold - 1, 1), (threshold + 2) * busy)
        demand = fit.demand[windows.interval, np.minimum(windows.bid, fit.demand.shape[1] - 1)]
        level = level_of(market.grant, self.game.weights, self.top)
        unknowns = np.r_[fit.backlog, np.log(level), fit.rationings, demand if self.game.has_auction else []]
        return self.rewindow(unknowns, temperature, FiniteStage(windows, fit), shrink=True)

    def rewindow(
        self, unknowns: Floats, temperature: float, stage: FiniteStage, shrink: bool
    ) -> tuple[Floats, FiniteStage]:
        """Move each window to hold the bids that might win, up to the first that surely does."""
        if not self.game.has_auction:
            return unknowns, stage
        old, first_demand = stage.windows, self.auction
        demand = old.spread_out(unknowns[first_demand:], old.highest.max() + 4 + _HEADROOM)
        outright = self.curve.at(demand, self._room(stage.fit, temperature).at(np.s_[:, None]))[0]
        lowest = np.maximum((outright[:, 1:] < HOPELESS).sum(axis=1), np.maximum(old.lowest - 2, 1))
        highest = (outright < outright[:, -1:] - HOPELESS).sum(axis=1)
        lowest = np.minimum(lowest, highest.clip(min=1))
        if self.game.rules.follows_rivals:
            highest += _HEADROOM * (highest > 0)
        if not shrink:
            lowest, highest = np.minimum(lowest, old.lowest), np.maximum(highest, old.highest)
        new = self._windows(lowest, highest)
        return np.r_[unknowns[:first_demand], demand[new.interval, new.bid]], replace(stage, windows=new)

    def _market_prices(self, windows: Windows, demand: Floats, wins: Wins, room: Room) -> tuple[Floats, Floats]:
        """A winner's mean payment where rivals set it, and its derivatives in the demands:

        paid[b] = b - sum over j <= b of F(D[j]) / psi[b]
        """
        actions = np.arange(len(windows))
        nudge = 1e-3 * self.curve.spread
        win = wins.chance + SLIGHT
        credits = np.diff(windows.bid, prepend=0).clip(min=0)  # from the next lower bid on the menu
        summing = windows.at_most() * credits / win[:, None]
        below, outright, above = (self.curve.at(demand + shift, room)[0] for shift in (-nudge, 0, nudge))
        margin = summing @ outright
        derivatives = summing * (below - above) / (2 * nudge)
        derivatives[actions, actions] += margin / win * wins.by_matching
        derivatives[actions, actions + windows.outbid] += margin / win * wins.by_beating
        moves = (wins.chance > HOPELESS / 100) & (margin < windows.bid)
        return (windows.bid - margin).clip(min=0), derivatives * moves[:, None]

    def _menu(self, windows: Windows, wait: Floats, level: float, wins: Wins, short_wait: float, weight: float) -> Menu:
        """Before any correction, and with grants alone as its `net`. Bids fade as they do in the mean field."""
        game = self.game
        t = windows.interval
        actions = np.arange(len(windows))
        menu = plain_menu(game, t.copy(), level, self.top, own_prices=PAID + game.rules.follows_rivals)
        menu.access[:] = KARMA
        menu.bid[:] = windows.bid
        menu.win[:] = wins.chance
        menu.price[:, MATCHING] = self.auction + actions
        menu.price[:, BEATING] = self.auction + actions + windows.outbid
        menu.win_derivatives[:, MATCHING], menu.win_derivatives[:, BEATING] = wins.by_matching, wins.by_beating
        fading = weight * ((windows.bid > 0) & ~game.winning_pays[t])
        wait = wait[t] + 1e-9 * short_wait
        menu.penalty[:] = fading * np.log1p(short_wait / wait)
        menu.penalty_derivatives[:, WAIT] = -fading * short_wait / (wait * (wait + short_wait))
        if game.rules.follows_rivals:
            menu.price[:, PAID] = self.auction + len(t) + actions
            menu.net_derivatives[:, WON, PAID] = game.rules.marginal_tax - 1
        return menu

    def _payment_terms(self, menu: Menu, paid: Floats, fit: Corrections) -> Terms:
        """Each problem's own. Prices that rivals set keep the spread that the fit found."""
        rules = self.game.rules
        known = fit.requests.bids
        t = menu.interval
        b = fit.column(menu)
        paid = paid.T + np.moveaxis(fit.payment[:, :, t, b], 0, -1)  # (G, A, 2)
        due, net = rules.settlement(paid.clip(0, menu.bid[:, None]), menu.net)
        rebate: Floats = np.zeros((*paid.shape[:2], 0))
        if fit.prices is not None:
            chances = fit.prices[:, t, b, :known]
            price = menu.bid[:, None] - np.arange(menu.bid.max() + 1)
            rebate = np.take_along_axis(chances, price.clip(0, known - 1)[None], -1) * ((price >= 0) & (price < known))
            rise = paid[..., WON] - chances @ np.arange(known)  # in the mean price, since the fit
            due[..., WON] = menu.bid
            net[..., WON] = (menu.net[:, WON] - (1 - rules.marginal_tax) * rise).clip(min=0) - menu.bid
        return Terms(menu.win[None], menu.win_derivatives[None], net, due, rebate)

    def _bidding(self, unknowns: Floats, queues: Queues, temperature: float, stage: FiniteStage) -> _Bidding:
        game, windows = self.game, stage.windows
        level = np.exp(unknowns[self.intervals])
        rivals = unknowns[self.auction :]
        prices: Floats = np.zeros(0)
        price_derivatives: Floats = np.zeros((0, len(rivals)))
        if not game.has_auction:
            menu = plain_menu(game, np.arange(self.intervals), level, self.top)
            return _Bidding(menu, Terms.shared(menu), prices, price_derivatives, np.zeros(0))
        room = self._room(stage.fit, temperature).at(windows.interval)
        wins = self.curve.wins(rivals, np.r_[rivals[1:], 0] * windows.outbid, room)
        wins = wins._replace(by_beating=wins.by_beating * windows.outbid)
        paid = game.rules.known_payments(windows.bid, np.inf)
        if game.rules.follows_rivals:
            prices, price_derivatives = self._market_prices(windows, rivals, wins, room)
            paid[WON] = prices

        softness = max(temperature, stage.proximal.weight if stage.proximal else 0)
        short_wait = self.smoothing_minutes(temperature)
        menu = self._menu(windows, queues.mean_wait, level, wins, short_wait, temperature / softness)
        terms = self._payment_terms(menu, paid, stage.fit)
        trust_radius = 2 * self.curve.spread * room.stretch + 0.6 * abs(rivals - room.full)
        menu = menu._replace(net=terms.net[0], rebate=terms.rebate[0])
        return _Bidding(menu, terms, prices, price_derivatives, trust_radius)

    def _corrected(self, offer: Offer, payments: Terms, fit: Corrections) -> Offer:
        """With each problem's own chances, payments and slow lane."""
        menu = offer.menu
        t = menu.interval
        b = fit.column(menu)
        odds = np.exp(fit.log_odds[:, t, b])
        total = 1 + (odds - 1) * menu.win
        win = odds * menu.win / total + fit.lot_chance[:, t, b]
        derivative = odds / total**2 * (abs(win - 0.5) <= 0.5 + 1e-12)
        terms = Terms.shared(menu).for_each(len(win), payments)
        terms = terms._replace(win=win.clip(0, 1), win_derivatives=derivative[..., None] * menu.win_derivatives)
        return offer._replace(terms=terms, extra_cost=fit.cost[:, t, b])

    def evaluate(self, unknowns: Floats, temperature: float, stage: FiniteStage, near: Demand | None) -> Point:
        game = self.game
        n = self.intervals
        fit = stage.fit
        corner = min(temperature, 0.1)
        queues = game.road.smoothed(unknowns[:n], np.hypot(fit.queue_width, corner))
        level = np.exp(unknowns[n])
        rationings = rationings_at(game, unknowns, [np.hypot(noise, corner) for noise in rationing_corners(game)])
        bidding = self._bidding(unknowns, queues, temperature, stage)
        kink = np.hypot(fit.queue_width * game.step, self.smoothing_minutes(temperature))
        offer = Offer(
            prices=np.r_[queues.mean_wait, level, unknowns[n + 1 :], bidding.prices],
            menu=self.with_rationings(bidding.menu, rationings, level),
            rationings=rationings,
            terms=None,
            queues=queues,
            slow=game.road.smoothed_costs(game.problem_trips, queues.wait, kink),
        )
        demand = self.demand(self._corrected(offer, bidding.terms, fit), temperature, near, stage.proximal)

        queue, excesses = self.lanes(demand, self.winners(demand, bidding.menu))
        equations = [queue, self.karma_balance(demand), *excesses]
        if game.has_auction:
            equations.append(self._rivals_balance(demand, stage.windows))
        residual, jacobian = stacked(equations)
        if game.rules.follows_rivals:  # those prices are no unknowns: they follow the demands
            jacobian, by_paid = jacobian[:, : len(unknowns)].copy(), jacobian[:, len(unknowns) :]
            jacobian[:, self.auction :] += by_paid @ bidding.price_derivatives
        of_the_grant = max(0.3, 0.2 * abs(unknowns[n]))
        of_the_lots = np.full(n * len(rationings), 0.3)
        trust_radius = np.r_[np.full(n, 0.5), of_the_grant, of_the_lots, bidding.trust_radius]
        return Point(unknowns, temperature, residual, jacobian, trust_radius, demand, stage)

    def _rivals_balance(self, demand: Demand, windows: Windows) -> Dual:
        """D, less the rivals who do bid that much or more."""
        actions = np.arange(len(windows))
        rivals = self._rivals * windows.at_least(demand.use[BIDDERS, : len(windows)])
        derivatives = -self._rivals * windows.at_least(demand.use_derivatives[BIDDERS, : len(windows)])
        derivatives[actions, self.auction + actions] += 1
        return Dual(demand.offer.prices[self.auction + actions] - rivals, derivatives)
