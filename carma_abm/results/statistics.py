"""Intervals and diagnostics for daily series, shape (replications, days)."""

import functools
import math

import numpy as np

from carma_abm.arrays import Floats, padded_sum
from carma_abm.game.counted import Sum

_DEGREES = 12  # of freedom: more would narrow the interval, at the price of trusting shorter waves
_DAYS_PER_WAVE = 25


def t_quantile(degrees: int) -> float:
    """Student's two-sided 95% point."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 0.975))


def daily_mean(sums: Floats, measure: Sum) -> Floats:
    """Per trip, from an array whose last axis is `Sum`; NaN where there is nobody, and 0 where nobody travels."""
    with np.errstate(invalid="ignore"):
        return sums[..., measure] / np.maximum(sums[..., Sum.TRIPS], sums[..., Sum.COMMUTERS] > 0)


def daily_series(sums: Floats, trips: Floats, heads: Floats) -> Floats | None:
    """A mean over trips, on the days with any members. None if no trip is made.

    Where the number of trips varies, days are adjusted for it, so that their mean is the mean over trips.
    """
    sums, trips = (np.compress(heads[0] > 0, by_day, axis=1) for by_day in (sums, trips))
    if not trips.any():
        return None
    return np.asarray((sums + sums.mean() * (1 - trips / trips.mean())) / trips.mean())


@functools.lru_cache(maxsize=2)
def _waves(days: int, count: int) -> Floats:
    """A constant, and then so many cosines. Each has a mean square of 1."""
    cosines = np.polynomial.chebyshev.chebvander(np.cos(np.pi * (np.arange(days) + 0.5) / days), count)
    return np.asarray(cosines * np.r_[1, [math.sqrt(2)] * count])


def components(series: Floats, steady: bool = True) -> Floats:
    """By replication: the mean, then the slowest cosine waves. Shape (replications, 1 + waves).

    Differences between replications need no assumption. Where there are few, the waves are added:
    they vary as the mean does, whatever the day-to-day correlation. All are linear in the series,
    so the components of a paired difference are the difference of the components.
    A series that is not `steady` has scheduled changes, which the waves would take for noise.
    """
    replications, days = series.shape
    wanted = math.ceil((_DEGREES - (replications - 1)) / replications) * (steady or replications == 1)
    waves = max(min(wanted, days // _DAYS_PER_WAVE), int(replications == 1 and days > 1))
    return np.asarray(np.einsum("rd,dw->rw", series, _waves(days, waves)) / days)


def paired_difference(parts: Floats, base: Floats) -> Floats:
    """Of two sets of `components`. A prediction is one number, which only moves the other's means."""
    if min(parts.size, base.size) == 1:
        replications = max(len(parts), len(base))
        return padded_sum(*(np.broadcast_to(side, (replications, side.shape[1])) for side in (parts, -base)))
    shared = min(parts.shape[1], base.shape[1])  # a disruption on one side leaves it no waves
    return parts[:, :shared] - base[:, :shared]


def standard_error(parts: Floats) -> float:
    """Of the overall mean, from `components`. It has `parts.size - 1` degrees of freedom."""
    squares = len(parts) * parts[:, 0].var() + (parts[:, 1:] ** 2).sum()
    return math.sqrt(squares / (parts.size - 1) / len(parts))


def interval_of(parts: Floats) -> list[float] | None:
    """The 95% interval of the mean, from `components`; None from a single number."""
    if parts.size < 2:
        return None
    mean = float(parts[:, 0].mean())
    margin = t_quantile(parts.size - 1) * standard_error(parts)
    return [mean - margin, mean + margin]


def interval(series: Floats, steady: bool = True) -> list[float] | None:
    return interval_of(components(series, steady))


def _wanders(series: Floats) -> bool:
    """Whether days a twentieth of the run apart are still much alike, so that the run holds few independent spells."""
    lag = max(series.shape[1] // 20, _DAYS_PER_WAVE)
    centred = series - series.mean(axis=1, keepdims=True)
    if series.shape[1] < 4 * lag or centred.std() <= 1e-3 * abs(series.mean()):
        return False
    return bool((centred[:, lag:] * centred[:, :-lag]).mean() > 0.5 * centred.var())


def starts_unsettled(series: Floats) -> bool:
    """Whether the series wanders, or an opening stretch differs from the second half by enough to matter."""
    days = series.shape[1]
    settled = series[:, days // 2 :]
    if days < 20:
        return False
    if _wanders(series):
        return True
    time = np.arange(settled.shape[1]) - (settled.shape[1] - 1) / 2
    settled = settled - time * (settled.mean(axis=0) @ time) / (time @ time)  # a drift must not pass for noise
    error = standard_error(components(settled))
    for length in {max(1, days // part) for part in (2, 4, 10, 30, 100)}:
        blocks = settled[:, : settled.shape[1] // length * length].reshape(len(series), -1, length).mean(axis=2)
        scaled = error * math.sqrt(settled.shape[1] / length)
        noise = math.hypot(max(scaled, blocks.std() / math.sqrt(len(series))), error)
        gap = abs(series[:, :length].mean() - settled.mean())
        if gap > 5 * noise and gap * length / days > max(error / 2, 1e-9):
            return True
    return False


def moving_average(series: Floats, days: int) -> Floats:
    """Entry i is the mean of `days` days from day i."""
    sums = np.r_[0, series.cumsum()]
    return (sums[days:] - sums[:-days]) / days


def cycle(cost: Floats) -> dict[str, float] | None:
    """The swing and period of one replication's daily cost, if it keeps swinging by over 2% and beyond noise."""
    window = 20
    if len(cost) < 10 * window:
        return None
    smooth = moving_average(cost, window)
    low, high = np.quantile(smooth, [0.02, 0.98])
    noise = np.diff(cost).std() / math.sqrt(2 * window)
    if high - low < max(0.02 * cost.mean(), 8 * noise):
        return None
    side = np.sign(np.round((smooth - (low + high) / 2) / (high - low) * 2))
    marked = np.flatnonzero(side)
    turns = marked[1:][np.diff(side[marked]) != 0]
    if len(turns) < 4:
        return None
    return {"low": float(low), "high": float(high), "period": float(2 * np.diff(turns).mean())}
