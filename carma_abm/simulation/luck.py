"""Taking the road's luck out of a run. Each kind of day f has a known chance p[f], so a mean over days is

    sum over f of p[f] (the mean over the days of kind f)

Both sides of a comparison meet the same kinds of day, and so get the same weights.
"""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.simulation.state import Sum

_FEWEST = 5  # days of each kind. With fewer, the noise within a kind would be lost from the intervals.


def _can_be_weighted(kinds: Ints, chances: Floats) -> bool:
    return len(chances) > 1 and bool(np.bincount(kinds, minlength=len(chances)).min() >= _FEWEST)


def day_weights(kinds: Ints, chances: Floats) -> Floats:
    """With these, each kind of day counts exactly by its chance. They are all 1 if some kind is too rare."""
    if not _can_be_weighted(kinds, chances):
        return np.ones(len(kinds))
    return np.asarray((chances * len(kinds) / np.bincount(kinds))[kinds])


def without_luck(sums: Floats, kinds: Ints, chances: Floats) -> Floats:
    """Daily `sums` (days, labels, len(Sum)), each less what its kind of day adds. Their mean is the weighted one."""
    if not _can_be_weighted(kinds, chances):
        return sums
    by_kind = np.array([sums[kinds == kind].mean(axis=0) for kind in range(len(chances))])
    luck = by_kind - np.tensordot(chances, by_kind, 1)
    luck[..., Sum.COMMUTERS] = 0
    luck[..., Sum.TRIPS] *= np.ptp(by_kind[..., Sum.TRIPS], axis=0) > 0
    return np.asarray(sums - luck[kinds])
