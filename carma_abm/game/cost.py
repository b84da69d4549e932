"""The cost of a trip."""

from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined
from carma_abm.game.smoothing import ramp
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import CommuterType


def trip_cost(departure: Any, wait: Any, desired_arrival: Any, queue: Any, early: Any, late: Any) -> Any:
    """Cost at a VOT of 1. Times are in minutes and penalties per hour; arrays broadcast."""
    lateness = departure + wait - desired_arrival
    return (queue * wait + early * np.maximum(-lateness, 0.0) + late * np.maximum(lateness, 0.0)) / 60


compiled_trip_cost = inlined(trip_cost)


class Trip(NamedTuple):
    """What a type's cost depends on: t*, alpha, beta and gamma. Each may be an array over types."""

    desired_arrival: Any
    queue: Any
    early: Any
    late: Any

    @classmethod
    def of(cls, scenario: Scenario, kind: CommuterType) -> "Trip":
        penalties = scenario.penalties_of(kind)
        return cls(*map(float, (kind.desired_arrival, penalties.queue, penalties.early, penalties.late)))

    def cost(self, departure: Any, wait: Any = 0.0) -> Any:
        return trip_cost(departure, wait, *self)

    def smoothed_cost(self, departure: Floats, wait: Floats, minutes: Any) -> tuple[Floats, Floats]:
        """With the kink at the desired arrival rounded over some `minutes`; and its slope in the wait."""
        lateness, kink = departure + wait - self.desired_arrival, self.early + self.late
        rounded, slope = ramp(lateness, minutes)
        cost = self.cost(departure, wait) + kink * (rounded - np.maximum(lateness, 0)) / 60
        return cost, (self.queue - self.early + kink * slope) / 60
