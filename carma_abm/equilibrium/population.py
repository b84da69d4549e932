"""Every type's response to one menu."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.equilibrium.menu import Chooser, Menu
from carma_abm.equilibrium.response import Choices
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import (
    BALANCES,
    BY_PROBLEM,
    ROWS,
    STATES,
    VOTS,
    Choosers,
    Responses,
    Trips,
    add_up,
    padded,
    respond_all,
    room_for_responses,
)
from carma_abm.equilibrium.threads import share_out
from carma_abm.game.game import Game, Problem
from carma_abm.game.grants import grants_at

ANYONE = 2**31  # as a menu's `richest`
_WORTH_A_THREAD = 50_000  # states times actions


@dataclass(frozen=True)
class Demand:
    """Shares of the whole population. Row 0 is for those who can bid, and row 1 for those who cannot."""

    prices: Floats  # (P,)
    menu: Menu
    whole_menu: Menu  # with the options off the road, which `responses` cover and `use` does not
    choosers: Choosers
    responses: Responses
    use: Floats  # (2, A + 1) by action, then the karma held
    slopes: Floats  # (2, A + 1, P)

    def mass(self, problem: int) -> Floats:
        """By balance and VOT state."""
        sizes = self.choosers.sizes[problem]
        return self.responses.mass[problem, : sizes[BALANCES] * sizes[VOTS]].reshape(-1, sizes[VOTS])

    def choices(self, problem: int) -> Choices:
        found, balances = self.responses, self.choosers.sizes[problem, BALANCES]
        rows = found.counts[problem, ROWS]
        return Choices(found.rows[problem, :rows], found.chance[problem, : rows * balances].reshape(rows, balances))


class Population(ABC):
    """The game's distinct problems, on a karma grid from 0 to `top`. A subclass adds the markets' equations."""

    accuracy = 1e-7  # see `Chooser`
    levy: Floats | None = None  # by problem and action of the whole menu, a cost that the game does not have

    def __init__(self, game: Game, top: int = 0) -> None:
        self.game, self.bidders = game, sum(problem.share for problem in game.problems if problem.bids)
        cells = sum(len(cohort.kind.vot) for cohort in game.cohorts) * len(game.times)
        self.highest_top = min(game.cap, limits.KARMA_GRID, limits.POLICY_CELLS // cells)
        kinds = [problem.cohort.kind for problem in game.problems]
        self._off_road = np.array(
            [game.alternative] * any(kind.alternative_cost is not None for kind in kinds)
            + [game.home] * any(kind.travel_chance < 1 for kind in kinds),
            np.int64,
        )
        taste, alternative = np.array([(p.cohort.kind.taste, p.cohort.alternative_cost) for p in game.problems]).T
        self._offsets = -np.outer(taste, np.log(game.option_weights))  # see `Costs`
        self._offsets[:, game.alternative] = np.where(np.isinf(alternative), np.inf, 0)
        self._offsets[:, game.home] = np.inf
        self._off_road_costs = np.outer(np.nan_to_num(alternative, posinf=0), self._off_road == game.alternative)
        self.fast_costs = game.problem_trips.cost(game.times)
        self._chosen: dict[object, Choosers] = {}
        self._starts: dict[int, Choosers] = {}
        self.regrid(top)

    def regrid(self, top: int) -> None:
        self.top = min(max(top, 4 * self.game.average + 8), self.highest_top)

    @abstractmethod
    def evaluate(self, unknowns: Floats, temperature: float, near: Demand | None) -> Point:
        """`near` only saves work."""

    def softness(self, temperature: float) -> float:
        """The temperature at which choices are made."""
        return temperature

    def habit(self, menu: Menu, temperature: float) -> Floats:
        """By problem. See `Costs`."""
        return np.zeros((len(self.game.problems), 0))

    def _with_off_road(self, menu: Menu, level: float) -> Menu:
        """Those actions have no bid, and depend only on the grant, which is the last of each action's prices."""
        if not len(options := self._off_road):
            return menu
        grant, slope = grants_at(level, self.game.weights, self.top)
        zeros, slopes = np.zeros(len(options)), np.zeros((len(options), menu.price.shape[1]))
        net_slopes = np.zeros((2, *slopes.shape))
        net_slopes[..., -1] = slope[options]
        more = Menu(
            interval=options,
            bid=0 * options,
            richest=0 * options + ANYONE,
            win=zeros,
            net=zeros + grant[np.tile(options, (2, 1))],
            due=0 * options,
            rebate=np.ones((len(options), menu.rebate.shape[-1])),
            penalty=zeros,
            price=np.full(slopes.shape, menu.price[0, -1]),
            win_slopes=slopes,
            net_slopes=net_slopes,
            penalty_slopes=slopes,
        )
        return Menu._make(
            np.concatenate(
                [own, np.broadcast_to(extra, own.shape[: -extra.ndim] + extra.shape)],
                name.startswith("net") - extra.ndim,
            )
            for name, own, extra in zip(Menu._fields, menu, more, strict=True)
        )

    def _arrays(self, problem: Problem) -> tuple[Any, ...]:
        """Those of its `Chooser`."""
        cohort, apart = problem.cohort, problem.tells_vots_apart
        chain, outlook = cohort.outlooks if apart else (np.ones((1, 1)), np.zeros(1, np.int64))
        held = np.arange(self.top + 1) == self.game.average if problem.bids else [1.0]
        start = np.outer(held, np.bincount(outlook, cohort.vot_shares) if apart else [1.0])
        return cohort.urgency if apart else np.ones(1), outlook, chain, start

    def _choosers(self, temperature: float) -> Choosers:
        game, problems = self.game, self.game.problems
        if self.top not in self._starts:
            arrays = list(map(self._arrays, problems))
            sizes = [(*own[2].shape[::-1], len(own[3]), p.bids) for own, p in zip(arrays, problems, strict=True)]
            shares = np.array([problem.share for problem in problems], float)
            stacks = map(padded, zip(*arrays, strict=True))
            self._starts = {self.top: Choosers._make([np.array(sizes), shares, *stacks, None])}
        if (key := (temperature, softness := self.softness(temperature), self.accuracy, self.top)) not in self._chosen:
            scalars = [
                {
                    "travel_chance": problem.cohort.kind.travel_chance,
                    "taste": problem.cohort.kind.taste,
                    "decay": game.decay * problem.bids,
                    "impatience": max(
                        1 - problem.cohort.kind.discount, 0.2 * temperature * problem.cohort.kind.travel_chance
                    )
                    if problem.bids
                    else 1.0,
                    "temperature": softness * game.scale,
                    "accuracy": self.accuracy,
                    "hopeless": 2 - 1.6 * math.log(self.accuracy),
                    "restart": max(min(0.01, 0.1 * temperature**2), 1e-10) * problem.cohort.kind.travel_chance,
                }
                for problem in problems
            ]
            table = np.array([[own[name] for name in Chooser._fields[4:]] for own in scalars], float)
            self._chosen = {key: self._starts[self.top]._replace(scalars=table)}
        return self._chosen[key]

    def demand(
        self, prices: Floats, menu: Menu, trips: Trips, temperature: float, near: Demand | None, own: Menu | None = None
    ) -> Demand:
        """Problems may have their `own` terms for these actions, in a stacked menu."""
        whole, choosers = self._with_off_road(menu, prices[-1]), self._choosers(temperature)
        no_bids = whole._replace(richest=np.where(whole.bid > 0, -1, ANYONE), net=0 * whole.net)
        shared = {name: getattr(whole, name)[None] for name in BY_PROBLEM}
        menus = self._with_off_road(own, prices[-1]) if own else whole._replace(**shared), no_bids
        if len(self._off_road):
            more = self._off_road_costs, *(0 * self._off_road_costs,) * 2
            trips = Trips._make(map(np.hstack, zip(trips, more, strict=True)))
        offsets = self._offsets.take(whole.interval, axis=1)
        costs = trips, offsets if self.levy is None else offsets + self.levy, self.habit(whole, temperature)
        actions, found = len(whole.bid), room_for_responses(choosers, len(whole.bid), len(prices))
        moved = prices - near.prices if near and np.array_equal(menu.price, near.menu.price) else np.zeros(0)
        work = partial(respond_all, menus, choosers, costs, (near.responses if near else found, moved), found)
        effort = near.responses.counts[:, [ROWS, STATES]].prod(axis=1) if near else choosers.sizes[:, BALANCES]
        share_out(work, effort, choosers.start.size * actions // _WORTH_A_THREAD)
        add_up(choosers, found, sums := np.zeros((2, actions + 1, len(prices) + 1)))
        sums = sums[:, np.r_[: len(menu.bid), -1]] if len(self._off_road) else sums
        return Demand(prices, menu, whole, choosers, found, sums[..., -1], sums[..., :-1])

    def smoothing_minutes(self, temperature: float) -> float:
        """The time over which kinks in the cost are rounded."""
        trips = self.game.problem_trips
        return 60 * temperature * self.game.scale / float(np.mean(trips.early + trips.late))

    def karma_balance(self, demand: Demand) -> tuple[float, Floats]:
        """The equation that mean karma is the average, and its slopes. The last price is the level of the grant."""
        if not self.bidders:
            return 0.0, np.eye(len(demand.prices))[-1]
        total = self.bidders * self.game.average
        held = demand.use[0, -1] + 0.01 * total
        return np.log(held / (1.01 * total)), demand.slopes[0, -1] / held
