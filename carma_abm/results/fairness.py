"""The spread of karma and of costs across single commuters."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, padded_sum
from carma_abm.game.game import Game
from carma_abm.simulation.experience import NO_CENSUS
from carma_abm.simulation.recorder import HORIZONS, QUANTILES, Record


def gini(counts: Floats) -> float | None:
    """The Gini coefficient, where `counts[k]` hold k credits."""
    shares = counts / (counts.sum() or 1)
    mean, below = shares @ np.arange(len(shares)), shares.cumsum()
    return float(below @ (1 - below) / mean) if mean else None


def census_of(records: Sequence[Record]) -> Floats:
    """Sampled states over all measured days, shape (cohorts, karma, VOT states)."""
    return reduce(padded_sum, (seen.census for r in records for batch in r.batches for seen in batch), NO_CENSUS)


def _spread(records: Sequence[Record], horizon: str) -> dict[str, Any] | None:
    if horizon not in records[0].spreads:
        return None
    deviation, *quantiles = np.mean([record.spreads[horizon] for record in records], axis=0).tolist()
    percentiles = {f"p{round(100 * q)}": value for q, value in zip(QUANTILES, quantiles, strict=True)}
    return {"days": HORIZONS[horizon], "standard_deviation": deviation} | percentiles


def across_commuters(game: Game, records: Sequence[Record]) -> dict[str, Any]:
    """A commuter is urgent when their VOT is above their own mean."""
    census = census_of(records)
    held, urgent = np.zeros((2, census.shape[1]))
    for cohort, states in zip(game.cohorts, census, strict=True):
        if cohort.holds_karma:
            held += states.sum(axis=1)
            urgent += states[:, np.flatnonzero(cohort.urgency > 1 + 1e-9)].sum(axis=1)
    return {
        "karma_gini": gini(held),
        "urgent_without_karma": float(urgent[0] / urgent.sum()) if urgent.any() else None,
        "cost_spread": {horizon: _spread(records, horizon) for horizon in HORIZONS},
    }
