"""The summary's block for the simulated population."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.mean_field.solver import Equilibrium
from carma_abm.results.statistics import cycle, interval, starts_unsettled
from carma_abm.scenario.cohorts import cohorts_of, labels_of
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.experience import NO_EXPERIENCE, Experience, savings
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.settings import Settings
from carma_abm.simulation.state import Sum

MEASURES = {"cost": Sum.COST, "queue_delay": Sum.DELAY, "wait": Sum.WAIT, "fast_share": Sum.FAST}
HEADLINES = ("cost", "queue_delay")
_SPREADING_DAYS = 50  # equal balances take at least this long to spread out


def measured_sums(records: Sequence[Record], settings: Settings) -> Floats:
    """Shape (replications, days, labels, len(Sum))."""
    return np.stack([record.sums[settings.burn_in :] for record in records])


def daily_mean(sums: Floats, measure: Sum) -> Floats:
    """Per commuter, from an array whose last axis is `Sum`; NaN where there is nobody."""
    with np.errstate(invalid="ignore"):
        return sums[..., measure] / sums[..., Sum.COMMUTERS]


def daily_series(sums: Floats) -> dict[str, Floats]:
    """Each measure by replication and day, over the days with any members. Empty if there are none."""
    sums = sums[:, sums[0, :, Sum.COMMUTERS] > 0]
    return {name: daily_mean(sums, measure) for name, measure in MEASURES.items() if sums.size}


def _estimates(sums: Floats, steady: bool) -> dict[str, Any]:
    series = daily_series(sums)
    means = {name: float(series[name].mean()) if series else None for name in MEASURES}
    return means | {f"{name}_interval": interval(series[name], steady) if series else None for name in HEADLINES}


def simulated_block(scenario: Scenario, records: Sequence[Record], settings: Settings) -> dict[str, Any]:
    sums, labels = measured_sums(records, settings), labels_of(cohorts_of(scenario))[0]
    steady = not scenario.disruptions
    types = {
        label: _estimates(sums[:, :, index], steady) | {"commuters": int(sums[0, 0, index, Sum.COMMUTERS])}
        for index, label in enumerate(labels)
    }
    return _estimates(sums.sum(axis=2), steady) | {"types": types}


def _jackknife(scenario: Scenario, record: Record, batches: Sequence[Experience]) -> tuple[Floats, Floats]:
    """Each cohort's exploitability, and its sampling variance from leaving out one batch at a time."""
    cohorts = cohorts_of(scenario)

    def without(skipped: int | None) -> Floats:
        seen = sum((batch for index, batch in enumerate(batches) if index != skipped), NO_EXPERIENCE)
        return savings(seen, record.rules, cohorts, record.tables)

    if len(batches) < 2:
        return without(None), np.full(len(cohorts), np.nan)
    return without(None), (len(batches) - 1) * np.var([without(i) for i in range(len(batches))], axis=0)


def exploitability_entries(scenario: Scenario, records: Sequence[Record]) -> dict[str, dict[str, float | None]]:
    """By reported type, that of its worst cohort. Learners end each replication with a policy of their own."""
    if records[0].curve:
        values, variances = zip(*(_jackknife(scenario, record, record.batches) for record in records), strict=True)
        value, variance = np.mean(values, axis=0), np.mean(variances, axis=0) / len(records)
        if len(records) > 1:
            variance = np.fmax(variance, np.var(values, axis=0, ddof=1) / len(records))
    else:
        pooled = [sum(batches, NO_EXPERIENCE) for batches in zip(*(r.batches for r in records), strict=True)]
        value, variance = _jackknife(scenario, records[0], pooled)
    entries: dict[str, dict[str, float | None]] = {}
    cohorts = cohorts_of(scenario)
    for g in np.argsort(np.nan_to_num(value, nan=-np.inf)):
        known = not np.isnan(value[g])
        entries[cohorts[g].label] = {
            "exploitability": max(0.0, float(value[g])) if known else None,
            "exploitability_error": float(np.sqrt(variance[g])) if known and variance[g] >= 0 else None,
        }
    return entries


def cycling(records: Sequence[Record], settings: Settings) -> dict[str, float] | None:
    """The widest cycle in any replication's cost."""
    costs = daily_mean(measured_sums(records, settings).sum(axis=2), Sum.COST)
    return max(filter(None, map(cycle, costs)), key=lambda found: found["high"] - found["low"], default=None)


def frozen_warning(equilibrium: Equilibrium | None, records: Sequence[Record]) -> list[str]:
    """Under a tight cap, a fixed policy may have nobody bid at the average balance, and so never get going."""
    if equilibrium is None or equilibrium.market.threshold.max() < 1 or any(r.anyone_paid for r in records):
        return []
    return [
        "Nobody ever paid, so balances never moved, though in the equilibrium they do. "
        'If commuters follow a fixed policy, set karma.start = "stationary".'
    ]


def burn_in_warning(scenario: Scenario, records: Sequence[Record], settings: Settings) -> list[str]:
    calm = min((event.day for event in scenario.disruptions), default=settings.days)
    sums = measured_sums(records, settings)[:, :calm]
    series = [daily_mean(part, Sum.COST) for part in (sums.sum(axis=2), *np.moveaxis(sums, 2, 0))]
    trading = scenario.karma.start == "equal" and records[0].anyone_paid
    hasty = trading and settings.burn_in + settings.days / 100 < _SPREADING_DAYS
    if not hasty and not any(starts_unsettled(values) for values in series if not np.isnan(values).any()):
        return []
    longer = max(1000, 2 * settings.burn_in + settings.days // 2)
    return [f"The burn-in of {settings.burn_in} days was too short: costs had not settled. Try --burn-in {longer}."]
