"""The one way that a scenario is made ready to play: for `run`, a sweep's point, the Mesa model and the dashboard."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from carma_abm import limits
from carma_abm.analysis.benchmarks.on_grid import departure_habits, no_control_policy, yardstick
from carma_abm.arrays import Floats
from carma_abm.behaviours.factory import behaviours_for
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium
from carma_abm.equilibrium.mean_field.solver import Equilibrium, examine
from carma_abm.equilibrium.others import Equilibria, equilibrium_near, find_equilibria
from carma_abm.equilibrium.stepping import TIME_LIMIT
from carma_abm.errors import HoardingError, InputError, NotCertifiedError
from carma_abm.files.text import StrPath
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.machine import give_back_memory
from carma_abm.pipeline.confirm import confirmed_finite, given_finite
from carma_abm.policy.adapt import adapt, binned_for
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.fields import whole
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import FINITE, LEARNERS, SOLVED
from carma_abm.scenario.variants import on_finite_equilibrium
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.replications import Simulation, simulate
from carma_abm.simulation.settings import Settings


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise InputError(f"time_limit: use a number of seconds above 0; got {seconds}")
    return float(seconds or TIME_LIMIT)


class Experiment:
    """`given` is the user's policy, fitted to the game. Each solver is called at most once, and only if needed."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | StrPath | None = None,
        time_limit: float | None = None,
        progress: bool = False,
        starts: int | None = None,
        solver: Callable[..., Equilibria] = find_equilibria,
        finite_solver: Callable[..., FiniteEquilibrium] = confirmed_finite,
    ) -> None:
        policy = policy if policy is None or isinstance(policy, Policy) else load_policy(policy)
        self.scenario = scenario = binned_for(policy, scenario) if policy else scenario
        self.game = Game(scenario)
        self.time_limit, self.progress = checked_time_limit(time_limit), progress
        self.starts = None if starts is None else whole(starts, "starts", 1, limits.STARTS)
        self._solver, self._finite_solver = solver, finite_solver
        self.given = adapt(policy, self.game) if policy else None
        self.behaviours = {kind.behaviour for kind in scenario.types}
        self.equilibria: Equilibria | None = None
        self.finite: FiniteEquilibrium | None = None
        self.failure: NotCertifiedError | None = None
        self.finite_failure: NotCertifiedError | None = None
        self._policies: dict[bool, Policy] = {}

    @property
    def solved(self) -> Equilibrium | None:
        return self.equilibria.chosen if self.equilibria else None

    @property
    def prediction(self) -> FiniteEquilibrium | Equilibrium | None:
        """Of those solved so far, the equilibrium that a simulation is held against."""
        on_finite = FINITE in self.behaviours or bool(self.given and self.given.finite)
        return (self.finite if on_finite else None) or self.solved or self.finite

    def _given_is_whole(self) -> bool:
        return self.given is not None and all(cohort.name in self.given.tables for cohort in self.game.cohorts)

    def _solve(self) -> Equilibria:
        """A given policy that passes the certificate is the equilibrium, and saves solving."""
        solve = partial(self._solver, self.game, starts=self.starts, time_limit=self.time_limit, progress=self.progress)
        if self.given and self._given_is_whole() and (given := examine(self.game, self.given)).certificate.certified:
            others = filter(Equilibria.of(given).is_new, solve().found if self.starts else ())
            return Equilibria((given, *others), given)
        if not self.game.fast_places and (given := self._as_no_control()).certificate.certified:
            return Equilibria.of(given)
        return solve()

    def _as_no_control(self) -> Equilibrium:
        """With no fast lane, the equilibrium is the benchmark that many scenarios share."""
        return examine(self.game, no_control_policy(self.game, self.time_limit))

    @cached_property
    def yardstick(self) -> float:
        return yardstick(self.game, self.time_limit)

    def try_to_solve(self) -> Equilibrium | None:
        try:
            self.equilibria = None if self.failure else self.equilibria or self._solve()
        except NotCertifiedError as error:
            self.failure = error
        return self.solved

    def equilibrium(self) -> Equilibrium:
        if (solved := self.try_to_solve()) is None:
            raise self.failure or NotCertifiedError()
        return solved

    def adopt_given_finite(self) -> bool:
        """Take the given policy as the finite equilibrium, if it was solved or tuned for this population."""
        if self.finite is None and self.given and self.given.finite and self._given_is_whole():
            self.finite = given_finite(self.scenario, self.given, self.time_limit)
        return self.finite is not None

    def _solve_finite(self, routes: int) -> FiniteEquilibrium:
        if self.adopt_given_finite() and self.finite:
            return self.finite
        start = solved.policy if (solved := self.try_to_solve()) else None
        if isinstance(self.failure, HoardingError):
            raise self.failure
        options = {"time_limit": self.time_limit, "progress": self.progress, "routes": routes}
        found = self._finite_solver(self.scenario, start, **options)
        if self.equilibria and found.cost < 0.99 * self.equilibria.chosen.cost:
            with suppress(NotCertifiedError):
                if self.equilibria.is_new(other := equilibrium_near(self.game, found.policy, self.time_limit)):
                    self.equilibria = replace(self.equilibria, found=(*self.equilibria.found, other))
        return found

    def finite_equilibrium(self, routes: int = 40) -> FiniteEquilibrium:
        if self.finite_failure:
            raise self.finite_failure
        try:
            self.finite = self.finite or self._solve_finite(routes)
        except NotCertifiedError as error:
            self.finite_failure = error
            raise
        return self.finite

    @property
    def has_no_mean_field(self) -> bool:
        """Then the finite equilibrium takes its place. Under threshold payment that is to be expected."""
        return self.try_to_solve() is None and not isinstance(self.failure, HoardingError)

    def policy(self, finite: bool = False) -> Policy:
        """The one that `equilibrium` commuters follow, or else `finite-equilibrium` ones."""
        if self.given and (self.given.finite or not finite):
            return self.given
        if finite not in self._policies:
            solved = self.finite_equilibrium() if finite or self.has_no_mean_field else self.equilibrium()
            self._policies[finite] = adapt(solved.policy, self.game)
        return self._policies[finite]

    def _stationary(self, cohort: Cohort) -> Policy:
        """Whose distribution a stationary start draws the cohort's balances from."""
        if cohort.kind.behaviour == FINITE or (self.given and self.given.finite):
            return self.policy(finite=True)
        if self.has_no_mean_field:
            return self.finite_equilibrium().policy
        solved = self.equilibrium()  # a given policy's days must not depend on the search for others
        return (self.equilibria.found[0] if self.given and self.equilibria else solved).policy

    def _start(self) -> dict[str, Table] | None:
        if self.scenario.karma.start != "stationary":
            return None
        tables = {cohort.name: self._stationary(cohort).tables.get(cohort.name) for cohort in self.game.cohorts}
        return {name: table for name, table in tables.items() if table}

    @cached_property
    def _habits(self) -> dict[object, Floats]:
        wanted = self.scenario.learning.start == "no-control" and not self.behaviours.isdisjoint(LEARNERS)
        return departure_habits(self.game, self.time_limit) if wanted else {}

    def engine(
        self, seed: int, replication: int = 0, model: Any = None, kind: type[Engine] = Engine, **options: Any
    ) -> Engine:
        """Custom commuters join the Mesa `model`, if there is one."""
        behaviours = behaviours_for(
            self.game, self.policy, self.given, self._habits, int(replication_key(seed, replication)), model
        )
        return kind(self.game, behaviours, seed, replication, start=self._start(), **options)

    def prepare_policies(self) -> None:
        """Solve all that the commuters need."""
        for behaviour in self.behaviours.intersection(SOLVED):
            self.policy(finite=behaviour == FINITE)
        _ = self._start(), self._habits

    def simulate(self, settings: Settings) -> Simulation:
        self.prepare_policies()  # before any thread starts
        give_back_memory()
        return simulate(self.scenario, self.engine, settings, self.progress)

    def in_finite_equilibrium(self) -> "Experiment":
        """The same scenario with everyone on the finite equilibrium's policy, from its own balances."""
        scenario = on_finite_equilibrium(self.scenario)
        return Experiment(scenario, self.finite_equilibrium().policy, self.time_limit, self.progress)


def launched(scenario: Scenario) -> Scenario:
    """As on its first day: with equal balances, and learners who have the habits of no control."""
    return scenario.replace({"karma.start": "equal", "learning.start": "no-control"})
