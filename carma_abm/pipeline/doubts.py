"""Why not to rely on an answer, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

from carma_abm.analysis.fairness import margin_of
from carma_abm.analysis.side import Side
from carma_abm.analysis.summary import fault_text
from carma_abm.labels import figure
from carma_abm.pipeline.cautions import warnings_on_the_answer
from carma_abm.pipeline.failures import drained_karma, empty_fast_lane, other_rivals
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.runs import Runs, plays_equilibrium
from carma_abm.scenario.schedule import ever_has_fast_lane
from carma_abm.scenario.sections import FINITE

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


def _saving(experiment: Experiment, runs: Runs) -> float:
    """What one commuter could save on a trip, in the source of the answer."""
    if runs.trusted:
        return float(runs.trusted.block["deviation"]["saving_per_trip"] or 0.0)
    solution = experiment.finite_equilibrium() if runs.source == "finite" else experiment.equilibrium()
    return solution.certificate.saving_per_trip


def _about_the_gain(experiment: Experiment, runs: Runs, block: Mapping[str, Any]) -> Iterator[str]:
    gain, scenario = block["gain"], experiment.scenario
    if gain is None:
        return
    if not ever_has_fast_lane(scenario):
        yield "There is no fast lane, so there is nothing to gain: the gain is 0."
        return
    if block["verdict"] == "no change":
        margin = figure(scenario.in_minutes(margin_of(block["yardstick"], block["gain_interval"])))
        yield f"The gain's interval includes 0: anything under {margin} minutes a trip is within the error."
    saving = _saving(experiment, runs)
    if saving > max(_MUCH * abs(gain), margin_of(block["yardstick"])):
        yield (
            f"A commuter could save {figure(scenario.in_minutes(saving))} minutes a trip by acting otherwise, which "
            f"is over a quarter of the {'gain' if gain >= 0 else 'loss'}. If many did, it could change by as much."
        )


def doubts_about(
    experiment: Experiment, runs: Runs, karma: Side, block: Mapping[str, Any], advice: str = ""
) -> list[str]:
    """`block` has the gain. `advice` is how to get more days, where that is not by a flag."""
    scenario, use = experiment.scenario, block["fast_lane_use"]
    return [
        *drained_karma(karma, use),
        *empty_fast_lane(scenario, use),
        *_about_the_source(experiment, runs),
        *(other_rivals(scenario, runs.trusted) if runs.trusted else ()),
        *_about_the_gain(experiment, runs, block),
        *warnings_on_the_answer(experiment, runs, advice),
        *(scenario.fitted.doubts if scenario.fitted else ()),
    ]
