"""A scenario as the solvers and the engine need it, worked out once."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.game.access import KARMA, NO_ACCESS, TOLL, Gates, LaneFillingToll, Requests, access_used, accesses_of
from carma_abm.game.cohorts import Cohort, cohorts_of, distinct, head_counts
from carma_abm.game.cost import Trip
from carma_abm.game.grants import NO_CAP
from carma_abm.game.options import ALTERNATIVE, HOME, OFF_ROAD, option_weights
from carma_abm.game.road import Bottleneck
from carma_abm.game.rules import WON, Rules
from carma_abm.scenario.grid import departures, grant_weights
from carma_abm.scenario.model import Scenario

TOLERANCE = 0.00025  # of c*, unless the scenario states its own
_SMOOTH = 0.004  # of c*


@dataclass(frozen=True)
class Problem:
    """A decision problem, and the share of the population that faces it."""

    cohort: Cohort  # the largest of them
    bids: bool
    tells_vots_apart: bool
    share: float


class Game:
    """The cohorts, the departure grid, the road and the karma scheme."""

    def __init__(self, scenario: Scenario, whole_heads: bool = False, unsolved: Collection[str] = ()) -> None:
        """With `whole_heads`, shares are those of the head counts, as in a simulation.

        The `unsolved` cohorts make no choices: what they do is given.
        """
        self.unsolved = frozenset(unsolved)
        self.scenario, self.cohorts = scenario, cohorts_of(scenario)
        if whole_heads:
            heads = zip(self.cohorts, head_counts(scenario, self.cohorts, scenario.non_adopters).tolist(), strict=True)
            self.cohorts = [replace(cohort, share=count / scenario.commuters) for cohort, count in heads]
        self.present = [cohort for cohort in self.cohorts if cohort.share > 0]
        self.labels, self.label_of = distinct(cohort.label for cohort in self.cohorts)
        self.trips = distinct(cohort.trip for cohort in self.cohorts)[0]
        self.times = departures(scenario)
        self.step = float(scenario.time.step)
        self.alternative, self.home = len(self.times) + ALTERNATIVE, len(self.times) + HOME
        self.option_weights = option_weights(len(self.times), self.step)
        self.options = len(self.times) + OFF_ROAD
        self.road = Bottleneck(scenario, self.times)
        self._open_the_lane()
        self.stated_rules = Rules(scenario)  # the engine's, since a disruption may open a fast lane
        self.rules = self.stated_rules if self.karma_places else self.stated_rules.untaxed()
        self._weigh_grants()
        self.average = scenario.karma.average
        self.cap = scenario.karma.cap or NO_CAP
        trips_per_head = 1 - sum(cohort.share * (1 - cohort.kind.travel_chance) for cohort in self.cohorts)
        self.scale = scenario.no_control_cost * trips_per_head  # c*, for the day's expected trips
        self.tolerance = scenario.tolerance / self.scale if scenario.tolerance else TOLERANCE  # of c*
        self._pose_problems()

    def _open_the_lane(self) -> None:
        self.accesses = accesses_of(self.scenario, self.cohorts, self.times)
        self.gates = Gates.of(self.accesses, len(self.times))
        self.tolls = max([KARMA, *self.accesses]) - KARMA  # how many there are
        self.fast_places = float(self.road.fast_places.max())  # in the interval with the most
        self.karma_places = self.gates.share[KARMA] * self.fast_places  # if no free vehicle comes
        self.has_auction = bool(self.karma_places and self.gates.by_bid[KARMA])
        self.rationed = {turn: one for turn, one in self.accesses.items() if self.fast_places and not one.by_bid}

    def _weigh_grants(self) -> None:
        """Grants go by class: one for each option and, if winners are weighted apart, one more for each interval.

        Those are for a type's `grant_weight` of 1. The classes of each other weight follow them.
        """
        rule, intervals = self.scenario.redistribution, len(self.times)
        by_interval = grant_weights(self.scenario)
        by_interval = by_interval / by_interval.max()
        off_road = np.full(OFF_ROAD, rule.off_road * by_interval.mean())
        winners_apart = rule.fast_lane != 1
        self.winners_from = self.options if winners_apart else 0
        self.weights = np.r_[by_interval, off_road, rule.fast_lane * by_interval if winners_apart else []]
        tiers = distinct([1.0, *(cohort.kind.grant_weight for cohort in self.cohorts)])[0]
        self._first_class = dict(zip(tiers, len(self.weights) * np.arange(len(tiers)), strict=True))
        self.weights = np.outer(tiers, self.weights).ravel()
        self.grant_class = np.tile(np.arange(self.options), (2, 1))  # by outcome and option
        self.grant_class[WON, :intervals] += self.winners_from
        slow, fast = self.weights[self.grant_class[:, :intervals]]
        self.winning_pays = fast > slow  # by interval: whether the fast lane is worth a bid even with no queue

    def grant_classes(self, cohort: Cohort) -> Ints:
        """By outcome and option."""
        return np.asarray(self.grant_class + self._first_class[cohort.kind.grant_weight])

    def _pose_problems(self) -> None:
        keys, self.problem_of = distinct(map(self.decision_of, self.cohorts))
        members: list[list[Cohort]] = [[] for _ in keys]
        for cohort, problem in zip(self.cohorts, self.problem_of, strict=True):
            members[problem].append(cohort)
        self.problems = []
        for alike in members:
            shares = [cohort.share * (cohort.name not in self.unsolved) for cohort in alike]
            cohort = alike[shares.index(max(shares))]
            tells_vots_apart = self.bids(cohort) or cohort.kind.taste > 0 or self._weighs_money(cohort)
            self.problems.append(Problem(cohort, self.bids(cohort), tells_vots_apart, sum(shares)))
        self.problem_trips = Trip(*np.array([problem.cohort.trip for problem in self.problems]).T[:, :, None])

    def decision_of(self, cohort: Cohort) -> tuple[object, ...]:
        """Equal for cohorts that choose alike. Only against a toll does the VOT count in money.

        For those who cannot bid, one day has no bearing on the next.
        """
        key: list[object] = [cohort.daily_problem, self.route(cohort).tobytes() if self.fast_places else None]
        if self._weighs_money(cohort):
            key += [(cohort.money_per_cost * cohort.urgency).round(10).tobytes(), cohort.vot_shares.round(12).tobytes()]
        if self.bids(cohort):
            key += [cohort.kind.grant_weight, cohort.kind.discount]
            key += [cohort.urgency.round(10).tobytes(), cohort.chain.round(12).tobytes()]
        return tuple(key)

    def at_prices(self, tolls: Floats | None) -> "Game":
        """With these as the prices of a toll that fills the lane, if there is one."""
        if tolls is None or not isinstance(self.accesses.get(TOLL), LaneFillingToll):
            return self
        game = copy.copy(self)
        game.accesses = self.accesses | {TOLL: replace(self.accesses[TOLL], money=tolls)}
        game.gates = Gates.of(game.accesses, len(self.times))
        return game

    def mean_over_trips(self, values: Sequence[float]) -> float:
        """Of a value for each cohort that is present."""
        return float(np.average(values, weights=[c.share * c.kind.travel_chance for c in self.present]))

    @property
    def is_smooth(self) -> bool:
        """Whether tastes spread everyone's departures, which lets the solvers cool faster."""
        return all(cohort.kind.taste > _SMOOTH * self.scale for cohort in self.present)

    def bids(self, cohort: Cohort) -> bool:
        """Whether karma is of any use to it."""
        return cohort.holds_karma and bool(self.karma_places)

    def route(self, cohort: Cohort) -> Ints:
        """For each access that the cohort may request, the one that it uses: that one if it can, or else its own."""
        open_to_it = [turn for turn, access in self.accesses.items() if access.is_open_to(cohort)]
        own = min((turn for turn in open_to_it if turn < TOLL), default=NO_ACCESS)
        return np.array([turn if turn in open_to_it else own for turn in range(len(self.gates.share))])

    def may_pay_toll(self, cohort: Cohort) -> bool:
        return any(turn >= TOLL and access.is_open_to(cohort) for turn, access in self.accesses.items())

    def _weighs_money(self, cohort: Cohort) -> bool:
        return any(access.charges and access.is_open_to(cohort) for access in self.accesses.values())

    def requests(self, highest_bid: int) -> Requests:
        """Those that odds are given for. Bids run to one above the highest, and above every posted price."""
        return Requests.of(max(highest_bid, int(self.gates.credits.max())) + 2, self.tolls)

    def accesses_used(self, cohort: Cohort, requests: Requests) -> Ints:
        """By interval and request."""
        intervals = np.arange(len(self.times))[:, None]
        return np.asarray(access_used(self.gates, self.route(cohort)[requests.access], intervals, requests.bid))
