"""Outcomes as the summary's entries: one alone, and one against its baseline with a verdict."""

from collections.abc import Sequence

import numpy as np

from carma_abm.arrays import Floats, or_none
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.results.measures import MINUTES, OF_AN_OUTCOME, OF_ANY_SOURCE, OF_THE_GAIN, Gain, Measure
from carma_abm.results.outcome import Failure, Json, Outcome, groups_of
from carma_abm.results.statistics import interval_of

_ACCURACY = 0.001  # of the yardstick


def margin_of(yardstick: float, interval: Sequence[float] | None = None) -> float:
    """A difference counts only beyond the solver's accuracy plus, if simulated, the 95% margin."""
    return _ACCURACY * yardstick + ((interval[1] - interval[0]) / 2 if interval else 0.0)


def verdict_on(gain: float, margin: float) -> str:
    return "gains" if gain > margin else "loses" if gain < -margin else "no change"


def _interval(parts: Floats | None) -> list[float] | None:
    return None if parts is None else interval_of(parts)


def _entries(measures: Sequence[Measure], subject: Outcome | Gain | None, count: int) -> list[Json]:
    """With no subject, every value is None."""
    entries: list[Json] = [{} for _ in range(count)]
    for measure in measures:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = [None] * count if subject is None else measure.of(subject)
        outer, _, name = measure.name.rpartition(".")
        for entry, value in zip(entries, values, strict=False):  # a measure of the road has none for the types
            (entry.setdefault(outer, {}) if outer else entry)[name] = or_none(value)
        if measure.summed:
            waves = subject.components(*measure.summed) if isinstance(subject, Outcome) else [None] * count
            for entry, parts in zip(entries, waves, strict=True):
                entry[f"{name}_interval"] = _interval(parts)
    return entries


def _gains(gain: Gain | None, count: int, yardstick: float) -> list[Json]:
    """With the gain's intervals, and the verdict."""
    entries = _entries(OF_THE_GAIN, gain, count)
    for entry in entries:
        entry |= dict.fromkeys(("gain_interval", "gain_minutes_interval", "verdict"))
    if gain is None:
        return entries
    rates = gain.scheme.per_trip(Sum.TRIPS, rate=MINUTES).tolist()
    for entry, parts, rate in zip(entries, gain.components(), rates, strict=True):
        if bounds := _interval(parts):
            margin = np.array([-0.5, 0.5]) * (bounds[1] - bounds[0])
            entry["gain_interval"] = (entry["gain"] + margin).tolist()
            entry["gain_minutes_interval"] = (entry["gain_minutes"] + rate * margin).tolist()
        if parts is not None:
            entry["verdict"] = verdict_on(entry["gain_minutes"], rate * margin_of(yardstick, bounds))
    return entries


def _nested(game: Game, entries: Sequence[Json]) -> Json:
    """Everyone's, with the others under `types` and `groups`."""
    everyone, *parts = entries
    types = dict(zip(game.labels, parts, strict=False))
    of_several = iter(parts[len(game.labels) :])
    groups = {name: next(of_several) if labels[1:] else types[labels[0]] for name, labels in groups_of(game).items()}
    return everyone | {"types": types, "groups": groups}


def block_of(outcome: Outcome) -> Json:
    """One source in the summary, with its notes."""
    everyone, *parts = _entries(OF_ANY_SOURCE, outcome, len(outcome.entries))
    noted = outcome.notes.get("types", {})
    types = {label: entry | noted.get(label, {}) for label, entry in zip(outcome.game.labels, parts, strict=False)}
    return everyone | dict(outcome.notes) | {"types": types}


def compare(
    scheme: Outcome, baseline: Outcome | Failure, yardstick: float, measures: Sequence[Measure] = OF_AN_OUTCOME
) -> Json:
    """The `measures` of both, and the gain."""
    count = len(scheme.entries)
    ours, theirs = (_entries(measures, outcome or None, count) for outcome in (scheme, baseline))
    gains = _gains(Gain(scheme, baseline) if baseline else None, count, yardstick)
    entries = [own | {"baseline": other} | gain for own, other, gain in zip(ours, theirs, gains, strict=True)]
    heads = scheme.by_label(Sum.COMMUTERS)
    loses = np.array([gain["verdict"] == "loses" for gain in gains[1 : 1 + len(heads)]])
    for entry, members in zip(entries, scheme.entries, strict=True):
        entry["commuters"] = everyone = float(members @ heads)
        entry["share_losing"] = float(members @ (heads * loses)) / everyone if baseline and everyone else None
    return _nested(scheme.game, entries) | {"yardstick": yardstick}


def tests_across(comparison: Json) -> Json:
    """The paper's tests of equity and of a Pareto improvement."""
    types = {label: entry for label, entry in comparison["types"].items() if entry["verdict"]}
    verdicts = {label: entry["verdict"] for label, entry in types.items()}
    costs = np.array([entry["cost"] for entry in types.values()])
    margins = np.array([margin_of(comparison["yardstick"], entry["cost_interval"]) for entry in types.values()])
    return {
        "verdict": verdicts,
        "strong_pareto": set(verdicts.values()) == {"gains"},
        "weak_pareto": "loses" not in verdicts.values(),
        "equity_gap": float(np.ptp(costs)),
        "equitable": bool((costs - margins).max() <= (costs + margins).min()),
    }
