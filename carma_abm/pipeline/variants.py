"""Answers for other scenarios that the summary reports: once a disruption has lasted, and at another time step."""

from contextlib import suppress
from dataclasses import replace

from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.pipeline.answer import Answer, answer
from carma_abm.pipeline.outcomes import plays_equilibrium
from carma_abm.pipeline.request import Request
from carma_abm.results.outcome import Json
from carma_abm.scenario.model import Scenario, recipe_of
from carma_abm.scenario.population.step import SHORT_STEP
from carma_abm.scenario.schedule import conditions_on, usual_conditions
from carma_abm.scenario.variants import for_good, in_equilibrium

_MOST_ADAPTED = 12  # distinct roads and rules, as each takes a solve
_FINEST_STEPS = (2, 3)  # minutes
_AFFORDABLE = 20_000  # types times intervals, which take about half a minute to solve
_SECONDS = 90.0  # for that


def adapted_answers(request: Request, days: list[int]) -> tuple[list[Json | None], list[str]]:
    """For the conditions of each of these days, the answer once both sides have re-planned; and why any is missing."""
    scenario = request.scenario
    answers: dict[str, Json | None] = {repr(usual_conditions(scenario)): None}
    found, missing = [], []
    for day in days:
        now = conditions_on(scenario, day) | {"capacity_noise": 0}
        if (key := repr(now)) not in answers and len(answers) <= _MOST_ADAPTED:
            try:
                answers[key] = answer(request.about(for_good(in_equilibrium(scenario), now))).block
            except NotCertifiedError as error:
                answers[key] = None
                missing.append(f"The disruption on day {day} has no adapted answer: {error}")
        found.append(answers.get(key))
    return found, missing


def _other_step(scenario: Scenario) -> Scenario:
    """The finest that is affordable, or else twice as long."""
    for step in _FINEST_STEPS:
        with suppress(InputError):
            finer = scenario.replace({"time.step": step})
            if len(finer.types) * len(finer.departures) <= _AFFORDABLE:
                return finer
    return scenario.replace({"time.step": 2 * scenario.time.step, "time.last": None})


def with_range_of_steps(found: Answer) -> Answer:
    """Where we chose a population file's step. The other is solved in theory, and so on the usual road."""
    request, block, scenario = found.request, found.block, found.request.scenario
    is_plain = plays_equilibrium(request, found.outcomes) and request.is_for_usual_days
    may_matter = scenario.time.step > SHORT_STEP and len({kind.desired_arrival for kind in scenario.types}) > 1
    if not (recipe_of(scenario).has_default_step and may_matter and is_plain and block["gain"]):
        return found
    other = _other_step(scenario)
    with suppress(NotCertifiedError), one_time_limit():
        there = answer(Request(other, time_limit=min(request.time_limit, _SECONDS), progress=request.progress)).block
        if there["gain"] is not None:
            ranges = {
                f"{name}_range": sorted([block[name], there[name]]) for name in ("gain_minutes", "daily_gain_hours")
            }
            return replace(found, block=block | ranges | {"range_steps": sorted([other.time.step, scenario.time.step])})
    doubt = (
        f"The gain may depend much on the time step of {scenario.time.step:g} minutes, and steps of"
        f" {other.time.step:g} could not be solved to check that. Compare a few values of time.step."
    )
    doubts = {"doubts": [*block["doubts"], doubt], "doubt_kinds": [*block["doubt_kinds"], "grid"]}
    return replace(found, block=block | doubts)
