"""Giving each cohort the behaviour that its type names."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from carma_abm import limits
from carma_abm.behaviours.actor_critic import ActorCritic
from carma_abm.behaviours.day_to_day import DayToDay
from carma_abm.behaviours.pacing import Pacing
from carma_abm.behaviours.pooled import Outset, table_shape
from carma_abm.game.cohorts import Cohort, cohorts_of, head_counts
from carma_abm.game.game import Game
from carma_abm.inputs.code.loader import own_class
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import BEST_RESPONSE, FINITE, SOLVED, TABLE_LEARNERS, CommuterType
from carma_abm.simulation.behaviour import Behaviour, FixedPolicy

_BATCHES = 2**32 - 1  # sets their random numbers apart from the engine's, which go by the day


def needs_equilibrium(scenario: Scenario) -> bool:
    """Whether the scenario cannot be simulated without a policy."""
    return not scenario.behaviours.isdisjoint((*SOLVED, BEST_RESPONSE)) or scenario.karma.start == "stationary"


def check_behaviours(scenario: Scenario) -> None:
    """Load the custom classes and size the learners now, so that a mistake shows before any work is done."""
    for cohort in cohorts_of(scenario):
        if cohort.kind.behaviour in TABLE_LEARNERS:
            table_shape(scenario, cohort)
    heads = {False: 0.0, True: 0.0}
    for kind in scenario.types:
        if own_class(kind.behaviour):
            heads[_is_batch(kind)] += kind.share * scenario.commuters
    limits.check(heads[False], limits.CUSTOM_COMMUTERS, "types.behaviour", "custom commuters", "use BatchCommuters")
    limits.check(heads[True], limits.BATCH_COMMUTERS, "types.behaviour", "commuters in batches")


def _is_batch(kind: CommuterType) -> bool:
    from carma_abm.behaviours.commuter import BatchCommuters, commuter_class

    return issubclass(commuter_class(*kind.behaviour.rsplit(":", 1)), BatchCommuters)


def _table_learners(game: Game, given: Policy | None, habits: Mapping[str, Table]) -> dict[int, Behaviour]:
    """By the number of the cohort."""
    groups: dict[object, dict[int, Outset]] = {}
    for g, cohort in enumerate(game.cohorts):
        if cohort.kind.behaviour in TABLE_LEARNERS and cohort.kind.share:
            outset = Outset(cohort, given.tables.get(cohort.name) if given else None, habits.get(cohort.name))
            groups.setdefault(outset.group(game), {})[g] = outset
    behaviours: dict[int, Behaviour] = {}
    for group in groups.values():
        learner = ActorCritic if game.cohorts[min(group)].kind.behaviour == "actor-critic" else DayToDay
        behaviours |= zip(group, learner(game, list(group.values())).behaviours(), strict=True)
    return behaviours


def _built_in(game: Game, cohort: Cohort, policy: Callable[..., Policy], habits: Mapping[str, Table]) -> Behaviour:
    if cohort.kind.behaviour == "pacing":
        return Pacing(game, cohort, habits.get(cohort.name))
    if cohort.kind.behaviour == BEST_RESPONSE:
        return FixedPolicy(cohort, habits[cohort.name])
    return FixedPolicy(cohort, policy(finite=cohort.kind.behaviour == FINITE).tables[cohort.name])


def behaviours_for(
    game: Game,
    policy: Callable[..., Policy],
    given: Policy | None,
    habits: Mapping[str, Table],
    key: int,
    model: Any = None,
) -> list[Behaviour]:
    """A fresh set, for the replication with this `key`.

    `policy` is called only if someone needs one. Table learners start from the one `given`, if any, and
    else learners start from their `habits`. Best responders keep to theirs.
    Custom agents join `model`, or else a plain Mesa model of their own.
    """
    scenario = game.scenario
    behaviours = list[Behaviour]()
    learners = _table_learners(game, given, habits)
    shared: tuple[Any, ...] = ()
    for g, cohort in enumerate(game.cohorts):
        if not cohort.kind.share:
            behaviours.append(FixedPolicy(cohort, Table.without_bids(np.ones((1, 1)), cohort.vot_shares)))
            continue
        if not own_class(cohort.kind.behaviour):
            behaviours.append(learners.get(g) or _built_in(game, cohort, policy, habits))
            continue
        from carma_abm.behaviours.batch import Batch  # Mesa is slow to import
        from carma_abm.behaviours.commuter import TypeContext
        from carma_abm.behaviours.custom import CustomAgents, seeded_model
        from carma_abm.behaviours.person import Roll

        shared = shared or (seeded_model(model, key, scenario.karma.start == "stationary"), {}, Roll(game.cohorts))
        size = max(1, *(head_counts(scenario, game.cohorts, rate)[g] for rate in (0, 1)))
        context = TypeContext(game, cohort, policy)
        leader = behaviours[-1] if g else None
        if _is_batch(cohort.kind):
            same_type = isinstance(leader, Batch) and leader.cohort.kind is cohort.kind
            rng = np.random.default_rng([key, _BATCHES, scenario.types.index(cohort.kind)])
            behaviours.append(Batch(context, size, rng, cast(Batch, leader) if same_type else None))
        else:
            behaviours.append(CustomAgents(context, size, *shared))
    return behaviours
