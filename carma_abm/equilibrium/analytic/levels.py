"""Levels of VOT, for the benchmarks in which money is paid."""

from collections.abc import Sequence

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.cohorts import Cohort


def merged_levels(vots: Floats, mass: Floats, most: int) -> tuple[Floats, Floats, Ints]:
    """At most so many levels with their masses, and which of them each VOT went to.

    They are finest at the top, which is where the toll tells people apart.
    """
    levels, level_of = np.unique(vots, return_inverse=True)
    if len(levels) > most:
        held = weighted_count(level_of, mass)
        rank = (held.cumsum() - held / 2) / held.sum()
        band = (most * (1 - np.sqrt(1 - rank))).astype(np.int64).clip(max=most - 1)
        level_of = np.unique(band, return_inverse=True)[1][level_of]
    total = weighted_count(level_of, mass)
    return np.exp(weighted_count(level_of, mass * np.log(vots)) / total), total, level_of


def daily_vots(cohort: Cohort) -> tuple[Floats, Floats, Floats]:
    """Each VOT that a member may have on a day, its share of the cohort, and its ratio to that member's mean."""
    spread, seen = np.array(cohort.spread), cohort.vot_shares > 0
    vots = np.outer(spread, cohort.vot[seen]).ravel()
    return vots, np.tile(cohort.vot_shares[seen] / len(spread), len(spread)), np.tile(cohort.urgency[seen], len(spread))


def members_of(cohorts: Sequence[Cohort]) -> tuple[Ints, Floats, Floats, Floats]:
    """`daily_vots` of all the cohorts, after the cohort that each belongs to."""
    parts = list(map(daily_vots, cohorts))
    vots, shares, urgency = (np.concatenate(column) for column in zip(*parts, strict=True))
    return np.arange(len(parts)).repeat([len(part[0]) for part in parts]), vots, shares, urgency
