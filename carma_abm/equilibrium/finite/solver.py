"""Finding a certified equilibrium of N commuters."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carma_abm.equilibrium.certificate import TOLERANCE, certificate_of
from carma_abm.equilibrium.continuation import ROUGH, TIME_LIMIT, Continuation, Solution, solving
from carma_abm.equilibrium.finite.equations import FiniteEquations
from carma_abm.equilibrium.finite.habits import Habits
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.mean_field.solver import rough_policy
from carma_abm.equilibrium.readout import policy_at
from carma_abm.equilibrium.roots import Point, growth_by_sign
from carma_abm.game.game import Game
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario

FiniteEquilibrium = Solution[FiniteMarket]
_COLD = 2e-4  # of c*. The smoothing costs a little over half of this.
_EASY, _HARD = 9, 30  # evaluations in a proximal step, beyond which the inertia falls or rises


def finite_game(scenario: Scenario, noise: float = 1.0) -> Game:
    """Rivals who vary `noise` times as much as independent ones give the odds of a population that much smaller."""
    return Game(
        scenario if noise == 1 else scenario.resized(max(1, round(scenario.commuters / noise))), whole_heads=True
    )


def examine_finite(game: Game, policy: Policy) -> FiniteEquilibrium:
    """A policy that fits the game, with its odds among N commuters and its certificate under them."""
    market = FiniteMarket(game, policy.tables)
    return Solution(game, policy, certificate_of(game, policy.tables, market), market)


@dataclass(frozen=True, kw_only=True)
class _Route:
    """Temperatures are in units of c*. If `start` is below `inertia`, the first habit is the start policy."""

    start: float
    inertia: float
    evaluations: int
    pace: tuple[float, float, float] = (1, 1, 1)  # of demands, backlogs and the grant


def _route(number: int) -> _Route:
    """By turns close to the start policy, which is quick, and from a warm one that forgets it."""
    if number < 2:
        return _Route(start=(0.002, 0.016)[number], inertia=0.016, evaluations=800)
    rng = np.random.default_rng(number)
    inertia, pace = 10 ** rng.uniform(-2.2, -1.3), (1.0, 10 ** rng.uniform(-0.5, 1.2), 10 ** rng.uniform(-0.5, 0.5))
    start = inertia if number % 3 == 1 else inertia * 10 ** rng.uniform(-1.2, -0.3)
    return _Route(start=start, inertia=inertia, evaluations=600 + 200 * number, pace=pace)


class _Search(Continuation[FiniteEquations]):
    def _settle(self, point: Point, tolerance: float, route: _Route) -> Point:
        """Solve, widening the windows of bids until they hold the solution."""
        equations = self.equations
        for _ in range(6):
            point = self.settle(
                point, tolerance, 60, np.repeat(route.pace, (len(equations.bid), len(self.game.times), 1))
            )
            unknowns = equations.rewindow(point.unknowns, point.temperature, shrink=False)
            if len(unknowns) == len(point.unknowns):
                break
            point = self.evaluate(unknowns, point.temperature, point)
            if point.error < tolerance:
                break
        return point

    def examine(self, point: Point) -> FiniteEquilibrium:
        found = examine_finite(self.game, policy_at(self.equations, point.demand))
        self.passes(found.certificate)
        return found

    def _tested(self, point: Point, route: _Route) -> tuple[Point, FiniteEquilibrium]:
        """While only the distribution is amiss, the corrections are brought up to date and the habits kept."""
        for _ in range(8):
            point = self._settle(point, 1e-6, route)
            self.refuse_hoarding(point)
            certificate = (found := self.examine(point)).certificate
            self.equations.fit(found.market, close=point.error < ROUGH)
            if certificate.balanced or certificate.exploitability > 1.5 * certificate.tolerance:
                break
            point = self.move(point, 0 * point.unknowns)
        return point, found

    def descend(self, start: Policy, route: _Route) -> FiniteEquilibrium | None:
        equations, inertia = self.equations, route.inertia
        equations.regrid(0)
        rough = 0.3 * min(ROUGH, equations.curve.spread / 2)
        unknowns = equations.start(FiniteMarket(self.game, start.tables), route.start)
        equations.habits, last = Habits(start, inertia, open_mind=1e-3), self.evaluations + route.evaluations
        point = self._settle(self.evaluate(unknowns, route.start, None), rough, route)
        for step in itertools.takewhile(lambda _: self.evaluations < last, itertools.count()):
            if step % 2 == 0 and point.temperature > TOLERANCE:
                equations.fit(FiniteMarket(self.game, policy_at(equations, point.demand).tables))
            elif step % 2 == 0:
                point, found = self._tested(point, route)
                if found.certificate.certified:
                    return found
            equations.habits = Habits(policy_at(equations, point.demand), inertia)
            temperature, before = max(0.6 * point.temperature, _COLD), self.evaluations
            unknowns = equations.rewindow(point.unknowns, temperature, shrink=temperature > _COLD)
            point = self._settle(self.evaluate(unknowns, temperature, point), rough, route)
            effort = self.evaluations - before
            inertia = min(max(inertia * (0.7 if effort <= _EASY else 1.5 if effort > _HARD else 1), 2 * _COLD), 0.05)
        return None


def find_finite(
    scenario: Scenario,
    start: Policy | None,
    *,
    time_limit: float = TIME_LIMIT,
    progress: bool = False,
    routes: range = range(40),
    noise: float = 1.0,
) -> FiniteEquilibrium:
    """The search sets out from the odds that the `start` policy gives. Raises NotCertifiedError if it fails."""
    game = finite_game(scenario, noise)
    start = adapt(start or rough_policy(game, 0.016), game)
    with solving(progress, f"solving for {scenario.commuters:,} commuters") as steps:
        search = _Search(FiniteEquations(game), time_limit, steps)
        search.growth_of = growth_by_sign
        ways = (partial(search.descend, start, _route(number)) for number in routes)
        found = search.first_success(ways, search.examine, f"equilibrium of {scenario.commuters:,} commuters")
    return replace(found, policy=replace(found.policy, noise=noise))
