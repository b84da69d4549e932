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
from carma_abm.errors import HoardingError, NotCertifiedError, listed
from carma_abm.mean_field.certificate import EDGE_MASS, TOLERANCE, Certificate, examine
from carma_abm.mean_field.equations import Equations, Point, distinct_problems
from carma_abm.mean_field.market import Market
from carma_abm.mean_field.readout import edge_mass, hoarders, policy_at
from carma_abm.mean_field.roots import follow_path, follow_prices, least_squares
from carma_abm.policy.policy import Policy
from carma_abm.progress import bar
from carma_abm.scenario.cohorts import cohorts_of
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
    """A certified stationary Nash equilibrium."""

    policy: Policy
    certificate: Certificate
    market: Market
    hint: Hint | None = None


@dataclass(frozen=True)
class _Route:
    """A way down. Temperatures are in units of c*."""

    start: float
    whole_credits_from: float
    cooling: float
    steps: int  # allowed at each temperature
    unknowns: Floats
    pace: tuple[float, float, float] = (1, 1, 1)  # of thresholds, waits and the grant
    by_arclength: bool = False


class _OutOfTimeError(Exception):
    pass


class _Search:
    def __init__(self, scenario: Scenario, time_limit: float, progress: Any, test_from: float) -> None:
        self.scenario, self.progress, self.test_from = scenario, progress, test_from
        self.time_limit, self.started = time_limit, 0.0
        self.cohorts = cohorts_of(scenario)
        self.problems, self.faces = distinct_problems(scenario, self.cohorts)
        cells = sum(len(cohort.kind.vot) for cohort in self.cohorts) * len(scenario.departures)
        self.highest_top = min(scenario.karma.cap or limits.CAP, limits.KARMA_GRID, limits.POLICY_CELLS // cells)
        self.equations = self._on_grid(0)
        self.latest: Point | None = None
        self.closest: Certificate | None = None

    def _on_grid(self, top: int) -> Equations:
        top = max(top, 4 * self.scenario.karma.average + 8)
        return Equations(self.scenario, self.problems, min(top, self.highest_top))

    def _evaluate(self, unknowns: Floats, temperature: float, divisible: bool, near: Point | None) -> Point:
        if self.latest is not None and time.monotonic() - self.started > self.time_limit:
            raise _OutOfTimeError
        self.progress.update()
        point = self.equations.evaluate(unknowns, temperature, divisible, near)
        if not np.isfinite(point.error + point.jacobian.sum()):
            raise FloatingPointError
        if self.latest is None:  # the first evaluation may have had to compile
            self.started = time.monotonic()
        self.latest = point
        return point

    def _move(self, point: Point, step: Floats, cooling: float = 0.0) -> Point:
        return self._evaluate(point.unknowns + step, point.temperature * np.exp(-cooling), point.divisible, point)

    def _settle(self, point: Point, tolerance: float, route: _Route) -> Point:
        """Solve at the point's temperature, on a karma grid that holds the distribution."""
        pace = np.repeat(route.pace, (self.equations.intervals, self.equations.intervals, 1))
        spill = EDGE_MASS / 10 if tolerance == _EXACT else max(EDGE_MASS / 10, point.temperature / 100)
        while True:
            point = follow_prices(self._move, point, tolerance, route.steps, pace)
            point = least_squares(self._move, point, tolerance, route.steps // 5)
            if point.temperature > 0.02 or self.equations.top == self.highest_top:
                return point
            if edge_mass(self.equations, point, self.scenario.karma.cap is None) < spill:
                return point
            self.equations = self._on_grid(self.equations.top * 3 // 2)
            point = self._move(point, 0 * point.unknowns)

    def _examine(self, point: Point) -> Equilibrium | None:
        policy = policy_at(self.equations, point, self.cohorts, self.faces)
        certificate, market = examine(self.scenario, policy)
        if certificate.certified:
            return Equilibrium(policy, certificate, market, Hint(point.unknowns, self.equations.top))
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
        guilty = hoarders(self.equations, point) if self.scenario.karma.cap is None else []
        names = [c.name for c, face in zip(self.cohorts, self.faces, strict=True) if face in guilty and c.share]
        if names:
            raise HoardingError(
                f"type {listed(map(self.scenario.describe, names), 3)} hoards karma: it receives grants but "
                f"never pays, and so drains everyone else. "
                f"Set a cap, such as karma.cap = {3 * self.scenario.karma.average}"
            )

    def _descend(self, route: _Route) -> Equilibrium | None:
        point = self._evaluate(route.unknowns, route.start, route.start > route.whole_credits_from, None)
        misses = 0
        while point.temperature > _COLDEST and misses < 3:
            self.progress.set_postfix_str(f"temperature {point.temperature:.1e}, grid {self.equations.top}", False)
            point = self._settle(point, _ROUGH, route)
            if point.error < _ROUGH and point.temperature <= self.test_from and not point.divisible:
                point = self._settle(point, _EXACT, route)
                if point.error < 1e-5:
                    self._refuse_hoarding(point)
                    if found := self._examine(point):
                        return self._sharpened(point, route) or found
                misses += 2 * (point.error >= 1e-5)
            misses += point.error >= _ROUGH
            switch = point.divisible and point.temperature / route.cooling < route.whole_credits_from
            temperature = point.temperature / (1 if switch else route.cooling)
            if route.by_arclength and not point.divisible:
                point = self._settle(point, 1e-5, route)
                point = follow_path(self._move, point, temperature, 2 * route.steps) if point.error < 1e-5 else point
            point = self._evaluate(point.unknowns, temperature, point.divisible and not switch, point)
        return None

    def _routes(self, hint: Hint | None) -> Iterator[_Route]:
        """The quickest first, then ever more patient ones from scattered starts. Always the same ones."""
        guess = self.equations.first_guess()
        if hint is not None and hint.unknowns.shape == guess.shape:
            self.equations = self._on_grid(hint.top)
            yield _Route(0.008, 0.005, 2.0, 40, hint.unknowns)
            self.equations = self._on_grid(0)
        yield _Route(0.064, 0.003, 2.0, 150, guess)
        rng = np.random.default_rng(0)
        for attempt in itertools.count(1):
            self.equations = self._on_grid(0)
            start, switch = 10 ** rng.uniform(-1.5, -0.6), 10 ** rng.uniform(-3.2, -1.8)
            scattered = guess * rng.uniform(0.3, 3, guess.size)
            pace = 1.0, (8.0, 1.0, 30.0, 3.0)[(attempt - 1) % 4], 10 ** rng.uniform(-0.3, 0.7)
            yield _Route(start, switch, rng.uniform(1.5, 2), 200 + 50 * attempt, scattered, pace, attempt % 3 == 2)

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
    scenario: Scenario,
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
        return _Search(scenario, time_limit, steps, test_from).run(hint, routes)
