"""The one answer: karma's side against the baseline, with the reasons to doubt it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from carma_abm.analysis.comparison import compared
from carma_abm.analysis.side import Side
from carma_abm.errors import NotCertifiedError
from carma_abm.pipeline.baseline import Baseline, Plan, plan_baseline, play_baseline
from carma_abm.pipeline.doubts import doubts_about
from carma_abm.pipeline.prepare import Experiment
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


def answer_from(experiment: Experiment, runs: Runs, baseline: Baseline, advice: str = "") -> Answer:
    """`advice` is how to get more days, where that is not by a flag."""
    karma = runs.side(experiment)
    block = compared(karma, baseline.side, experiment.yardstick)
    doubts = [*doubts_about(experiment, runs, karma, block, advice), *baseline.doubts]
    holds = runs.trusted.block["holds"] if runs.trusted else None
    return Answer(runs, karma, baseline, {"source": runs.source, **block, "holds": holds, "doubts": doubts})


def answer(experiment: Experiment, runs: Runs, baseline_of: Callable[[Plan], Baseline] = play_baseline) -> Answer:
    return answer_from(experiment, runs, baseline_of(plan_baseline(experiment, runs)))


def adapted_answers(experiment: Experiment, days: list[int]) -> tuple[list[dict[str, Any] | None], list[str]]:
    """For the conditions of each of these days, the answer once both sides have re-planned; and why any is missing."""
    scenario, usual = experiment.scenario, usual_conditions(experiment.scenario)
    known: dict[tuple[Any, ...], dict[str, Any] | None] = {tuple(usual.values()): None}
    found, missing = [], []
    for day in days:
        now = conditions_on(scenario, day) | {"capacity_noise": 0}
        key = tuple(now.values())
        if key not in known and len(known) <= _MOST_ADAPTED:
            lasting = Experiment(
                for_good(in_equilibrium(scenario), now), None, experiment.time_limit, experiment.progress
            )
            try:
                known[key] = answer(lasting, play(lasting, None)).block
            except NotCertifiedError as error:
                known[key] = None
                missing.append(f"The disruption on day {day} has no adapted answer: {error}")
        found.append(known.get(key))
    return found, missing
