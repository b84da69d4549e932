"""Finding a certified equilibrium of N commuters, and the smoothed policies near it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.certificate import TOLERANCE, certificate_of
from carma_abm.equilibrium.continuation import ROUGH, Continuation, Solution
from carma_abm.equilibrium.finite.equations import FiniteEquations, FiniteStage
from carma_abm.equilibrium.finite.fit import Corrections, fit_to
from carma_abm.equilibrium.finite.habits import Habits
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.mean_field.solver import rough_policy
from carma_abm.equilibrium.readout import policy_at
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stepping import TIME_LIMIT, OutOfTimeError, solving
from carma_abm.game.game import Game
from carma_abm.policy.policy import TUNED, Method, Policy
from carma_abm.scenario.model import Scenario

FiniteEquilibrium = Solution[FiniteMarket]
InVain = Callable[[FiniteEquilibrium], bool]
_COLD = 2e-4  # of c*. The smoothing costs a little over half of this.
_WARM = 0.016  # of c*, at which the start policy is forgotten
_REFITS = 8  # at one temperature
_STEPS, _TETHERED = 60, 400  # evaluations for one root: while prices drift, and then along a tether
_EASY = 9  # evaluations in a proximal step
_LONG = 8000  # evaluations times problems, from which a search costs more than a trial run


def finite_game(scenario: Scenario) -> Game:
    return Game(scenario, whole_heads=True)


def examine_finite(game: Game, policy: Policy, hopeless: float = np.inf) -> FiniteEquilibrium:
    """A policy that fits the game, with its odds among N commuters and its certificate under them."""
    market = FiniteMarket(game, policy.tables)
    return Solution(game, policy, certificate_of(game, policy.tables, market, hopeless), market)


class Route(NamedTuple):
    """Temperatures are in units of c*. If `start` is below `inertia`, the first habit is the start policy."""

    name: str
    start: float
    inertia: float
    evaluations: int
    least_inertia: float = 2 * _COLD


_LIGHT = Route("light habits", 2 * _COLD, 0.001, 300)  # which is all that a smooth game needs
_NEAR = Route("habits", 0.002, _WARM, 2500)
_STEADY = Route("steady habits", 0.002, _WARM, 2500, _WARM)  # for a few places, where light ones go round in circles
AFRESH = Route("warm habits", _WARM, _WARM, 2500)  # forgets the start policy


class _Search(Continuation[FiniteEquations]):
    @property
    def _rough(self) -> float:
        return float(0.3 * min(ROUGH, self.equations.curve.spread / 2))

    def _easy_step(self, unknowns: int) -> float:
        """A larger system is allowed more evaluations. But where rivals set the price, most unknowns are spare bids."""
        return _EASY if self.game.rules.follows_rivals else max(_EASY, unknowns / 5)

    def _settle(self, point: Point, tolerance: float) -> Point:
        """Solve, widening the windows of bids until they hold the solution."""
        for _ in range(6):
            point = self.settle(point, tolerance, _STEPS, np.ones(len(point.unknowns)), _TETHERED)
            unknowns, stage = self.equations.rewindow(point.unknowns, point.temperature, point.stage, shrink=False)
            if len(unknowns) == len(point.unknowns):
                break
            point = self.evaluate(unknowns, point.temperature, stage, point)
            if point.error < tolerance:
                break
        return point

    def examine(self, point: Point, hopeless: float = np.inf) -> FiniteEquilibrium:
        found = examine_finite(self.game, policy_at(self.equations, point.demand), hopeless)
        if found.certificate.saving_per_trip <= hopeless:
            self.passes(found.certificate)
        return found

    def _tested(self, point: Point) -> tuple[Point, Corrections, FiniteEquilibrium]:
        """While only the distribution is amiss, the fit is brought up to date and the habits kept."""
        for _ in range(_REFITS):
            point = self._settle(point, 1e-6)
            self.refuse_hoarding(point)
            found = self.examine(point, hopeless := 1.5 * TOLERANCE * self.game.scale)
            fit = fit_to(found.market, self.equations.curve, point.error < ROUGH)
            if found.certificate.balanced or found.certificate.saving_per_trip > hopeless:
                break
            point = self.evaluate(point.unknowns, point.temperature, replace(point.stage, fit=fit), point)
        return point, fit, found

    def descend(self, start: Policy, route: Route, in_vain: InVain | None) -> FiniteEquilibrium | None:
        equations, inertia = self.equations, route.inertia
        last = self.evaluations + route.evaluations * max(1, len(self.game.times) / 25)
        equations.regrid(0)
        unknowns, stage = equations.start(FiniteMarket(self.game, start.tables), route.start)
        stage = replace(stage, habits=Habits(start, inertia, least_weight=1e-3))
        point = self._settle(self.evaluate(unknowns, route.start, stage, None), self._rough)
        for step in itertools.takewhile(lambda _: self.evaluations < last, itertools.count()):
            fit = point.stage.fit
            if step % 2 == 0 and point.temperature <= TOLERANCE:
                point, fit, found = self._tested(point)
                if found.certificate.certified:
                    return found
                if in_vain and self.evaluations * len(self.game.problems) > _LONG:
                    if in_vain(found):
                        return found
                    in_vain = None
            policy = policy_at(equations, point.demand)
            if step % 2 == 0 and point.temperature > TOLERANCE:
                fit = fit_to(FiniteMarket(self.game, policy.tables), equations.curve)
            stage = FiniteStage(point.stage.windows, fit, Habits(policy, inertia))
            temperature, before = max(0.6 * point.temperature, _COLD), self.evaluations
            unknowns, stage = equations.rewindow(point.unknowns, temperature, stage, shrink=temperature > _COLD)
            point = self._settle(self.evaluate(unknowns, temperature, stage, point), self._rough)
            # The inertia falls whenever it can. While it is high, habits of departure send waves along a long queue.
            effort = (self.evaluations - before) / self._easy_step(len(unknowns))
            inertia *= 0.7 if effort <= 1 else 1.5 if effort > 3.3 else 1
            inertia = min(max(inertia, route.least_inertia), 0.05)
        return None

    def smoothed(
        self, near: FiniteMarket, temperature: float, before: Point | None, most_saving: float
    ) -> tuple[Point, FiniteEquilibrium]:
        """The logit equilibrium at this temperature. It stays rough if a commuter could save too much in it."""
        if before is None:
            unknowns, stage = self.equations.start(near, temperature)
        else:
            stage = FiniteStage(before.stage.windows, fit_to(near, self.equations.curve))
            unknowns, stage = self.equations.rewindow(before.unknowns, temperature, stage, shrink=True)
        point = self._settle(self.evaluate(unknowns, temperature, stage, before), self._rough)
        found = self.examine(point, 2 * most_saving)
        for _ in range(_REFITS):
            if found.certificate.balanced or found.certificate.saving_per_trip > 2 * most_saving:
                break
            stage = replace(point.stage, fit=fit_to(found.market, self.equations.curve, point.error < ROUGH))
            point = self._settle(self.evaluate(point.unknowns, temperature, stage, point), 1e-6)
            found = self.examine(point, 2 * most_saving)
        return point, found


def smoothed_finites(
    exact: FiniteEquilibrium, most_saving: float, *, time_limit: float, progress: bool
) -> Iterator[FiniteEquilibrium]:
    """Logit equilibria of the same game, ever colder, in which nobody could save over `most_saving` on a trip.

    They are reached from a high temperature. Warming the `exact` one would keep to its branch, and to its instability.
    Their balances are only nearly stationary, so each needs a trial run.
    """
    equations, temperature = FiniteEquations(exact.game), 2 * _WARM
    found, point, evaluations = exact, None, 0
    with suppress(OutOfTimeError, FloatingPointError, np.linalg.LinAlgError):
        while temperature > 2 * _COLD:
            with solving(progress, "smoothing the policy") as steps:
                search = _Search(equations, time_limit, steps)
                point, found = search.smoothed(found.market, temperature, point, most_saving)
            evaluations, temperature = evaluations + search.evaluations, temperature / 2
            if found.certificate.saving_per_trip <= most_saving:
                yield replace(found, policy=replace(found.policy, noise=1.0, method=Method(TUNED, evaluations)))


def find_finite(
    scenario: Scenario,
    start: Policy | None,
    *,
    time_limit: float = TIME_LIMIT,
    progress: bool = False,
    routes: Sequence[Route] = (),
    in_vain: InVain | None = None,
) -> FiniteEquilibrium:
    """The search sets out from the odds that the `start` policy gives. Raises NotCertifiedError if it fails.

    A long search asks once whether it is `in_vain`. If so, the policy that it has reached comes back uncertified.
    """
    game = finite_game(scenario)
    routes = routes or [*[_LIGHT] * game.is_smooth, _NEAR, _STEADY, AFRESH]
    start = adapt(start or rough_policy(game, _WARM), game)
    with solving(progress, f"solving for {scenario.commuters:,} commuters") as steps:
        search = _Search(FiniteEquations(game), time_limit, steps)
        ways = ((route.name, partial(search.descend, start, route, in_vain)) for route in routes)
        found = search.first_success(ways, search.examine, f"equilibrium of {scenario.commuters:,} commuters")
    return replace(found, policy=replace(found.policy, noise=1.0))
