"""The answer's measures. One that is declared here reaches the answer, sweeps, the report and the dashboard.

Each gives a value for everyone, and then one for each of `entries_of` unless it is of the road as a whole.
NaN stands for none. A dot in a name nests it in the answer.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from carma_abm.analysis.gain import Gain
from carma_abm.analysis.side import Side, entries_of
from carma_abm.arrays import Floats
from carma_abm.game.reliability import wait_quantile

Subject = TypeVar("Subject", Side, Gain)
Unit = Literal["cost", "minutes", "hours", "money", "share"]
_A_QUEUE = 0.5  # minutes of mean wait; or a twentieth of the longest, if that is less


@dataclass(frozen=True)
class Measure(Generic[Subject]):
    name: str
    title: str
    unit: Unit
    of: Callable[[Subject], Any]

    def value_in(self, entry: Mapping[str, Any]) -> float | None:
        """From the answer, its `baseline`, or one of their types."""
        outer, _, inner = self.name.rpartition(".")
        return (entry[outer] if outer else entry).get(inner)  # type: ignore[no-any-return]

    def column(self, side: str) -> str:
        """Its name in a sweep."""
        return f"{side}_{self.name.replace('.', '_')}"


def _mean_of_days(name: str, side: Side) -> list[float]:
    return [parts[name][:, 0].mean() if parts else np.nan for parts in side.parts]


def _long_wait(days: list[int], side: Side) -> Floats:
    """`days` are 0 for usual ones and 1 for urgent ones."""
    return wait_quantile(entries_of(side.game) @ side.tally.waits[:, days].sum(axis=1), 0.95)


def _late_share(days: list[int], side: Side) -> Floats:
    late, trips = side.tally.late[:, days].sum(axis=1), side.tally.waits[:, days].sum(axis=(1, 2))
    return entries_of(side.game) @ late / (entries_of(side.game) @ trips)


def _revenue(side: Side) -> Floats:
    in_money = side.per_trip.toll * [cohort.money_per_cost for cohort in side.game.cohorts]
    return np.asarray(side.totals @ in_money * (1 if side.game.scenario.money else np.nan))


def _fast_lane_use(side: Side) -> list[float]:
    lanes = side.lanes
    queued = lanes.wait > max(min(_A_QUEUE, lanes.wait.max() / 20), 1e-6)
    return [np.minimum(lanes.filled[queued].sum() / lanes.places[queued].sum(), 1)]


OF_A_SIDE: list[Measure[Side]] = [
    Measure("cost", "Cost of a trip, over the mean value of time", "cost", partial(_mean_of_days, "cost")),
    Measure("logsum", "The same, with daily likings", "cost", partial(_mean_of_days, "logsum")),
    Measure("wait", "Mean wait", "minutes", lambda side: side.means(side.per_trip.wait)),
    Measure(
        "daily_delay_hours", "Time in the queue a day", "hours", lambda side: side.totals @ side.per_trip.wait / 60
    ),
    Measure("queue_delay", "The paper's queue delay", "minutes", partial(_mean_of_days, "queue_delay")),
    Measure("peak_wait", "Longest mean wait in the slow lane", "minutes", lambda side: [side.lanes.wait.max()]),
    Measure("delay_95", "Wait that one trip in twenty exceeds", "minutes", partial(_long_wait, [0, 1])),
    Measure("urgent.delay_95", "The same, on urgent days", "minutes", partial(_long_wait, [1])),
    Measure("late_share", "Trips over ten minutes late", "share", partial(_late_share, [0, 1])),
    Measure("urgent.late_share", "The same, on urgent days", "share", partial(_late_share, [1])),
    Measure("fast_lane_use", "Fast lane filled while the slow one queues", "share", _fast_lane_use),
    Measure("daily_revenue", "Tolls paid a day", "money", _revenue),
]
OF_THE_GAIN: list[Measure[Gain]] = [
    Measure("daily_gain_hours", "Gain a day", "hours", lambda gain: gain.trips * gain.minutes / 60),
    Measure("daily_gain_money", "Gain a day, in money", "money", lambda gain: gain.trips * gain.money),
    Measure("gain_money", "Gain a trip, in money", "money", lambda gain: gain.money),
    Measure("gain", "Gain a trip, in cost", "cost", lambda gain: gain.cost),
    Measure("gain_minutes", "Gain a trip", "minutes", lambda gain: gain.minutes),
    Measure("gain_parts.waiting", "of which less waiting", "minutes", lambda gain: gain.waiting),
    Measure("gain_parts.timing", "of which better timing", "minutes", lambda gain: gain.timing),
    Measure("gain_parts.urgency", "of which urgent days", "minutes", lambda gain: gain.urgency),
    Measure("gain_parts.payment", "of which tolls no longer paid", "minutes", lambda gain: gain.payment),
]
ALL_MEASURES: list[Measure[Any]] = [*OF_THE_GAIN, *OF_A_SIDE]
