"""What both solvers do: settle the smoothed equations, cool them, and put what comes out to the certificate."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import EDGE_MASS, Certificate
from carma_abm.equilibrium.market import Market, Use
from carma_abm.equilibrium.population import Population
from carma_abm.equilibrium.readout import edge_masses, hoarders
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stepping import OutOfTimeError, Stepper
from carma_abm.errors import HoardingError, NotCertifiedError, TimeLimitError, listed
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.policy.policy import Method, Policy
from carma_abm.scenario.crowding import quiet_road_warnings

ROUGH, EXACT = 0.03, 1e-8  # residuals: on the way down, and for the certificate
COLDEST = 2e-6

E = TypeVar("E", bound=Population)
M = TypeVar("M", bound=Market)


@dataclass(frozen=True)
class Solution(Generic[M]):
    """A stationary Nash equilibrium of the `game`, if its certificate says so."""

    game: Game
    policy: Policy
    certificate: Certificate
    market: M

    @cached_property
    def uses(self) -> list[Use]:
        """By cohort that is present."""
        return [self.market.use(cohort, self.policy.tables[cohort.name]) for cohort in self.game.present]

    @property
    def costs(self) -> list[float]:
        return [float(use.sums[Sum.COST]) for use in self.uses]

    @property
    def cost(self) -> float:
        return self.game.mean_over_trips(self.costs)


class Continuation(Stepper, Generic[E]):
    def __init__(self, equations: E, time_limit: float, progress: Any) -> None:
        super().__init__(equations.evaluate, time_limit, progress)
        self.equations, self.game = equations, equations.game
        self.closest: Certificate | None = None

    def settle(self, point: Point, tolerance: float, steps: int, pace: Floats, effort: int = 0) -> Point:
        """Solve at the point's temperature, on a karma grid that holds the distribution."""
        spill = max(EDGE_MASS / 10, 0 if tolerance < 1e-5 else point.temperature / 100)
        self.equations.accuracy = min(max(tolerance / 30, 1e-7), 1e-3)
        while True:
            point = self.root_near(point, tolerance, steps, pace, effort)
            if point.temperature > 0.02 or min(self.equations.tops) == self.equations.highest_top:
                return point
            if point.error < ROUGH and point.temperature <= 0.008:
                self.refuse_hoarding(point, early=True)
            spilling = {i: mass for i, mass in edge_masses(self.equations, point.demand).items() if mass >= spill}
            if not spilling:
                return point
            if point.error < EXACT and max(spilling.values()) < EDGE_MASS:  # long enough to judge by, if only just
                self.refuse_hoarding(point)
            self.equations.lengthen(spilling)
            point = self.move(point, 0 * point.unknowns)

    def passes(self, certificate: Certificate) -> bool:
        if self.closest is None or certificate.exploitability < self.closest.exploitability:
            self.closest = certificate
        return certificate.certified

    def refuse_hoarding(self, point: Point, early: bool = False) -> None:
        game, hoarding = self.game, hoarders(self.equations, point.demand, early)
        if names := [c.name for c, p in zip(game.cohorts, game.problem_of, strict=True) if p in hoarding and c.share]:
            others = f" The same goes for {listed(map(game.scenario.describe, names[1:]), 2)}." if names[1:] else ""
            cause = "".join(f"{text}\nAs it stands, " for text in quiet_road_warnings(game.scenario))
            raise HoardingError(
                f"{cause}type {game.scenario.describe(names[0])} hoards karma: it receives far more in grants than it"
                f" has any use for, and so drains everyone else.{others} Set a cap, such as karma.cap ="
                f" {3 * game.average}, or let balances decay, as with karma.decay = 0.05"
            )

    def first_success(
        self,
        routes: Iterable[tuple[str, Callable[[], Solution[M] | None]]],
        examine: Callable[[Point], object],
        what: str,
    ) -> Solution[M]:
        """Raises NotCertifiedError, which says how near the search came, if no route leads to a certificate."""
        reason, failure = "every method stalled", NotCertifiedError
        for name, route in routes:
            try:
                if found := route():
                    return replace(found, policy=replace(found.policy, method=Method(name, self.evaluations)))
            except (FloatingPointError, np.linalg.LinAlgError):
                continue
            except OutOfTimeError:
                reason, failure = "the time limit was reached", TimeLimitError
                break
        if self.closest is None and self.latest is not None:
            with contextlib.suppress(ValueError):
                examine(self.latest)
        reached = ""
        if self.closest is not None and self.closest.failures:
            reached = f" The best exploitability reached was {self.closest.exploitability:.3g}"
            reached += f" ({'; '.join(self.closest.failures)})."
        raise failure(
            f"no {what} could be certified: {reason}.{reached} Try a longer --time-limit, "
            "a karma.cap, a lower karma.average, a discount further from 1, or a longer time.step"
        )
