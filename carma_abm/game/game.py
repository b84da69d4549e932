"""A scenario as the solvers and the engine need it, worked out once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.game.access import Gates, Way, ways_in
from carma_abm.game.cohorts import Cohort, cohorts_of, distinct, head_counts
from carma_abm.game.cost import Trip
from carma_abm.game.grants import NO_CAP
from carma_abm.game.options import ALTERNATIVE, HOME, OFF_ROAD, PAY_TOLL, option_weights
from carma_abm.game.road import Bottleneck
from carma_abm.game.rules import WON, Rules
from carma_abm.scenario.grid import departures, grant_weights
from carma_abm.scenario.model import Scenario

_SMOOTH = 0.004  # of c*


@dataclass(frozen=True)
class Problem:
    """A decision problem, and the share of the population that faces it."""

    cohort: Cohort  # the largest of them
    bids: bool
    share: float

    @property
    def tells_vots_apart(self) -> bool:
        return self.bids or self.cohort.kind.taste > 0 or self.cohort.may_pay_toll


class Game:
    """The cohorts, the departure grid, the road and the karma scheme."""

    def __init__(self, scenario: Scenario, whole_heads: bool = False) -> None:
        """With `whole_heads`, shares are those of the head counts, as in a simulation."""
        self.scenario, self.cohorts = scenario, cohorts_of(scenario)
        if whole_heads:
            heads = zip(self.cohorts, head_counts(scenario, self.cohorts, scenario.non_adopters).tolist(), strict=True)
            self.cohorts = [replace(cohort, share=count / scenario.commuters) for cohort, count in heads]
        self.present = [cohort for cohort in self.cohorts if cohort.share > 0]
        self.labels, self.label_of = distinct(cohort.label for cohort in self.cohorts)
        self.trips = distinct(cohort.trip for cohort in self.cohorts)[0]
        self.times, self.step = departures(scenario), float(scenario.time.step)
        self.alternative, self.home = len(self.times) + ALTERNATIVE, len(self.times) + HOME
        self.option_weights = option_weights(len(self.times), self.step)
        self.options = len(self.times) + OFF_ROAD
        self.road = Bottleneck(scenario, self.times)
        self.fast_places = self.road.fast_places
        self.ways = ways_in(scenario, self.times)
        self.gates = Gates.of(self.ways, len(self.times))
        self.karma_places = self.gates.share[Way.KARMA] * self.fast_places  # if no free vehicle comes
        self.lots = [access for access in self.ways.values() if access.by_lot and self.fast_places]
        self.has_auction = bool(self.karma_places and not self.gates.by_lot[Way.KARMA])
        self.stated_rules = Rules(scenario)  # the engine's, since a disruption may open a fast lane
        self.rules = self.stated_rules if self.karma_places else self.stated_rules.untaxed()
        self._weigh_grants()
        self.average, self.cap = scenario.karma.average, scenario.karma.cap or NO_CAP
        self.trips_per_head = 1 - sum(cohort.share * (1 - cohort.kind.travel_chance) for cohort in self.cohorts)
        self.scale = scenario.no_control_cost * self.trips_per_head  # c*, for the day's expected trips

        # For those who cannot bid, one day has no bearing on the next.
        keys, self.problem_of = distinct(map(self._problem_key, self.cohorts))
        members: list[list[Cohort]] = [[] for _ in keys]
        for cohort, problem in zip(self.cohorts, self.problem_of, strict=True):
            members[problem].append(cohort)
        self.problems = [
            Problem(max(alike, key=lambda c: c.share), self.bids(alike[0]), sum(c.share for c in alike))
            for alike in members
        ]
        self.problem_trips = Trip(*np.array([problem.cohort.trip for problem in self.problems]).T[:, :, None])

    def _problem_key(self, cohort: Cohort) -> tuple[object, ...]:
        if self.bids(cohort):
            return cohort.problem
        return cohort.problem_without_karma if self.lots else (cohort.daily_problem,)

    def _weigh_grants(self) -> None:
        """Grants go by class: one for each option and, if winners are weighted apart, one more for each interval."""
        rule, intervals = self.scenario.redistribution, len(self.times)
        by_interval = grant_weights(self.scenario)
        by_interval = by_interval / by_interval.max()
        off_road = np.full(OFF_ROAD, rule.off_road * by_interval.mean())
        winners_apart = rule.fast_lane != 1
        self.winners_from = self.options if winners_apart else 0
        self.weights = np.r_[by_interval, off_road, rule.fast_lane * by_interval if winners_apart else []]
        self.grant_class = np.tile(np.arange(self.options), (2, 1))  # by outcome and option
        self.grant_class[WON, :intervals] += self.winners_from
        slow, fast = self.weights[self.grant_class[:, :intervals]]
        self.winning_pays = fast > slow  # by interval: whether the fast lane is worth a bid even with no queue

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

    def bid_columns(self, highest: int) -> Ints:
        """The bids that odds are given for: to one above the `highest` and every posted price, and then any toll."""
        bids = np.arange(max(highest, self.gates.credits.max()) + 2)
        return np.r_[bids, PAY_TOLL] if Way.TOLL in self.ways else bids

    def ways_asked(self, cohort: Cohort, bids: Ints) -> Ints:
        """By interval, and by each of these bids."""
        return self.gates.asked(cohort.own_way.value, np.arange(len(self.times))[:, None], bids)
