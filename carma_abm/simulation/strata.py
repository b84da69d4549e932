"""Post-stratification by the road's random capacity. Each kind of day f has a known chance p[f], so a mean is

    sum over f of p[f] (the mean over the days of kind f)

Both sides of a comparison meet the same kinds of day, and so get the same weights.
"""

from collections.abc import Iterable

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.simulation.randomness import kinds_of_day

_FEWEST = 5  # days of each kind. With fewer, the noise within a kind would be lost from the intervals.


def can_be_weighted(kinds: Ints, chances: Floats) -> bool:
    return len(chances) > 1 and bool(np.bincount(kinds, minlength=len(chances)).min() >= _FEWEST)


def day_weights(kinds: Ints, chances: Floats) -> Floats:
    """With these, each kind of day counts exactly by its chance. They are all 1 if some kind is too rare."""
    if not can_be_weighted(kinds, chances):
        return np.ones(len(kinds))
    return np.asarray((chances * len(kinds) / np.bincount(kinds))[kinds])


def post_stratified(sums: Floats, kinds: Ints, chances: Floats) -> Floats:
    """Daily `sums` (days, labels, len(Sum)), each less what its kind of day adds. Their mean is the weighted one."""
    if not can_be_weighted(kinds, chances):
        return sums
    by_kind = np.array([sums[kinds == kind].mean(axis=0) for kind in range(len(chances))])
    noise = day_weights(kinds, chances)[:, None, None] * (sums - by_kind[kinds])
    evened = np.tensordot(chances, by_kind, 1) + noise
    return np.where(np.ptp(sums, axis=0) > 0, evened, sums)  # so that whole heads stay whole


def days_to_meet_every_kind(keys: Iterable[np.uint64], burn_in: int, chances: Floats, lengths: range) -> int:
    """The first of these `lengths` at which the days of each replication can be weighted, or else the last."""
    if len(chances) == 1:
        return lengths[0]
    kinds = [kinds_of_day(key, burn_in + lengths[-1], chances)[burn_in:] for key in keys]
    return next((days for days in lengths if all(can_be_weighted(k[:days], chances) for k in kinds)), lengths[-1])
