"""The waits of recent days, by which commuters who may leave at any minute take their aim. See `game.cost`."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel, lean
from carma_abm.game.cost import compiled_late_days

REMEMBERED_DAYS = 100  # aiming by so many costs about a hundredth of the wait's standard deviation


class RecentWaits(NamedTuple):
    """Those that one more commuter would have met. On the grid, the arrays have no intervals."""

    by_day: Floats  # (T, REMEMBERED_DAYS), written round and round
    longest_first: Floats  # the same, sorted
    days: Ints  # (1,) how many there have been


def no_waits_yet(intervals: int) -> RecentWaits:
    by_day, longest_first = np.full((2, intervals, REMEMBERED_DAYS), -1.0)
    return RecentWaits(by_day, longest_first, np.zeros(1, np.int64))


@lean
def _replace_in_order(ranked: Floats, old: float, new: float) -> None:
    """From the end, where a road that is often free has its many equal waits."""
    place = ranked.size - 1
    while ranked[place] != old:
        place -= 1
    while place > 0 and ranked[place - 1] < new:
        ranked[place] = ranked[place - 1]
        place = place - 1
    while place < ranked.size - 1 and ranked[place + 1] > new:
        ranked[place] = ranked[place + 1]
        place = place + 1
    ranked[place] = new


@lean
def remember(recent: RecentWaits, waits: Floats) -> None:
    """Today's take the place of the oldest."""
    oldest = recent.days[0] % REMEMBERED_DAYS
    for t in range(len(recent.by_day)):
        _replace_in_order(recent.longest_first[t], recent.by_day[t, oldest], waits[t])
        recent.by_day[t, oldest] = waits[t]
    recent.days[0] += 1


@inlined
def aim_at(recent: RecentWaits, t: int, early: float, late: float) -> float:
    if not len(recent.by_day):
        return 0.0
    days_above = int(compiled_late_days(early, late) * min(recent.days[0], REMEMBERED_DAYS))
    return float(recent.longest_first[t, days_above])


@kernel
def fill_aims(recent: RecentWaits, trips: Floats, aims: Floats) -> None:
    """By interval and trip."""
    for t in range(aims.shape[0]):
        for i in range(aims.shape[1]):
            aims[t, i] = aim_at(recent, t, trips[i, 2], trips[i, 3])
