"""The measures. One that is declared here reaches the answer, sweeps, the report and the dashboard.

Each gives a value for every entry of an `Outcome`, or one alone if it is of the road as a whole. NaN stands for none.
A dot in a name nests it in the answer. The gain is the difference between two outcomes:

    gain         = the baseline's logsum - karma's          per trip, over the commuter's mean VOT
    gain_minutes = gain * 60 / the queue penalty            the minutes of queueing that it is worth
    gain_money   = gain * mean VOT / the queue penalty

Each cohort's cost is converted at its own penalty and VOT, and then averaged over trips. In minutes,

    waiting = the fall in the wait
    urgency = the fall in (cost - unweighted cost)
    payment = the fall in tolls paid
    timing  = the rest: the fall in being early or late, and in what tastes and the alternative add
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.game.counted import Sum, wait_quantile
from carma_abm.results.outcome import Outcome
from carma_abm.results.statistics import paired_difference

Unit = Literal["cost", "minutes", "hours", "money", "share", "credits"]
LOGSUM = Sum.COST, Sum.TASTE
MINUTES, MONEY = "minutes_per_cost", "money_per_cost"  # the rates of a `Cohort`
_A_QUEUE = 0.5  # minutes of mean wait; or a twentieth of the longest, if that is less


@dataclass(frozen=True)
class Measure:
    name: str
    title: str
    unit: Unit
    of: Callable[..., Any]  # an `Outcome`, or a `Gain`
    summed: tuple[Sum, ...] = ()  # if it is their mean over trips. A simulation then gives it an interval.

    def value_in(self, entry: Mapping[str, Any]) -> float | None:
        """From the answer, its `baseline`, or one of their types."""
        outer, _, inner = self.name.rpartition(".")
        return (entry[outer] if outer else entry).get(inner)  # type: ignore[no-any-return]

    def column(self, side: str) -> str:
        """Its name in a sweep."""
        return f"{side}_{self.name.replace('.', '_')}"


def mean_of(name: str, title: str, unit: Unit, *summed: Sum) -> Measure:
    return Measure(name, title, unit, lambda outcome: outcome.per_trip(*summed), summed)


def _by_head(totals: Floats, outcome: Outcome) -> Floats:
    return outcome.entries @ weighted_count(outcome.game.label_of, totals) / outcome.total(Sum.COMMUTERS)


def _long_wait(days: list[int], outcome: Outcome) -> Floats:
    """`days` are 0 for usual ones and 1 for urgent ones."""
    return wait_quantile(outcome.entries @ outcome.tally.waits[:, days].sum(axis=1), 0.95)


def _late_share(days: list[int], outcome: Outcome) -> Floats:
    late = outcome.tally.late[:, days].sum(axis=1)
    trips = outcome.tally.waits[:, days].sum(axis=(1, 2))
    return outcome.entries @ late / (outcome.entries @ trips)


def _fast_lane_use(outcome: Outcome) -> list[float]:
    lanes = outcome.lanes
    queued = lanes.wait > max(min(_A_QUEUE, lanes.wait.max() / 20), 1e-6)
    return [np.minimum(lanes.filled[queued].sum() / lanes.places[queued].sum(), 1)]


def in_money(amounts: Floats, outcome: Outcome) -> Floats:
    """NaN with no `money.unit`."""
    return amounts * (1 if outcome.game.scenario.money else np.nan)


OF_ANY_SOURCE = [  # these need only the sums, and so stand in each of the summary's blocks too
    mean_of("cost", "Cost of a trip, over the mean value of time", "cost", Sum.COST),
    mean_of("logsum", "The same, with daily likings", "cost", *LOGSUM),
    mean_of("toll_paid", "Of which tolls", "cost", Sum.TOLLS),
    mean_of("wait", "Mean wait", "minutes", Sum.WAIT),
    mean_of("queue_delay", "The paper's queue delay", "minutes", Sum.DELAY),
    mean_of("fast_share", "Trips in the fast lane", "share", Sum.FAST),
    Measure(
        "drive_share", "Commuters who drive on a day", "share", lambda one: _by_head(one.sums[:, Sum.DRIVERS], one)
    ),
    Measure("karma", "Mean balance", "credits", lambda one: _by_head(one.karma, one)),
]
OF_AN_OUTCOME = [
    *OF_ANY_SOURCE,
    Measure("daily_delay_hours", "Time in the queue a day", "hours", lambda one: one.total(Sum.WAIT) / 60),
    Measure("peak_wait", "Longest mean wait in the slow lane", "minutes", lambda one: [one.lanes.wait.max()]),
    Measure("delay_95", "Wait that one trip in twenty exceeds", "minutes", partial(_long_wait, [0, 1])),
    Measure("urgent.delay_95", "The same, on urgent days", "minutes", partial(_long_wait, [1])),
    Measure("late_share", "Trips over ten minutes late", "share", partial(_late_share, [0, 1])),
    Measure("urgent.late_share", "The same, on urgent days", "share", partial(_late_share, [1])),
    Measure("fast_lane_use", "Fast lane filled while the slow one queues", "share", _fast_lane_use),
    Measure("daily_revenue", "Tolls paid a day", "money", lambda one: in_money(one.total(Sum.REVENUE), one)),
]


class Gain(NamedTuple):
    """Of a `scheme` over its baseline. The two have the same reported types."""

    scheme: Outcome
    baseline: Outcome

    def daily(self, *summed: Sum, rate: str = "") -> Floats:
        """The fall in a sum, with the baseline's taken over the scheme's trips."""
        trips, trips_before = (outcome.by_label(Sum.TRIPS) for outcome in self)
        after, before = (outcome.by_label(*summed, rate=rate) for outcome in self)
        fall = self.scheme.entries @ (before * (trips / trips_before.clip(min=1e-300)) - after)
        return np.where(self.scheme.total(Sum.TRIPS) > 0, fall, np.nan)

    def per_trip(self, *summed: Sum, rate: str = "") -> Floats:
        return self.daily(*summed, rate=rate) / self.scheme.total(Sum.TRIPS)

    def components(self) -> list[Floats | None]:
        """Of the gain in cost. The two share their random numbers."""
        pairs = zip(self.baseline.components(*LOGSUM), self.scheme.components(*LOGSUM), strict=True)
        return [
            None if before is None or after is None else paired_difference(before, after) for before, after in pairs
        ]

    def minutes(self, *summed: Sum) -> Floats:
        return self.per_trip(*summed, rate=MINUTES)

    def daily_money(self) -> Floats:
        return in_money(self.daily(*LOGSUM, rate=MONEY), self.baseline)

    def daily_net_money(self) -> Floats:
        """A toll is a transfer, so the revenue that is lost counts against the gain."""
        return self.daily_money() - self.daily(Sum.REVENUE)

    def urgency(self) -> Floats:
        return (self.minutes(Sum.COST) - self.minutes(Sum.UNWEIGHTED_COST)).round(9)

    def timing(self) -> Floats:
        return self.minutes(*LOGSUM) - self.per_trip(Sum.WAIT) - self.urgency() - self.minutes(Sum.TOLLS)


OF_THE_GAIN = [
    Measure("daily_gain_hours", "Gain a day", "hours", lambda gain: gain.daily(*LOGSUM, rate=MINUTES) / 60),
    Measure("daily_gain_money", "Gain a day, in money", "money", Gain.daily_money),
    Measure("daily_net_money", "The same, net of the change in toll revenue", "money", Gain.daily_net_money),
    Measure(
        "gain_money", "Gain a trip, in money", "money", lambda gain: gain.daily_money() / gain.scheme.total(Sum.TRIPS)
    ),
    Measure("gain", "Gain a trip, in cost", "cost", lambda gain: gain.per_trip(*LOGSUM)),
    Measure("gain_minutes", "Gain a trip", "minutes", lambda gain: gain.minutes(*LOGSUM)),
    Measure("gain_parts.waiting", "of which less waiting", "minutes", lambda gain: gain.per_trip(Sum.WAIT)),
    Measure("gain_parts.timing", "of which better timing", "minutes", Gain.timing),
    Measure("gain_parts.urgency", "of which urgent days", "minutes", Gain.urgency),
    Measure("gain_parts.payment", "of which tolls no longer paid", "minutes", lambda gain: gain.minutes(Sum.TOLLS)),
]
HEADLINES = ("cost", "queue_delay")  # the paper's two, which each source gives in tables
