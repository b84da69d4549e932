"""Finding a certified mean-field equilibrium.

Whole credits make demand a sawtooth in each threshold, with flat stretches between the teeth. So the path begins with
divisible credits, and they become whole on the way down.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import certificate_of
from carma_abm.equilibrium.continuation import NEARLY, ROUGH, TIME_LIMIT, StalledError, Start
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket, market_of
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.equilibrium.roots import Point, cooled
from carma_abm.equilibrium.search import Search, Solution, refuse_hoarding
from carma_abm.errors import HoardingError, NotCertifiedError
from carma_abm.game.access import LaneFillingToll
from carma_abm.game.game import Game
from carma_abm.policy.policy import Policy

Equilibrium = Solution[MeanFieldMarket]
_COLDER = 4  # times than the certificate needs, which takes most of the smoothing out of the costs
_EASES = (0.0, 0.2, 0.5, 1.5, 3.0)  # see `Stage`
_SUBSIDY_SPEED = 30.0  # of the threshold at a widened tie, which so thin a tie hardly moves
_HOMOTOPY = 30  # times the steps for one root. With 10, numbers 111 and 161 of the `random` set do not settle.
_EFFORT = 10_000  # starts times the square of the intervals, after which the search gives up


def examine(game: Game, policy: Policy) -> Equilibrium:
    """A policy that fits the game, with the market that it makes and its certificate."""
    game = game.at_prices(policy.tolls)
    market = market_of(game, policy.tables)
    return Solution(game, policy, certificate_of(game, policy.tables, market), market)


@dataclass(frozen=True, kw_only=True)
class MeanFieldStart(Start):
    unknowns: Floats
    whole_credits_from: float = 0.004  # the temperature
    ease: float = 0.0
    wait_speed: float = 1.0  # against the thresholds'
    grant_speed: float = 1.0


class MeanFieldSearch(Search[MeanFieldStart, MeanFieldMarket, Equations]):
    sought = "equilibrium"

    def __init__(self, game: Game, time_limit: float) -> None:
        super().__init__(Equations(game), time_limit)
        self._steps = 40 + len(game.times)  # for one root: thresholds pass whole numbers one at a time

    def start_at(self, route: str, unknowns: Floats, temperature: float, **more: Any) -> MeanFieldStart:
        usual = {"test_from": self.game.tolerance, "aim": self.game.tolerance / _COLDER, "budget": 120 * self._steps}
        return MeanFieldStart(route=route, unknowns=unknowns, temperature=temperature, **usual | more)

    def usual_starts(self) -> Iterator[MeanFieldStart]:
        """Where there are several equilibria, as in `double-peak`, these numbers decide which is found."""
        usual = self.start_at("cooling", self.equations.first_guess(), 0.064, ease=0.5, wait_speed=5.0)
        if self.game.is_smooth:
            seeks_a_toll = any(isinstance(access, LaneFillingToll) for access in self.game.accesses.values())
            yield replace(
                usual,
                route="quick cooling",
                temperature=0.032,
                whole_credits_from=5e-4,
                test_from=usual.aim,
                budget=4 * self._steps,
                stride=8**0.5 if seeks_a_toll else 8.0,  # a long one loses the toll, which takes longer to find again
                rough=0.2,
                wait_speed=20.0,
            )
        yield usual

    def scattered_starts(self) -> Iterator[MeanFieldStart]:
        """They are always the same ones."""
        guess = self.equations.first_guess()
        rng = np.random.default_rng(1)
        while True:
            yield self.start_at(
                "another start",
                guess * rng.uniform(0.3, 3, guess.size),
                temperature=10 ** rng.uniform(-1.5, -0.6),
                whole_credits_from=10 ** rng.uniform(-3.2, -1.8),
                ease=rng.choice(_EASES),
                wait_speed=10 ** rng.uniform(0, 1.5),
                grant_speed=10 ** rng.uniform(-0.3, 0.7),
            )

    def _stage_at(self, temperature: float) -> Stage:
        divisible = self.game.has_auction and temperature > 1.001 * self.start.whole_credits_from
        return Stage(divisible=True) if divisible else Stage(ease=self.start.ease)

    def _has_teeth(self, point: Point) -> bool:
        return self.game.has_auction and not point.stage.divisible

    def next_temperature(self, point: Point) -> float:
        if self._has_teeth(point) and not self.is_cold(point):
            return max(point.temperature / 2, self.start.test_from)
        return max(super().next_temperature(point), self.start.whole_credits_from * point.stage.divisible)

    def tolerance_at(self, point: Point) -> float:
        return min(super().tolerance_at(point), ROUGH if self._has_teeth(point) else 1)

    def begin(self) -> Point:
        self.equations.regrid(0)
        return self.evaluate(self.start.unknowns, self.start.temperature, self._stage_at(self.start.temperature), None)

    def correct(self, point: Point) -> Point:
        n = len(self.game.times)
        speeds = np.ones(len(point.unknowns))
        speeds[: self.equations.auction], speeds[n] = self.start.wait_speed, self.start.grant_speed
        speeds[[self.equations.auction + t for t in point.stage.widened]] = _SUBSIDY_SPEED
        return self.settle(point, self.tolerance_at(point), speeds, self._steps, _HOMOTOPY * self._steps)

    def solution_of(self, policy: Policy) -> Equilibrium:
        return examine(self.game, policy)

    def test(self, point: Point) -> Equilibrium | None:
        if point.error >= ROUGH:
            raise StalledError
        if point.error >= NEARLY:
            return None
        refuse_hoarding(self.equations, point.demand)
        found = self.examine(point)
        return found if found.certificate.certified else None

    def predict(self, point: Point, temperature: float) -> Point:
        """The market gives a thin tie worse odds than the menu does, which no cooling mends. A subsidy widens it."""
        if point.stage.divisible and not (stage := self._stage_at(temperature)).divisible:
            return self.evaluate(point.unknowns, temperature, stage, point)
        has_failed_cold = point.temperature < 0.75 * self.game.tolerance and point.error < NEARLY
        if has_failed_cold and (widened := self.equations.with_wider_ties(point)):
            return self.evaluate(widened[0], point.temperature, widened[1], point)
        if point.error >= self.start.rough:  # far from the path, where its tangent says nothing
            return self.evaluate(point.unknowns, temperature, point.stage, point)
        cooling = np.log(point.temperature / temperature)
        return cooled(self.move, point, cooling, has_folds=not point.stage.divisible)


def find_equilibrium(
    game: Game, *, time_limit: float = TIME_LIMIT, progress: bool = False, restarts: int | None = None
) -> Equilibrium:
    """Raises NotCertifiedError rather than return anything less."""
    search = MeanFieldSearch(game, time_limit)
    if restarts is None:
        restarts = 0 if game.rules.follows_rivals else min(max(_EFFORT // len(game.times) ** 2, 2), 40)
    starts = itertools.chain(search.usual_starts(), itertools.islice(search.scattered_starts(), restarts))
    try:
        return search.follow(starts, progress)
    except NotCertifiedError as error:
        if not game.rules.follows_rivals or isinstance(error, HoardingError):
            raise
    raise NotCertifiedError(
        "no equilibrium was found, and with threshold payment there may be none: among infinitely many, "
        "the price jumps from one whole bid to the next. A finite population's does not."
    )


class _RoughSearch(MeanFieldSearch):
    def tolerance_at(self, point: Point) -> float:
        return ROUGH

    def test(self, point: Point) -> Equilibrium:
        return self.examine(point)


def rough_policy(game: Game, temperature: float) -> Policy:
    """A smoothed equilibrium with divisible credits. It is quick to find, and exists even if no real one does."""
    search = _RoughSearch(game, np.inf)
    *_, usual = search.usual_starts()
    return search.follow([replace(usual, test_from=temperature, aim=np.inf, budget=np.inf)]).policy
