"""Who gains: the paper's tests across types, and the spread across single commuters."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from carma_abm.analysis.summary import Block, Gains, Verdict
from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import TOLERANCE
from carma_abm.game.game import Game
from carma_abm.simulation.experience import NO_CENSUS, padded_sum
from carma_abm.simulation.recorder import HORIZONS, QUANTILES, Record


def margin_of(scale: float, interval: Sequence[float] | None = None) -> float:
    """A difference counts only beyond the solver's accuracy (0.1% of c*) plus, if simulated, the 95% margin."""
    return 4 * TOLERANCE * scale + ((interval[1] - interval[0]) / 2 if interval else 0.0)


def verdict_on(gain: float, margin: float) -> Verdict:
    return "gains" if gain > margin else "loses" if gain < -margin else "no change"


def across_types(scale: float, block: Block | None, baseline: Block | None) -> Gains | None:
    """Gains over `baseline`, and the equity and Pareto tests. `scale` is c*."""
    if block is None or baseline is None:
        return None
    gains: dict[str, float | None] = {}
    margins, costs = {}, {}
    for label, own in block["types"].items():
        base = baseline["types"][label]["cost"]
        gains[label] = None if own["cost"] is None or base is None else base - own["cost"]
        if own["cost"] is not None:
            costs[label] = own["cost"]
            margins[label] = margin_of(scale, own.get("cost_interval"))
    verdicts = {label: verdict_on(gain, margins[label]) for label, gain in gains.items() if gain is not None}
    return {
        "gain": gains,
        "verdict": verdicts,
        "strong_pareto": set(verdicts.values()) == {"gains"},
        "weak_pareto": "loses" not in verdicts.values(),
        "equity_gap": max(costs.values()) - min(costs.values()),
        "equitable": bool(
            max(c - margins[t] for t, c in costs.items()) <= min(c + margins[t] for t, c in costs.items())
        ),
    }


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
        if cohort.adopts:
            held += states.sum(axis=1)
            urgent += states[:, np.flatnonzero(cohort.urgency > 1 + 1e-9)].sum(axis=1)
    return {
        "karma_gini": gini(held),
        "urgent_without_karma": float(urgent[0] / urgent.sum()) if urgent.any() else None,
        "cost_spread": {horizon: _spread(records, horizon) for horizon in HORIZONS},
    }
