"""The one way that a scenario is made ready to play: for `run`, a sweep's point, the Mesa model and the dashboard."""

from collections.abc import Callable
from typing import Any

from carma_abm.behaviours.factory import behaviours_for, check_behaviours, needs_equilibrium
from carma_abm.equilibrium.mean_field.solver import TIME_LIMIT, Equilibrium, examine, find_equilibrium
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.files.text import StrPath
from carma_abm.game.game import Game
from carma_abm.policy.adapt import adapt
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.replications import Simulation, simulate
from carma_abm.simulation.settings import Settings


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise InputError(f"time_limit: use a number of seconds above 0; got {seconds}")
    return float(seconds or TIME_LIMIT)


class Experiment:
    """`given` is the user's policy, fitted to the game. The `solver` is called at most once, and only if needed."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | StrPath | None = None,
        time_limit: float | None = None,
        progress: bool = False,
        solver: Callable[..., Equilibrium] = find_equilibrium,
    ) -> None:
        self.scenario, self.game = scenario, Game(scenario)
        self.time_limit, self.progress, self._solver = checked_time_limit(time_limit), progress, solver
        policy = policy if policy is None or isinstance(policy, Policy) else load_policy(policy)
        self.given = self._policy = adapt(policy, self.game) if policy else None
        self.solved: Equilibrium | None = None
        self.failure: NotCertifiedError | None = None

    def try_to_solve(self) -> Equilibrium | None:
        """A given policy that passes the certificate is the equilibrium, and saves solving."""
        if self.solved or self.failure:
            return self.solved
        whole = self.given and all(cohort.name in self.given.tables for cohort in self.game.cohorts)
        if self.given and whole and (examined := examine(self.game, self.given)).certificate.certified:
            self.solved = examined
        try:
            self.solved = self.solved or self._solver(self.game, time_limit=self.time_limit, progress=self.progress)
        except NotCertifiedError as error:
            self.failure = error
        return self.solved

    def equilibrium(self) -> Equilibrium:
        if (solved := self.try_to_solve()) is None:
            raise self.failure or NotCertifiedError()
        return solved

    def policy(self) -> Policy:
        """The one that `equilibrium` commuters follow."""
        self._policy = self._policy or adapt(self.equilibrium().policy, self.game)
        return self._policy

    def engine(self, seed: int, replication: int = 0, model: Any = None, **options: Any) -> Engine:
        """Custom commuters join the Mesa `model`, if there is one."""
        key = int(replication_key(seed, replication))
        start = self.equilibrium().policy.tables if self.scenario.karma.start == "stationary" else None
        behaviours = behaviours_for(self.game, self.policy, self.given, key, model)
        return Engine(self.game, behaviours, seed, replication, start=start, **options)

    def simulate(self, settings: Settings, mean_field: bool = True) -> Simulation:
        """With `mean_field`, the equilibrium is looked for even if nobody needs it."""
        check_behaviours(self.scenario)
        if mean_field:
            self.try_to_solve()
        if self.scenario.karma.start == "stationary":
            self.equilibrium()
        if needs_equilibrium(self.scenario):
            self.policy()
        return simulate(self.scenario, self.engine, settings, self.progress)
