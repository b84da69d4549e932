"""The dashboard's numbers: running means with and without karma, and `carma run`'s answer for those days."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.blocks import means_of
from carma_abm.analysis.fairness import margin_of
from carma_abm.analysis.holds import judged
from carma_abm.analysis.simulated import by_label, estimates, evened_sums
from carma_abm.analysis.summary import HEADLINES
from carma_abm.arrays import Floats
from carma_abm.dashboard.choices import in_page_words
from carma_abm.dashboard.watch import DAYS_AT_A_TIME, Watch
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.access import Way
from carma_abm.labels import Groups
from carma_abm.machine import check_memory
from carma_abm.pipeline.answer import answer_from
from carma_abm.pipeline.baseline import Baseline, baseline_for, baseline_of_run, baseline_request, play_baseline
from carma_abm.pipeline.cautions import warnings_of
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.remembered import stepwise_experiment
from carma_abm.pipeline.runs import Run, Runs, source_of
from carma_abm.report.words.answer import in_the_other_unit, longest_wait, made_of, revenue, verdict, winners
from carma_abm.report.words.schemes import opening_the_lane
from carma_abm.simulation.luck import without_luck

EVERYONE = "Everyone", False
Who = tuple[str, bool]  # a title, and whether it is one of the user's groups
_ADVICE = "Play more days."


@dataclass(frozen=True)
class Figures:
    """One measure of some commuters. What is not known is None."""

    simulated: float | None
    margin: float | None
    mean_field: float | None
    no_control: float | None


@dataclass(frozen=True)
class Finding:
    answer: dict[str, Any] = field(default_factory=dict)
    sentences: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _is_surely_nothing(answer: Mapping[str, Any]) -> bool:
    """Whether all of the gain's interval is within a few times the solvers' accuracy."""
    bounds = answer["gain_interval"]
    return bool(bounds) and max(map(abs, bounds)) <= 3 * margin_of(answer["yardstick"])


class Pair:
    """A scenario and its baseline, played in step."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment = experiment.with_mean_field().ready()
        self.game, self.karma = experiment.game, Watch(experiment)
        free = Way.FREE in self.game.ways
        self._outside = "Non-adopters" + " and free vehicles" * free, False
        scenario, _, self._doubts = baseline_for(experiment)
        self._no_control, self.baseline = stepwise_experiment(scenario).with_mean_field(), None
        with suppress(NotCertifiedError):
            self._no_control = self._no_control.ready()
            self.baseline = Watch(self._no_control)

    @property
    def day(self) -> int:
        return self.karma.engine.day

    def advance(self, days: int) -> None:
        self.karma.advance(days)
        if self.baseline:
            self.baseline.advance(days)

    @property
    def is_over(self) -> bool:
        return self.day >= self.karma.end

    def lengthen(self) -> None:
        check_memory(4 * self.karma.record.sums.nbytes, "More days")
        for watch in filter(None, (self.karma, self.baseline)):
            watch.lengthen(DAYS_AT_A_TIME)

    def _members(self) -> dict[Who, list[bool]]:
        """Of the cohorts that are present."""
        game, members = self.game, {EVERYONE: [True] * len(self.game.present)}
        if len({cohort.holds_karma for cohort in game.cohorts}) > 1:
            members["Adopters", False] = [cohort.holds_karma for cohort in game.present]
            members[self._outside] = [not cohort.holds_karma for cohort in game.present]
        if len({cohort.kind.group or cohort.kind.name for cohort in game.cohorts}) > 1:
            members |= {(label, True): [cohort.label == label for cohort in game.present] for label in game.labels}
        return members

    def _estimates(self, watch: Watch | None) -> dict[Who, dict[str, Any]]:
        if watch is None or not self.day:
            return {}
        simulation = watch.so_far()
        everyone, *types = by_label(evened_sums(simulation.records, simulation.settings))
        [record], days = simulation.records, slice(simulation.settings.burn_in, self.day)
        by_adoption = without_luck(watch.by_adoption[days], record.kind_of_day[days], record.day_chances)[None]
        sums: dict[Who, Floats] = {
            EVERYONE: everyone,
            ("Adopters", False): by_adoption[:, :, 1],
            self._outside: by_adoption[:, :, 0],
        }
        sums |= {(label, True): part for label, part in zip(self.game.labels, types, strict=True)}
        return {who: estimates(part, not self.game.scenario.disruptions) for who, part in sums.items()}

    def table(self) -> dict[Who, dict[str, Figures]]:
        """Before the first day, no control is its mean field."""
        karma, baseline, table = self._estimates(self.karma), self._estimates(self.baseline), {}
        for who, members in self._members().items():
            theory, predicted = (
                means_of(self.game, side.solved.measures, members) if side.solved else {}
                for side in (self.experiment, self._no_control)
            )
            simulated, no_control, row = karma.get(who, {}), baseline.get(who, predicted), {}
            for name in map(str, HEADLINES):
                bounds = simulated.get(f"{name}_interval")
                margin = (bounds and (bounds[1] - bounds[0]) / 2) or None
                row[name] = Figures(simulated.get(name), margin, theory.get(name), no_control.get(name))
            table[who] = row
        return table

    def _run(self, experiment: Experiment, watch: Watch) -> Run:
        """With disruptions, there are no undisturbed days to judge by."""
        simulation, prediction = (
            watch.so_far(with_tables=True),
            None if experiment.scenario.disruptions else experiment.prediction,
        )
        return Run(simulation, judged(experiment.game, simulation, prediction, experiment.yardstick))

    @cached_property
    def _gain_of_an_open_road(self) -> float:
        """Over today's express lane, in minutes a trip and in theory. 0 if that is not the baseline, or not known."""
        scenario, today = self.game.scenario, self._no_control.solved
        if scenario.baseline_name == "today" and today:
            with suppress(NotCertifiedError):
                open_road = no_control_on_grid(self.game, self.experiment.request.time_limit)
                minutes = [
                    (measures["logsum"] - open_road[cohort.daily_problem]["logsum"]) * cohort.minutes_per_cost
                    for cohort, measures in zip(self.game.present, today.measures, strict=True)
                ]
                return self.game.mean_over_trips(minutes)
        return 0.0

    def _finding(self, runs: Runs) -> Finding:
        scenario = self.experiment.scenario
        if not runs.trusted:
            baseline = play_baseline(baseline_request(runs)[0])
        elif self.baseline:
            baseline = baseline_of_run(self._no_control, self._run(self._no_control, self.baseline))
        else:
            baseline = Baseline(None)
        answer = answer_from(runs, baseline, self._doubts, _ADVICE).block
        when = " over these days" if runs.trusted else " in theory"
        sentences = [
            verdict(scenario, answer, when),
            *revenue(scenario, answer),
            *in_the_other_unit(scenario, answer),
            *made_of(scenario, answer),
            *opening_the_lane(self._gain_of_an_open_road, answer),
            *longest_wait(answer),
            *winners(answer, Groups(self.game.labels)),
        ]
        if runs.trusted and answer["verdict"] == "no change" and not _is_surely_nothing(answer):
            sentences = ["It is too early to say whether karma helps: the gain's interval still includes 0. Play on."]
        said = [*answer["doubts"], *(doubt.text for doubt in warnings_of(runs, _ADVICE))]
        if scenario.disruptions:
            said.append("Disruptions count from day 0. The mean field is for the usual road.")
        return Finding(answer, tuple(sentences), tuple(dict.fromkeys(map(in_page_words, said))))

    def finding(self) -> Finding:
        experiment = self.experiment
        if self.day:
            with suppress(InputError):  # nobody has made a trip yet
                run = self._run(experiment, self.karma)
                return self._finding(Runs(experiment, run, None, source_of(experiment, run, None)))
        if experiment.solved:
            return self._finding(Runs(experiment))
        return Finding(warnings=(*experiment.scenario.notes, f"mean_field is missing: {experiment.failure}"))
