"""The road operator's bulletin: thresholds, waits and grants, smoothed over recent days."""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import kernel
from carma_abm.simulation.state import Lane

THRESHOLD, WAIT, GRANT = range(3)


def blank_bulletin(intervals: int) -> Floats:
    """Shape (3, T). Before day 0 the road looks free."""
    return np.zeros((3, intervals))


@kernel
def update_bulletin(bulletin: Floats, lanes: Floats, weight: float) -> None:
    """Exponential smoothing, with this `weight` on today."""
    for row, measure in enumerate((Lane.THRESHOLD.value, Lane.WAIT.value, Lane.GRANT.value)):
        for t in range(bulletin.shape[1]):
            bulletin[row, t] += weight * (lanes[measure, t] - bulletin[row, t])
