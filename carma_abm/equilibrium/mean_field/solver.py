"""Finding a certified equilibrium: solve the smoothed equations, cool them, and test what comes out."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import EDGE_MASS, TOLERANCE, Certificate, certificate_of
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket, market_of
from carma_abm.equilibrium.population import Point
from carma_abm.equilibrium.readout import edge_mass, hoarders, policy_at
from carma_abm.equilibrium.roots import follow_path, follow_prices, least_squares
from carma_abm.errors import HoardingError, InputError, NotCertifiedError, listed
from carma_abm.game.game import Game
from carma_abm.game.grants import NO_CAP
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Policy
from carma_abm.progress import bar
from carma_abm.scenario.model import Scenario

TIME_LIMIT = 300.0  # seconds
_ROUGH, _EXACT = 0.03, 1e-8  # residuals: on the way down, and for the certificate
_COLDEST = 2e-6


@dataclass(frozen=True)
class Hint:
    """Where a solve ended, for a similar scenario to start from."""

    unknowns: Floats
    top: int


@dataclass(frozen=True)
class Equilibrium:
    """A stationary Nash equilibrium, if its certificate says so."""

    policy: Policy
    certificate: Certificate
    market: MeanFieldMarket
    hint: Hint | None = None


def examine(game: Game, policy: Policy, hint: Hint | None = None) -> Equilibrium:
    """A policy that fits the game, with the market that it makes and its certificate."""
    market = market_of(game, policy.tables)
    return Equilibrium(policy, certificate_of(game, policy.tables, market), market, hint)


def certify(scenario: Scenario, policy: Policy) -> Certificate:
    """Test whether `policy` is an equilibrium of `scenario`, with an exact best response."""
    policy = adapt(policy, game := Game(scenario))
    if missing := [cohort.name for cohort in game.present if cohort.name not in policy.tables]:
        raise InputError(f"types.name: the policy has no type {scenario.describe(missing[0])}; give one for each")
    return examine(game, policy).certificate


@dataclass(frozen=True, kw_only=True)
class _Route:
    """A way down. Temperatures are in units of c*."""

    start: float
    whole_credits_from: float
    steps: int  # allowed at each temperature
    unknowns: Floats
    cooling: float = 2.0
    pace: tuple[float, float, float] = (1, 1, 1)  # of thresholds, waits and the grant
    by_arclength: bool = False


class _OutOfTimeError(Exception):
    pass


class _Search:
    def __init__(self, game: Game, time_limit: float, progress: Any, test_from: float) -> None:
        self.game, self.progress, self.test_from = game, progress, test_from
        self.time_limit, self.started = time_limit, 0.0
        cells = sum(len(cohort.kind.vot) for cohort in game.cohorts) * len(game.times)
        self.highest_top = min(game.cap, limits.KARMA_GRID, limits.POLICY_CELLS // cells)
        self.divisible = False
        self.equations = self._on_grid(0)
        self.latest: Point | None = None
        self.closest: Certificate | None = None

    def _on_grid(self, top: int) -> Equations:
        return Equations(self.game, min(max(top, 4 * self.game.average + 8), self.highest_top))

    def _evaluate(self, unknowns: Floats, temperature: float, near: Point | None) -> Point:
        if self.latest is not None and time.monotonic() - self.started > self.time_limit:
            raise _OutOfTimeError
        self.progress.update()
        point = self.equations.evaluate(unknowns, temperature, near.demand if near else None, self.divisible)
        if not np.isfinite(point.error + point.jacobian.sum()):
            raise FloatingPointError
        if self.latest is None:  # the first evaluation may have had to compile
            self.started = time.monotonic()
        self.latest = point
        return point

    def _move(self, point: Point, step: Floats, cooling: float = 0.0) -> Point:
        return self._evaluate(point.unknowns + step, point.temperature * np.exp(-cooling), point)

    def _settle(self, point: Point, tolerance: float, route: _Route) -> Point:
        """Solve at the point's temperature, on a karma grid that holds the distribution."""
        pace = np.repeat(route.pace, (len(self.game.times), len(self.game.times), 1))
        spill = EDGE_MASS / 10 if tolerance == _EXACT else max(EDGE_MASS / 10, point.temperature / 100)
        while True:
            point = follow_prices(self._move, point, tolerance, route.steps, pace)
            point = least_squares(self._move, point, tolerance, route.steps // 5)
            if point.temperature > 0.02 or self.equations.top == self.highest_top:
                return point
            if edge_mass(self.equations, point.demand, self.game.cap == NO_CAP) < spill:
                return point
            self.equations = self._on_grid(self.equations.top * 3 // 2)
            point = self._move(point, 0 * point.unknowns)

    def _examine(self, point: Point) -> Equilibrium | None:
        found = examine(self.game, policy_at(self.equations, point.demand), Hint(point.unknowns, self.equations.top))
        if (certificate := found.certificate).certified:
            return found
        if self.closest is None or certificate.exploitability < self.closest.exploitability:
            self.closest = certificate
        return None

    def _sharpened(self, point: Point, route: _Route) -> Equilibrium | None:
        """Try briefly for a point four times colder, which takes most of the smoothing out of the costs."""
        brief = replace(route, steps=25)
        with contextlib.suppress(_OutOfTimeError):
            for tolerance in (_ROUGH, _EXACT):
                point = self._settle(self._move(point, 0 * point.unknowns, np.log(2)), tolerance, brief)
            return self._examine(point) if point.error < _EXACT else None
        return None

    def _refuse_hoarding(self, point: Point) -> None:
        hoarding = hoarders(self.equations, point.demand) if self.game.cap == NO_CAP else []
        names = [
            c.name for c, p in zip(self.game.cohorts, self.game.problem_of, strict=True) if p in hoarding and c.share
        ]
        if names:
            raise HoardingError(
                f"type {listed(map(self.game.scenario.describe, names), 3)} hoards karma: it receives grants but "
                f"never pays, and so drains everyone else. "
                f"Set a cap, such as karma.cap = {3 * self.game.average}"
            )

    def _descend(self, route: _Route) -> Equilibrium | None:
        self.divisible = route.start > route.whole_credits_from
        point = self._evaluate(route.unknowns, route.start, None)
        misses = 0
        while point.temperature > _COLDEST and misses < 3:
            self.progress.set_postfix_str(f"temperature {point.temperature:.1e}, grid {self.equations.top}", False)
            point = self._settle(point, _ROUGH, route)
            if point.error < _ROUGH and point.temperature <= self.test_from and not self.divisible:
                point = self._settle(point, _EXACT, route)
                if point.error < 1e-5:
                    self._refuse_hoarding(point)
                    if found := self._examine(point):
                        return self._sharpened(point, route) or found
                misses += 2 * (point.error >= 1e-5)
            misses += point.error >= _ROUGH
            switch = self.divisible and point.temperature / route.cooling < route.whole_credits_from
            temperature = point.temperature / (1 if switch else route.cooling)
            if route.by_arclength and not self.divisible:
                point = self._settle(point, 1e-5, route)
                point = follow_path(self._move, point, temperature, 2 * route.steps) if point.error < 1e-5 else point
            self.divisible = self.divisible and not switch
            point = self._evaluate(point.unknowns, temperature, point)
        return None

    def _routes(self, hint: Hint | None) -> Iterator[_Route]:
        """The quickest first, then ever more patient ones from scattered starts. Always the same ones."""
        guess = self.equations.first_guess()
        if hint is not None and hint.unknowns.shape == guess.shape:
            self.equations = self._on_grid(hint.top)
            yield _Route(start=0.008, whole_credits_from=0.005, steps=40, unknowns=hint.unknowns)
            self.equations = self._on_grid(0)
        yield _Route(start=0.064, whole_credits_from=0.003, steps=150, unknowns=guess)
        rng = np.random.default_rng(0)
        for attempt in itertools.count(1):
            self.equations = self._on_grid(0)
            yield _Route(
                start=10 ** rng.uniform(-1.5, -0.6),
                whole_credits_from=10 ** rng.uniform(-3.2, -1.8),
                unknowns=guess * rng.uniform(0.3, 3, guess.size),
                pace=(1.0, (8.0, 1.0, 30.0, 3.0)[(attempt - 1) % 4], 10 ** rng.uniform(-0.3, 0.7)),
                cooling=rng.uniform(1.5, 2),
                steps=200 + 50 * attempt,
                by_arclength=attempt % 3 == 2,
            )

    def run(self, hint: Hint | None, routes: int) -> Equilibrium:
        reason = "every method stalled"
        for route in itertools.islice(self._routes(hint), routes):
            try:
                if found := self._descend(route):
                    return found
            except (FloatingPointError, np.linalg.LinAlgError):
                continue
            except _OutOfTimeError:
                reason = "the time limit was reached"
                break
        if self.closest is None and self.latest is not None:
            self._examine(self.latest)
        reached = ""
        if self.closest is not None:
            reached = f" The best exploitability reached was {self.closest.exploitability:.3g}"
            reached += f" ({'; '.join(self.closest.failures)})."
        raise NotCertifiedError(
            f"no equilibrium could be certified: {reason}.{reached} Try a longer --time-limit, "
            "a karma.cap, a lower karma.average, a discount further from 1, or a longer time.step"
        )


def find_equilibrium(
    game: Game,
    *,
    time_limit: float = TIME_LIMIT,
    hint: Hint | None = None,
    progress: bool = False,
    test_from: float = TOLERANCE,
    routes: int = 40,
) -> Equilibrium:
    """Raises NotCertifiedError rather than return anything less.

    At most `routes` ways down are tried. Points are put to the certificate from temperature `test_from` down.
    """
    # BLAS threads only slow down systems this small, and would let results vary with their number.
    with threadpool_limits(1, "blas"), bar(progress, "solving", None, " steps") as steps, np.errstate(all="ignore"):
        return _Search(game, time_limit, steps, test_from).run(hint, routes)
