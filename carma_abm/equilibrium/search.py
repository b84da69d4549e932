"""What both of karma's solvers add to the path follower: karma grids that grow, and the certificate as the test."""

import contextlib
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import EDGE_MASS, Certificate
from carma_abm.equilibrium.continuation import EXACT, ROUGH, PathFollower, S
from carma_abm.equilibrium.market import Market, Use
from carma_abm.equilibrium.population import Population
from carma_abm.equilibrium.readout import edge_masses, policy_at, refuse_hoarding
from carma_abm.equilibrium.roots import Point
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.policy.policy import Method, Policy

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


class Search(PathFollower[S, Solution[M]], Generic[S, M, E]):
    def __init__(self, equations: E, time_limit: float) -> None:
        super().__init__(equations.evaluate, time_limit)
        self.equations, self.game = equations, equations.game
        self._closest: Certificate | None = None
        self._hopeless = np.inf  # see `certificate_of`

    def settle(self, point: Point, tolerance: float, speeds: Floats, steps: int, homotopy_steps: int) -> Point:
        """The root near by, on a karma grid that holds the distribution."""
        spill = max(EDGE_MASS / 10, 0 if tolerance < 1e-5 else point.temperature / 100)
        self.equations.accuracy = min(max(tolerance / 30, 1e-7), 1e-3)
        while True:
            point = self.root_near(point, tolerance, speeds, steps, homotopy_steps)
            if point.temperature > 0.02 or min(self.equations.tops) == self.equations.highest_top:
                return point
            if point.error < ROUGH and point.temperature <= 0.008:
                refuse_hoarding(self.equations, point.demand, early=True)
            spilling = {i: mass for i, mass in edge_masses(self.equations, point.demand).items() if mass >= spill}
            if not spilling:
                return point
            if point.error < EXACT and max(spilling.values()) < EDGE_MASS:  # long enough to judge by, if only just
                refuse_hoarding(self.equations, point.demand)
            self.equations.lengthen(spilling)
            point = self.move(point, 0 * point.unknowns)

    @abstractmethod
    def solution_of(self, policy: Policy) -> Solution[M]:
        """With the market that it makes, and its certificate."""

    def examine(self, point: Point) -> Solution[M]:
        method = Method(self.start.route, self.evaluations)
        found = self.solution_of(replace(policy_at(self.equations, point.demand), method=method))
        is_closer = self._closest is None or found.certificate.exploitability < self._closest.exploitability
        if is_closer and found.certificate.saving_per_trip <= self._hopeless:
            self._closest = found.certificate
        return found

    def why_not(self, reason: str) -> str:
        if self._closest is None and self.latest is not None:
            self._hopeless = np.inf
            with contextlib.suppress(ValueError):
                self.examine(self.latest)
        said = super().why_not(reason)
        if self._closest and (failures := "; ".join(self._closest.failures)):
            said += f" The best exploitability reached was {self._closest.exploitability:.3g} ({failures})."
        return (
            f"{said} Try a longer --time-limit, a karma.cap, a lower karma.average, a discount further from 1,"
            " or a longer time.step"
        )
