"""The cost of a trip."""

from typing import Any

import numpy as np

from carma_abm.compiled import inlined
from carma_abm.scenario.sections import Penalties


def trip_cost(departure: Any, wait: Any, desired_arrival: Any, queue: float, early: float, late: float) -> Any:
    """Cost at a VOT of 1. Times are in minutes and penalties per hour; arrays broadcast."""
    lateness = departure + wait - desired_arrival
    return (queue * wait + early * np.maximum(-lateness, 0.0) + late * np.maximum(lateness, 0.0)) / 60


compiled_trip_cost = inlined(trip_cost)


def rates(penalties: Penalties) -> tuple[float, float, float]:
    """The last three arguments of `trip_cost`."""
    return float(penalties.queue), float(penalties.early), float(penalties.late)
