"""The one answer: karma's side against the baseline, with the reasons to doubt it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from carma_abm.analysis.comparison import compared
from carma_abm.analysis.side import Side
from carma_abm.analysis.summary import RANGES
from carma_abm.errors import NotCertifiedError
from carma_abm.pipeline.baseline import Baseline, baseline_request, play_baseline
from carma_abm.pipeline.doubt import Doubt
from carma_abm.pipeline.doubts import doubts_about
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.runs import Runs, play
from carma_abm.scenario.schedule import conditions_on, usual_conditions
from carma_abm.scenario.variants import for_good, in_equilibrium

_MOST_ADAPTED = 12  # distinct roads and rules, as each takes a solve


@dataclass(frozen=True)
class Answer:
    runs: Runs
    karma: Side
    baseline: Baseline
    block: dict[str, Any]  # as in the summary


def answer_from(runs: Runs, baseline: Baseline, more: Sequence[Doubt] = (), advice: str = "") -> Answer:
    """With `more` doubts about the comparison. `advice` is how to get more days, where that is not by a flag."""
    karma = runs.side()
    block = compared(karma, baseline.side, runs.experiment.yardstick)
    doubts = [*doubts_about(runs, karma, block, advice), *more, *baseline.doubts]
    block["holds"] = runs.trusted.block["holds"] if runs.trusted else None
    block |= {"doubts": [doubt.text for doubt in doubts], "doubt_kinds": [doubt.kind for doubt in doubts]}
    return Answer(runs, karma, baseline, {"source": runs.source, **block} | dict.fromkeys(RANGES))


def answer(runs: Runs, baseline_of: Callable[[Request], Baseline] = play_baseline) -> Answer:
    request, doubts = baseline_request(runs)
    return answer_from(runs, baseline_of(request), doubts)


def adapted_answers(experiment: Experiment, days: list[int]) -> tuple[list[dict[str, Any] | None], list[str]]:
    """For the conditions of each of these days, the answer once both sides have re-planned; and why any is missing."""
    scenario, usual = experiment.scenario, usual_conditions(experiment.scenario)
    known: dict[tuple[Any, ...], dict[str, Any] | None] = {tuple(usual.values()): None}
    found, missing = [], []
    for day in days:
        now = conditions_on(scenario, day) | {"capacity_noise": 0}
        key = tuple(now.values())
        if key not in known and len(known) <= _MOST_ADAPTED:
            lasting, request = for_good(in_equilibrium(scenario), now), experiment.request
            try:
                known[key] = answer(
                    play(Request(lasting, time_limit=request.time_limit, progress=request.progress))
                ).block
            except NotCertifiedError as error:
                known[key] = None
                missing.append(f"The disruption on day {day} has no adapted answer: {error}")
        found.append(known.get(key))
    return found, missing
