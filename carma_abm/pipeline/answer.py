"""The one answer: the outcome to quote against its baseline, which is the same request without karma."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from carma_abm.equilibrium.adapt import adapt
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.inputs.code.loader import own_class
from carma_abm.pipeline.cautions import Doubt
from carma_abm.pipeline.doubts import doubts_about
from carma_abm.pipeline.outcomes import outcomes_of, pick, plays_equilibrium, with_simulations
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.simulating import prediction_for
from carma_abm.pipeline.solving import Outcomes, with_equilibrium, yardstick
from carma_abm.policy.policy import Policy
from carma_abm.results.compare import compare
from carma_abm.results.data import RANGES
from carma_abm.results.holds import fault_text
from carma_abm.results.outcome import Failure, Json, Outcome, known
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import in_equilibrium, on_finite_equilibrium, without_karma
from carma_abm.simulation.settings import FEWEST_DAYS, MOST_DAYS, USUAL_DAYS, Settings

_SHARE, _MINUTES = 1 / 50, 0.02  # a margin within either will do: of the gain, or on a trip
_SPARE = 1.5  # since a margin is itself an estimate
_OWN_CLASSES = (
    "Your own commuters are compared with ones who play the equilibrium without karma, so the gain mixes the "
    "scheme's effect with that of their behaviour."
)
_UNKNOWN_ORIGIN = (
    "The given policy does not say which road it was made for. So it is compared with commuters who have adapted to "
    "this one, though its own may not have."
)


@dataclass(frozen=True)
class Answer:
    request: Request
    outcomes: Outcomes
    karma: Outcome  # the one that was picked
    baseline: Outcome | Failure
    block: Json  # as in the summary


def _usual_departures(request: Request, given: Policy, baseline: Scenario) -> Policy | None:
    """The baseline's policy on the road that the given one was made for."""
    if given.made_for is not None:
        usual = without_karma(in_equilibrium(given.made_for.replace({"scheme": None, "baseline": baseline.baseline})))
        with suppress(InputError, NotCertifiedError):
            return adapt(with_equilibrium(request.about(usual), {}, given.finite)[1], Game(baseline))
    return None


def baseline_scenario(request: Request, outcomes: Outcomes) -> tuple[Scenario, Policy | None, list[Doubt]]:
    """With any policy that its commuters are given, and doubts about the comparison."""
    scenario, given = without_karma(request.scenario), request.given
    if scenario is request.scenario:
        return scenario, given, []
    if plays_equilibrium(request, outcomes):
        on_finite = outcomes.get("finite") and prediction_for(request, outcomes) is outcomes["finite"]
        return on_finite_equilibrium(scenario) if on_finite else scenario, None, []
    usual = _usual_departures(request, given, scenario) if given else None
    doubts = []
    if any(map(own_class, request.scenario.behaviours)):
        doubts.append(Doubt("own classes", _OWN_CLASSES))
    if given and not usual:
        doubts.append(Doubt("unknown origin", _UNKNOWN_ORIGIN))
    return scenario, usual, doubts


def baseline_request(request: Request, outcomes: Outcomes) -> tuple[Request, list[Doubt]]:
    """With the same kind of source as karma's side."""
    scenario, given, doubts = baseline_scenario(request, outcomes)
    source = pick(request, outcomes)
    baseline = replace(request.about(scenario), policy=given, mean_field=request.mean_field, progress=request.progress)
    if source.startswith("finite"):
        baseline = replace(baseline, scenario=on_finite_equilibrium(scenario), finite=True)
    if simulation := known(outcomes[source]).simulation:
        finite = False if request.finite is False else None
        baseline = replace(baseline, settings=simulation.settings.in_brief(), finite=finite)
    return baseline, doubts


def baseline_doubts(request: Request, outcomes: Outcomes, run: Outcome) -> list[Doubt]:
    """Commuters who were surprised are not meant to be in equilibrium."""
    adaptive = run.simulation and run.simulation.records[0].adaptive
    if run.notes.get("holds") is False and (adaptive or plays_equilibrium(request, outcomes)):
        fault = fault_text(run.notes, request.scenario)
        return [Doubt("baseline", f"Without karma, commuters are not in equilibrium: {fault}.")]
    return []


def baseline_of(request: Request) -> tuple[Outcome | Failure, list[Doubt]]:
    """A simulation is set against a simulation, even one that does not hold."""
    try:
        outcomes = outcomes_of(request)
    except NotCertifiedError as error:
        said = f"There is no gain to give, as the road without karma could not be solved: {error}"
        return Failure(error), [Doubt("no baseline", said)]
    source = pick(request, outcomes)
    preferred = ["finite_simulated", "simulated", "finite", "mean_field"]
    if source.endswith("simulated"):
        preferred.insert(0, source)
    outcome = known(next(filter(None, map(outcomes.get, preferred))))
    return outcome, baseline_doubts(request, outcomes, outcome)


def answer_from(
    request: Request, outcomes: Outcomes, baseline: Outcome | Failure, more: Sequence[Doubt] = (), advice: str = ""
) -> Answer:
    """With `more` doubts about the comparison. `advice` is how to get more days, where that is not by a flag."""
    source = pick(request, outcomes)
    karma = known(outcomes[source])
    block = {"source": source.removesuffix("_simulated"), **compare(karma, baseline, yardstick(request))}
    block["baseline"]["name"] = request.scenario.baseline_name
    doubts = [*doubts_about(request, outcomes, block, advice), *more]
    block |= {"doubts": [doubt.text for doubt in doubts], "doubt_kinds": [doubt.kind for doubt in doubts]}
    block |= {"holds": karma.notes.get("holds"), "rivals": None, "more_places": None}
    return Answer(request, outcomes, karma, baseline, block | dict.fromkeys(RANGES) | request.scenario.fitted_ranges)


def answer(request: Request, outcomes: Outcomes | None = None, solve: Callable[..., Any] = baseline_of) -> Answer:
    """`solve` may remember the baselines that it has found."""
    outcomes = outcomes or outcomes_of(request)
    without, doubts = baseline_request(request, outcomes)
    baseline, more = solve(without)
    return answer_from(request, outcomes, baseline, doubts + more)


def _days_needed(found: Answer, settings: Settings) -> int:
    """More days might change what holds if a finite equilibrium failed, or a run passed only by its error."""
    finite, run = found.outcomes.get("finite_simulated"), found.karma.notes
    barely = run.get("holds") and run["saving_per_trip"] > run["deviation"]["limit"]
    if settings.days < USUAL_DAYS and (barely or (finite and finite.notes["holds"] is False)):
        return USUAL_DAYS
    if not (bounds := found.block["gain_minutes_interval"]):
        return settings.days
    too_wide = (bounds[1] - bounds[0]) / 2 / max(_SHARE * abs(found.block["gain_minutes"]), _MINUTES)
    if too_wide <= 1:
        return settings.days
    return min(FEWEST_DAYS * math.ceil(_SPARE * too_wide**2 * settings.days / FEWEST_DAYS), MOST_DAYS)


def full_answer(request: Request) -> Answer:
    """Simulated until the gain is known well enough to quote.

    A first try has the fewest days. Its interval says how many would do, and the run is then made again at that length.
    So the result is always that of a run with so many `days`, whatever the threads.
    """
    found, settings = answer(request), request.settings
    while settings and settings.open_ended and (days := _days_needed(found, settings)) > settings.days:
        settings = settings.model_copy(update={"days": days})
        request = replace(request, settings=settings)
        solved = {source: outcome for source, outcome in found.outcomes.items() if not source.endswith("simulated")}
        found = answer(request, with_simulations(request, solved, settings))
    return found
