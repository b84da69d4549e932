"""Experiments that share their solves, for the ways in that make many of one scenario."""

import functools
from typing import Any

from carma_abm.behaviours.factory import check_behaviours
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium
from carma_abm.equilibrium.others import Equilibria, find_equilibria
from carma_abm.files.text import StrPath
from carma_abm.game.game import Game
from carma_abm.pipeline.confirm import confirmed_finite
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.settings import settings_for


@functools.lru_cache(maxsize=8)
def _solved(scenario: Scenario, rule: str) -> Equilibria:
    """What the scheme does is part of the key, as its code may have been edited."""
    return find_equilibria(Game(scenario))


def _solve_once(game: Game, **_: Any) -> Equilibria:
    return _solved(game.scenario, game.stated_rules.digest)


@functools.lru_cache(maxsize=8)
def _solved_finite(scenario: Scenario, rule: str, start: Policy | None, **options: Any) -> FiniteEquilibrium:
    return confirmed_finite(scenario, start, **options)


def _solve_finite_once(scenario: Scenario, start: Policy | None, **options: Any) -> FiniteEquilibrium:
    return _solved_finite(scenario, Game(scenario).stated_rules.digest, start, **options)


def stepwise_experiment(scenario: Scenario, policy: Policy | StrPath | None = None) -> Experiment:
    """Checked for one replication that is played a day at a time. Nothing is solved yet."""
    settings_for(scenario, days=1, burn_in=0, replications=1, per_commuter=False)
    check_behaviours(scenario)
    return Experiment.of(Request.checked(scenario, policy, solver=_solve_once, finite_solver=_solve_finite_once))
