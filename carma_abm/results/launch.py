"""The first days of a scheme, against the same days without karma."""

from typing import Any

import numpy as np
import polars as pl

from carma_abm.arrays import Floats
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.results.compare import margin_of
from carma_abm.results.statistics import moving_average
from carma_abm.simulation.replications import Simulation

_SPANS, _WEEK = (5, 21, 60), 5  # working days


def _per_trip(simulation: Simulation, *measures: Sum) -> list[Any]:
    """Their sum by replication and day, masked with no trip: for everyone, and then for each reported type."""
    sums = simulation.measured_sums()
    parts = [sums.sum(axis=2), *np.moveaxis(sums, 2, 0)]
    return [np.ma.divide(part[..., list(measures)].sum(axis=-1), part[..., Sum.TRIPS]) for part in parts]


def _gains(simulation: Simulation, baseline: Simulation | None) -> list[Any]:
    """As `_per_trip`, in logsum. With no baseline, all is masked."""
    after = _per_trip(simulation, Sum.COST, Sum.TASTE)
    before = _per_trip(baseline, Sum.COST, Sum.TASTE) if baseline else [np.ma.masked] * len(after)
    return [old - new for old, new in zip(before, after, strict=True)]


def _known(by_replication: Any) -> tuple[Any, Floats]:
    """The days with any trip, and their means."""
    daily = by_replication.mean(axis=0)
    return np.flatnonzero(~np.ma.getmaskarray(daily)), daily.compressed()


def _days_to_gain(gains: Any, margin: float) -> int | None:
    """The first day after which no week's mean gain falls back to nothing."""
    days, gain = _known(gains)
    if not len(days):
        return None
    week = min(_WEEK, len(days))
    first = np.flatnonzero(moving_average(gain, week) < margin).max(initial=-1) + 1
    return int(days[first]) if first + week <= len(days) else None


def _losses(gains: Any) -> dict[str, Any]:
    """The week with the lowest mean gain, and the day from which the gains so far outweigh the losses."""
    days, gain = _known(gains)
    if not len(days):
        return dict.fromkeys(("worst_week_gain", "worst_week_first_day", "days_to_make_up"))
    weekly = moving_average(gain, min(_WEEK, len(days)))
    made_up = np.flatnonzero(gain.cumsum() < 0).max(initial=-1) + 1
    return {
        "worst_week_gain": float(weekly.min()),
        "worst_week_first_day": int(days[weekly.argmin()]),
        "days_to_make_up": int(days[made_up]) if made_up < len(days) else None,
    }


def _path(costs: Any, gains: Any, margin: float) -> dict[str, Any]:
    days, cost = _known(costs)
    path: dict[str, Any] = {
        f"cost_{span}": float(cost[days < span].mean()) if span <= costs.shape[1] and (days < span).any() else None
        for span in _SPANS
    }
    path["worst_day"] = float(cost.max()) if len(days) else None
    path["worst_day_number"] = int(days[cost.argmax()]) if len(days) else None
    return path | {"days_to_gain": _days_to_gain(gains, margin)} | _losses(gains)


def launch_block(game: Game, simulation: Simulation, baseline: Simulation | None, yardstick: float) -> dict[str, Any]:
    pairs = zip(_per_trip(simulation, Sum.COST), _gains(simulation, baseline), strict=True)
    everyone, *types = (_path(costs, gains, margin_of(yardstick)) for costs, gains in pairs)
    return everyone | {"types": dict(zip(game.labels, types, strict=True))}


def launch_frame(game: Game, simulation: Simulation, baseline: Simulation | None) -> pl.DataFrame:
    """Each day's mean over the replications, with the lowest and the highest. A null type is everyone."""
    frames, costs = [], _per_trip(simulation, Sum.COST)
    for label, *both in zip((None, *game.labels), costs, _gains(simulation, baseline), strict=True):
        columns = {"day": np.arange(simulation.settings.days)}
        for name, paths in zip(("cost", "gain"), both, strict=True):
            bands = {name: paths.mean(axis=0), f"{name}_low": paths.min(axis=0), f"{name}_high": paths.max(axis=0)}
            columns |= {column: np.ma.filled(band, np.nan) for column, band in bands.items()}
        frames.append(pl.DataFrame(columns).select(pl.lit(label, pl.String).alias("type"), pl.all()))
    return pl.concat(frames).fill_nan(None)
