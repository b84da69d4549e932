"""How far the gain of a population file depends on a time step that we chose."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from carma_abm.equilibrium.stepping import one_time_limit
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.pipeline.answer import Answer, answer
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.runs import play, plays_equilibrium
from carma_abm.scenario.model import Scenario, recipe_of
from carma_abm.scenario.population.step import SHORT_STEP

_FINEST_STEPS = (2, 3)  # minutes
_AFFORDABLE = 20_000  # types times intervals, which take about half a minute to solve
_SECONDS = 90.0  # for that


def _other_step(scenario: Scenario) -> Scenario:
    """The finest that is affordable, or else twice as long."""
    for step in _FINEST_STEPS:
        with suppress(InputError):
            finer = scenario.replace({"time.step": step})
            if len(finer.types) * len(finer.departures) <= _AFFORDABLE:
                return finer
    return scenario.replace({"time.step": 2 * scenario.time.step, "time.last": None})


def _gain_at_other_step(scenario: Scenario, request: Request) -> tuple[float, dict[str, Any] | None]:
    other = _other_step(scenario)
    limit = min(request.time_limit, _SECONDS)
    with suppress(NotCertifiedError), one_time_limit():
        return other.time.step, answer(play(Request(other, time_limit=limit, progress=request.progress))).block
    return other.time.step, None


def with_range_of_steps(found: Answer) -> Answer:
    """The other step is solved in theory, so the answer must be an equilibrium on the usual road."""
    experiment, block = found.runs.experiment, found.block
    scenario, request = experiment.scenario, experiment.request
    is_plain = plays_equilibrium(experiment) and not (scenario.disruptions or request.options.get("launch"))
    may_matter = scenario.time.step > SHORT_STEP and len({kind.desired_arrival for kind in scenario.types}) > 1
    if not (recipe_of(scenario).has_default_step and may_matter and is_plain and block["gain"]):
        return found
    step, other = _gain_at_other_step(scenario, request)
    if other is None or other["gain"] is None:
        doubt = (
            f"The gain may depend much on the time step of {scenario.time.step:g} minutes, and steps of {step:g} could"
            " not be solved to check that. Compare a few values of time.step."
        )
        doubts = {"doubts": [*block["doubts"], doubt], "doubt_kinds": [*block["doubt_kinds"], "grid"]}
        return replace(found, block=block | doubts)
    ranges = {f"{name}_range": sorted([block[name], other[name]]) for name in ("gain_minutes", "daily_gain_hours")}
    return replace(found, block=block | ranges | {"range_steps": sorted([step, scenario.time.step])})
