"""A request's simulation: the policies that its commuters follow, its engines, and the `Outcome` of their days."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from carma_abm.behaviours.factory import behaviours_for
from carma_abm.equilibrium.adapt import adapt
from carma_abm.game.game import Game
from carma_abm.inputs.code.loader import own_class
from carma_abm.machine import give_back_memory
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.responding import best_responses
from carma_abm.pipeline.solving import Outcomes, announced, mean_field, with_equilibrium, yardstick
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.results.holds import judged
from carma_abm.results.outcome import Outcome, known
from carma_abm.scenario.sections import BEST_RESPONSE, FINITE, LEARNERS, SOLVED
from carma_abm.scenario.variants import in_equilibrium, without_karma
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import simulate
from carma_abm.simulation.settings import USUAL_DAYS, Settings


def prediction_for(request: Request, outcomes: Outcomes) -> Outcome | None:
    """The equilibrium that a simulation is held against."""
    on_finite = FINITE in request.scenario.behaviours or bool(request.given and request.given.finite)
    return (on_finite and outcomes.get("finite")) or outcomes.get("mean_field") or outcomes.get("finite") or None


class Engines:
    """Makes the engines of a request, having solved what they need. Raises NotCertifiedError if that cannot be.

    `outcomes` are those that it was given, with any that it added.
    """

    def __init__(self, request: Request, outcomes: Outcomes) -> None:
        self.request = request
        self.outcomes = outcomes
        self._followed = dict[bool, Policy]()
        scenario, given = request.scenario, request.given
        solved = dict[bool, Policy]()
        for behaviour in sorted(scenario.behaviours):
            follows = behaviour in SOLVED and not self._is_given(behaviour == FINITE)
            if follows or (scenario.karma.start == "stationary" and not (given and given.finite)):
                self.outcomes, solved[behaviour == FINITE] = with_equilibrium(
                    request, self.outcomes, behaviour == FINITE
                )
        self.game = announced(request, self.outcomes).game
        self._start: Mapping[str, Table] | None = None
        if scenario.karma.start == "stationary":
            self._start = self._stationary(solved)
        self._habits = self._todays_habits()
        if BEST_RESPONSE in scenario.behaviours:
            self._start = self._best_responses()
            self._habits = self._with_responses(self._start)
            if request.settings and request.settings.burn_in:  # a fixed policy may never reach its own balances
                self.game = Game(self.game.scenario.replace({"karma.start": "stationary"}))

    def _is_given(self, finite: bool) -> bool:
        return self.request.given is not None and (self.request.given.finite or not finite)

    def policy(self, finite: bool = False) -> Policy:
        """The one that `equilibrium` commuters follow, or else `finite-equilibrium` ones.

        A user's class may ask for one that nobody else needs. That is then solved for it alone.
        """
        given = self.request.given if self._is_given(finite) else None
        own_classes = (cohort for cohort in self.game.present if own_class(cohort.kind.behaviour))
        if given and all(cohort.name in given.tables for cohort in own_classes):
            return given
        if finite not in self._followed:
            solved = adapt(with_equilibrium(self.request, self.outcomes, finite)[1], self.game)
            self._followed[finite] = replace(given, tables={**solved.tables, **given.tables}) if given else solved
        return self._followed[finite]

    def _stationary(self, solved: Mapping[bool, Policy]) -> dict[str, Table]:
        """Whose distributions the first balances are drawn from."""
        tables, given = {}, self.request.given
        for cohort in (cohort for cohort in self.game.cohorts if cohort.kind.share):
            on_finite = cohort.kind.behaviour == FINITE or bool(given and given.finite)
            tables[cohort.name] = (self.policy(finite=True) if on_finite else solved[False]).tables.get(cohort.name)
        return {name: table for name, table in tables.items() if table}

    def _todays_habits(self) -> Mapping[str, Table]:
        """That learners start from: the equilibrium of the road without karma, toll and all."""
        scenario = self.request.scenario
        if scenario.learning.start != "no-control" or scenario.behaviours.isdisjoint(LEARNERS):
            return {}
        today = known(mean_field(self.request.about(without_karma(in_equilibrium(scenario)))))
        return adapt(today.equilibrium.policy, self.game).tables

    def _with_responses(self, tables: Mapping[str, Table]) -> Mapping[str, Table]:
        for_all = adapt(Policy(self.game.scenario.departures, self.game.step, tables), self.game).tables
        rational = [cohort.name for cohort in self.game.cohorts if cohort.kind.behaviour == BEST_RESPONSE]
        return {**self._habits, **{name: for_all[name] for name in rational if name in for_all}}

    def _best_responses(self) -> Mapping[str, Table]:
        """On the usual road, starting from the equilibrium in which everyone is rational."""
        request, usual = self.request, copy.copy(self)
        usual.game = Game(self.game.scenario.replace({"disruptions": [], "karma.start": "stationary"}))

        def play(tables: Mapping[str, Table], settings: Settings) -> Record:
            usual._habits, usual._start = self._with_responses(tables), tables
            return simulate(usual.game.scenario, usual, settings, progress=False).records[0]

        start = adapt(with_equilibrium(request, self.outcomes, finite=False)[1], usual.game)
        return best_responses(usual.game, start, play, yardstick(request), request.time_limit)

    def __call__(
        self, seed: int, replication: int = 0, model: Any = None, kind: type[Engine] = Engine, **options: Any
    ) -> Engine:
        """Custom commuters join the Mesa `model`, if there is one."""
        key = int(replication_key(seed, replication))
        behaviours = behaviours_for(self.game, self.policy, self.request.given, self._habits, key, model)
        return kind(self.game, behaviours, seed, replication, start=self._start, **options)

    def outcome(self, settings: Settings, prediction: Outcome | None) -> Outcome:
        """A short run excuses much as sampling error. So one of a mean-field policy gets no such excuse, where the
        finite equilibrium can take its place.
        """
        request = self.request
        give_back_memory()
        simulation = simulate(self.game.scenario, self, settings, request.progress)
        replaceable = (
            request.finite is not False and request.scenario.behaviours == {"equilibrium"} and not request.given
        )
        return judged(self.game, simulation, prediction, yardstick(request), replaceable and settings.days < USUAL_DAYS)
