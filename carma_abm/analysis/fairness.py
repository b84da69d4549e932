"""Who gains: the paper's tests across types, and the spread across single commuters."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from carma_abm.analysis.summary import Block, Gains, Verdict
from carma_abm.arrays import Floats, padded_sum
from carma_abm.game.game import Game
from carma_abm.simulation.experience import NO_CENSUS
from carma_abm.simulation.recorder import HORIZONS, QUANTILES, Record

_ACCURACY = 0.001  # of the yardstick


def margin_of(yardstick: float, interval: Sequence[float] | None = None) -> float:
    """A difference counts only beyond the solver's accuracy plus, if simulated, the 95% margin."""
    return _ACCURACY * yardstick + ((interval[1] - interval[0]) / 2 if interval else 0.0)


def verdict_on(gain: float, margin: float) -> Verdict:
    return "gains" if gain > margin else "loses" if gain < -margin else "no change"


def tests_across(yardstick: float, types: Mapping[str, Mapping[str, Any]]) -> Gains:
    """The equity and Pareto tests, given each type's `cost` and `gain`, and their intervals if they have any."""
    verdicts = {
        label: verdict_on(entry["gain"], margin_of(yardstick, entry.get("gain_interval", entry.get("cost_interval"))))
        for label, entry in types.items()
        if entry["gain"] is not None
    }
    known = [entry for entry in types.values() if entry["cost"] is not None]
    costs = np.array([entry["cost"] for entry in known])
    margins = np.array([margin_of(yardstick, entry.get("cost_interval")) for entry in known])
    return {
        "verdict": verdicts,
        "strong_pareto": set(verdicts.values()) == {"gains"},
        "weak_pareto": "loses" not in verdicts.values(),
        "equity_gap": float(np.ptp(costs)),
        "equitable": bool((costs - margins).max() <= (costs + margins).min()),
    }


def welfare_of(measures: Mapping[str, Any]) -> Any:
    """The logsum. A block that has none is of commuters with no taste, for whom it is the cost."""
    return measures.get("logsum", measures["cost"])


def across_types(yardstick: float, block: Block | None, baseline: Mapping[str, Any] | None) -> Gains | None:
    """`tests_across`, for the gains of one block over another."""
    if block is None or baseline is None:
        return None
    types = {}
    for label, entry in block["types"].items():
        before, after = welfare_of(baseline["types"][label]), welfare_of(entry)
        types[label] = entry | {"gain": None if before is None or after is None else before - after}
    return tests_across(yardstick, types)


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
