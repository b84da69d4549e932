"""The result's tables."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from carma_abm.arrays import Floats, Ints
from carma_abm.mean_field.solver import Equilibrium
from carma_abm.results.fairness import census_of
from carma_abm.results.simulated import MEASURES, daily_mean, measured_sums
from carma_abm.scenario.cohorts import cohorts_of, labels_of
from carma_abm.scenario.grid import departures
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.experience import padded_sum
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.settings import Settings
from carma_abm.simulation.state import Lane, Sum

LANES = {
    "fast_lane": Lane.FAST,
    "slow_lane": Lane.SLOW,
    "wait": Lane.WAIT,
    "threshold_bid": Lane.THRESHOLD,
    "grant": Lane.GRANT,
}


def daily_columns(sums: Floats, books: Ints) -> dict[str, Floats]:
    """The daily measures, from sums over the whole population (..., Sum) and the books (..., 3)."""
    means = {name: daily_mean(sums, measure) for name, measure in MEASURES.items()}
    return means | dict(zip(("total_karma", "max_karma", "payments"), np.moveaxis(books, -1, 0), strict=True))


def days_frame(records: Sequence[Record], settings: Settings, undisturbed: Floats | None) -> pl.DataFrame:
    sums = measured_sums(records, settings).sum(axis=2)
    books = np.stack([record.books[settings.burn_in :] for record in records])
    columns = dict(zip(("replication", "day"), np.indices(sums.shape[:2]), strict=True)) | daily_columns(sums, books)
    if undisturbed is not None:
        columns["undisturbed_cost"] = undisturbed
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def intervals_frame(scenario: Scenario, equilibrium: Equilibrium | None, records: Sequence[Record]) -> pl.DataFrame:
    """Lane use is in vehicles per interval."""
    columns: dict[str, Floats | pl.Series] = {"departure": departures(scenario)}
    missing = pl.Series([None] * len(scenario.departures), dtype=pl.Float64)
    theory: Sequence[Floats | pl.Series] = [missing] * len(LANES)
    if equilibrium:
        market, size = equilibrium.market, scenario.commuters
        grant = market.grant.clip(max=size * scenario.karma.average)
        theory = (market.fast * size, market.slow * size, market.wait, market.threshold, grant)
    for (name, lane), values in zip(LANES.items(), theory, strict=True):
        columns[f"mean_field_{name}"] = values
        columns[f"simulated_{name}"] = np.mean([r.lanes[lane] for r in records], axis=0) if records else missing
    return pl.DataFrame(columns)


def karma_frame(scenario: Scenario, equilibrium: Equilibrium | None, records: Sequence[Record]) -> pl.DataFrame:
    """The share of each reported type's adopters at each balance."""
    census = census_of(records)
    shares: dict[str, Floats] = {}
    for g, cohort in enumerate(cohorts_of(scenario)):
        if cohort.adopts:
            held = shares.get(cohort.label, np.zeros((2, 1)))
            if equilibrium:
                table = equilibrium.policy._tables[cohort.name]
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


def commuters_frame(scenario: Scenario, records: Sequence[Record]) -> pl.DataFrame:
    labels = pl.Series(labels_of(cohorts_of(scenario))[0])
    commuter = {"commuter": np.arange(scenario.commuters)}
    return _by_replication(
        [pl.DataFrame(commuter | r.commuters | {"type": labels.gather(r.commuters["type"])}) for r in records]
    )


def traces_frame(scenario: Scenario, records: Sequence[Record]) -> pl.DataFrame:
    cohorts, frames = cohorts_of(scenario), []
    vots = np.array([np.resize(cohort.kind.vot, max(len(c.chain) for c in cohorts)) for cohort in cohorts], float)
    for record in records:
        traces = np.concatenate(record.traces).transpose(2, 1, 0)
        cohort, vot_state, karma, interval, bid, fast = traces[:6].reshape(6, -1).astype(np.int64)
        columns = {
            "commuter": record.traced.repeat(traces.shape[2]),
            "day": np.tile(np.arange(traces.shape[2]), len(record.traced)),
            "type": pl.Series([c.label for c in cohorts]).gather(cohort),
            "vot_state": vot_state,
            "vot": vots[cohort, vot_state],
            "karma": karma,
            "departure": departures(scenario)[interval],
            "bid": bid,
            "lane": pl.Series(["slow", "fast"]).gather(fast),
            "cost": traces[6].ravel() * np.array([c.mean_vot for c in cohorts])[cohort],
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
