"""What commuters meet at a solver's prices, and how that is laid out for each problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.equilibrium.menu import WAIT, Menu, Terms, joined, plain_menu, widened
from carma_abm.equilibrium.stacked import TripCosts
from carma_abm.game.access import KARMA, NO_ACCESS, Access, Clearing, access_used
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.game import Game
from carma_abm.game.road import Queues, SlowCosts
from carma_abm.game.rules import WON
from carma_abm.game.smoothing import Dual
from carma_abm.policy.table import Table

_OWN_BLOCK = 2  # among an action's own prices, after WAIT and LEVEL
_FADING = 1e-5  # a minute: a penalty's derivative in the wait, below which it is of no account


class Rationing(NamedTuple):
    """An access that takes no bids, at given unknowns. Both solvers have a block of T for each such access."""

    turn: int
    access: Access
    prices: Ints  # the block's place among the solver's
    clearing: Clearing

    def menu(self, game: Game, level: float, top: int, rebates: int) -> Menu:
        """Asking for a place, in each interval."""
        menu = plain_menu(game, np.arange(len(game.times)), level, top, rebates=rebates)
        clearing = self.clearing
        menu.access[:], menu.price[:, _OWN_BLOCK] = self.turn, self.prices
        menu.win[:] = clearing.chance.clip(min=0)
        menu.win_derivatives[:, _OWN_BLOCK] = clearing.chance_derivative * (clearing.chance > 0)
        menu.money[:], menu.money_derivatives[:, _OWN_BLOCK] = clearing.price, clearing.price_derivative
        menu.bid[:] = menu.due[:, WON] = self.access.credits
        menu.net[:, WON] -= self.access.credits
        return menu

    def admitted(self, asking: Dual) -> Dual:
        """psi nu"""
        return (asking * self.clearing.chance).moved(0.0, self.prices, self.clearing.chance_derivative * asking.value)

    def excess(self, offered: Dual, asking: Dual, most_places: float) -> Dual:
        """The equation of `game.access`, over the access's most places."""
        thickened = np.hypot(asking.value, self.access.thinnest)
        steepness = np.divide(asking.value, thickened, out=np.ones(len(thickened)), where=thickened > 0)
        spare = offered - self.admitted(Dual(thickened, steepness[:, None] * asking.derivatives))
        spare *= 1 / (self.access.share * most_places)
        return spare.moved(-self.clearing.slack, self.prices, -self.clearing.slack_derivative)


def rationings_at(game: Game, unknowns: Floats, corners: Sequence[Any]) -> list[Rationing]:
    """Their blocks follow the backlogs and the grant. A corner is as wide as the temperature, or as the noise."""
    n, found = len(game.times), list[Rationing]()
    for (turn, access), corner in zip(game.rationed.items(), corners, strict=True):
        prices = n + 1 + n * len(found) + np.arange(n)
        found.append(Rationing(turn, access, prices, access.clearing(unknowns[prices], corner)))
    return found


class Offer(NamedTuple):
    """The `menu` has the auction's actions, or else those that ask for no place; and then each rationing's."""

    prices: Floats  # (P,)
    menu: Menu
    rationings: Sequence[Rationing]
    terms: Terms | None  # where they differ by problem
    queues: Queues
    slow: SlowCosts  # by interval
    extra_cost: Any = 0.0  # of the slow lane, by problem and action


class Layout(NamedTuple):
    """An offer with the options off the road, in the order of intervals."""

    menu: Menu
    terms: Terms
    order: Any  # which of the offer's actions, and then of those off the road, each is
    prices: Floats  # on a road that varies, the mean waits follow the offer's


def requested(menu: Menu) -> Ints:
    """Each action's access, as a policy has it."""
    return np.maximum(menu.access, KARMA)


def use_of(game: Game, cohort: Cohort, table: Table, menu: Menu) -> Floats:
    """nu, by action of the menu. A bid that is not on it counts as the next lower one that is."""
    used = access_used(game.gates, game.route(cohort)[table.access], table.interval, table.bid)[:, None]
    is_no_request = (menu.bid == 0) & ((menu.access == NO_ACCESS) | game.gates.by_bid[menu.access])
    fits = (menu.interval == table.interval[:, None]) & (menu.bid <= table.bid[:, None])
    fits &= (menu.access == used) | (used == NO_ACCESS) & is_no_request
    action = (fits * (1 + menu.bid)).argmax(axis=1)
    flow = table.flow * fits.any(axis=1)
    return cohort.share * cohort.kind.travel_chance * weighted_count(action, flow, len(menu.bid))


def _with_mean_waits_apart(menu: Menu, first_price: int) -> Menu:
    """Bids fade with the mean wait, whereas costs weigh the kinds of day otherwise. So it is a price of its own."""
    menu = widened(menu, menu.price.shape[1] + 1)
    fading = np.abs(menu.penalty_derivatives[:, WAIT]) > _FADING
    menu.price[fading, -1] = first_price + menu.interval[fading]
    menu.penalty_derivatives[fading, -1] = menu.penalty_derivatives[fading, WAIT]
    menu.penalty_derivatives[fading, WAIT] = 0.0
    return menu


def laid_out(game: Game, offer: Offer, off_road: Menu | None) -> Layout:
    menu = joined([offer.menu, off_road]) if off_road else offer.menu
    prices = offer.prices
    if game.road.varies and game.has_auction:
        menu = _with_mean_waits_apart(menu, len(prices))
        prices = np.append(prices, offer.queues.mean_wait)
    menu = Menu._make(map(np.ascontiguousarray, menu))  # or it would be compiled for once more
    terms = Terms.shared(menu)
    if offer.terms:
        terms = terms.for_each(len(offer.terms.win), offer.terms)
    if not offer.rationings:
        return Layout(menu, terms, slice(None), prices)
    order = menu.interval.argsort(kind="stable")
    menu = Menu._make(field[order] for field in menu)
    terms = Terms._make(field.take(order, axis=1) for field in terms)
    return Layout(menu, terms, order, prices)


class Pricing:
    """What each problem pays for each action. The parts that no price moves are worked out once."""

    def __init__(self, game: Game) -> None:
        self._game, cohorts = game, [problem.cohort for problem in game.problems]
        alternative = np.array([cohort.alternative_cost for cohort in cohorts])
        days_off = any(cohort.kind.travel_chance < 1 for cohort in cohorts)
        offered = {game.alternative: np.isfinite(alternative).any(), game.home: days_off}
        self.off_road = np.array([option for option, anyone in offered.items() if anyone], np.int64)
        self._off_road_costs = np.outer(np.nan_to_num(alternative, posinf=0), self.off_road == game.alternative)
        self._offsets = -np.outer([cohort.kind.taste for cohort in cohorts], np.log(game.option_weights))  # see `Costs`
        self._offsets[:, game.alternative] = np.where(np.isinf(alternative), np.inf, 0)
        self._offsets[:, game.home] = np.inf
        self._fast_costs = game.problem_trips.cost(game.times)
        routes, self._route_of = distinct(tuple(game.route(cohort)) for cohort in cohorts)
        self._routes = np.array(routes)
        self._cost_of_money = 1 / np.array([cohort.money_per_cost for cohort in cohorts])

    def costs(self, offer: Offer, layout: Layout, proximal: Floats) -> TripCosts:
        interval = offer.menu.interval
        slow = offer.slow.cost.take(interval, axis=1) + offer.extra_cost
        saving = slow - self._fast_costs.take(interval, axis=1)
        derivative = offer.slow.derivative.take(interval, axis=1)
        if len(self.off_road):
            none = np.zeros(self._off_road_costs.shape)
            slow = np.hstack([slow, self._off_road_costs])
            saving, derivative = np.hstack([saving, none]), np.hstack([derivative, none])
        offset = self._offsets.take(layout.menu.interval, axis=1)
        menu, gates = layout.menu, self._game.gates
        used = access_used(gates, self._routes[:, requested(menu)], menu.interval, menu.bid)
        enters = used == menu.access
        if offer.rationings:  # the auction's actions are open to those who ask for no place too, and lose for sure
            slow, saving, derivative = (part.take(layout.order, axis=1) for part in (slow, saving, derivative))
            off_road = menu.interval >= len(self._game.times)
            is_open = enters | (gates.by_bid[menu.access] & (used == NO_ACCESS)) | off_road
            offset[~is_open[self._route_of]] = np.inf
        by_action = slow, saving, derivative, (1.0 * enters)[self._route_of], offset, proximal
        return TripCosts(self._cost_of_money, *map(np.ascontiguousarray, by_action))
