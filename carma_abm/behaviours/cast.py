"""Giving each cohort the behaviour that its type names."""

from collections.abc import Callable
from typing import Any

from carma_abm.policy.policy import Policy
from carma_abm.scenario.cohorts import Cohort, cohorts_of, head_counts
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import TABLE_LEARNERS, custom_behaviour
from carma_abm.simulation.behaviour import Behaviour, FixedPolicy
from carma_abm.simulation.randomness import replication_key


def needs_equilibrium(scenario: Scenario) -> bool:
    """Whether the scenario cannot be simulated without a policy."""
    follows = any(kind.behaviour == "equilibrium" for kind in scenario.types)
    return follows or scenario.karma.start == "stationary"


def check_behaviours(scenario: Scenario) -> None:
    """Load the custom classes and size the learners now, so that a mistake shows before any work is done."""
    for cohort in cohorts_of(scenario):
        if cohort.kind.behaviour in TABLE_LEARNERS:
            from carma_abm.behaviours.pooled import table_shape

            table_shape(scenario, cohort)
        if custom := custom_behaviour(cohort.kind.behaviour):
            from carma_abm.behaviours.custom import load_class

            load_class(*custom)


class Cast:
    """Makes a fresh set of behaviours for each replication.

    `policy` is called only if someone needs one. Table learners start from `start`, if it is given.
    Custom agents join `model`, or else a plain Mesa model of their own.
    """

    def __init__(
        self, scenario: Scenario, policy: Callable[[], Policy], start: Policy | None, seed: int, model: Any = None
    ) -> None:
        self.scenario, self.policy, self.start, self.seed, self.model = scenario, policy, start, seed, model
        self.cohorts = cohorts_of(scenario)

    def _built_in(self, cohort: Cohort) -> Behaviour:
        start = self.start._tables.get(cohort.name) if self.start else None
        match cohort.kind.behaviour:
            case "actor-critic":
                from carma_abm.behaviours.actor_critic import ActorCritic

                return ActorCritic(self.scenario, cohort, start)
            case "day-to-day":
                from carma_abm.behaviours.day_to_day import DayToDay

                return DayToDay(self.scenario, cohort, start)
            case "pacing":
                from carma_abm.behaviours.pacing import Pacing

                return Pacing(self.scenario, cohort)
        return FixedPolicy(cohort, self.policy()._tables[cohort.name])

    def __call__(self, replication: int) -> list[Behaviour]:
        behaviours: list[Behaviour] = []
        model, agents = None, {}  # type: ignore[var-annotated]
        for g, cohort in enumerate(self.cohorts):
            if custom := custom_behaviour(cohort.kind.behaviour):
                from carma_abm.behaviours.commuter import Setting
                from carma_abm.behaviours.custom import CustomAgents, seeded_model

                key, stationary = (
                    int(replication_key(self.seed, replication)),
                    self.scenario.karma.start == "stationary",
                )
                model = model or seeded_model(self.model, key, stationary)
                size = max(1, *(head_counts(self.scenario, self.cohorts, rate)[g] for rate in (0, 1)))
                setting = Setting(self.scenario, cohort.kind, self.policy)
                behaviours.append(CustomAgents(cohort, size, *custom, setting, model, agents))
            else:
                behaviours.append(self._built_in(cohort))
        return behaviours
