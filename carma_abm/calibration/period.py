"""The period to fit, where the user states none: the congested part of the day, and a margin on each side."""

import numpy as np

from carma_abm.arrays import Floats

DAY = 1440  # minutes
_CONGESTED, _CLEARED = 0.1, 0.03  # of the peak delay
_BRIEFEST = 30  # minutes. A shorter spell is no rush, unless it has the peak.
_MARGIN = 30  # minutes, besides the peak delay: people leave that much earlier or later to avoid the queue
_ONE_NIGHT = 180  # minutes. Rushes that are nearer than this across midnight belong together.


def _spells(delay: Floats, least: float) -> list[range]:
    """The runs of places at which the delay is at least this."""
    edges = np.flatnonzero(np.diff(np.r_[0, delay >= least, 0]))
    return [range(first, end) for first, end in edges.reshape(-1, 2)]


def _rushes(times: Floats, delay: Floats) -> list[range]:
    """Each from where its queue forms to where it has cleared."""
    peak = delay.max()
    cores = [
        spell
        for spell in _spells(delay, _CONGESTED * peak)
        if times[spell[-1]] - times[spell[0]] >= _BRIEFEST or delay.argmax() in spell
    ]
    return [spell for spell in _spells(delay, _CLEARED * peak) if any(core[0] in spell for core in cores)]


def start_of_day(times: Floats, delay: Floats) -> float:
    """0, unless the queue lasts over midnight. Then the times before this one belong to the day before."""
    queued = times[delay >= _CONGESTED * delay.max()]
    gaps = np.diff(queued)
    overnight = queued[0] + DAY - queued[-1]
    if not len(gaps) or overnight >= min(_ONE_NIGHT, gaps.max()):
        return 0.0
    return float(queued[gaps.argmax()] + gaps.max() / 2)


def congested_period(times: Floats, delay: Floats) -> tuple[float, float]:
    """Within the times that were observed. The quiet hours between two rushes are part of it."""
    rushes = _rushes(times, delay)
    margin = _MARGIN + delay.max()
    first = times[rushes[0][0]] - margin
    last = times[rushes[-1][-1]] + margin
    return float(max(first, times[0])), float(min(last, times[-1]))
