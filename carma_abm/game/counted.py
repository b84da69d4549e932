"""What is counted of the trips, in theory and in a simulation alike: their sums, their waits, and the late ones."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined

LATE = 10 + 1e-9  # minutes after the desired arrival
_LONGEST = 2000.0  # minutes. Longer waits count as this.
_PER_FACTOR_E = 256  # bins, which makes each 0.4% of 1 + the wait wide
BINS = int(_PER_FACTOR_E * np.log1p(_LONGEST)) + 3


class Sum(IntEnum):
    """Over a day's trips."""

    COMMUTERS = 0
    COST = 1  # with any toll
    DELAY = 2
    WAIT = 3
    FAST = 4
    TRIPS = 5
    DRIVERS = 6
    TASTE = 7  # what tastes add to the cost. For a table, the recorder adds the mean that it implies.
    UNWEIGHTED_COST = 8  # with every day counted alike, whatever its VOT
    CREDITS_PAID = 9
    TOLLS = 10  # as a normalised cost
    REVENUE = 11  # the same, in money


def wait_bin(wait: Any) -> Any:
    """Bin 0 is for no wait at all. Arrays work too."""
    return np.int64(np.ceil(_PER_FACTOR_E * np.log1p(np.minimum(wait, _LONGEST)) - 1e-6))


compiled_wait_bin = inlined(wait_bin)


def wait_quantile(trips: Floats, share: float) -> Floats:
    """From trips by bin along the last axis, the wait that this share do not exceed. NaN where there are none."""
    running = trips.cumsum(axis=-1)
    bins = (running < (share - 1e-12) * running[..., -1:]).sum(axis=-1)
    middle = np.expm1(np.maximum(bins - 0.5, 0) / _PER_FACTOR_E)
    return np.where(running[..., -1] > 0, middle, np.nan)


class Tally(NamedTuple):
    """Trips by reported type; then on usual days, and on urgent ones, when VOT is above the commuter's own mean."""

    waits: Floats  # (labels, 2, BINS)
    late: Floats  # (labels, 2)

    @classmethod
    def empty(cls, labels: int) -> "Tally":
        return cls(np.zeros((labels, 2, BINS)), np.zeros((labels, 2)))


def is_urgent(urgency: Any) -> Any:
    return urgency > 1 + 1e-9


compiled_is_urgent = inlined(is_urgent)
