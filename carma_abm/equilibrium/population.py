"""Every type's response to one menu.

The solvers' prices come in blocks: the T waits, the grant's level x, T for each rationing, and then the auction's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.menu import ANYONE, NOBODY, Menu, Terms, joined, plain_menu
from carma_abm.equilibrium.offer import Layout, Offer, Pricing, Rationing, laid_out, use_of
from carma_abm.equilibrium.response import PolicyRows
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import (
    BIDDERS,
    OTHERS,
    Choosers,
    Responses,
    add_by_interval,
    add_own_derivatives,
    add_up,
    padded,
    respond_all,
    room_for_responses,
)
from carma_abm.equilibrium.threads import share_out
from carma_abm.game.access import in_turn
from carma_abm.game.game import Game, Problem
from carma_abm.game.grants import grants_at
from carma_abm.game.rules import first_grid
from carma_abm.game.smoothing import Dual
from carma_abm.policy.table import Table

_DISLIKED = 13.0  # at a taste of c*. The options that are left out then cost about a hundredth of the tolerance.
_USUAL_PAYMENT = 0.1  # a day, as a share of the average karma
_SHORT = 10  # times the average karma
_WORTH_A_THREAD = 50_000  # states times actions


@dataclass(frozen=True)
class Demand:
    """Shares of the whole population, with a first axis for BIDDERS and OTHERS."""

    offer: Offer
    layout: Layout  # which `responses` go by, whereas `use` goes by the offer
    choosers: Choosers
    responses: Responses
    use: Floats  # (2, A) nu
    use_derivatives: Floats  # (2, A, P) in the backlogs z, in log x, and then in the other prices
    karma: float  # that bidders hold
    karma_derivatives: Floats  # (P,)

    def mass(self, problem: int) -> Floats:
        """By balance and VOT state."""
        balances, vots = self.choosers.balances[problem], self.choosers.vots[problem]
        return self.responses.mass[problem, : balances * vots].reshape(balances, vots)

    def choices(self, problem: int) -> PolicyRows:
        found, balances = self.responses, self.choosers.balances[problem]
        rows = found.row_count[problem]
        return PolicyRows(found.rows[problem, :rows], found.chance[problem, : rows * balances].reshape(rows, balances))


class _Chain(NamedTuple):
    """The arrays of a `Chooser`."""

    urgency: Floats
    chain_row: Ints
    chain: Floats
    start: Floats  # (K, R)


def _chain_of(problem: Problem, top: int, average: int) -> _Chain:
    balances = 1.0 * (np.arange(top + 1) == average) if problem.bids else np.ones(1)
    if not problem.tells_vots_apart:
        return _Chain(np.ones(1), np.zeros(1, np.int64), np.ones((1, 1)), balances[:, None])
    chain, chain_row = problem.cohort.chain_rows
    start = np.outer(balances, np.bincount(chain_row, problem.cohort.vot_shares))
    return _Chain(problem.cohort.urgency, chain_row, chain, start)


def _shortest_grid(game: Game) -> int:
    """Under decay nobody holds much over grant / decay. A grid that turns out too short is lengthened."""
    usual, decay = first_grid(game.average), game.scenario.karma.decay
    if not decay or game.scenario.scheme:
        return usual
    return min(usual, game.average + 8 + math.ceil(_USUAL_PAYMENT * game.average / decay))


class Population(ABC):
    """The game's distinct problems, each on a karma grid from 0 to its own top. A subclass adds the markets' equations.

    One type may save hundreds of credits while the others never hold fifty. `top` is the highest of the `tops`.
    """

    accuracy = 1e-7  # see `Chooser`

    def __init__(self, game: Game, top: int = 0, given: Mapping[str, Table] | None = None) -> None:
        """`given` has the tables of the game's `unsolved` cohorts."""
        self.game, self.intervals = game, len(game.times)
        self.take_as_given(given or {})
        self._holders = sum(cohort.share for cohort in game.present if game.bids(cohort))
        self.bidders = sum(problem.share for problem in game.problems if problem.bids)
        cells = sum(len(cohort.kind.vot) for cohort in game.cohorts) * self.intervals
        self.highest_top = min(game.cap, limits.KARMA_GRID, limits.POLICY_CELLS // cells)
        kinds = [problem.cohort.kind for problem in game.problems]
        self._discount = np.array([kind.discount for kind in kinds], float)
        self._taste = np.array([kind.taste for kind in kinds], float)
        self._travel = np.array([kind.travel_chance for kind in kinds], float)
        self._grant_weights = np.array([kind.grant_weight for kind in kinds], float)
        self.pricing = Pricing(game)
        self.auction = self.intervals + 1 + self.intervals * len(game.rationed)  # where its block begins
        self.tops: tuple[int, ...] = ()
        self.regrid(top)

    def take_as_given(self, tables: Mapping[str, Table]) -> None:
        self.given = tables
        self._given_use = dict[tuple[str, bytes], Floats]()

    def regrid(self, top: int) -> None:
        """Give every problem the same grid."""
        self._lay_grids([max(top, _shortest_grid(self.game))] * len(self.game.problems))

    def lengthen(self, problems: Collection[int]) -> None:
        """By half. Short grids all grow together, as do those with nobody in them to show the need."""
        short = self.top < _SHORT * self.game.average
        growing = [short or i in problems or not problem.share for i, problem in enumerate(self.game.problems)]
        self._lay_grids([top * 3 // 2 if grows else top for top, grows in zip(self.tops, growing, strict=True)])

    def _lay_grids(self, wanted: Sequence[int]) -> None:
        game = self.game
        tops = tuple(min(top, self.highest_top) for top in wanted)
        if tops == self.tops:
            return
        self.tops, self.top = tops, max(tops)
        chains = [_chain_of(problem, top, game.average) for problem, top in zip(game.problems, tops, strict=True)]
        self._at_any_temperature = Choosers(
            share=np.array([problem.share for problem in game.problems], float),
            bids=np.array([problem.bids for problem in game.problems], np.int64),
            vots=np.array([len(chain.urgency) for chain in chains]),
            chain_rows=np.array([len(chain.chain) for chain in chains]),
            balances=np.array([len(chain.start) for chain in chains]),
            urgency=padded([chain.urgency for chain in chains]),
            chain_row=padded([chain.chain_row for chain in chains]),
            chain=padded([chain.chain for chain in chains]),
            start=padded([chain.start for chain in chains]),
            tax=game.rules.taxes(self.top).copy(),
            grant_weight=self._grant_weights,
            travel_chance=self._travel,
            taste=self._taste,
            disliked=_DISLIKED + np.log(np.maximum(self._taste / game.scale, 0.05)),
            impatience=np.zeros(0),
            restart=np.zeros(0),
            temperature=0.0,
            accuracy=0.0,
            hopeless=0.0,
        )

    @abstractmethod
    def evaluate(self, unknowns: Floats, temperature: float, stage: Any, near: Demand | None) -> Point:
        """A `stage` is whatever else the equations depend on. `near` only saves work."""

    def least_impatience(self, temperature: float) -> float:
        return 0.2 * temperature

    def _choosers(self, temperature: float, softness: float) -> Choosers:
        """While it is warm, a little impatience and a chance of starting again keep the problems well conditioned."""
        choosers = self._at_any_temperature
        impatience = np.maximum(1 - self._discount, self.least_impatience(temperature) * self._travel)
        return choosers._replace(
            impatience=np.where(choosers.bids, impatience, 1.0),
            restart=max(min(0.01, 0.1 * temperature**2), 1e-10) * self._travel,
            temperature=float(softness * self.game.scale),
            accuracy=float(self.accuracy),
            hopeless=2 - 1.6 * math.log(self.accuracy),
        )

    def with_rationings(self, menu: Menu, rationings: Sequence[Rationing], level: float) -> Menu:
        return joined([menu, *(one.menu(self.game, level, self.top, menu.rebate.shape[1]) for one in rationings)])

    def winners(self, demand: Demand, menu: Menu) -> Dual:
        """The sum over bids of psi nu, with the chances of this `menu`, which opens the offer's."""
        bidding, found = demand.use[BIDDERS], self._nobody(demand)
        derivatives = demand.use_derivatives[BIDDERS]
        add_by_interval(menu.interval, menu.win, bidding, derivatives, found.value, found.derivatives)
        add_own_derivatives(menu.interval, menu.price, menu.win_derivatives, bidding, found.derivatives)
        return found

    def _nobody(self, demand: Demand) -> Dual:
        return Dual(np.zeros(self.intervals), np.zeros((self.intervals, len(demand.karma_derivatives))))

    def _sum(self, offer: Offer, choosers: Choosers, found: Responses) -> tuple[Floats, Floats]:
        """The use of each action and then of karma, with derivatives that are carried back from the waits and x."""
        road = self.game.road
        n = self.intervals
        rows = found.use.shape[1]
        prices = len(offer.prices)
        use = np.zeros((2, rows))
        derivatives = np.zeros((2, rows, found.prices.shape[1]))
        by_day = np.zeros((2, rows, n, len(road.chances) if road.varies else 0))
        add_up(choosers, found, np.ascontiguousarray(offer.slow.weights), use, derivatives, by_day)
        derivatives, by_mean_wait = derivatives[..., :prices], derivatives[..., prices:]
        if road.varies:
            wait_derivatives = offer.queues.wait_derivatives  # (T, F, T)
            for side in np.flatnonzero(use.any(axis=1)):
                derivatives[side, :, :n] = by_day[side].reshape(rows, -1) @ wait_derivatives.reshape(-1, n)
                if by_mean_wait.size:
                    derivatives[side, :, :n] += by_mean_wait[side] @ (road.chances @ wait_derivatives)
        else:
            derivatives[..., :n] *= offer.queues.wait_derivatives[:, 0].diagonal()
        derivatives[..., n] *= offer.prices[n]
        return use, derivatives

    def _with_own_grants(self, layout: Layout, level: float) -> Terms:
        """The menu has the grants of a `grant_weight` of 1."""
        if (self._grant_weights == 1).all():
            return layout.terms
        game = self.game
        classes = game.grant_class.T[layout.menu.interval]
        grants = grants_at(level, game.weights, self.top)[0]
        own_classes = np.array([game.grant_classes(problem.cohort).T for problem in game.problems])
        own = grants[own_classes[:, layout.menu.interval]]
        terms = layout.terms if len(layout.terms.net) > 1 else layout.terms.for_each(len(own), layout.terms)
        return terms._replace(net=np.ascontiguousarray(terms.net + own - grants[classes]))

    def _add_unsolved(self, menu: Menu, use: Floats) -> float:
        """Add what they do to the `use` of the nearest actions on the menu. Returns the karma that they hold."""
        karma = 0.0
        for cohort in (cohort for cohort in self.game.present if cohort.name in self.given):
            table = self.given[cohort.name]
            if (key := (cohort.name, menu.bid.tobytes())) not in self._given_use:
                self._given_use[key] = use_of(self.game, cohort, table, menu)
            use[BIDDERS if self.game.bids(cohort) else OTHERS] += self._given_use[key]
            karma += cohort.share * table.mean_karma
        return karma

    def demand(self, offer: Offer, temperature: float, near: Demand | None, proximal: Any = None) -> Demand:
        """In a `proximal` step, choices are made at its weight where that is above the temperature."""
        level = offer.prices[self.intervals]
        rebates = offer.menu.rebate.shape[1]
        options = self.pricing.off_road
        off_road = plain_menu(self.game, options, level, self.top, rebates=rebates) if len(options) else None
        layout = laid_out(self.game, offer, off_road)
        menu, terms = layout.menu, self._with_own_grants(layout, level)
        no_bids = menu._replace(richest=np.where(menu.bid > 0, NOBODY, ANYONE))
        no_grants = terms._replace(net=np.zeros(terms.net.shape))
        softness = temperature
        penalties = np.zeros((len(self._taste), 0))
        if proximal and proximal.weight > temperature:
            softness = proximal.weight
            penalties = proximal.penalties(self.game.problems, layout, self.tops, temperature)
        choosers = self._choosers(temperature, softness)

        found = room_for_responses(choosers, len(menu.bid), len(layout.prices))
        before, moved, effort = found, np.zeros(0), choosers.balances
        if near:
            before = near.responses
            effort = near.responses.row_count * near.responses.state_count
            if np.array_equal(offer.menu.price, near.offer.menu.price):
                moved = layout.prices - near.layout.prices
        trips = self.pricing.costs(offer, layout, penalties)
        work = partial(respond_all, (menu, terms, no_bids, no_grants), choosers, trips, (before, moved), found)
        share_out(work, effort, choosers.start.size * len(menu.bid) // _WORTH_A_THREAD)

        use, derivatives = self._sum(offer, choosers, found)
        on_road = (layout.order.argsort() if offer.rationings else np.arange(len(menu.bid)))[: len(offer.menu.bid)]
        use_on_road = use.take(on_road, axis=1)
        karma = use[BIDDERS, -1] + self._add_unsolved(offer.menu, use_on_road), derivatives[BIDDERS, -1]
        return Demand(offer, layout, choosers, found, use_on_road, derivatives.take(on_road, axis=1), *karma)

    def lanes(self, demand: Demand, by_bid: Dual) -> tuple[Dual, list[Dual]]:
        """Given whom the auction admits: the slow lane's equation, and each rationing's."""
        game, offer, n = self.game, demand.offer, self.intervals
        rationings, excesses = {one.turn: one for one in offer.rationings}, []

        def admit(turn: int, offered: Dual) -> Dual:
            if turn not in rationings:
                return by_bid
            actions = np.flatnonzero(offer.menu.access == turn)
            asking = Dual(demand.use[:, actions].sum(axis=0), demand.use_derivatives[:, actions].sum(axis=0))
            excesses.append(rationings[turn].excess(offered, asking, game.fast_places))
            return rationings[turn].admitted(asking)

        leaving = self._nobody(demand)
        each = np.ones(len(offer.menu.bid))
        fast = in_turn(game.accesses, Dual(game.road.fast_places, leaving.derivatives), admit) if rationings else by_bid
        for use, derivatives in zip(demand.use, demand.use_derivatives, strict=True):
            add_by_interval(offer.menu.interval, each, use, derivatives, leaving.value, leaving.derivatives)
        queue = (fast - leaving) * (1 / game.road.slow_places[0])
        queue.derivatives[:, :n] += offer.queues.inflow_derivatives
        return Dual(queue.value + offer.queues.inflow, queue.derivatives), excesses

    def smoothing_minutes(self, temperature: float) -> float:
        """The time over which kinks in the cost are rounded."""
        trips = self.game.problem_trips
        return 60 * temperature * self.game.scale / float(np.mean(trips.early + trips.late))

    def karma_balance(self, demand: Demand) -> Dual:
        """log(mean karma / the average), and its derivatives. A little is added to both, which keeps it finite."""
        if not self.bidders:
            return Dual(np.zeros(1), np.eye(1, len(demand.karma_derivatives), self.intervals))
        total = self._holders * self.game.average
        held = demand.karma + 0.01 * total
        return Dual(np.log([held / (1.01 * total)]), demand.karma_derivatives[None] / held)
