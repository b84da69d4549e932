"""Finding a certified equilibrium of N commuters, and the smoothed policies near it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.best_response import Decision
from carma_abm.equilibrium.certificate import certificate_of
from carma_abm.equilibrium.continuation import ROUGH, TIME_LIMIT, Start
from carma_abm.equilibrium.finite.equations import FiniteEquations, FiniteStage
from carma_abm.equilibrium.finite.fit import fit_to
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.proximal import Proximal
from carma_abm.equilibrium.mean_field.solver import rough_policy
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.search import Search, Solution, policy_at, refuse_hoarding
from carma_abm.errors import NotCertifiedError
from carma_abm.game.game import TOLERANCE, Game
from carma_abm.policy.policy import TUNED, Policy
from carma_abm.scenario.model import Scenario

FiniteEquilibrium = Solution[FiniteMarket]
InVain = Callable[[FiniteEquilibrium], bool]
_COLD = 2e-4  # of c*. The smoothing costs a little over half of this.
_WARM = 0.016  # of c*, at which the start policy is forgotten
_REFITS = 8  # at one temperature
_STEPS, _HOMOTOPY_STEPS = 60, 400  # evaluations for one root
_EASY = 9  # evaluations in a proximal step
_HARD = 3.3  # times that
_LIGHTER, _HEAVIER, _HEAVIEST = 0.7, 1.5, 0.05  # for the weight of the next
_RESPONSES = 10  # proximal steps against one set of others' tables
_LONG = 8000  # evaluations times problems, from which a search costs more than a trial run


def finite_game(scenario: Scenario) -> Game:
    return Game(scenario, whole_heads=True)


def examine_finite(game: Game, policy: Policy, hopeless: float = np.inf) -> FiniteEquilibrium:
    """A policy that fits the game, with its odds among N commuters and its certificate under them."""
    market = FiniteMarket(game, policy.tables)
    return Solution(game, policy, certificate_of(game, policy.tables, market, hopeless), market)


@dataclass(frozen=True, kw_only=True)
class FiniteStart(Start):
    """If the temperature is below the `weight`, the first proximal step is from the start policy."""

    weight: float = _WARM
    least_weight: float = 2 * _COLD
    test_from: float = TOLERANCE
    budget: float = 2500  # for every 25 intervals
    stride: float = 1 / 0.6


_LIGHT = FiniteStart(route="light proximal steps", temperature=2 * _COLD, weight=0.001, budget=300)  # for a smooth game
_NEAR = FiniteStart(route="proximal steps", temperature=0.002)
_HEAVY = replace(_NEAR, route="heavy proximal steps", least_weight=_WARM)  # light ones circle if there are few places
AFRESH = FiniteStart(route="warm proximal steps", temperature=_WARM)  # forgets the start policy


class FiniteSearch(Search[FiniteStart, FiniteMarket, FiniteEquations]):
    """Sets out from the `market` of a `policy`. Every second step brings the fit up to date, and is tested if cold."""

    def __init__(self, game: Game, policy: Policy, time_limit: float, in_vain: InVain | None = None) -> None:
        super().__init__(FiniteEquations(game, {name: policy.tables[name] for name in game.unsolved}), time_limit)
        self.sought = f"equilibrium of {game.scenario.commuters:,} commuters"
        self._policy, self._in_vain = policy, in_vain
        self._hopeless = 1.5 * game.tolerance * game.scale
        self._cold = _COLD * game.tolerance / TOLERANCE
        self._rough = float(0.3 * min(ROUGH, self.equations.curve.spread / 2))
        self._step, self._weight = 0, 0.0
        self._found: FiniteEquilibrium | None = None  # at this step

    def solution_of(self, policy: Policy) -> FiniteEquilibrium:
        return examine_finite(self.game, replace(policy, noise=1.0), self._hopeless)

    def _settle(self, point: Point, tolerance: float) -> Point:
        """Solve, widening the windows of bids until they hold the solution."""
        for _ in range(6):
            point = self.settle(point, tolerance, np.ones(len(point.unknowns)), _STEPS, _HOMOTOPY_STEPS)
            unknowns, stage = self.equations.rewindow(point.unknowns, point.temperature, point.stage, shrink=False)
            if len(unknowns) == len(point.unknowns):
                break
            point = self.evaluate(unknowns, point.temperature, stage, point)
            if point.error < tolerance:
                break
        return point

    def _refitted(self, point: Point) -> Point:
        """While only the distribution is amiss, the fit is brought up to date within one proximal step."""
        for _ in range(_REFITS):
            point = self._settle(point, 1e-6)
            refuse_hoarding(self.equations, point.demand)
            self._found = found = self.examine(point)
            if found.certificate.balanced or found.certificate.saving_per_trip > self._hopeless:
                break
            fit = fit_to(found.market, self.equations.curve, point.error < ROUGH)
            point = self.evaluate(point.unknowns, point.temperature, replace(point.stage, fit=fit), point)
        return point

    def _reweigh(self, evaluations: int, unknowns: int) -> None:
        """The weight falls whenever it can, since a high one sends waves of departures along a long queue."""
        # A larger system is allowed more evaluations. But where rivals set the price, most unknowns are spare bids.
        easy = _EASY if self.game.rules.follows_rivals else max(_EASY, unknowns / 5)
        if evaluations <= easy:
            self._weight = max(_LIGHTER * self._weight, self.start.least_weight)
        elif evaluations > _HARD * easy:
            self._weight = min(_HEAVIER * self._weight, _HEAVIEST)

    def begin(self) -> Point:
        self.equations.regrid(0)
        self._step, self._weight = 0, self.start.weight
        unknowns, stage = self.equations.start(FiniteMarket(self.game, self._policy.tables), self.start.temperature)
        stage = replace(stage, proximal=Proximal(self._policy, self._weight, least_prior=1e-3))
        return self.evaluate(unknowns, self.start.temperature, stage, None)

    def correct(self, point: Point) -> Point:
        before, self._found = self.evaluations - 1, None
        point = self._settle(point, self._rough)
        if self._step:
            self._reweigh(self.evaluations - before, len(point.unknowns))
        return self._refitted(point) if self._step % 2 == 0 and self.is_cold(point) else point

    def test(self, point: Point) -> FiniteEquilibrium | None:
        if not self._found or self._found.certificate.certified:
            return self._found
        if self._in_vain and self.evaluations * len(self.game.problems) > _LONG:
            in_vain, self._in_vain = self._in_vain, None
            return self._found if in_vain(self._found) else None
        return None

    def next_temperature(self, point: Point) -> float:
        return max(point.temperature / self.start.stride, self._cold)

    def _policy_at(self, point: Point) -> Policy:
        """That the next step sets out from."""
        return policy_at(self.equations, point.demand)

    def predict(self, point: Point, temperature: float) -> Point:
        policy = self._policy_at(point)
        fit = point.stage.fit
        curve = self.equations.curve
        if self._found:
            fit = fit_to(self._found.market, curve, point.error < ROUGH)
        elif self._step % 2 == 0:
            fit = fit_to(FiniteMarket(self.game, policy.tables), curve)
        self._step += 1
        stage = FiniteStage(point.stage.windows, fit, Proximal(policy, self._weight))
        unknowns, stage = self.equations.rewindow(point.unknowns, temperature, stage, shrink=temperature > self._cold)
        return self.evaluate(unknowns, temperature, stage, point)


class _Smoothing(FiniteSearch):
    """Logit equilibria, with no proximal steps. Each start goes on from the one before, at its own temperature."""

    def __init__(self, exact: FiniteEquilibrium, most_saving: float, time_limit: float) -> None:
        super().__init__(exact.game, exact.policy, time_limit)
        self._found, self._hopeless = exact, 2 * most_saving

    def begin(self) -> Point:
        assert self._found
        near, temperature = self._found.market, self.start.temperature
        if before := self.latest:
            stage = FiniteStage(before.stage.windows, fit_to(near, self.equations.curve))
            unknowns, stage = self.equations.rewindow(before.unknowns, temperature, stage, shrink=True)
        else:
            unknowns, stage = self.equations.start(near, temperature)
        return self.evaluate(unknowns, temperature, stage, before)

    def correct(self, point: Point) -> Point:
        return self._refitted(point)

    def test(self, point: Point) -> FiniteEquilibrium | None:
        return self._found


class _Responding(FiniteSearch):
    """The others' choices hold only near the prices at which they were seen. So it takes a few steps, and no test.

    Their balances move on by some `days` in each step. Held fixed, those would let them pay more than they get.
    """

    def __init__(self, game: Game, start: Policy, days: int, time_limit: float) -> None:
        super().__init__(game, start, time_limit)
        self._days = days

    def correct(self, point: Point) -> Point:
        before = self.evaluations - 1
        point = self._settle(point, self._rough / 3)
        self._reweigh(self.evaluations - before, len(point.unknowns))
        return point

    def test(self, point: Point) -> FiniteEquilibrium | None:
        return self.examine(point) if self._step >= _RESPONSES else None

    def next_temperature(self, point: Point) -> float:
        return point.temperature

    def _policy_at(self, point: Point) -> Policy:
        policy = super()._policy_at(point)
        others = dict(self.equations.given)
        market = FiniteMarket(self.game, policy.tables)
        for cohort in self.game.present:
            if cohort.holds_karma and (table := others.get(cohort.name)):
                decision = Decision(cohort, market.odds(cohort), table.top)
                others[cohort.name] = replace(table, distribution=decision.distribution_after(table, self._days))
        self.equations.take_as_given(others)
        return replace(policy, tables={**policy.tables, **others})


def respond_to(others: Collection[str], scenario: Scenario, start: Policy, days: int, time_limit: float) -> Policy:
    """From the `start`, towards an equilibrium among the cohorts that are not among the `others`."""
    game = Game(scenario, whole_heads=True, unsolved=others)
    warmth = 0.001
    routes = (
        FiniteStart(route="best response", temperature=warmth, test_from=warmth, least_weight=least)
        for least in (2 * warmth, _WARM)
    )
    return _Responding(game, start, days, time_limit).follow(routes).policy


def smoothed_finites(
    exact: FiniteEquilibrium, most_saving: float, *, time_limit: float, progress: bool
) -> Iterator[FiniteEquilibrium]:
    """Logit equilibria of the same game, ever colder, in which nobody could save over `most_saving` on a trip.

    They are reached from a high temperature. Warming the `exact` one would keep to its branch, and to its instability.
    Their balances are only nearly stationary, so each needs a trial run.
    """
    search, temperature = _Smoothing(exact, most_saving, time_limit), 2 * _WARM
    with suppress(NotCertifiedError):
        while temperature > 2 * _COLD:
            start = FiniteStart(route=TUNED, temperature=temperature, test_from=temperature, budget=np.inf)
            found = search.follow([start], progress, "smoothing the policy")
            if found.certificate.saving_per_trip <= most_saving:
                yield found
            temperature /= 2


def find_finite(
    scenario: Scenario,
    start: Policy | None,
    *,
    time_limit: float = TIME_LIMIT,
    progress: bool = False,
    routes: Sequence[FiniteStart] = (),
    in_vain: InVain | None = None,
    most_saving: float = np.inf,
) -> FiniteEquilibrium:
    """The search sets out from the odds that the `start` policy gives. Raises NotCertifiedError if it fails.

    A long search asks once whether it is `in_vain`. If so, the policy that it has reached comes back uncertified.
    `most_saving`, on a trip, may tighten the certificate.
    """
    game = finite_game(scenario)
    game.tolerance = min(game.tolerance, most_saving / game.scale)
    routes = routes or [*[_LIGHT] * game.is_smooth, _NEAR, _HEAVY, AFRESH]
    effort = max(1, len(game.times) / 25)
    starts = [replace(route, budget=route.budget * effort, test_from=game.tolerance) for route in routes]
    search = FiniteSearch(game, adapt(start or rough_policy(game, _WARM), game), time_limit, in_vain)
    return search.follow(starts, progress, f"solving for {scenario.commuters:,} commuters")
