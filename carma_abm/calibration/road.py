"""Step 1: the inflows and the spread of capacity that give the observed delays. This needs only the queue.

With inflows x[t] as multiples of the capacity, and w[f, t] the waits that they cause on each kind of day, it minimises

    sum of (mean over f of w - observed delay)^2 + a (sd over f of w - observed sd)^2
    + b (x - a guess)^2 + c (second differences of x)^2

The last two terms are slight. They settle the inflow where nobody queues, and the delay says nothing of it.
"""

from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.calibration.profile import Profile
from carma_abm.errors import NotCertifiedError
from carma_abm.game.road import carried, smoothed_queues
from carma_abm.scenario.road import SPREAD_POINTS

_QUIET_FLOW = 0.7  # of capacity, where there are no counts
_SD_WEIGHT, _GUESS_WEIGHT, _SMOOTHING = 0.3, 0.3, 1.0  # the square roots of a, b and c; the last two in minutes
MOST_TRIES = 2000
_CORNERS = (0.3, 0.1, 0.03, 0.01)  # of the queue, in intervals. A fit to a sharp one would crawl from kink to kink.


@dataclass(frozen=True)
class FittedRoad:
    """Arrays are by interval, over the period and its margins."""

    times: Floats
    inflow: Floats  # multiples of the capacity
    spread: float
    waits: Floats  # (F, T) minutes


def not_converged(what: str, cause: object) -> NotCertifiedError:
    return NotCertifiedError(
        f"the fit of {what} did not converge ({cause}). Check the observations, or try a longer time.step or a shorter"
        " period"
    )


def waits_of(inflow: Floats, spread: float, step: float, corner: float = _CORNERS[-1]) -> tuple[Floats, Floats]:
    """(F, T), and their derivatives in the inflows (T, F, T)."""
    factors = np.outer(1 + spread * SPREAD_POINTS, np.ones(len(inflow)))
    _, queue, derivative = smoothed_queues(inflow, factors, np.full(factors.shape, corner))
    return step * queue, step * carried(derivative, factors, np.eye(len(inflow)))


def _first_inflows(profile: Profile, step: float) -> tuple[Floats, Floats]:
    """The guess that inflows are drawn towards, and those at which a steady road would have the observed delays."""
    seen = np.isfinite(profile.delay)
    delay = np.interp(profile.times, profile.times[seen], profile.delay[seen])
    growth = np.diff(delay, prepend=delay[0]) / step
    guess = np.where(np.isfinite(profile.flow), profile.flow / profile.capacity + growth, _QUIET_FLOW)
    return guess, np.where(delay > 0.05 * profile.peak, 1 + growth, np.minimum(guess, 0.95)).clip(min=0.01)


def fit_road(profile: Profile, step: float, widest_spread: float, stated_spread: float | None) -> FittedRoad:
    from scipy.optimize import least_squares

    size = len(profile.times)
    margin = (len(profile.flow_around) - len(profile.times)) // 2
    counted = np.nan_to_num(profile.flow_around / profile.capacity, nan=np.inf)
    period = slice(margin, margin + size)
    taper = np.arange(1, margin + 1) / (margin + 1)
    guess, start = _first_inflows(profile, step)
    seen, sd_seen = np.isfinite(profile.delay), np.isfinite(profile.sd)
    fits_spread = stated_spread is None and bool(sd_seen.any() and np.nanmax(profile.sd) > 0)
    sd_seen &= fits_spread
    bends = np.diff(np.eye(size), 2, axis=0)

    def with_margins(inflow: Floats) -> Floats:
        """They begin at the ends' own flow, unless that would go on building a queue, and never exceed the counts."""
        before = np.minimum(min(inflow[0], 0.9) * taper, counted[:margin])
        after = np.minimum(min(inflow[-1], 0.9) * taper[::-1], counted[-margin:])
        return np.r_[before, inflow, after]

    def spread_of(unknowns: Floats) -> float:
        return float(unknowns[size]) if fits_spread else stated_spread or 0.0

    def misfit(unknowns: Floats, corner: float) -> tuple[Floats, Floats]:
        """And its derivatives in the inflows."""
        inflow, spread = unknowns[:size], spread_of(unknowns)
        waits, derivatives = waits_of(with_margins(inflow), spread, step, corner)
        tapered = taper * (inflow[0] < 0.9) * (inflow[0] * taper < counted[:margin])
        # The first inflow sets the margin before it too.
        derivatives[:, :, margin] += derivatives[:, :, :margin] @ tapered
        waits = waits[:, period]
        derivatives = derivatives[period, :, period]
        deviation = waits - waits.mean(axis=0)
        sd = np.sqrt(waits.var(axis=0) + 1e-6)
        sd_derivatives = np.einsum("ft,tfs->ts", deviation, derivatives) / len(waits) / sd[:, None]
        parts = (
            ((waits.mean(axis=0) - profile.delay)[seen], derivatives.mean(axis=1)[seen]),
            (_SD_WEIGHT * (sd - profile.sd)[sd_seen], _SD_WEIGHT * sd_derivatives[sd_seen]),
            (_GUESS_WEIGHT * (inflow - guess), _GUESS_WEIGHT * np.eye(size)),
            (_SMOOTHING * bends @ inflow, _SMOOTHING * bends),
        )
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def jacobian(unknowns: Floats, corner: float) -> Floats:
        residual, derivatives = misfit(unknowns, corner)
        wider = misfit(np.r_[unknowns[:size], unknowns[size] + 1e-6], corner)[0]
        return np.c_[derivatives, (wider - residual) / 1e-6]

    bounds = np.zeros(size + 1), np.r_[np.full(size, np.inf), widest_spread]
    found = np.r_[start, min(0.03, widest_spread / 2)]
    for corner in _CORNERS:
        outcome = least_squares(
            lambda *given: misfit(*given)[0], found, jacobian, bounds, ftol=1e-5, max_nfev=MOST_TRIES, args=(corner,)
        )
        if not outcome.success:
            raise not_converged("the road's inflows", outcome.message)
        found = outcome.x
    inflow = with_margins(found[:size])
    spread = spread_of(found.round(4))
    times = profile.times[0] + step * np.arange(-margin, size + margin)
    return FittedRoad(times, inflow, spread, waits_of(inflow, spread, step)[0])
