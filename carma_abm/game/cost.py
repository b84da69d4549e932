"""The cost of a trip, and the minute at which it starts.

On the grid, everyone leaves at their interval's time t. At any minute, they may move that by a leeway of half a step:

    departure = t + clip(t* - t - aim, -leeway, leeway)

The aim is the wait that they allow for. It is 0 in the fast lane. In the slow lane it is chosen before the day's queue
is known, and the best one is the wait that is exceeded on a share early / (early + late) of days.
"""

from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined
from carma_abm.game.smoothing import ramp
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import CommuterType


def best_minute(time: Any, aim: Any, desired_arrival: Any, leeway: Any) -> Any:
    """The departure of one who takes the interval at this time. Arrays broadcast."""
    return time + np.minimum(np.maximum(desired_arrival - time - aim, -leeway), leeway)


def trip_cost(departure: Any, wait: Any, desired_arrival: Any, queue: Any, early: Any, late: Any) -> Any:
    """Cost at a VOT of 1. Times are in minutes and penalties per hour; arrays broadcast."""
    lateness = departure + wait - desired_arrival
    return (queue * wait + early * np.maximum(-lateness, 0.0) + late * np.maximum(lateness, 0.0)) / 60


def late_days(early: Any, late: Any) -> Any:
    """The share of days on which it is best to arrive late."""
    return early / (early + late)


compiled_best_minute = inlined(best_minute)
compiled_trip_cost = inlined(trip_cost)
compiled_late_days = inlined(late_days)


class Trip(NamedTuple):
    """What a type's cost depends on: t*, alpha, beta, gamma and the leeway. Each may be an array over types."""

    desired_arrival: Any
    queue: Any
    early: Any
    late: Any
    leeway: Any = 0.0

    @classmethod
    def of(cls, scenario: Scenario, kind: CommuterType) -> "Trip":
        penalties = scenario.penalties_of(kind)
        values = kind.desired_arrival, penalties.queue, penalties.early, penalties.late, scenario.time.leeway
        return cls(*map(float, values))

    def departure(self, time: Any, aim: Any = 0.0) -> Any:
        return best_minute(time, aim, self.desired_arrival, self.leeway)

    def cost(self, time: Any, wait: Any = 0.0, aim: Any = None) -> Any:
        """In the interval at this time. With no `aim`, the wait is known beforehand."""
        departure = self.departure(time, wait if aim is None else aim)
        return trip_cost(departure, wait, self.desired_arrival, self.queue, self.early, self.late)

    def aim(self, waits: Floats, chances: Floats) -> Floats:
        """By interval, from the `waits` (days, T) on days with these chances."""
        worst_first = np.argsort(-waits, axis=0, kind="stable")
        share = np.asarray(late_days(self.early, self.late))[..., None]
        days_above = (chances[worst_first].cumsum(axis=0) < share - 1e-12).sum(axis=-2)
        return np.take_along_axis(waits, worst_first, 0)[days_above, np.arange(waits.shape[1])]

    def expected_cost(self, times: Floats, waits: Floats, chances: Floats) -> Floats:
        """Of the slow lane, over the same days."""
        aim = self.aim(waits, chances) if np.any(self.leeway) else 0.0
        return np.asarray(
            sum(chance * self.cost(times, wait, aim) for chance, wait in zip(chances, waits, strict=True))
        )

    def smoothed_cost(self, departure: Floats, wait: Floats, minutes: Any) -> tuple[Floats, Floats]:
        """With the kink at the desired arrival rounded over some `minutes`; and its derivative in the wait."""
        lateness = departure + wait - self.desired_arrival
        late_by, derivative = ramp(lateness, minutes)
        early_by = late_by - lateness
        cost = (self.queue * wait + self.early * early_by + self.late * late_by) / 60
        return cost, (self.queue - self.early + (self.early + self.late) * derivative) / 60
