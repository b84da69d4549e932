"""Finding a certified equilibrium: solve the smoothed equations, cool them, and test what comes out."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import TOLERANCE, certificate_of
from carma_abm.equilibrium.continuation import COLDEST, EXACT, ROOT, ROUGH, Continuation, Solution
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket, market_of
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.equilibrium.readout import policy_at
from carma_abm.equilibrium.roots import Point, cooled, follow_path, follow_valley
from carma_abm.equilibrium.stepping import TIME_LIMIT, OutOfTimeError, solving
from carma_abm.errors import HoardingError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.policy.policy import Policy

Equilibrium = Solution[MeanFieldMarket]
_SMALL_CHANGE = 40  # with more karma than this on average, one credit is worth so little that ties need `ease`


def examine(game: Game, policy: Policy) -> Equilibrium:
    """A policy that fits the game, with the market that it makes and its certificate."""
    market = market_of(game, policy.tables)
    return Solution(game, policy, certificate_of(game, policy.tables, market), market)


@dataclass(frozen=True, kw_only=True)
class Route:
    """A way down. Temperatures are in units of c*."""

    name: str
    start: float
    whole_credits_from: float
    steps: int  # allowed at each temperature
    unknowns: Floats
    cooling: float = 2.0
    pace: tuple[float, float, float] = (1, 1, 1)  # of waits, the grant and thresholds
    ease: float = 0.0  # see `menu_at`
    by_arclength: bool = False
    nearly: float = 3e-3  # a residual at which a stalled search is worth a `follow_valley`
    top: int = 0  # of the karma grid, at first


class Search(Continuation[Equations]):
    """Points are put to the certificate from temperature `test_from` down."""

    test_from = TOLERANCE

    def _settle(self, point: Point, tolerance: float, route: Route) -> Point:
        n = len(self.game.times)
        return self.settle(point, tolerance, route.steps, np.repeat(route.pace, (n, 1, len(point.unknowns) - n - 1)))

    def _solved(self, point: Point, route: Route) -> Point:
        point = self._settle(point, EXACT, route)
        return follow_valley(self.move, point, EXACT, 3 * route.steps) if ROOT <= point.error < route.nearly else point

    def _examine(self, point: Point) -> Equilibrium | None:
        found = examine(self.game, policy_at(self.equations, point.demand))
        return found if self.passes(found.certificate) else None

    def _tested(self, root: Point, route: Route) -> Equilibrium | None:
        found = examine(self.game, policy_at(self.equations, root.demand))
        if self.passes(found.certificate):
            return self._sharpened(root, route) or found
        return self._with_wider_ties(root, route)

    def _with_wider_ties(self, point: Point, route: Route) -> Equilibrium | None:
        """The market gives a thin tie worse odds than the menu does. So each gets the subsidy that makes it wide enough."""
        for _ in range(4):
            thin = tuple(t for t in self.equations.thin_ties(point.demand) if t not in point.stage.widened)
            if not thin or point.error >= ROOT:
                return None
            stage = replace(point.stage, widened=point.stage.widened + thin)
            point = self.evaluate(np.r_[point.unknowns, np.zeros(len(thin))], point.temperature, stage, point)
            point = self._settle(point, EXACT, replace(route, steps=80))
            if point.error < ROOT and (found := self._examine(point)):
                return found
        return None

    def _sharpened(self, point: Point, route: Route) -> Equilibrium | None:
        """Try briefly for a point four times colder, which takes most of the smoothing out of the costs."""
        brief, halving = replace(route, steps=20), np.log(2)
        with contextlib.suppress(OutOfTimeError):
            if (point := self._settle(cooled(self.move, point, halving), ROUGH, brief)).error < ROUGH:
                point = self._settle(cooled(self.move, point, halving), EXACT, brief)
            return self._examine(point) if point.error < EXACT else None
        return None

    def descend(self, route: Route) -> Equilibrium | None:
        equations, misses = self.equations, 0
        equations.regrid(route.top)
        point = self.evaluate(
            route.unknowns, route.start, Stage(route.start > route.whole_credits_from, route.ease), None
        )
        while point.temperature > COLDEST and misses < 3:
            point = self._settle(point, ROUGH, route)
            divisible = point.stage.divisible
            if point.error < ROUGH and point.temperature < 1.001 * self.test_from and not divisible:
                point = self._solved(point, route)
                if point.error < ROOT:
                    self.refuse_hoarding(point)
                    if found := self._tested(point, route):
                        return found
                misses += 2 * (point.error >= ROOT)
            misses += point.error >= ROUGH
            switch = divisible and point.temperature / route.cooling < route.whole_credits_from
            temperature = point.temperature / (1 if switch else route.cooling)
            if route.by_arclength and not divisible:
                point = self._settle(point, ROOT, route)
                point = follow_path(self.move, point, temperature, 2 * route.steps) if point.error < ROOT else point
            if point.error < ROUGH and temperature < point.temperature:
                point = cooled(self.move, point, np.log(point.temperature / temperature))
            else:
                point = self.evaluate(point.unknowns, temperature, Stage(divisible and not switch, route.ease), point)
        return None

    def routes(self) -> Iterator[Route]:
        """The quickest first, then ever more patient ones from scattered starts. Always the same ones."""
        guess, rng = self.equations.first_guess(), np.random.default_rng(0)
        more = 2 * guess.size * (guess.size > 40)  # thresholds pass their whole numbers one at a time
        usual = Route(name="usual", start=0.064, whole_credits_from=0.003, steps=150 + more, unknowns=guess)
        if self.game.average > _SMALL_CHANGE:
            yield replace(usual, name="eased", whole_credits_from=0.01, pace=(3, 1, 1), ease=0.2)
        yield usual
        for attempt in itertools.count(1):
            yield Route(
                name=f"scattered {attempt}",
                start=10 ** rng.uniform(-1.5, -0.6),
                whole_credits_from=10 ** rng.uniform(-3.2, -1.8),
                unknowns=guess * rng.uniform(0.3, 3, guess.size),
                pace=((8.0, 1.0, 30.0, 3.0)[(attempt - 1) % 4], 10 ** rng.uniform(-0.3, 0.7), 1.0),
                cooling=rng.uniform(1.5, 2),
                steps=200 + 50 * attempt + more,
                by_arclength=attempt % 3 == 2,
                nearly=0.1,
            )

    def run(self, routes: Iterable[Route]) -> Equilibrium:
        return self.first_success(
            ((route.name, partial(self.descend, route)) for route in routes), self._examine, "equilibrium"
        )


def find_equilibrium(
    game: Game,
    *,
    time_limit: float = TIME_LIMIT,
    progress: bool = False,
    test_from: float = TOLERANCE,
    routes: int = 40,
) -> Equilibrium:
    """The first that one of so many `routes` leads to. Raises NotCertifiedError rather than return anything less."""
    with solving(progress, "solving") as steps:
        search = Search(Equations(game), time_limit, steps)
        search.test_from = test_from
        try:
            return search.run(
                itertools.islice(search.routes(), min(routes, 2) if game.rules.follows_rivals else routes)
            )
        except NotCertifiedError as error:
            if not game.rules.follows_rivals or isinstance(error, HoardingError):
                raise
        raise NotCertifiedError(
            "no equilibrium was found, and with threshold payment there may be none: among infinitely many, "
            "the price jumps from one whole bid to the next. A finite population's does not."
        )


def rough_policy(game: Game, temperature: float) -> Policy:
    """A smoothed equilibrium with divisible credits. It is quick to find, and exists even if no real one does."""
    with solving(False, "") as steps:
        search = Search(Equations(game), TIME_LIMIT, steps)
        unknowns, stage = search.equations.first_guess(), Stage(divisible=True)
        for warmth in (4, 2, 1):
            point = search.settle(
                search.evaluate(unknowns, warmth * temperature, stage, None), ROUGH, 100, 1 + 0 * unknowns
            )
            unknowns = point.unknowns
        return policy_at(search.equations, point.demand)
