"""Every type's response to one menu."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.equilibrium.demand import Response, respond
from carma_abm.equilibrium.response import Chooser, Menu
from carma_abm.equilibrium.roots import Point
from carma_abm.game.game import Game, Problem
from carma_abm.game.grants import grants_at

ANYONE = 2**31  # as a menu's `richest`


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
        held = np.arange(self.top + 1) == self.game.average if problem.bids else [1.0]
        return np.outer(held, problem.cohort.vot_shares if problem.tells_vots_apart else [1.0]).ravel()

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

    def _chooser(self, index: int, menu: Menu, cost: Floats, cost_slopes: Floats, temperature: float) -> Chooser:
        game, problem = self.game, self.game.problems[index]
        kind, (softness, habit) = problem.cohort.kind, self.logit(index, menu, temperature)
        offset = -kind.taste * np.log(game.option_weights[menu.interval]) if kind.taste else np.zeros(len(menu.bid))
        if len(self._off_road):
            alternative = self._off_road == game.alternative
            cost = np.concatenate([cost, alternative * (kind.alternative_cost or 0.0)])
            cost_slopes = np.concatenate([cost_slopes, np.zeros((len(alternative), cost_slopes.shape[1]))])
            offset[menu.interval == game.alternative] = np.inf if kind.alternative_cost is None else 0.0
        return Chooser(
            urgency=problem.cohort.urgency if problem.tells_vots_apart else np.ones(1),
            chain=problem.cohort.chain if problem.tells_vots_apart else np.ones((1, 1)),
            cost=cost,
            cost_slopes=cost_slopes,
            offset=offset,
            choosable=len(menu.bid) - int(menu.interval[-1] == game.home),
            travel_chance=float(kind.travel_chance),
            taste=float(kind.taste),
            decay=game.decay * problem.bids,
            impatience=max(1 - kind.discount, 0.2 * temperature) if problem.bids else 1.0,
            temperature=softness * game.scale,
            restart=max(min(0.01, 0.1 * temperature**2), 1e-10),
            start=self._starts[index],
            habit=habit,
        )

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
        whole = self._with_off_road(menu, prices[-1])
        no_bids = whole._replace(richest=np.where(whole.bid > 0, -1, ANYONE), net=0 * whole.net)
        use, slopes = np.zeros((2, len(whole.bid) + 1)), np.zeros((2, len(whole.bid) + 1, len(prices)))
        responses = []
        for index, (problem, cost, cost_slopes) in enumerate(zip(self.game.problems, *costs, strict=True)):
            who, row = self._chooser(index, whole, cost, cost_slopes, temperature), int(not problem.bids)
            own = no_bids if row else self._with_off_road(own_menus[index], prices[-1]) if own_menus else whole
            responses.append(respond(own, who, self._values(index, prices, menu, near), problem.share, slopes[row]))
            use[row] += problem.share * responses[-1].use
        kept = np.r_[: len(menu.bid), -1] if len(self._off_road) else slice(None)
        return Demand(prices, menu, whole, responses, use[:, kept], slopes[:, kept])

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
