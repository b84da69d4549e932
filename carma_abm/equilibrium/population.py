"""Every type's response to one menu."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.equilibrium.demand import Response, respond
from carma_abm.equilibrium.menu import Chooser, Costs, Menu
from carma_abm.equilibrium.roots import Point
from carma_abm.game.game import Game, Problem
from carma_abm.game.grants import grants_at

ANYONE = 2**31  # as a menu's `richest`
_NO_HABIT = np.zeros((0, 0, 0))
_COLD_START = np.zeros(1), np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros(0)  # see `respond`


@dataclass(frozen=True)
class Demand:
    """Shares of the whole population. Row 0 is for those who can bid, and row 1 for those who cannot."""

    prices: Floats  # (P,)
    menu: Menu
    whole_menu: Menu  # with the options off the road, which `responses` cover and `use` does not
    responses: list[Response]  # by problem
    use: Floats  # (2, A + 1) by action, then the karma held
    slopes: Floats  # (2, A + 1, P)


class Population(ABC):
    """The game's distinct problems, on a karma grid from 0 to `top`. A subclass adds the markets' equations."""

    accuracy = 1e-7  # see `Chooser`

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
        self._traits = np.array([(p.cohort.kind.taste, p.cohort.alternative_cost) for p in game.problems]).T[..., None]
        self._chosen: tuple[object, list[Chooser]] = None, []
        self.regrid(top)

    def regrid(self, top: int) -> None:
        self.top = min(max(top, 4 * self.game.average + 8), self.highest_top)

    @abstractmethod
    def evaluate(self, unknowns: Floats, temperature: float, near: Demand | None) -> Point:
        """`near` only saves work."""

    def softness(self, temperature: float) -> float:
        """The temperature at which choices are made."""
        return temperature

    def habit(self, problem: Problem, menu: Menu, temperature: float) -> Floats:
        """See `Costs`."""
        return _NO_HABIT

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
            rebate=np.ones((len(options), menu.rebate.shape[1])),
            penalty=zeros,
            price=np.full(slopes.shape, menu.price[0, -1]),
            win_slopes=slopes,
            net_slopes=net_slopes,
            penalty_slopes=slopes,
        )
        pairs = zip(Menu._fields, menu, more, strict=True)
        return Menu._make(np.concatenate(pair, int(name.startswith("net"))) for name, *pair in pairs)

    def _chooser(self, problem: Problem, temperature: float, softness: float) -> Chooser:
        cohort, kind, apart = problem.cohort, problem.cohort.kind, problem.tells_vots_apart
        chain, outlook = cohort.outlooks if apart else (np.ones((1, 1)), np.zeros(1, np.int64))
        held = np.arange(self.top + 1) == self.game.average if problem.bids else [1.0]
        return Chooser(
            urgency=cohort.urgency if apart else np.ones(1),
            outlook=outlook,
            chain=chain,
            start=np.outer(held, np.bincount(outlook, cohort.vot_shares) if apart else [1.0]).ravel(),
            travel_chance=float(kind.travel_chance),
            taste=float(kind.taste),
            decay=self.game.decay * problem.bids,
            impatience=max(1 - kind.discount, 0.2 * temperature) if problem.bids else 1.0,
            temperature=softness * self.game.scale,
            accuracy=self.accuracy,
            hopeless=2 - 1.6 * math.log(self.accuracy),
            restart=max(min(0.01, 0.1 * temperature**2), 1e-10),
        )

    def _choosers(self, temperature: float) -> list[Chooser]:
        key = temperature, self.softness(temperature), self.accuracy, self.top
        if key != self._chosen[0]:
            self._chosen = key, [self._chooser(problem, *key[:2]) for problem in self.game.problems]
        return self._chosen[1]

    def _whole_costs(self, menu: Menu, trip: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """By problem, the first three of `Costs` for a menu with the options off the road."""
        game, (taste, alternative) = self.game, self._traits
        offset = -taste * np.log(game.option_weights[menu.interval])
        if len(self._off_road):
            more, lacking = self._off_road == game.alternative, np.isinf(alternative)
            trip = np.hstack([trip, more * np.where(lacking, 0.0, alternative)])
            slopes = np.pad(slopes, ((0, 0), (0, len(more)), (0, 0)))
            offset[:, -len(more) :] = np.where(more & ~lacking, 0.0, np.inf)
        return trip, slopes, np.ascontiguousarray(offset)

    def demand(
        self,
        prices: Floats,
        menu: Menu,
        costs: tuple[Floats, Floats],
        temperature: float,
        near: Demand | None,
        own_menus: Sequence[Menu] = (),
    ) -> Demand:
        """`costs` are by problem and action, with their slopes. Problems may have `own_menus` of these actions."""
        whole, problems = self._with_off_road(menu, prices[-1]), self.game.problems
        no_bids = whole._replace(richest=np.where(whole.bid > 0, -1, ANYONE), net=0 * whole.net)
        sums, responses = np.zeros((2, len(whole.bid) + 1, len(prices) + 1)), []
        moved = prices - near.prices if near and np.array_equal(menu.price, near.menu.price) else None
        each = zip(problems, self._choosers(temperature), *self._whole_costs(whole, *costs), strict=True)
        for index, (problem, who, trip, slopes, offset) in enumerate(each):
            row, old = int(not problem.bids), near.responses[index] if near else None
            own = no_bids if row else self._with_off_road(own_menus[index], prices[-1]) if own_menus else whole
            start: Any = _COLD_START if old is None else (old.value, *_COLD_START[1:])
            if old is not None and moved is not None:
                start = old.value, old.prices, old.value_slopes, moved
            today = Costs(trip, slopes, offset, self.habit(problem, whole, temperature))
            responses.append(respond(own, who, today, start, problem.share, sums[row]))
        sums = sums[:, np.r_[: len(menu.bid), -1]] if len(self._off_road) else sums
        return Demand(prices, menu, whole, responses, sums[..., -1], sums[..., :-1])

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
