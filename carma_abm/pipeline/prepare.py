"""The one way that a scenario is made ready to play: for `run`, a sweep's point, the Mesa model and the dashboard."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from carma_abm.analysis.benchmarks.on_grid import no_control_policy, yardstick
from carma_abm.behaviours.factory import behaviours_for
from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium
from carma_abm.equilibrium.mean_field.solver import Equilibrium, examine
from carma_abm.equilibrium.others import Equilibria, equilibrium_near
from carma_abm.errors import HoardingError, NotCertifiedError
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.machine import give_back_memory
from carma_abm.pipeline.confirm import given_finite
from carma_abm.pipeline.request import Request
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import FINITE, LEARNERS, SOLVED
from carma_abm.scenario.variants import in_equilibrium, on_finite_equilibrium, without_karma
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.replications import Simulation, simulate
from carma_abm.simulation.settings import Settings


@dataclass(frozen=True, eq=False)
class Experiment:
    """A request, and what has been solved for it. Each `with_` stage returns a new one, and solves at most once."""

    request: Request
    game: Game
    given: Policy | None  # the user's, fitted to the game
    equilibria: Equilibria | None = None
    failure: NotCertifiedError | None = None
    finite: FiniteEquilibrium | None = None
    finite_failure: NotCertifiedError | None = None

    @classmethod
    def of(cls, request: Request) -> "Experiment":
        game = Game(request.scenario)
        return cls(request, game, adapt(request.policy, game) if request.policy else None)

    @property
    def scenario(self) -> Scenario:
        return self.request.scenario

    @property
    def behaviours(self) -> set[str]:
        return self.scenario.behaviours

    @property
    def solved(self) -> Equilibrium | None:
        return self.equilibria.chosen if self.equilibria else None

    @property
    def prediction(self) -> FiniteEquilibrium | Equilibrium | None:
        """The equilibrium that a simulation is held against."""
        on_finite = FINITE in self.behaviours or bool(self.given and self.given.finite)
        return (self.finite if on_finite else None) or self.solved or self.finite

    @property
    def has_no_mean_field(self) -> bool:
        """Then the finite equilibrium takes its place. Under threshold payment that is to be expected."""
        return self.failure is not None and not isinstance(self.failure, HoardingError)

    @cached_property
    def yardstick(self) -> float:
        return yardstick(self.game, self.request.time_limit)

    def equilibrium(self) -> Equilibrium:
        if self.solved is None:
            raise self.failure or NotCertifiedError()
        return self.solved

    def finite_equilibrium(self) -> FiniteEquilibrium:
        if self.finite is None:
            raise self.finite_failure or NotCertifiedError()
        return self.finite

    def _given_is_whole(self) -> bool:
        return self.given is not None and all(cohort.name in self.given.tables for cohort in self.game.present)

    def _mean_field(self) -> Equilibria:
        """A given policy that passes the certificate saves solving. So does no control, which many scenarios share."""
        game, request = self.game, self.request
        options = {"starts": request.starts, "time_limit": request.time_limit, "progress": request.progress}
        if self.given and self._given_is_whole() and (given := examine(game, self.given)).certificate.certified:
            searched = request.solver(game, **options) if request.starts else Equilibria.of(given)
            return Equilibria((given, *filter(Equilibria.of(given).is_new, searched.found)), given, searched.starts)
        if not game.fast_places:
            no_control = examine(game, no_control_policy(game, request.time_limit))
            if no_control.certificate.certified:
                return Equilibria.of(no_control)
        return request.solver(game, **options)

    def with_mean_field(self) -> "Experiment":
        if self.equilibria or self.failure:
            return self
        try:
            return replace(self, equilibria=self._mean_field())
        except NotCertifiedError as error:
            return replace(self, failure=error)

    def with_given_finite(self) -> "Experiment":
        """Takes the given policy as the finite equilibrium, if it was solved or tuned for this population."""
        if self.finite is None and self.given and self.given.finite and self._given_is_whole():
            return replace(self, finite=given_finite(self.scenario, self.given, self.request.time_limit))
        return self

    def with_finite(self) -> "Experiment":
        if (known := self.with_given_finite()).finite or known.finite_failure:
            return known
        known, request = known.with_mean_field(), self.request
        if isinstance(known.failure, HoardingError):
            return replace(known, finite_failure=known.failure)
        options = {"time_limit": request.time_limit, "progress": request.progress}
        try:
            found = request.finite_solver(self.scenario, known.solved.policy if known.solved else None, **options)
        except NotCertifiedError as error:
            return replace(known, finite_failure=error)
        return replace(known._with_equilibrium_near(found), finite=found)

    def _with_equilibrium_near(self, finite: FiniteEquilibrium) -> "Experiment":
        """A finite equilibrium that is much cheaper may lie by another one of the mean field."""
        if self.equilibria and finite.cost < 0.99 * self.equilibria.chosen.cost:
            with suppress(NotCertifiedError):
                if self.equilibria.is_new(other := equilibrium_near(self.game, finite.policy, self.request.time_limit)):
                    return replace(self, equilibria=replace(self.equilibria, found=(*self.equilibria.found, other)))
        return self

    def _is_given(self, finite: bool) -> bool:
        return self.given is not None and (self.given.finite or not finite)

    def _with_solution(self, finite: bool) -> "Experiment":
        known = self if finite else self.with_mean_field()
        return known.with_finite() if finite or known.has_no_mean_field else known

    def _solution(self, finite: bool) -> FiniteEquilibrium | Equilibrium:
        return self.finite_equilibrium() if finite or self.has_no_mean_field else self.equilibrium()

    def ready(self) -> "Experiment":
        """With all solved that its commuters need. Raises NotCertifiedError if that cannot be."""
        known = self
        for behaviour in sorted(self.behaviours):
            follows = behaviour in SOLVED and not self._is_given(behaviour == FINITE)
            starts = self.scenario.karma.start == "stationary" and not (self.given and self.given.finite)
            if follows or starts:
                known = known._with_solution(behaviour == FINITE)
                known._solution(behaviour == FINITE)
        return known

    @cached_property
    def _followed(self) -> dict[bool, Policy]:
        return {}

    def policy(self, finite: bool = False) -> Policy:
        """The one that `equilibrium` commuters follow, or else `finite-equilibrium` ones.

        A user's class may ask for one that nobody else needs. That is then solved for it alone.
        """
        if self.given and self._is_given(finite):
            return self.given
        if finite not in self._followed:
            self._followed[finite] = adapt(self._with_solution(finite)._solution(finite).policy, self.game)
        return self._followed[finite]

    def _stationary(self, cohort: Cohort) -> Policy:
        """Whose distribution a stationary start draws the cohort's balances from."""
        if cohort.kind.behaviour == FINITE or (self.given and self.given.finite):
            return self.policy(finite=True)
        if self.given and self.equilibria:  # a given policy's days must not depend on the search for others
            return self.equilibria.found[0].policy
        return self._solution(finite=False).policy

    def _start(self) -> dict[str, Table] | None:
        if self.scenario.karma.start != "stationary":
            return None
        tables = {
            cohort.name: self._stationary(cohort).tables.get(cohort.name)
            for cohort in self.game.cohorts
            if cohort.kind.share
        }
        return {name: table for name, table in tables.items() if table}

    @cached_property
    def _habits(self) -> Mapping[str, Table]:
        """That learners start from: the equilibrium of the road without karma, toll and all."""
        if self.scenario.learning.start != "no-control" or self.behaviours.isdisjoint(LEARNERS):
            return {}
        before = Request(without_karma(in_equilibrium(self.scenario)), time_limit=self.request.time_limit)
        return adapt(Experiment.of(before).with_mean_field().equilibrium().policy, self.game).tables

    def engine(
        self, seed: int, replication: int = 0, model: Any = None, kind: type[Engine] = Engine, **options: Any
    ) -> Engine:
        """Of one that is `ready`. Custom commuters join the Mesa `model`, if there is one."""
        key = int(replication_key(seed, replication))
        behaviours = behaviours_for(self.game, self.policy, self.given, self._habits, key, model)
        return kind(self.game, behaviours, seed, replication, start=self._start(), **options)

    def simulate(self, settings: Settings) -> Simulation:
        _ = self._followed, self._habits  # before any thread starts
        give_back_memory()
        return simulate(self.scenario, self.engine, settings, self.request.progress)

    def in_finite_equilibrium(self) -> "Experiment":
        """The same scenario with everyone on the finite equilibrium's policy, from its own balances."""
        scenario, policy = on_finite_equilibrium(self.scenario), self.finite_equilibrium().policy
        return Experiment.of(replace(self.request, scenario=scenario, policy=policy))


def launched(scenario: Scenario) -> Scenario:
    """As on its first day: with equal balances, and learners who have today's habits."""
    return scenario.replace({"karma.start": "equal", "learning.start": "no-control"})
