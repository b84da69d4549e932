"""The result's tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from carma_abm.arrays import Floats, Ints, padded_sum
from carma_abm.equilibrium.mean_field.solver import Equilibrium
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.results.fairness import census_of, rows_of_commuters
from carma_abm.results.measures import OF_ANY_SOURCE
from carma_abm.results.outcome import mean_by_interval
from carma_abm.results.statistics import daily_mean
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import ByInterval, Total, Trace

INTERVAL_COLUMNS = {
    "fast_lane": ByInterval.FAST,
    "slow_lane": ByInterval.SLOW,
    "wait": ByInterval.WAIT,
    "threshold_bid": ByInterval.THRESHOLD,
    "grant": ByInterval.GRANT,
}


def daily_columns(sums: Floats, books: Ints) -> dict[str, Any]:
    """The daily measures, from sums over the whole population (..., Sum) and the books (..., Total)."""
    means = {m.name: daily_mean(sums, *m.summed) for m in OF_ANY_SOURCE if len(m.summed) == 1}
    return (
        means
        | {total.name.lower(): books[..., total] for total in Total}
        | {"drive_share": sums[..., Sum.DRIVERS] / sums[..., Sum.COMMUTERS], "revenue": sums[..., Sum.REVENUE]}
    )


def days_frame(simulation: Simulation) -> pl.DataFrame:
    records, settings = simulation.records, simulation.settings
    sums = simulation.measured_sums().sum(axis=2)
    books = np.stack([record.books[settings.burn_in :] for record in records])
    columns = dict(zip(("replication", "day"), np.indices(sums.shape[:2]), strict=True)) | daily_columns(sums, books)
    if simulation.undisturbed:
        columns["undisturbed_cost"] = daily_mean(simulation.usual.measured_sums().sum(axis=2), Sum.COST)
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def days_by_type(game: Game, simulation: Simulation) -> pl.DataFrame:
    """A day with no trip has no mean."""
    sums = simulation.measured_sums()
    replication, day, label = np.indices(sums.shape[:3]).reshape(3, -1)
    columns = {"replication": replication, "day": day, "type": pl.Series(game.labels).gather(label)}
    sums = sums.reshape(-1, len(Sum))
    with np.errstate(divide="ignore", invalid="ignore"):
        means = {m.name: sums[:, list(m.summed)].sum(axis=1) / sums[:, Sum.TRIPS] for m in OF_ANY_SOURCE if m.summed}
    columns |= {"trips": sums[:, Sum.TRIPS], **means, "revenue": sums[:, Sum.REVENUE]}
    return pl.DataFrame(columns).fill_nan(None)


def intervals_frame(game: Game, equilibrium: Equilibrium | None, runs: Mapping[str, Sequence[Record]]) -> pl.DataFrame:
    """Each measure of the mean field, and of each of the `runs` under its name. Lane use is vehicles per interval."""
    columns: dict[str, Floats | pl.Series] = {"departure": game.times}
    missing = pl.Series([None] * len(game.times), dtype=pl.Float64)
    theory: Sequence[Floats | pl.Series] = [missing] * len(INTERVAL_COLUMNS)
    if equilibrium:
        market, size = equilibrium.market, game.scenario.commuters
        grant = market.grant[: len(game.times)].clip(max=size * game.average)
        theory = (market.fast * size, market.slow * size, market.wait, market.threshold, grant)
    for run, records in runs.items():
        for (name, measure), predicted in zip(INTERVAL_COLUMNS.items(), theory, strict=True):
            columns[f"mean_field_{name}"] = predicted
            columns[f"{run}_{name}"] = mean_by_interval(records)[measure] if records else missing
    return pl.DataFrame(columns)


def _held(game: Game, by_cohort: Mapping[int, Floats]) -> dict[str, Floats]:
    """From the adopters at each balance by cohort, their shares by reported type."""
    held: dict[str, Floats] = {cohort.label: np.zeros(1) for cohort in game.cohorts if cohort.holds_karma}
    for g, heads in by_cohort.items():
        if game.cohorts[g].holds_karma:
            held[game.cohorts[g].label] = padded_sum(held[game.cohorts[g].label], heads)
    with np.errstate(invalid="ignore"):
        return {label: heads / heads.sum() for label, heads in held.items()}


def karma_frame(game: Game, equilibrium: Equilibrium | None, runs: Mapping[str, Sequence[Record]]) -> pl.DataFrame:
    """The share of each reported type's adopters at each balance: in the mean field, and in each of the `runs`."""
    tables = equilibrium.policy.tables if equilibrium else {}
    predicted = {
        g: c.share * tables[c.name].distribution.sum(axis=1) for g, c in enumerate(game.cohorts) if c.name in tables
    }
    shares = {"mean_field": _held(game, predicted)}
    for run, records in runs.items():
        shares[run] = _held(game, dict(enumerate(census_of(records).sum(axis=2))))
    schema = {"type": pl.String, "karma": pl.Int64} | dict.fromkeys(shares, pl.Float64)
    frames = [pl.DataFrame(schema=schema)]
    for label in shares["mean_field"]:
        balances = max(len(by_label[label]) for by_label in shares.values())
        # Beyond its last balance a source has 0, unless it is missing altogether.
        columns = [
            np.pad(by_label[label], (0, balances - len(by_label[label])), constant_values=0 * by_label[label][0])
            for by_label in shares.values()
        ]
        frames.append(pl.DataFrame([[label] * balances, np.arange(balances), *columns], schema, orient="col"))
    return pl.concat(frames).fill_nan(None)


def _by_replication(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(frame.select(pl.lit(r, pl.Int64).alias("replication"), pl.all()) for r, frame in enumerate(frames))


def commuters_frame(game: Game, records: Sequence[Record]) -> pl.DataFrame:
    labels = pl.Series(game.labels)
    commuter = {"commuter": np.arange(game.scenario.commuters)}
    rows = rows_of_commuters(game)
    frames = [
        pl.DataFrame(commuter | r.commuters | {"type": labels.gather(r.commuters["type"])} | rows) for r in records
    ]
    return _by_replication(frames).fill_nan(None)


def traces_frame(game: Game, records: Sequence[Record]) -> pl.DataFrame:
    cohorts, frames = game.cohorts, []
    vots = np.array([np.resize(cohort.vot, max(len(c.chain) for c in cohorts)) for cohort in cohorts], float)
    for record in records:
        traces = np.concatenate(record.traces).transpose(2, 1, 0)
        cohort, vot_state, karma, interval, bid, pays_toll, fast = (
            traces[: Trace.COST].reshape(Trace.COST, -1).astype(np.int64)
        )
        columns = {
            "commuter": record.traced.repeat(traces.shape[2]),
            "day": np.tile(np.arange(traces.shape[2]), len(record.traced)),
            "type": pl.Series([c.label for c in cohorts]).gather(cohort),
            "vot_state": vot_state,
            "vot": vots[cohort, vot_state],
            "karma": karma,
            "departure": pl.Series([*game.times, None, None]).gather(interval),
            "bid": bid,
            "pays_toll": pays_toll > 0,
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
