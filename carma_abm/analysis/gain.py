"""What karma gains: the difference between two sides that differ in nothing but the scheme.

    gain         = the baseline's logsum - karma's          per trip, over the commuter's mean VOT
    gain_minutes = gain * 60 / the queue penalty            the minutes of queueing that it is worth
    gain_money   = gain * mean VOT / the queue penalty

Each cohort's gain is converted at its own penalty and VOT, and then averaged over trips. In minutes,

    waiting = the fall in the wait
    urgency = the fall in (cost - unweighted cost)
    payment = the fall in tolls paid
    timing  = the rest: the fall in being early or late, and in what tastes and the alternative add
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carma_abm.analysis.side import Parts, Side
from carma_abm.analysis.statistics import interval_of, paired_difference
from carma_abm.arrays import Floats


def paired_gain(karma: Parts, baseline: Parts) -> Floats | None:
    """Its `components`. The sides share their luck."""
    return paired_difference(baseline["logsum"], karma["logsum"]) if karma and baseline else None


@dataclass(frozen=True)
class Gain:
    """Arrays are by `entries_of`, per trip. They are NaN where there are no trips."""

    karma: Side
    baseline: Side

    @cached_property
    def components(self) -> list[Floats | None]:
        return list(map(paired_gain, self.karma.parts, self.baseline.parts))

    @cached_property
    def by_cohort(self) -> Floats:
        return self.baseline.per_trip.logsum - self.karma.per_trip.logsum

    @cached_property
    def cost(self) -> Floats:
        return np.array([np.nan if parts is None else parts[:, 0].mean() for parts in self.components])

    @cached_property
    def bounds(self) -> Floats:
        """The 95% interval of `cost`, shape (2, entries). NaN for a prediction."""
        unknown = [np.nan, np.nan]
        return np.array([(parts is not None and interval_of(parts)) or unknown for parts in self.components]).T

    @cached_property
    def _minutes_per_cost(self) -> Floats:
        return np.array([cohort.minutes_per_cost for cohort in self.karma.game.cohorts])

    @cached_property
    def mean_minutes_per_cost(self) -> Floats:
        return self.karma.means(self._minutes_per_cost)

    @cached_property
    def minutes(self) -> Floats:
        """mean(gain * rate) = mean(gain) * mean(rate) + their covariance, which is 0 with one queue penalty."""
        means, rate = self.karma.means, self.mean_minutes_per_cost
        covariance = means(self.by_cohort * self._minutes_per_cost) - means(self.by_cohort) * rate
        return self.cost * rate + covariance

    @property
    def minutes_bounds(self) -> Floats:
        return self.minutes + (self.bounds - self.cost) * self.mean_minutes_per_cost

    @property
    def money(self) -> Floats:
        """NaN with no `money.unit`."""
        game = self.karma.game
        rates = [cohort.money_per_cost * np.mean(cohort.kind.vot_spread or 1) for cohort in game.cohorts]
        return self.karma.means(self.by_cohort * rates) * (1 if game.scenario.money else np.nan)

    @property
    def trips(self) -> Floats:
        """A day."""
        return np.asarray(self.karma.totals.sum(axis=1))

    @property
    def waiting(self) -> Floats:
        return self.baseline.means(self.baseline.per_trip.wait) - self.karma.means(self.karma.per_trip.wait)

    @property
    def urgency(self) -> Floats:
        before, after = (
            side.means((side.per_trip.cost - side.per_trip.unweighted_cost) * self._minutes_per_cost)
            for side in (self.baseline, self.karma)
        )
        return (before - after).round(12)

    @property
    def payment(self) -> Floats:
        before, after = (
            side.means(side.per_trip.toll * self._minutes_per_cost) for side in (self.baseline, self.karma)
        )
        return before - after

    @property
    def timing(self) -> Floats:
        return self.minutes - self.waiting - self.urgency - self.payment
