"""Why not to rely on an answer, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

from carma_abm.analysis.fairness import margin_of
from carma_abm.analysis.side import Side
from carma_abm.analysis.summary import fault_text
from carma_abm.labels import figure
from carma_abm.pipeline.cautions import warnings_on_the_answer
from carma_abm.pipeline.doubt import Doubt, of_kind
from carma_abm.pipeline.failures import blurred_toll, drained_karma, empty_fast_lane, other_rivals
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.runs import Runs, plays_equilibrium
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import ever_has_fast_lane
from carma_abm.scenario.sections import FINITE
from carma_abm.scenario.variants import without_karma

_MUCH = 0.25  # of the gain


def _about_the_source(experiment: Experiment, runs: Runs) -> Iterator[str]:
    scenario, size = experiment.scenario, f"{experiment.scenario.commuters:,}"
    if run := runs.trusted:
        if run.block["holds"] is False:
            who = "The simulated commuters are not in equilibrium"
            if experiment.given and not plays_equilibrium(experiment):
                who = "Commuters keep to the plans that they were given, and would in time change them"
            yield f"{who}: {fault_text(run.block, scenario)}."
    elif tried := runs.finite or runs.stated:
        cure = (
            ""
            if runs.finite or experiment.finite_failure
            else f" To solve for this many, use --finite or the behaviour {FINITE}."
        )
        yield (
            f"This is the theory's answer for a very large population. A simulation of {size} commuters did not bear it"
            f" out: {fault_text(tried.block, scenario)}.{cure}"
        )
    elif runs.source == "finite":
        yield f"This is the prediction for {size} commuters, and no simulation has confirmed it."


def _saving(runs: Runs) -> float:
    """What one commuter could save on a trip, in the source of the answer."""
    if runs.trusted:
        return float(runs.trusted.block["deviation"]["saving_per_trip"] or 0.0)
    return runs.solution.certificate.saving_per_trip


def _about_the_gain(experiment: Experiment, runs: Runs, block: Mapping[str, Any]) -> Iterator[str]:
    gain, scenario = block["gain"], experiment.scenario
    if gain is None:
        return
    if not ever_has_fast_lane(scenario):
        yield "There is no fast lane, so there is nothing to gain: the gain is 0."
        return
    if without_karma(scenario) is scenario:
        yield "Karma has none of the lane's places, so this is today's road: the gain is 0."
        return
    if block["verdict"] == "no change":
        margin = figure(scenario.in_minutes(margin_of(block["yardstick"], block["gain_interval"])))
        yield f"The gain's interval includes 0: anything under {margin} minutes a trip is within the error."
    saving = _saving(runs)
    if saving > max(_MUCH * abs(gain), margin_of(block["yardstick"])):
        minutes = figure(scenario.in_minutes(saving))
        opening = f"A commuter could save {minutes} minutes a trip by acting otherwise, which"
        if runs.trusted and "exploitability" in runs.trusted.block.get("faults", {}):  # the source's doubt gives it
            opening = "What a commuter could save"
        yield (
            f"{opening} is over a quarter of the {'gain' if gain >= 0 else 'loss'}."
            " If many acted otherwise, it could change by as much."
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


def doubts_about(runs: Runs, karma: Side, block: Mapping[str, Any], advice: str = "") -> list[Doubt]:
    """`block` has the gain. `advice` is how to get more days, where that is not by a flag."""
    experiment, use = runs.experiment, block["fast_lane_use"]
    scenario = experiment.scenario
    return [
        *of_kind("drained karma", drained_karma(karma, use)),
        *of_kind("empty lane", empty_fast_lane(scenario, use)),
        *of_kind("source", _about_the_source(experiment, runs)),
        *of_kind("other rivals", other_rivals(scenario, runs.trusted) if runs.trusted else ()),
        *of_kind("gain", _about_the_gain(experiment, runs, block)),
        *of_kind("grid", _about_the_grid(scenario, block)),
        *of_kind("values of time", blurred_toll(scenario)),
        *warnings_on_the_answer(runs, advice),
        *of_kind("fit", scenario.fitted.doubts if scenario.fitted else ()),
    ]
