"""The dashboard's numbers: running means with and without karma, and `carma run`'s answer for those days."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from carma_abm.dashboard.choices import for_this_page
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.counted import Sum
from carma_abm.machine import check_memory
from carma_abm.pipeline.answer import answer_from, baseline_doubts, baseline_of, baseline_scenario
from carma_abm.pipeline.cautions import warnings_of, why_missing
from carma_abm.pipeline.outcomes import outcomes_of, pick
from carma_abm.pipeline.request import Request, stepwise_request
from carma_abm.pipeline.rivals import rival_schemes, with_rivals
from carma_abm.pipeline.simulating import Engines, prediction_for
from carma_abm.pipeline.solving import Outcomes, with_mean_field, yardstick
from carma_abm.report.card import Card, answer_card
from carma_abm.results.compare import margin_of
from carma_abm.results.holds import judged
from carma_abm.results.measures import HEADLINES, OF_ANY_SOURCE
from carma_abm.results.outcome import Failure, Outcome, simulated
from carma_abm.results.statistics import daily_series, interval
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import LEARNERS
from carma_abm.scenario.variants import without_karma
from carma_abm.simulation.experience import Experience, merged
from carma_abm.simulation.recorder import Recorder
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.settings import Settings, settings_for

DAYS_AT_A_TIME = 100_000
_MARKS = {int(step * 10**power) for power in range(8) for step in (1, 1.5, 2, 3, 5, 7)}
_WORTH_COUNTING = 100_000  # commuters
_CENSUS_GAP = 10  # days
EVERYONE = "Everyone", False
Who = tuple[str, bool]  # a title, and whether it is one of the user's groups
_ADVICE = "Play more days."


class Watch(Recorder):
    """Days are summed in stretches that grow longer, so that ever more of the first ones can be left out."""

    def __init__(self, engines: Engines) -> None:
        usual = settings_for(engines.game.scenario, days=1, replications=1)
        settings = Settings(days=DAYS_AT_A_TIME, burn_in=0, replications=1, seed=usual.seed)
        super().__init__(engines(usual.seed), settings, lambda _: None)
        self.most_left_out = 0 if engines.game.scenario.disruptions else usual.burn_in  # disruptions count from day 0
        self._marks = sorted(_MARKS | {0, self.most_left_out})
        self._seen: dict[int, list[Experience]] = {}
        self._by_interval = np.zeros((len(self._marks), *self.record.by_interval.shape))

    def _stretch_of(self, day: int) -> int:
        return int(np.searchsorted(self._marks, day, "right")) - 1

    def keep(self, days: slice, rows: slice) -> None:
        super().keep(days, rows)
        self._by_interval[self._stretch_of(days.start)] += self.engine.world.log.by_interval[rows].sum(axis=0)

    def advance(self, days: int) -> None:
        end = min(self.engine.day + days, self.end)
        while self.engine.day < end:
            stretch = self._stretch_of(self.engine.day)
            days_played = slice(self.engine.day, min(end, self._marks[stretch + 1]))
            self.add_tastes(days_played, seen := self.play(days_played.stop, _CENSUS_GAP))
            self._seen[stretch] = merged([*self._seen.get(stretch, ()), *seen])

    def so_far(self, with_tables: bool = False) -> Simulation:
        """Up to a third of the days are left out, and no more than in `carma run`. Tables are slow to get."""
        engine, day = self.engine, self.engine.day
        left_out = self._marks[first := self._stretch_of(min(day // 3, self.most_left_out))]
        record = replace(
            self.record,
            sums=self.record.sums[:day],
            books=self.record.books[:day],
            by_interval=self._by_interval[first:].sum(axis=0) / (day - left_out),
            last_census=self.census(),
            batches=[seen for stretch, seen in self._seen.items() if stretch >= first],
            tables=[behaviour.table() for behaviour in engine.behaviours] if with_tables else [],
        )
        return Simulation(self.settings.model_copy(update={"days": day - left_out, "burn_in": left_out}), [record], [])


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
    card: Card | None = None
    day: int = 0  # up to which it holds
    warnings: tuple[str, ...] = ()


def _is_surely_nothing(answer: Mapping[str, Any]) -> bool:
    """Whether all of the gain's interval is within a few times the solvers' accuracy."""
    bounds = answer["gain_interval"]
    return bool(bounds) and max(map(abs, bounds)) <= 3 * margin_of(answer["yardstick"])


def _mean(outcome: Outcome | Failure | None, members: list[bool], summed: Sum) -> float | None:
    if not outcome:
        return None
    sums = outcome.sums[members].sum(axis=0)
    return float(sums[summed] / sums[Sum.TRIPS]) if sums[Sum.TRIPS] else None


def _margin(run: Outcome | None, members: list[bool], summed: Sum) -> float | None:
    """Days are kept by reported type. So there is none for cohorts that make up only part of one."""
    if not run or not np.array_equal(np.isin(run.game.label_of, labels := run.game.label_of[members]), members):
        return None
    days = run.days[:, :, np.unique(labels)].sum(axis=2)
    series = daily_series(days[..., summed], days[..., Sum.TRIPS], days[..., Sum.COMMUTERS])
    bounds = None if series is None else interval(series, not run.game.scenario.disruptions)
    return (bounds and (bounds[1] - bounds[0]) / 2) or None


def _so_far(engines: Engines, watch: Watch) -> Outcome:
    """With disruptions, there are no undisturbed days to judge by."""
    request = engines.request
    prediction = None if request.scenario.disruptions else prediction_for(request, engines.outcomes)
    return judged(engines.game, watch.so_far(with_tables=True), prediction, yardstick(request))


def needs_the_finite_policy(scenario: Scenario) -> bool:
    """Whether `carma run` would turn to it, as the mean field's does not hold in a first try."""
    if scenario.behaviours != {"equilibrium"}:
        return False
    engine = "counts" if scenario.commuters > _WORTH_COUNTING else "commuters"
    settings = settings_for(scenario, may_stop_early=True, per_commuter=False, engine=engine)
    request = replace(stepwise_request(scenario), settings=settings)
    return pick(request, outcomes_of(request)) == "finite_simulated"


class Pair:
    """A scenario and its baseline, played in step."""

    def __init__(self, request: Request) -> None:
        self.engines = Engines(request, with_mean_field(request, {}))
        self.game = self.engines.game
        self.karma = Watch(self.engines)
        self._outside = "Non-adopters" + " and free vehicles" * request.scenario.has_free_vehicles, False
        scenario, _, self._doubts = baseline_scenario(request, self.engines.outcomes)
        self._without, self.baseline = None, None
        with suppress(NotCertifiedError):
            self._without = Engines(without := stepwise_request(scenario), with_mean_field(without, {}))
            self.baseline = Watch(self._without)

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
        """By cohort."""
        game = self.game
        members = {EVERYONE: [True] * len(game.cohorts)}
        if len({cohort.holds_karma for cohort in game.cohorts}) > 1:
            members["Adopters", False] = [cohort.holds_karma for cohort in game.cohorts]
            members[self._outside] = [not cohort.holds_karma for cohort in game.cohorts]
        if len({cohort.kind.group or cohort.kind.name for cohort in game.cohorts}) > 1:
            members |= {(label, True): [cohort.label == label for cohort in game.cohorts] for label in game.labels}
        return members

    def _run(self, watch: Watch | None) -> Outcome | None:
        with suppress(InputError):  # nobody has made a trip yet
            return simulated(watch.engine.game, watch.so_far()) if watch and self.day else None
        return None

    def table(self) -> dict[Who, dict[str, Figures]]:
        """Before the first day, no control is its mean field."""
        run = self._run(self.karma)
        theory = self.engines.outcomes["mean_field"]
        predicted = self._without.outcomes["mean_field"] if self._without else None
        baseline = self._run(self.baseline) if self.day else predicted

        def figures(*of: Any) -> Figures:
            return Figures(_mean(run, *of), _margin(run, *of), _mean(theory, *of), _mean(baseline, *of))

        return {
            who: {m.name: figures(members, *m.summed) for m in OF_ANY_SOURCE if m.name in HEADLINES}
            for who, members in self._members().items()
        }

    @cached_property
    def _rivals(self) -> Outcomes:
        return rival_schemes(self.engines.request)

    def _too_early(self, run: Outcome, answer: Mapping[str, Any]) -> str:
        """Why the days so far do not tell whether karma helps. Empty if they do."""
        scenario, deviation = self.game.scenario, run.notes["deviation"]
        if not scenario.behaviours.isdisjoint(LEARNERS):
            have_learned = deviation["saving_per_trip"] <= deviation["limit"] or self.day >= self.karma.most_left_out
            if "unsettled" in answer["doubt_kinds"] or not have_learned:
                return "Commuters are still learning, so it is too early to say whether karma helps. Play on."
        if answer["verdict"] == "no change" and not _is_surely_nothing(answer):
            return "It is too early to say whether karma helps: the gain's interval still includes 0. Play on."
        return ""

    def _finding(self, outcomes: Outcomes) -> Finding:
        request, scenario = self.engines.request, self.game.scenario
        is_simulated = pick(request, outcomes) == "simulated"
        if is_simulated and self.baseline and self._without:
            run = _so_far(self._without, self.baseline)
            baseline = run
            doubts = baseline_doubts(self._without.request, self._without.outcomes, run)
        else:
            baseline, doubts = baseline_of(request.about(without_karma(request.scenario)))  # type: ignore[assignment]
        found = with_rivals(answer_from(request, outcomes, baseline, self._doubts + doubts, _ADVICE), self._rivals)
        answer, days = found.block, found.karma.simulation
        card = answer_card(scenario, answer, {"days": days.settings.days} if days else None)
        if (played := outcomes.get("simulated")) and (too_early := self._too_early(played, answer)):
            card = Card(card.title, card.compared, too_early)
        said = [*answer["doubts"], *(doubt.text for doubt in warnings_of(request, outcomes, _ADVICE))]
        if scenario.disruptions:
            said.append("Disruptions count from day 0. The mean field is for the usual road.")
        return Finding(answer, card, self.day, tuple(dict.fromkeys(map(for_this_page, said))))

    def finding(self) -> Finding:
        outcomes = self.engines.outcomes
        if self.day:
            with suppress(InputError):  # nobody has made a trip yet
                return self._finding({**outcomes, "simulated": _so_far(self.engines, self.karma)})
        if outcomes["mean_field"]:
            return self._finding(outcomes)
        said = [*self.game.scenario.notes, *(doubt.text for doubt in why_missing(outcomes))]
        return Finding(warnings=tuple(map(for_this_page, said)))
