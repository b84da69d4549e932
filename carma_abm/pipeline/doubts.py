"""Why not to rely on an answer, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

from carma_abm.errors import listed
from carma_abm.labels import figure
from carma_abm.pipeline.cautions import Doubt, of_kind, warnings_on_the_answer
from carma_abm.pipeline.failures import drained_karma, empty_fast_lane, other_rivals
from carma_abm.pipeline.outcomes import pick, plays_equilibrium
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import Outcomes
from carma_abm.results.compare import margin_of
from carma_abm.results.holds import fault_text
from carma_abm.results.outcome import Outcome, known
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import ever_has_fast_lane
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.scenario.variants import without_karma

_MUCH = 0.25  # of the gain


def _about_the_source(request: Request, outcomes: Outcomes, karma: Outcome) -> Iterator[str]:
    scenario, size = request.scenario, f"{request.scenario.commuters:,}"
    if karma.simulation:
        if karma.notes["holds"] is False:
            who = "The simulated commuters are not in equilibrium"
            if request.given and not plays_equilibrium(request, outcomes):
                who = "Commuters keep to the plans that they were given, and would in time change them"
            yield f"{who}: {fault_text(karma.notes, scenario)}."
    elif tried := outcomes.get("finite_simulated") or outcomes.get("simulated"):
        cure = f" To solve for this many, use --finite or the behaviour {FINITE}." * ("finite" not in outcomes)
        yield (
            f"This is the theory's answer for a very large population. A simulation of {size} commuters did not bear it"
            f" out: {fault_text(tried.notes, scenario)}.{cure}"
        )
    elif karma is outcomes.get("finite"):
        yield f"This is the prediction for {size} commuters, and no simulation has confirmed it."


def _not_their_behaviour(scenario: Scenario, karma: Outcome) -> Iterator[str]:
    others = dict.fromkeys(kind.group or kind.name for kind in scenario.present_types if kind.behaviour not in SOLVED)
    if others and not karma.simulation:
        yield (
            f"These are the numbers of rational commuters, and not of {listed(others, 4)} with the behaviour that is"
            " stated. Only a simulation has that: use carma run."
        )


def _about_the_gain(scenario: Scenario, karma: Outcome, block: Mapping[str, Any]) -> Iterator[Doubt]:
    gain = block["gain"]
    if gain is None:
        return
    if not ever_has_fast_lane(scenario):
        yield Doubt("no places", "There is no fast lane, so there is nothing to gain: the gain is 0.")
        return
    if without_karma(scenario) is scenario:
        yield Doubt("no places", "Karma has none of the lane's places, so this is today's road: the gain is 0.")
        return
    if block["verdict"] == "no change":
        margin = figure(scenario.in_minutes(margin_of(block["yardstick"], block["gain_interval"])))
        yield Doubt(
            "gain", f"The gain's interval includes 0: anything under {margin} minutes a trip is within the error."
        )
    saving = karma.notes.get("deviation", karma.notes)["saving_per_trip"] or 0.0
    if saving > max(_MUCH * abs(gain), margin_of(block["yardstick"])):
        minutes = figure(scenario.in_minutes(saving))
        opening = f"A commuter could save {minutes} minutes a trip by acting otherwise, which"
        if "exploitability" in karma.notes.get("faults", {}):  # the source's doubt gives it
            opening = "What a commuter could save"
        yield Doubt(
            "saving",
            f"{opening} is over a quarter of the {'gain' if gain >= 0 else 'loss'}."
            " If many acted otherwise, it could change by as much.",
        )


def _about_the_grid(scenario: Scenario, block: Mapping[str, Any]) -> Iterator[str]:
    """On the grid nobody can leave a little early, so each short wait also makes them late."""
    if scenario.time.leeway:
        return
    step = scenario.time.step
    if scenario.fitted:
        yield (
            f"This road was fitted with departures only every {step:g} minutes, which can make the gain up to three"
            ' times too high. Fit it again with carma calibrate, whose default is time.leave = "any-minute".'
        )
        return
    is_timing = block["verdict"] == "gains" and block["gain_parts"]["timing"] > block["gain_minutes"] / 2
    if is_timing and block["baseline"]["wait"] < step:
        yield (
            f"Most of the gain is better timing, but the usual wait is shorter than the {step:g} minutes between"
            " departures. Real commuters would avoid that lateness by leaving a little earlier, so the gain is"
            ' probably too high. Set time.leave = "any-minute", or a shorter time.step.'
        )


def doubts_about(request: Request, outcomes: Outcomes, block: Mapping[str, Any], advice: str = "") -> list[Doubt]:
    """`block` has the gain. `advice` is how to get more days, where that is not by a flag."""
    scenario, karma, use = request.scenario, known(outcomes[pick(request, outcomes)]), block["fast_lane_use"]
    return [
        *of_kind("not simulated", _not_their_behaviour(scenario, karma)),
        *of_kind("drained karma", drained_karma(karma, use)),
        *of_kind("empty lane", empty_fast_lane(scenario, use)),
        *of_kind("source", _about_the_source(request, outcomes, karma)),
        *of_kind("other rivals", other_rivals(scenario, karma) if karma.simulation else ()),
        *_about_the_gain(scenario, karma, block),
        *of_kind("grid", _about_the_grid(scenario, block)),
        *warnings_on_the_answer(request, outcomes, advice),
        *of_kind("fit", scenario.fitted.doubts if scenario.fitted else ()),
    ]
