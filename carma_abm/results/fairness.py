"""Who gains: the paper's tests across types, and the spread across single commuters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.mean_field.certificate import TOLERANCE
from carma_abm.scenario.cohorts import cohorts_of
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.experience import NO_EXPERIENCE
from carma_abm.simulation.recorder import HORIZONS, QUANTILES, Record


def across_types(scenario: Scenario, block: Mapping[str, Any] | None, baseline: Mapping[str, Any] | None) -> Any:
    """Gains over `baseline`, and the equity and Pareto tests.

    A difference counts only beyond the solver's accuracy (0.1% of c*) plus, if simulated, the 95% margin.
    """
    if block is None or baseline is None:
        return None
    gains: dict[str, float | None] = {}
    margins, costs = {}, {}
    for label, own in block["types"].items():
        base = baseline["types"][label]["cost"]
        gains[label] = None if own["cost"] is None or base is None else base - own["cost"]
        if own["cost"] is not None:
            costs[label] = own["cost"]
            margins[label] = 4 * TOLERANCE * scenario.no_control_cost + np.ptp(own.get("cost_interval") or 0) / 2
    verdicts = {
        label: "gains" if gain > margins[label] else "loses" if gain < -margins[label] else "no change"
        for label, gain in gains.items()
        if gain is not None
    }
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
    return sum((batch for record in records for batch in record.batches), NO_EXPERIENCE).census


def _spread(records: Sequence[Record], horizon: str) -> dict[str, Any] | None:
    if horizon not in records[0].spreads:
        return None
    deviation, *quantiles = np.mean([record.spreads[horizon] for record in records], axis=0).tolist()
    percentiles = {f"p{round(100 * q)}": value for q, value in zip(QUANTILES, quantiles, strict=True)}
    return {"days": HORIZONS[horizon], "standard_deviation": deviation} | percentiles


def across_commuters(scenario: Scenario, records: Sequence[Record]) -> dict[str, Any]:
    """A commuter is urgent when their VOT is above their own mean."""
    census = census_of(records)
    held, urgent = np.zeros((2, census.shape[1]))
    for cohort, states in zip(cohorts_of(scenario), census, strict=True):
        if cohort.adopts:
            held += states.sum(axis=1)
            urgent += states[:, np.flatnonzero(cohort.urgency > 1 + 1e-9)].sum(axis=1)
    return {
        "karma_gini": gini(held),
        "urgent_without_karma": float(urgent[0] / urgent.sum()) if urgent.any() else None,
        "cost_spread": {horizon: _spread(records, horizon) for horizon in HORIZONS},
    }
