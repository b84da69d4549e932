"""What commuters meet at a solver's prices, and how that is laid out for each problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.equilibrium.lots import Lot
from carma_abm.equilibrium.menu import WAIT, Menu, Terms, joined, widened
from carma_abm.equilibrium.stacked import TripCosts
from carma_abm.game.access import Way
from carma_abm.game.game import Game
from carma_abm.game.options import PAY_TOLL
from carma_abm.game.road import Queues, SlowCosts

_FADING = 1e-5  # a minute: a penalty's slope in the wait, below which it is of no account


class Offer(NamedTuple):
    """The `menu` has the auction's actions, or else those that ask for no place; and then each lot's."""

    prices: Floats  # (P,)
    menu: Menu
    lots: Sequence[Lot]
    terms: Terms | None  # where they differ by problem
    queues: Queues
    slow: SlowCosts  # by interval
    extra_cost: Any = 0.0  # of the slow lane, by problem and action

    @property
    def first_lot(self) -> int:
        """The action at which the lots begin."""
        return len(self.menu.bid) - sum(len(lot.prices) for lot in self.lots)

    @property
    def lot(self) -> Ints:
        """The way of each action, if it goes by lot."""
        ways = [Way.NONE.value, *(lot.access.way.value for lot in self.lots)]
        return np.repeat(ways, [self.first_lot, *(len(lot.prices) for lot in self.lots)])

    @property
    def bid(self) -> Ints:
        """As a policy has it."""
        return np.where(self.lot == Way.TOLL, PAY_TOLL, self.menu.bid)


class Layout(NamedTuple):
    """An offer with the options off the road, in the order of intervals."""

    menu: Menu
    terms: Terms
    order: Any  # which of the offer's actions, and then of those off the road, each is
    lot: Ints  # see `Offer`
    bid: Ints  # likewise
    prices: Floats  # on a road that varies, the mean waits follow the offer's


def _with_mean_waits_apart(menu: Menu, first_price: int) -> Menu:
    """Bids fade with the mean wait, whereas costs weigh the kinds of day otherwise. So it is a price of its own."""
    menu = widened(menu, menu.price.shape[1] + 1)
    fading = np.abs(menu.penalty_slopes[:, WAIT]) > _FADING
    menu.price[fading, -1] = first_price + menu.interval[fading]
    menu.penalty_slopes[fading, -1], menu.penalty_slopes[fading, WAIT] = menu.penalty_slopes[fading, WAIT], 0.0
    return menu


def laid_out(game: Game, offer: Offer, off_road: Menu | None) -> Layout:
    menu, prices = joined([offer.menu, off_road]) if off_road else offer.menu, offer.prices
    if game.road.varies and game.has_auction:
        menu, prices = _with_mean_waits_apart(menu, len(prices)), np.append(prices, offer.queues.mean_wait)
    menu = Menu._make(map(np.ascontiguousarray, menu))  # or it would be compiled for once more
    terms = Terms.shared(menu)
    if offer.terms:
        terms = terms.for_each(len(offer.terms.win), offer.terms)
    lot = np.full(len(menu.bid), Way.NONE.value)
    if not offer.lots:
        return Layout(menu, terms, slice(None), lot, menu.bid, prices)
    order, bid = menu.interval.argsort(kind="stable"), np.zeros(len(lot), np.int64)
    lot[: len(offer.menu.bid)], bid[: len(offer.menu.bid)] = offer.lot, offer.bid
    menu, terms = Menu._make(field[order] for field in menu), Terms._make(field.take(order, axis=1) for field in terms)
    return Layout(menu, terms, order, lot[order], bid[order], prices)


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
        self._own_way = np.array([[cohort.own_way.value] for cohort in cohorts])
        self._bids = np.array([[problem.bids] for problem in game.problems])
        self._money_per_cost = np.array([[cohort.money_per_cost] for cohort in cohorts])

    def is_open(self, layout: Layout) -> Flags:
        """By problem and action. An action is open to those whose bid it would be read as."""
        game, interval = self._game, layout.menu.interval
        asked = game.gates.asked(self._own_way, interval, layout.bid)
        by_lot = game.gates.by_lot[asked] & (interval < len(game.times))
        return np.asarray(np.where(by_lot, asked, Way.NONE.value) == layout.lot)

    def costs(self, offer: Offer, layout: Layout, habit: Floats) -> TripCosts:
        interval = offer.menu.interval
        slow = offer.slow.cost.take(interval, axis=1) + offer.extra_cost
        saving, slope = slow - self._fast_costs.take(interval, axis=1), offer.slow.slope.take(interval, axis=1)
        if len(self.off_road):
            none = np.zeros(self._off_road_costs.shape)
            slow, saving, slope = map(np.hstack, ((slow, self._off_road_costs), (saving, none), (slope, none)))
        offset = self._offsets.take(layout.menu.interval, axis=1)
        enters, toll = self._bids + np.zeros(offset.shape), np.zeros(offset.shape)
        if offer.lots:
            slow, saving, slope = (part.take(layout.order, axis=1) for part in (slow, saving, slope))
            enters[:, layout.lot != Way.NONE] = 1
            toll += self._game.gates.money[layout.lot, layout.menu.interval] / self._money_per_cost
            offset[~self.is_open(layout)] = np.inf
        return TripCosts._make(map(np.ascontiguousarray, (slow, saving, slope, enters, toll, offset, habit)))
