"""The mean field, its policy among N commuters, and their own equilibrium. And which of them to trust."""

from dataclasses import replace

from carma_abm.behaviours.factory import check_behaviours
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.simulating import Engines, prediction_for
from carma_abm.pipeline.solving import (
    Outcomes,
    has_no_mean_field,
    with_equilibrium,
    with_finite,
    with_given_finite,
    with_mean_field,
)
from carma_abm.pipeline.warm import engine_compiling
from carma_abm.results.outcome import Outcome, known
from carma_abm.scenario.variants import on_finite_equilibrium
from carma_abm.simulation.settings import Settings


def plays_equilibrium(request: Request, outcomes: Outcomes) -> bool:
    """Whether everyone follows an equilibrium of this very scenario: there is no learner, and no surprise."""
    policies = [outcome.solution.policy for outcome in outcomes.values() if outcome and outcome.solution]
    return request.scenario.on_fixed_policies and request.given in (None, *policies)


def _in_doubt(request: Request, outcomes: Outcomes) -> bool:
    return plays_equilibrium(request, outcomes) and known(outcomes["simulated"]).notes["holds"] is False


def pick(request: Request, outcomes: Outcomes) -> str:
    """The one to quote: a simulation that holds, or else the mean field. That knows nothing of disruptions."""
    if "simulated" not in outcomes:
        return "mean_field" if outcomes.get("mean_field") else "finite"
    is_in_doubt, finite = _in_doubt(request, outcomes), outcomes.get("finite_simulated")
    if (is_in_doubt or request.quote_finite) and finite and finite.notes["holds"]:
        return "finite_simulated"
    if not is_in_doubt:
        return "simulated"
    if outcomes.get("mean_field") and not request.scenario.disruptions:
        return "mean_field"
    return "finite_simulated" if finite else "simulated"


def _finite_simulated(request: Request, outcomes: Outcomes, settings: Settings) -> Outcome:
    """With everyone on the finite equilibrium's policy, from its own balances."""
    finite, stated = known(outcomes["finite"]), known(outcomes["simulated"])
    scenario = on_finite_equilibrium(request.scenario)
    if scenario == request.scenario and plays_equilibrium(request, outcomes):
        return stated
    twin = Engines(replace(request, scenario=scenario, policy=finite.equilibrium.policy), {})
    return twin.outcome(
        settings if _in_doubt(request, outcomes) or request.quote_finite else settings.in_brief(), finite
    )


def with_simulations(request: Request, outcomes: Outcomes, settings: Settings) -> Outcomes:
    engines = Engines(request, with_given_finite(request, outcomes))
    stated = engines.outcome(settings, None if settings.launch else prediction_for(request, engines.outcomes))
    outcomes = {**engines.outcomes, "simulated": stated}
    if _in_doubt(request, outcomes) and request.finite is None:
        outcomes = with_finite(request, outcomes)
    if outcomes.get("finite") and not settings.launch:
        return {**outcomes, "finite_simulated": _finite_simulated(request, outcomes, settings)}
    return outcomes


def outcomes_of(request: Request) -> Outcomes:
    """Solve, and simulate if that is wanted.

    With no simulation, a mean field that cannot be found is an error, unless `or_finite` or there may well be none.
    """
    settings = request.settings
    outcomes: Outcomes = {}
    if settings:
        check_behaviours(request.scenario)
    if request.mean_field or not (settings or request.finite):
        with engine_compiling(settings is not None and settings.threads > 1 and settings.engine == "commuters"):
            outcomes = with_mean_field(request, outcomes)
    may_fall_back = request.finite is None and not settings and (request.or_finite or request.game.rules.follows_rivals)
    if request.finite or (may_fall_back and has_no_mean_field(outcomes)):
        outcomes = with_equilibrium(request, outcomes, finite=True)[0]
    if settings:
        return with_simulations(request, outcomes, settings)
    known(outcomes.get("finite") or outcomes["mean_field"])
    return outcomes
