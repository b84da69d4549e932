"""What is wanted of a scenario, as one value that never changes."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from carma_abm import limits
from carma_abm.behaviours.factory import check_behaviours
from carma_abm.equilibrium.adapt import adapt, binned_for
from carma_abm.equilibrium.continuation import TIME_LIMIT
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium
from carma_abm.equilibrium.others import Equilibria, find_equilibria
from carma_abm.errors import InputError
from carma_abm.files.text import StrPath
from carma_abm.game.game import Game
from carma_abm.inputs.fields import plain, whole
from carma_abm.pipeline.confirm import confirmed_finite
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.prices import check_prices
from carma_abm.simulation.settings import Settings, settings_for


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise InputError(f"time_limit: use a number of seconds above 0; got {seconds}")
    return float(seconds or TIME_LIMIT)


@dataclass(frozen=True)
class Request:
    """Points of a sweep often have equal ones for their baselines, and then share the work."""

    scenario: Scenario
    policy: Policy | None = None  # the user's
    settings: Settings | None = None  # None for a prediction
    mean_field: bool = True
    finite: bool | None = None  # None leaves it to whether the mean-field policy holds
    or_finite: bool = False  # whether a prediction may fall back on the finite equilibrium
    quote_finite: bool = False  # whether it is the answer even where the mean-field policy holds
    starts: int | None = None
    time_limit: float = TIME_LIMIT
    progress: bool = False
    solver: Callable[..., Equilibria] = find_equilibria
    finite_solver: Callable[..., FiniteEquilibrium] = confirmed_finite

    @classmethod
    def checked(
        cls,
        scenario: Scenario,
        policy: Policy | StrPath | None = None,
        *,
        finite: bool | None = None,
        starts: int | None = None,
        time_limit: float | None = None,
        **more: Any,
    ) -> "Request":
        """From a user's arguments."""
        if not isinstance(finite := plain(finite), bool | None):
            raise InputError(f"finite: use true or false; got {finite!r:.60}")
        check_prices(scenario)
        if not isinstance(policy, Policy | str | os.PathLike | None):
            fix = "give a Policy, such as result.policy, or the folder that holds one"
            raise InputError(f"policy: {fix}; got a {type(policy).__name__}")
        policy = policy if policy is None or isinstance(policy, Policy) else load_policy(policy)
        return cls(
            binned_for(policy, scenario) if policy else scenario,
            policy,
            finite=finite,
            starts=None if starts is None else whole(starts, "starts", 1, limits.STARTS),
            time_limit=checked_time_limit(time_limit),
            **more,
        )

    @cached_property
    def game(self) -> Game:
        return Game(self.scenario)

    @cached_property
    def given(self) -> Policy | None:
        """The user's policy, fitted to the game."""
        return adapt(self.policy, self.game) if self.policy else None

    def about(self, scenario: Scenario) -> "Request":
        """For the mean field of another scenario."""
        return Request(scenario, time_limit=self.time_limit)

    @property
    def is_for_usual_days(self) -> bool:
        return not (self.scenario.disruptions or self.options.get("launch"))

    @property
    def options(self) -> dict[str, Any]:
        """Those that were not left at their defaults."""
        options = {
            "finite": self.finite,
            "starts": self.starts,
            "mean_field": None if self.mean_field else False,
            "launch": True if self.settings and self.settings.launch else None,
            "engine": "counts" if self.settings and self.settings.engine == "counts" else None,
        }
        return {name: value for name, value in options.items() if value is not None}


@functools.lru_cache(maxsize=8)
def _solved(scenario: Scenario, rule: str) -> Equilibria:
    """What the scheme does is part of the key, as its code may have been edited."""
    return find_equilibria(Game(scenario))


def _solve_once(game: Game, **_: Any) -> Equilibria:
    return _solved(game.scenario, game.stated_rules.digest)


@functools.lru_cache(maxsize=8)
def _solved_finite(scenario: Scenario, rule: str, start: Policy | None, *options: Any) -> FiniteEquilibrium:
    return confirmed_finite(scenario, start, *options)


def _solve_finite_once(scenario: Scenario, start: Policy | None, *options: Any) -> FiniteEquilibrium:
    return _solved_finite(scenario, Game(scenario).stated_rules.digest, start, *options)


def stepwise_request(scenario: Scenario, policy: Policy | StrPath | None = None) -> Request:
    """For one replication that is played a day at a time. Those of one scenario share their solves."""
    settings_for(scenario, days=1, burn_in=0, replications=1, per_commuter=False)
    check_behaviours(scenario)
    return Request.checked(scenario, policy, solver=_solve_once, finite_solver=_solve_finite_once)
