"""A request's equilibria, each as an `Outcome` or a `Failure`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium
from carma_abm.equilibrium.mean_field.solver import Equilibrium, examine, find_equilibrium
from carma_abm.equilibrium.others import Equilibria, equilibrium_near
from carma_abm.errors import HoardingError, NotCertifiedError
from carma_abm.game.access import TOLL, LaneFillingToll
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.pipeline.confirm import given_finite
from carma_abm.pipeline.request import Request
from carma_abm.policy.policy import Policy
from carma_abm.results.outcome import Failure, Outcome, known, predicted
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import in_essence, with_tolls, without_fast_lane

Outcomes = Mapping[str, Outcome | Failure]  # those that were sought: mean_field, finite, simulated, finite_simulated
_LEAST_YARDSTICK = 0.01  # of c*. Where hardly anybody queues, finer differences are beyond the solvers.


def attempt(work: Callable[..., Outcome], *arguments: Any) -> Outcome | Failure:
    try:
        return work(*arguments)
    except NotCertifiedError as error:
        return Failure(error)


def _covers(given: Policy, game: Game) -> bool:
    return all(cohort.name in given.tables for cohort in game.present)


@lru_cache(maxsize=8)
def _without_karma(scenario: Scenario, time_limit: float) -> Equilibrium:
    return find_equilibrium(Game(scenario), time_limit=time_limit)


def _equilibria(request: Request) -> Equilibria:
    """A given policy that passes the certificate saves solving. So does a road without karma, which many share."""
    game, given = request.game, request.given
    options = {"starts": request.starts, "time_limit": request.time_limit, "progress": request.progress}
    if given and _covers(given, game) and (found := examine(game, given)).certificate.certified:
        searched = request.solver(game, **options) if request.starts else Equilibria.of(found)
        return Equilibria((found, *filter(Equilibria.of(found).is_new, searched.found)), found, searched.starts)
    if not game.karma_places:
        shared = _without_karma(in_essence(request.scenario), request.time_limit)
        if shared.game.scenario != request.scenario:
            shared = examine(game, replace(adapt(shared.policy, game), made_for=request.scenario))
        if shared.certificate.certified:
            return Equilibria.of(shared)
    return request.solver(game, **options)


def _mean_field(request: Request) -> Outcome:
    found = _equilibria(request)
    chosen = predicted(found.chosen)
    notes = {**chosen.notes, "starts": found.starts._asdict()}
    return replace(chosen, notes=notes, others=list(map(predicted, found.others)))


def mean_field(request: Request) -> Outcome | Failure:
    return attempt(_mean_field, request)


@lru_cache(maxsize=2)
def open_lane(scenario: Scenario, time_limit: float) -> Outcome | Failure:
    """No control on the scenario's own grid."""
    return mean_field(Request(without_fast_lane(scenario), time_limit=time_limit))


def yardstick(request: Request) -> float:
    """The unit of `holds` and of verdicts: what a trip costs with no control, or c* if that cannot be solved."""
    no_control = open_lane(request.scenario, request.time_limit)
    scale = request.game.scale
    return max(no_control.equilibrium.cost, _LEAST_YARDSTICK * scale) if no_control else scale


def with_mean_field(request: Request, outcomes: Outcomes) -> Outcomes:
    return outcomes if "mean_field" in outcomes else {**outcomes, "mean_field": mean_field(request)}


def has_no_mean_field(outcomes: Outcomes) -> bool:
    """Then the finite equilibrium takes its place. Under threshold payment that is to be expected."""
    found = outcomes.get("mean_field")
    return isinstance(found, Failure) and not isinstance(found.error, HoardingError)


def announced(request: Request, outcomes: Outcomes) -> Request:
    """Among finitely many, a toll that fills the lane has the prices of the given policy, or of the mean field."""
    if not isinstance(request.game.accesses.get(TOLL), LaneFillingToll):
        return request
    tolls = request.given.tolls if request.given else None
    if tolls is None:
        tolls = known(with_mean_field(request, outcomes)["mean_field"]).equilibrium.policy.tolls
    assert tolls is not None
    return replace(request, scenario=with_tolls(request.scenario, tolls))


def _finite_outcome(found: FiniteEquilibrium) -> Outcome:
    outcome = predicted(found)
    return replace(outcome, notes={**outcome.notes, "noise": found.policy.noise})


def with_given_finite(request: Request, outcomes: Outcomes) -> Outcomes:
    """Takes the given policy as the finite equilibrium, if it was solved or tuned for this population."""
    given = request.given
    if "finite" in outcomes or not (given and given.finite and _covers(given, request.game)):
        return outcomes
    found = given_finite(announced(request, outcomes).scenario, given, yardstick(request))
    return {**outcomes, "finite": _finite_outcome(found)} if found else outcomes


def _finite(request: Request, outcomes: Outcomes) -> Outcome:
    start = None if has_no_mean_field(outcomes) else known(outcomes["mean_field"]).equilibrium.policy
    scenario = announced(request, outcomes).scenario
    found = request.finite_solver(scenario, start, yardstick(request), request.time_limit, request.progress)
    if scenario is not request.scenario:
        tolls = found.game.gates.money[TOLL, :-OFF_ROAD]
        found = replace(found, policy=replace(found.policy, made_for=request.scenario, tolls=tolls))
    return _finite_outcome(found)


def _with_equilibrium_near(request: Request, theory: Outcome, finite: Outcome) -> Outcome:
    """A finite equilibrium that is much cheaper may lie by another one of the mean field."""
    if finite.equilibrium.cost < 0.99 * theory.equilibrium.cost:
        with suppress(NotCertifiedError):
            other = equilibrium_near(request.game, finite.equilibrium.policy, request.time_limit)
            if Equilibria.of(*(one.equilibrium for one in (theory, *theory.others))).is_new(other):
                others = sorted([*theory.others, predicted(other)], key=lambda one: one.equilibrium.cost)
                return replace(theory, others=others)
    return theory


def with_finite(request: Request, outcomes: Outcomes) -> Outcomes:
    if "finite" in (outcomes := with_given_finite(request, outcomes)):
        return outcomes
    outcomes = with_mean_field(request, outcomes)
    theory, finite = outcomes["mean_field"], attempt(_finite, request, outcomes)
    if theory and finite:
        theory = _with_equilibrium_near(request, theory, finite)
    return {**outcomes, "mean_field": theory, "finite": finite}


def with_equilibrium(request: Request, outcomes: Outcomes, finite: bool) -> tuple[Outcomes, Policy]:
    """And the policy of the finite one, or of the mean field if there is one. Raises NotCertifiedError if need be."""
    outcomes = outcomes if finite else with_mean_field(request, outcomes)
    if finite or has_no_mean_field(outcomes):
        outcomes = with_finite(request, outcomes)
        return outcomes, known(outcomes["finite"]).equilibrium.policy
    return outcomes, known(outcomes["mean_field"]).equilibrium.policy
