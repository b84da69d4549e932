"""The summary's block for the simulated population."""

import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from carma_abm.analysis.statistics import cycle, interval
from carma_abm.analysis.summary import HEADLINES, Block
from carma_abm.arrays import Floats, or_none
from carma_abm.errors import InputError
from carma_abm.game.game import Game
from carma_abm.simulation.experience import Experience, merged, savings
from carma_abm.simulation.luck import without_luck
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.settings import Settings
from carma_abm.simulation.state import Sum

MEASURES = {"cost": Sum.COST, "queue_delay": Sum.DELAY, "wait": Sum.WAIT, "fast_share": Sum.FAST}


def measured_sums(records: Sequence[Record], settings: Settings) -> Floats:
    """Shape (replications, days, labels, len(Sum))."""
    return np.stack([record.sums[settings.burn_in :] for record in records])


def evened_sums(records: Sequence[Record], settings: Settings) -> Floats:
    """`measured_sums` for estimates: as if every kind of day had come up exactly by its chance."""
    days = slice(settings.burn_in, settings.burn_in + settings.days)
    return np.stack([without_luck(r.sums[days], r.kind_of_day[days], r.day_chances) for r in records])


def daily_mean(sums: Floats, measure: Sum) -> Floats:
    """Per trip, from an array whose last axis is `Sum`; NaN where there is nobody, and 0 where nobody travels."""
    with np.errstate(invalid="ignore"):
        return sums[..., measure] / np.maximum(sums[..., Sum.TRIPS], sums[..., Sum.COMMUTERS] > 0)


def daily_series(sums: Floats) -> dict[str, Floats]:
    """Each measure by replication and day, over the days with any members. Empty if no trip is made.

    Where the number of trips varies, days are adjusted for it, so that their mean is the mean over trips.
    """
    sums = sums[:, sums[0, :, Sum.COMMUTERS] > 0]
    if not sums[..., Sum.TRIPS].any():
        return {}
    per_head = sums / sums[..., Sum.COMMUTERS].mean()
    series, trips = {name: per_head[..., measure] for name, measure in MEASURES.items()}, per_head[..., Sum.TRIPS]
    series["logsum"] = series["cost"] + per_head[..., Sum.TASTE]
    if (trips != 1).any():
        series = {
            name: (daily + daily.mean() * (1 - trips / trips.mean())) / trips.mean() for name, daily in series.items()
        }
    return series | {"drive_share": per_head[..., Sum.DRIVERS]}


def by_label(sums: Floats) -> list[Floats]:
    """From `measured_sums`: those of everyone, and then of each reported type."""
    return [sums.sum(axis=2), *np.moveaxis(sums, 2, 0)]


def cohort_sums(simulation: Simulation) -> Floats:
    """Over all measured days and replications, shape (cohorts, len(Sum))."""
    stretches = (seen for record in simulation.records for batch in record.batches for seen in batch)
    return np.asarray(np.sum([seen.sums for seen in stretches], axis=0))


def is_steady(game: Game, settings: Settings) -> bool:
    """Whether all days are alike, apart from luck."""
    return not (game.scenario.disruptions or settings.launch)


def estimates(sums: Floats, steady: bool) -> dict[str, Any]:
    series = daily_series(sums)
    means = {name: float(series[name].mean()) if series else None for name in (*MEASURES, "logsum", "drive_share")}
    return means | {f"{name}_interval": interval(series[name], steady) if series else None for name in HEADLINES}


def simulated_block(game: Game, simulation: Simulation, errors: bool = True) -> Block:
    """Without `errors`, exploitability gets none, which saves a jackknife."""
    records, settings = simulation.records, simulation.settings
    sums, steady = evened_sums(records, settings), is_steady(game, settings)
    entries = _exploitability_entries(game, records, errors)
    types = {
        label: estimates(sums[:, :, i], steady) | {"commuters": int(sums[0, 0, i, Sum.COMMUTERS])} | entries[label]
        for i, label in enumerate(game.labels)
    }
    worst = max(entries, key=lambda label: -1 if (saving := entries[label]["saving_per_trip"]) is None else saving)
    swing = (
        _cycling(simulation.undisturbed or records, settings) if records[0].adaptive and not settings.launch else None
    )
    more = {"types": types, **entries[worst], "exploitability_type": worst, "cycling": swing}
    everyone = estimates(sums.sum(axis=2), steady)
    if everyone["cost"] is None:
        raise InputError("days: nobody made a trip on the measured days; use more days, or a higher travel_chance")
    return cast(Block, everyone | more)


def daily_cost(records: Sequence[Record], settings: Settings) -> Floats:
    """Shape (replications, days)."""
    return daily_mean(measured_sums(records, settings).sum(axis=2), Sum.COST)


def _jackknife(game: Game, record: Record, batches: Sequence[list[Experience]], cohorts: list[int]) -> Floats:
    """The sampling variance of these cohorts' exploitability, from leaving out one batch at a time."""
    if len(batches) < 2:
        return np.full(len(game.cohorts), np.nan)
    rest = (itertools.chain(*batches[:skipped], *batches[skipped + 1 :]) for skipped in range(len(batches)))
    return np.asarray(
        (len(batches) - 1) * np.var([savings(others, game, record.tables, cohorts) for others in rest], axis=0)
    )


def _exploitability_entries(game: Game, records: Sequence[Record], errors: bool) -> dict[str, dict[str, float | None]]:
    """By reported type, that of the cohort which could save most on a trip.

    Learners end each replication with a policy of their own, and others are pooled over the replications.
    """
    runs = [(record, record.batches) for record in records]
    if not records[0].adaptive:
        pooled = [merged(itertools.chain(*batches)) for batches in zip(*(r.batches for r in records), strict=True)]
        runs = [(records[0], pooled)]
    values = [savings(itertools.chain(*batches), game, record.tables) for record, batches in runs]
    daily = np.maximum(np.mean(values, axis=0), 0.0)
    travel = np.array([cohort.kind.travel_chance for cohort in game.cohorts])
    worst = {game.cohorts[g].label: int(g) for g in np.argsort(np.nan_to_num(daily / travel, nan=-np.inf))}
    variances = [_jackknife(game, record, batches if errors else [], list(worst.values())) for record, batches in runs]
    variance = np.mean(variances, axis=0) / len(runs)
    if len(runs) > 1:
        variance = np.fmax(variance, np.var(values, axis=0, ddof=1) / len(runs))
    error = np.where(np.isnan(daily), np.nan, np.sqrt(variance))
    columns = {
        "exploitability": daily,
        "exploitability_error": error,
        "saving_per_trip": daily / travel,
        "saving_per_trip_error": error / travel,
    }
    return {label: {name: or_none(column[g]) for name, column in columns.items()} for label, g in worst.items()}


def _cycling(records: Sequence[Record], settings: Settings) -> dict[str, float] | None:
    """The widest cycle in any replication's cost."""
    costs = daily_cost(records, settings)
    return max(filter(None, map(cycle, costs)), key=lambda found: found["high"] - found["low"], default=None)
