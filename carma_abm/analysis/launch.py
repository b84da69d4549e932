"""The first days of a scheme, against no control."""

from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.fairness import margin_of
from carma_abm.analysis.simulated import measured_sums
from carma_abm.analysis.statistics import moving_average
from carma_abm.analysis.summary import Block
from carma_abm.arrays import Floats
from carma_abm.game.game import Game
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import Sum

_SPANS, _WEEK = (5, 21, 60), 5  # working days


def _daily_costs(game: Game, simulation: Simulation) -> dict[str | None, Floats]:
    """(replications, days) for everyone, and then for each reported type."""
    sums = measured_sums(simulation.records, simulation.settings)
    parts = (sums.sum(axis=2), *np.moveaxis(sums, 2, 0))
    with np.errstate(invalid="ignore"):
        return {
            label: own[..., Sum.COST] / own[..., Sum.TRIPS]
            for label, own in zip((None, *game.labels), parts, strict=True)
        }


def _path(costs: Floats, no_control: float | None, margin: float) -> dict[str, Any]:
    """The gain counts from the first day after which no week's mean falls back to no control's."""
    daily = np.ma.masked_invalid(costs).mean(axis=0)
    days, known = np.flatnonzero(~np.ma.getmaskarray(daily)), daily.compressed()
    path: dict[str, Any] = {
        f"cost_{n}": float(known[days < n].mean()) if n <= len(daily) and (days < n).any() else None for n in _SPANS
    }
    path |= dict.fromkeys(("worst_day", "worst_day_number", "days_to_gain"))
    if len(days):
        path |= {"worst_day": float(known.max()), "worst_day_number": int(days[known.argmax()])}
    if len(days) and no_control is not None:
        behind = np.flatnonzero(moving_average(known, min(_WEEK, len(known))) > no_control - margin)
        first = behind.max(initial=-1) + 1
        path["days_to_gain"] = int(days[first]) if first + min(_WEEK, len(known)) <= len(known) else None
    return path


def launch_block(game: Game, simulation: Simulation, no_control: Block | None) -> dict[str, Any]:
    paths = {}
    for label, costs in _daily_costs(game, simulation).items():
        baseline = no_control and (no_control if label is None else no_control["types"][label])
        paths[label] = _path(costs, baseline["cost"] if baseline else None, margin_of(game.scale))
    return paths.pop(None) | {"types": paths}


def launch_frame(game: Game, simulation: Simulation) -> pl.DataFrame:
    """Each day's mean over the replications, with the lowest and the highest. A null type is everyone."""
    frames = []
    for label, costs in _daily_costs(game, simulation).items():
        own = np.ma.masked_invalid(costs)
        bands = {"cost": own.mean(axis=0), "cost_low": own.min(axis=0), "cost_high": own.max(axis=0)}
        frame = pl.DataFrame(
            {"day": np.arange(costs.shape[1])} | {name: band.filled(np.nan) for name, band in bands.items()}
        )
        frames.append(frame.select(pl.lit(label, pl.String).alias("type"), pl.all()))
    return pl.concat(frames).fill_nan(None)
