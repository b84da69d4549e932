"""The result's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.fairness import census_of
from carma_abm.analysis.money import rows_of_commuters
from carma_abm.analysis.simulated import MEASURES, daily_cost, daily_mean, measured_sums
from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.mean_field.solver import Equilibrium
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.simulation.experience import padded_sum
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import ByInterval, Sum, Total, Trace

INTERVAL_COLUMNS = {
    "fast_lane": ByInterval.FAST,
    "slow_lane": ByInterval.SLOW,
    "wait": ByInterval.WAIT,
    "threshold_bid": ByInterval.THRESHOLD,
    "grant": ByInterval.GRANT,
}


def daily_columns(sums: Floats, books: Ints) -> dict[str, Any]:
    """The daily measures, from sums over the whole population (..., Sum) and the books (..., Total)."""
    means = {name: daily_mean(sums, measure) for name, measure in MEASURES.items()}
    return (
        means
        | {total.name.lower(): books[..., total] for total in Total}
        | {"drive_share": sums[..., Sum.DRIVERS] / sums[..., Sum.COMMUTERS]}
    )


def days_frame(simulation: Simulation) -> pl.DataFrame:
    records, settings = simulation.records, simulation.settings
    sums = measured_sums(records, settings).sum(axis=2)
    books = np.stack([record.books[settings.burn_in :] for record in records])
    columns = dict(zip(("replication", "day"), np.indices(sums.shape[:2]), strict=True)) | daily_columns(sums, books)
    if simulation.undisturbed:
        columns["undisturbed_cost"] = daily_cost(simulation.undisturbed, settings)
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def mean_by_interval(records: Sequence[Record]) -> Floats:
    return np.asarray(np.mean([record.by_interval for record in records], axis=0))[:, :-OFF_ROAD]


def intervals_frame(game: Game, equilibrium: Equilibrium | None, records: Sequence[Record]) -> pl.DataFrame:
    """Lane use is in vehicles per interval."""
    columns: dict[str, Floats | pl.Series] = {"departure": game.times}
    missing = pl.Series([None] * len(game.times), dtype=pl.Float64)
    theory: Sequence[Floats | pl.Series] = [missing] * len(INTERVAL_COLUMNS)
    if equilibrium:
        market, size = equilibrium.market, game.scenario.commuters
        grant = market.grant[: len(game.times)].clip(max=size * game.average)
        theory = (market.fast * size, market.slow * size, market.wait, market.threshold, grant)
    for (name, lane), values in zip(INTERVAL_COLUMNS.items(), theory, strict=True):
        columns[f"mean_field_{name}"] = values
        columns[f"simulated_{name}"] = mean_by_interval(records)[lane] if records else missing
    return pl.DataFrame(columns)


def karma_frame(game: Game, equilibrium: Equilibrium | None, records: Sequence[Record]) -> pl.DataFrame:
    """The share of each reported type's adopters at each balance."""
    census = census_of(records)
    shares: dict[str, Floats] = {}
    for g, cohort in enumerate(game.cohorts):
        if cohort.adopts:
            held = shares.get(cohort.label, np.zeros((2, 1)))
            if equilibrium:
                table = equilibrium.policy.tables[cohort.name]
                held = padded_sum(held, np.outer([cohort.share, 0], table.distribution.sum(axis=1)))
            shares[cohort.label] = padded_sum(held, np.outer([0, 1], census[g].sum(axis=1))) if records else held
    schema = {"type": pl.String, "karma": pl.Int64, "mean_field": pl.Float64, "simulated": pl.Float64}
    frames = [pl.DataFrame(schema=schema)]
    for label, held in shares.items():
        with np.errstate(invalid="ignore"):
            columns = [[label] * held.shape[1], np.arange(held.shape[1]), *(held / held.sum(axis=1, keepdims=True))]
        frames.append(pl.DataFrame(dict(zip(schema, columns, strict=True)), schema=schema))
    return pl.concat(frames).fill_nan(None)


def _by_replication(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(frame.select(pl.lit(r, pl.Int64).alias("replication"), pl.all()) for r, frame in enumerate(frames))


def commuters_frame(game: Game, records: Sequence[Record]) -> pl.DataFrame:
    labels = pl.Series(game.labels)
    commuter, rows = {"commuter": np.arange(game.scenario.commuters)}, rows_of_commuters(game)
    frames = [
        pl.DataFrame(commuter | r.commuters | {"type": labels.gather(r.commuters["type"])} | rows) for r in records
    ]
    return _by_replication(frames).fill_nan(None)


def traces_frame(game: Game, records: Sequence[Record]) -> pl.DataFrame:
    cohorts, frames = game.cohorts, []
    vots = np.array([np.resize(cohort.kind.vot, max(len(c.chain) for c in cohorts)) for cohort in cohorts], float)
    for record in records:
        traces = np.concatenate(record.traces).transpose(2, 1, 0)
        cohort, vot_state, karma, interval, bid, fast = traces[: Trace.COST].reshape(6, -1).astype(np.int64)
        columns = {
            "commuter": record.traced.repeat(traces.shape[2]),
            "day": np.tile(np.arange(traces.shape[2]), len(record.traced)),
            "type": pl.Series([c.label for c in cohorts]).gather(cohort),
            "vot_state": vot_state,
            "vot": vots[cohort, vot_state],
            "karma": karma,
            "departure": pl.Series([*game.times, None, None]).gather(interval),
            "bid": bid,
            "lane": pl.Series(["slow", "fast", "alternative", "none"]).gather(
                np.where(interval < game.alternative, fast, 2 + interval - game.alternative)
            ),
            "cost": traces[Trace.COST].ravel() * np.array([c.mean_vot for c in cohorts])[cohort],
        }
        frames.append(pl.DataFrame(columns))
    return _by_replication(frames)


def learning_frame(records: Sequence[Record]) -> pl.DataFrame:
    """Every day from the first, burn-in included. Exploitability is given on the last day of each stretch."""
    frames = []
    for record in records:
        cost = daily_mean(record.sums.sum(axis=1), Sum.COST)
        exploitability = np.full(len(cost), np.nan)
        for end, value in record.curve:
            exploitability[end - 1] = max(value, 0.0)
        frames.append(pl.DataFrame({"day": np.arange(len(cost)), "cost": cost, "exploitability": exploitability}))
    return _by_replication(frames).fill_nan(None)
