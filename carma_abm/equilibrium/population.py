"""Every type's response to one menu. The solvers' prices begin with the T waits, and then the grant's level x."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.menu import ANYONE, LEVEL, NOBODY, Menu, Terms
from carma_abm.equilibrium.response import Choices
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import (
    BIDDERS,
    Choosers,
    Responses,
    TripCosts,
    add_up,
    padded,
    respond_all,
    room_for_responses,
)
from carma_abm.equilibrium.threads import share_out
from carma_abm.game.game import Game, Problem
from carma_abm.game.grants import grants_at
from carma_abm.game.road import Queues, SlowCosts
from carma_abm.game.rules import first_grid

_WORTH_A_THREAD = 50_000  # states times actions


class Offer(NamedTuple):
    """All that commuters meet on the road at some prices."""

    prices: Floats  # (P,)
    menu: Menu
    terms: Terms | None  # where they differ by problem
    queues: Queues
    slow: SlowCosts  # by interval
    extra_cost: Any = 0.0  # of the slow lane, by problem and action


@dataclass(frozen=True)
class Demand:
    """Shares of the whole population, with a first axis for BIDDERS and OTHERS."""

    offer: Offer
    whole_menu: Menu  # with the options off the road, which `responses` cover and `use` does not
    choosers: Choosers
    responses: Responses
    use: Floats  # (2, A) nu
    use_slopes: Floats  # (2, A, P) in the backlogs z, in log x, and then in the other prices
    karma: float  # that bidders hold
    karma_slopes: Floats  # (P,)

    def mass(self, problem: int) -> Floats:
        """By balance and VOT state."""
        balances, vots = self.choosers.balances[problem], self.choosers.vots[problem]
        return self.responses.mass[problem, : balances * vots].reshape(balances, vots)

    def choices(self, problem: int) -> Choices:
        found, balances = self.responses, self.choosers.balances[problem]
        rows = found.row_count[problem]
        return Choices(found.rows[problem, :rows], found.chance[problem, : rows * balances].reshape(rows, balances))


class _Chain(NamedTuple):
    """The arrays of a `Chooser`."""

    urgency: Floats
    outlook: Ints
    chain: Floats
    start: Floats  # (K, R)


def _chain_of(problem: Problem, top: int, average: int) -> _Chain:
    balances = 1.0 * (np.arange(top + 1) == average) if problem.bids else np.ones(1)
    if not problem.tells_vots_apart:
        return _Chain(np.ones(1), np.zeros(1, np.int64), np.ones((1, 1)), balances[:, None])
    chain, outlook = problem.cohort.outlooks
    start = np.outer(balances, np.bincount(outlook, problem.cohort.vot_shares))
    return _Chain(problem.cohort.urgency, outlook, chain, start)


class Population(ABC):
    """The game's distinct problems, on a karma grid from 0 to `top`. A subclass adds the markets' equations."""

    accuracy = 1e-7  # see `Chooser`

    def __init__(self, game: Game, top: int = 0) -> None:
        self.game, self.intervals = game, len(game.times)
        self.bidders = sum(problem.share for problem in game.problems if problem.bids)
        cells = sum(len(cohort.kind.vot) for cohort in game.cohorts) * self.intervals
        self.highest_top = min(game.cap, limits.KARMA_GRID, limits.POLICY_CELLS // cells)
        kinds = [problem.cohort.kind for problem in game.problems]
        self._discount = np.array([kind.discount for kind in kinds], float)
        self._taste = np.array([kind.taste for kind in kinds], float)
        self._travel = np.array([kind.travel_chance for kind in kinds], float)
        self._price_options()
        self.top = -1
        self.regrid(top)

    def _price_options(self) -> None:
        """Which options off the road anyone has, and the part of each option's cost that no price moves."""
        game = self.game
        alternative = np.array([problem.cohort.alternative_cost for problem in game.problems])
        offered = {game.alternative: np.isfinite(alternative).any(), game.home: (self._travel < 1).any()}
        self._off_road = np.array([option for option, anyone in offered.items() if anyone], np.int64)
        self._off_road_costs = np.outer(np.nan_to_num(alternative, posinf=0), self._off_road == game.alternative)
        self._offsets = -np.outer(self._taste, np.log(game.option_weights))  # see `Costs`
        self._offsets[:, game.alternative] = np.where(np.isinf(alternative), np.inf, 0)
        self._offsets[:, game.home] = np.inf
        self._fast_costs = game.problem_trips.cost(game.times)

    def regrid(self, top: int) -> None:
        game, top = self.game, min(max(top, first_grid(self.game.average)), self.highest_top)
        if top == self.top:
            return
        self.top, chains = top, [_chain_of(problem, top, game.average) for problem in game.problems]
        self._at_any_temperature = Choosers(
            share=np.array([problem.share for problem in game.problems], float),
            bids=np.array([problem.bids for problem in game.problems], np.int64),
            vots=np.array([len(chain.urgency) for chain in chains]),
            outlooks=np.array([len(chain.chain) for chain in chains]),
            balances=np.array([len(chain.start) for chain in chains]),
            urgency=padded([chain.urgency for chain in chains]),
            outlook=padded([chain.outlook for chain in chains]),
            chain=padded([chain.chain for chain in chains]),
            start=padded([chain.start for chain in chains]),
            tax=game.rules.taxes(top).copy(),
            travel_chance=self._travel,
            taste=self._taste,
            impatience=np.zeros(0),
            restart=np.zeros(0),
            temperature=0.0,
            accuracy=0.0,
            hopeless=0.0,
        )

    @abstractmethod
    def evaluate(self, unknowns: Floats, temperature: float, stage: Any, near: Demand | None) -> Point:
        """A `stage` is whatever else the equations depend on. `near` only saves work."""

    def _choosers(self, temperature: float, softness: float) -> Choosers:
        """While it is warm, a little impatience and a chance of starting again keep the problems well conditioned."""
        choosers = self._at_any_temperature
        impatience = np.maximum(1 - self._discount, 0.2 * temperature * self._travel)
        return choosers._replace(
            impatience=np.where(choosers.bids, impatience, 1.0),
            restart=max(min(0.01, 0.1 * temperature**2), 1e-10) * self._travel,
            temperature=float(softness * self.game.scale),
            accuracy=float(self.accuracy),
            hopeless=2 - 1.6 * math.log(self.accuracy),
        )

    def _off_road_menu(self, menu: Menu, level: float) -> Menu:
        """Those actions have no bid, and depend only on the grant."""
        options = self._off_road
        grant, grant_slope = grants_at(level, self.game.weights, self.top)
        count, prices = len(options), menu.price.shape[1]
        net_slopes = np.zeros((count, 2, prices))
        net_slopes[..., LEVEL] = grant_slope[options, None]
        return Menu(
            interval=options,
            bid=np.zeros(count, np.int64),
            richest=np.full(count, ANYONE),
            penalty=np.zeros(count),
            price=np.full((count, prices), self.intervals),
            penalty_slopes=np.zeros((count, prices)),
            net_slopes=net_slopes,
            win=np.zeros(count),
            win_slopes=np.zeros((count, prices)),
            net=np.tile(grant[options, None], 2),
            due=np.zeros((count, 2), np.int64),
            rebate=np.ones((count, menu.rebate.shape[1])),
        )

    def _with_off_road(self, offer: Offer) -> tuple[Menu, Terms]:
        menu, terms = offer.menu, offer.terms or Terms.shared(offer.menu)
        if not len(self._off_road):
            return menu, terms
        more = self._off_road_menu(menu, offer.prices[self.intervals])
        more_terms = (field.repeat(len(terms.win), axis=0) for field in Terms.shared(more))
        return (
            Menu._make(map(np.concatenate, zip(menu, more, strict=True))),
            Terms._make(np.concatenate(pair, axis=1) for pair in zip(terms, more_terms, strict=True)),
        )

    def _trip_costs(self, offer: Offer, whole_menu: Menu, habit: Floats) -> TripCosts:
        interval = offer.menu.interval
        slow = offer.slow.cost.take(interval, axis=1) + offer.extra_cost
        saving, slope = slow - self._fast_costs.take(interval, axis=1), offer.slow.slope.take(interval, axis=1)
        if len(self._off_road):
            none = np.zeros(self._off_road_costs.shape)
            slow, saving, slope = (
                np.hstack([slow, self._off_road_costs]),
                np.hstack([saving, none]),
                np.hstack([slope, none]),
            )
        by_action = map(np.ascontiguousarray, (slow, saving, slope))
        return TripCosts(*by_action, self._offsets.take(whole_menu.interval, axis=1), habit)  # type: ignore[call-arg]

    def _sum(self, offer: Offer, choosers: Choosers, found: Responses) -> tuple[Floats, Floats]:
        """The use of each action and then of karma, with slopes that are carried back from the waits and x.

        On a road that varies, the fading of bids is carried by the cost's weights too. That is a little off where a
        queue is short and the temperature high, which can slow the search but moves no root.
        """
        road, n, rows = self.game.road, self.intervals, found.use.shape[1]
        use, slopes = np.zeros((2, rows)), np.zeros((2, rows, len(offer.prices)))
        by_day = np.zeros((2, rows, n, len(road.chances) if road.varies else 0))
        add_up(choosers, found, np.ascontiguousarray(offer.slow.weights), use, slopes, by_day)
        if road.varies:
            slopes[..., :n] = by_day.reshape(2, rows, -1) @ offer.queues.wait_slopes.reshape(-1, n)
        else:
            slopes[..., :n] *= offer.queues.wait_slopes[:, 0].diagonal()
        slopes[..., n] *= offer.prices[n]
        return use, slopes

    def demand(self, offer: Offer, temperature: float, near: Demand | None, habits: Any = None) -> Demand:
        """With `habits`, choices are made at their inertia where that is above the temperature."""
        menu, terms = self._with_off_road(offer)
        no_bids = menu._replace(richest=np.where(menu.bid > 0, NOBODY, ANYONE), net=np.zeros(menu.net.shape))
        softness, habit = temperature, np.zeros((len(self._taste), 0))
        if habits and habits.inertia > temperature:
            softness, habit = habits.inertia, habits.penalties(self.game.problems, menu, self.top, temperature)
        choosers = self._choosers(temperature, softness)

        found = room_for_responses(choosers, len(menu.bid), len(offer.prices))
        before, moved, effort = found, np.zeros(0), choosers.balances
        if near:
            before, effort = near.responses, near.responses.row_count * near.responses.state_count
            if np.array_equal(offer.menu.price, near.offer.menu.price):
                moved = offer.prices - near.offer.prices
        trips = self._trip_costs(offer, menu, habit)
        work = partial(respond_all, (menu, terms, no_bids), choosers, trips, (before, moved), found)
        share_out(work, effort, choosers.start.size * len(menu.bid) // _WORTH_A_THREAD)

        (use, slopes), on_road = self._sum(offer, choosers, found), slice(len(offer.menu.bid))
        return Demand(
            offer, menu, choosers, found, use[:, on_road], slopes[:, on_road], use[BIDDERS, -1], slopes[BIDDERS, -1]
        )

    def smoothing_minutes(self, temperature: float) -> float:
        """The time over which kinks in the cost are rounded."""
        trips = self.game.problem_trips
        return 60 * temperature * self.game.scale / float(np.mean(trips.early + trips.late))

    def karma_balance(self, demand: Demand) -> tuple[float, Floats]:
        """log(mean karma / the average), and its slopes. A little is added to both, which keeps it finite."""
        if not self.bidders:
            return 0.0, np.eye(len(demand.karma_slopes))[self.intervals]
        total = self.bidders * self.game.average
        held = demand.karma + 0.01 * total
        return math.log(held / (1.01 * total)), demand.karma_slopes / held
