"""Two sides as the answer's entries: every declared measure, with intervals and a verdict."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from carma_abm.analysis.fairness import margin_of, verdict_on
from carma_abm.analysis.gain import Gain
from carma_abm.analysis.measures import OF_A_SIDE, OF_THE_GAIN, Measure, Subject
from carma_abm.analysis.side import Side, groups_of
from carma_abm.analysis.statistics import interval_of
from carma_abm.analysis.summary import HEADLINES
from carma_abm.arrays import Floats, or_none

Entry = dict[str, Any]


def _entries(measures: Iterable[Measure[Subject]], subject: Subject | None, count: int) -> list[Entry]:
    """With no subject, every value is None."""
    entries: list[Entry] = [{} for _ in range(count)]
    for measure in measures:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = [None] * count if subject is None else measure.of(subject)
        outer, _, name = measure.name.rpartition(".")
        for entry, value in zip(entries, values, strict=False):  # a measure of the road has none for the types
            (entry.setdefault(outer, {}) if outer else entry)[name] = or_none(value)
    return entries


def _side_entries(side: Side | None, count: int) -> list[Entry]:
    entries = _entries(OF_A_SIDE, side, count)
    for entry, parts in zip(entries, side.parts if side else [{}] * count, strict=True):
        entry |= {f"{name}_interval": interval_of(parts[name]) if parts else None for name in HEADLINES}
    return entries


def _interval(bounds: Floats) -> list[float] | None:
    return bounds.tolist() if np.isfinite(bounds).all() else None


def _certainty(gain: Gain | None, number: int, yardstick: float) -> Entry:
    if gain is None or np.isnan(gain.minutes[number]):
        return dict.fromkeys(("gain_interval", "gain_minutes_interval", "verdict"))
    bounds = _interval(gain.bounds[:, number])
    margin = margin_of(yardstick, bounds) * gain.mean_minutes_per_cost[number]
    return {
        "gain_interval": bounds,
        "gain_minutes_interval": _interval(gain.minutes_bounds[:, number]),
        "verdict": verdict_on(gain.minutes[number], margin),
    }


def compared(karma: Side, baseline: Side | None, yardstick: float) -> Entry:
    """Both sides and the gain: for everyone, and under `types` and `groups`."""
    count, gain = len(karma.parts), Gain(karma, baseline) if baseline else None
    columns = _side_entries(karma, count), _side_entries(baseline, count), _entries(OF_THE_GAIN, gain, count)
    everyone, *entries = (
        with_karma | {"baseline": without} | gains | _certainty(gain, number, yardstick)
        for number, (with_karma, without, gains) in enumerate(zip(*columns, strict=True))
    )
    types, of_several = dict(zip(karma.game.labels, entries, strict=False)), iter(entries[len(karma.game.labels) :])
    groups = {
        name: next(of_several) if labels[1:] else types[labels[0]] for name, labels in groups_of(karma.game).items()
    }
    everyone["baseline"]["name"] = karma.game.scenario.baseline_name
    return everyone | {"types": types, "groups": groups, "yardstick": yardstick}
