"""Every type's response to one menu, and the point of the smoothed equations that it belongs to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.equilibrium.demand import Response, respond
from carma_abm.equilibrium.response import Chooser, Menu
from carma_abm.game.game import Game, Problem

ANYONE = 2**31  # as a menu's `richest`


@dataclass(frozen=True)
class Demand:
    """Shares of the whole population. Row 0 is for those who can bid, and row 1 for those who cannot."""

    prices: Floats  # (P,)
    menu: Menu
    responses: list[Response]  # by problem
    use: Floats  # (2, A + 1) by action, then the karma held
    slopes: Floats  # (2, A + 1, P)


@dataclass(frozen=True)
class Point:
    """Everything that follows from one guess at the unknowns."""

    unknowns: Floats
    temperature: float  # in units of c*, so that one schedule suits every scenario
    residual: Floats
    jacobian: Floats
    reach: Floats  # the longest step to trust
    demand: Demand

    @property
    def error(self) -> float:
        return float(np.sqrt(self.residual @ self.residual))


class Population(ABC):
    """The game's distinct problems, on a karma grid from 0 to `top`. A subclass adds the markets' equations."""

    def __init__(self, game: Game, top: int = 0) -> None:
        self.game, self.bidders = game, sum(problem.share for problem in game.problems if problem.bids)
        cells = sum(len(cohort.kind.vot) for cohort in game.cohorts) * len(game.times)
        self.highest_top = min(game.cap, limits.KARMA_GRID, limits.POLICY_CELLS // cells)
        self.regrid(top)

    def regrid(self, top: int) -> None:
        self.top = min(max(top, 4 * self.game.average + 8), self.highest_top)
        self._starts = [self._start(problem) for problem in self.game.problems]

    @abstractmethod
    def evaluate(self, unknowns: Floats, temperature: float, near: Demand | None) -> Point:
        """`near` only saves work."""

    def logit(self, index: int, menu: Menu, temperature: float) -> tuple[float, Floats]:
        """The temperature at which a problem's choices are made, and its `Chooser.habit`."""
        return temperature, np.zeros((0, 0, 0))

    def _start(self, problem: Problem) -> Floats:
        held = np.arange(self.top + 1) == self.game.average
        return np.outer(held, problem.cohort.vot_shares).ravel() if problem.bids else np.ones(1)

    def _values(self, index: int, prices: Floats, menu: Menu, near: Demand | None) -> Floats:
        """Where to start policy iteration: the nearby point's values, moved along their slopes."""
        states = len(self._starts[index])
        if near is None:
            return np.zeros((states, 1))
        old = near.responses[index]
        same_prices = np.array_equal(menu.price, near.menu.price)
        value = old.value + (old.value_slopes @ (prices - near.prices)[old.prices, None] if same_prices else 0)
        if len(value) != states:
            value = np.r_[value, np.full((max(0, states - len(value)), 1), value[-1])][:states]
        return value - value[0]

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
        no_bids = menu._replace(richest=np.where(menu.bid > 0, -1, ANYONE), net=0 * menu.net)
        use, slopes = np.zeros((2, len(menu.bid) + 1)), np.zeros((2, len(menu.bid) + 1, len(prices)))
        responses = []
        for index, (problem, cost, cost_slopes) in enumerate(zip(self.game.problems, *costs, strict=True)):
            cohort, row = problem.cohort, int(not problem.bids)
            softness, habit = self.logit(index, menu, temperature)
            who = Chooser(
                urgency=cohort.urgency if problem.bids else np.ones(1),
                chain=cohort.chain if problem.bids else np.ones((1, 1)),
                cost=cost,
                cost_slopes=cost_slopes,
                impatience=max(1 - cohort.kind.discount, 0.2 * temperature) if problem.bids else 1.0,
                temperature=softness * self.game.scale,
                restart=max(min(0.01, 0.1 * temperature**2), 1e-10),
                start=self._starts[index],
                habit=habit,
            )
            value = self._values(index, prices, menu, near)
            own = no_bids if not problem.bids else own_menus[index] if own_menus else menu
            responses.append(respond(own, who, value, problem.share, slopes[row]))
            use[row] += problem.share * responses[-1].use
        return Demand(prices, menu, responses, use, slopes)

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
