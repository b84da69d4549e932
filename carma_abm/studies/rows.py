"""The rows of a sweep's tables: from one point's outcomes, and their differences from the base."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from carma_abm.arrays import Floats
from carma_abm.pipeline.answer import Answer
from carma_abm.results.compare import compare
from carma_abm.results.data import sources
from carma_abm.results.measures import HEADLINES, OF_AN_OUTCOME, OF_ANY_SOURCE, OF_THE_GAIN, Gain
from carma_abm.results.outcome import Json, Outcome, known, simulated
from carma_abm.results.statistics import interval_of, paired_difference
from carma_abm.simulation.replications import Simulation

Label = str | None  # a reported type, or None for everyone
_SOURCES = ("mean_field", "no_control_on_grid", "finite", "finite_simulated")
_LAUNCH = ("cost_5", "cost_21", "cost_60", "worst_day", "days_to_gain")
_SHOCKS = ("extra_cost", "days_to_recover")
_SIDES = {"answer": [*OF_THE_GAIN, *OF_AN_OUTCOME], "baseline": OF_AN_OUTCOME}
_MEASURES = [measure.column(side) for side, measures in _SIDES.items() for measure in measures]
_ENDS = [f"{kind}{end}" for kind in ("", "_difference") for end in ("", "_low", "_high")]


def _numbers(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, pl.Float64)


_IN_THEORY = [f"{source}_{name}" for source in _SOURCES for name in HEADLINES]
_IN_BOTH = {
    **_numbers(*_IN_THEORY, "gain_from_joining", "gain_from_leaving", *_LAUNCH),
    **dict.fromkeys(("holds", "finite_holds"), pl.Boolean),
    **dict.fromkeys(("status", "reason", "basis", "verdict", "doubts", "doubt_kinds"), pl.String),
    **_numbers(*(f"answer_{name}{end}" for name in (*HEADLINES, "gain") for end in _ENDS)),
    **_numbers(*_MEASURES, "answer_share_losing", "gap"),
}
RESULTS = {"point": pl.Int64, "replication": pl.Int64, "type": pl.String, **_numbers(*HEADLINES), **_IN_BOTH}
POINTS = {
    "point": pl.Int64,
    "type": pl.String,
    **_numbers(*(name + end for name in HEADLINES for end in _ENDS), *_SHOCKS),
    **_IN_BOTH,
    **_numbers("exploitability", "finite_gap", "gap_error"),
    **_numbers(*(f"{name}_{end}" for name in (*_MEASURES, "gap", "exploitability") for end in ("low", "high"))),
}


def _entry(block: Json, label: Label) -> Any:
    return block if label is None else block["types"][label]


def _measures(entry: Json) -> Json:
    sides = {"answer": entry, "baseline": entry["baseline"]}
    return {m.column(side): m.value_in(sides[side]) for side, measures in _SIDES.items() for m in measures}


def _bounds(column: str, bounds: Sequence[float] | None) -> Json:
    return dict(zip((f"{column}_low", f"{column}_high"), bounds or (None, None), strict=True))


def _estimate(column: str, parts: Floats) -> Json:
    return {column: float(parts[:, 0].mean())} | _bounds(column, interval_of(parts))


def _with_intervals(entry: Json, each: Sequence[Json]) -> Json:
    """The answer's own where it has one, and else from the spread between the measures of `each` replication."""
    row = _measures(entry)
    for column in _MEASURES if each else ():
        side, _, name = column.partition("_")
        bounds = (entry["baseline"] if side == "baseline" else entry).get(f"{name}_interval")
        values = np.array([[one[column]] for one in each], float)
        if not bounds and row[column] is not None and np.isfinite(values).all():
            bounds = interval_of(values - values.mean() + row[column])
        row |= _bounds(column, bounds)
    return row


def _findings(summary: Json, label: Label) -> Json:
    answer = summary["answer"]
    blocks = sources(summary)
    run = _entry(summary["simulated"], label)
    row = {
        "holds": summary["simulated"]["holds"],
        "finite_holds": blocks.get("finite_simulated", {}).get("holds"),
        "basis": answer["source"],
        "verdict": label and _entry(answer, label)["verdict"],
        "doubts": " ".join(answer["doubts"]) or None,
        "doubt_kinds": "; ".join(answer["doubt_kinds"]) or None,
        "answer_share_losing": _entry(answer, label)["share_losing"],
        "exploitability": run["exploitability"],
        "gap_error": sum(blocks[name]["tolerance"] for name in ("mean_field", "finite") if name in blocks),
    }
    if (error := run["exploitability_error"]) is not None:
        row |= _bounds(
            "exploitability", np.maximum(run["exploitability"] + error * np.array([-1.96, 1.96]), 0).tolist()
        )
    for source in filter(blocks.get, _SOURCES):
        row |= {f"{source}_{name}": _entry(blocks[source], label)[name] for name in HEADLINES}
    if summary["launch"]:
        row |= {name: _entry(summary["launch"], label)[name] for name in _LAUNCH}
    if summary["disruptions"] and label is None:
        row |= {name: summary["disruptions"][0][name] for name in _SHOCKS}
    return row | (summary["adoption"] or {}).get(label, {})


def _gaps(row: Json) -> Json:
    """In cost, above the mean field's."""
    costs = {"gap": "cost", "gap_low": "cost_low", "gap_high": "cost_high", "finite_gap": "finite_cost"}
    theory = row.get("mean_field_cost")
    return {gap: row[cost] - theory for gap, cost in costs.items() if None not in (row.get(cost), theory)}


def _by_replication(found: Answer) -> list[Json]:
    """The answer from each alone. A side that is not simulated is the same in all."""

    def alone(side: Outcome, number: int) -> Outcome:
        if not (days := side.simulation):
            return side
        settings = days.settings.model_copy(update={"replications": 1})
        return simulated(side.game, Simulation(settings, [days.records[number]], []))

    records = found.karma.simulation.records if found.karma.simulation else []
    baseline = found.baseline
    return [
        compare(alone(found.karma, number), baseline and alone(baseline, number), found.block["yardstick"])
        for number in range(len(records))
    ]


def _components(found: Answer) -> dict[str, list[Floats | None]]:
    """By column and entry, of what is paired with the base."""
    sides = {"": known(found.outcomes["simulated"]), "answer_": found.karma}
    headlines = [measure for measure in OF_ANY_SOURCE if measure.name in HEADLINES]
    columns = {prefix + m.name: side.components(*m.summed) for prefix, side in sides.items() for m in headlines}
    return columns | ({"answer_gain": Gain(found.karma, found.baseline).components()} if found.baseline else {})


def entries_of(found: Answer, summary: Json) -> list[Json]:
    """For everyone, and then by type: its `row`, the measures of `each` replication, and the `parts` to pair."""
    components, replications, entries = _components(found), _by_replication(found), []
    for place, label in enumerate((None, *found.request.game.labels)):
        parts = {column: own for column, by_entry in components.items() if (own := by_entry[place]) is not None}
        each = [_measures(_entry(answer, label)) for answer in replications]
        row = _findings(summary, label) | _with_intervals(_entry(found.block, label), each)
        for column, own in parts.items():
            row |= _estimate(column, own)
        entries.append({"row": row | _gaps(row), "each": each, "parts": {c: own.tolist() for c, own in parts.items()}})
    return entries


def _by_label(point: Json) -> dict[Label, Json]:
    labels = None, *point["labels"]
    nothing: Json = {"row": {}, "each": [], "parts": {}}
    return dict(zip(labels, point.get("entries") or [nothing] * len(labels), strict=True))


def point_rows(index: int | None, point: Json, base: Json) -> list[Json]:
    """With paired differences from the base. A type that the base lacks is paired with nothing."""
    rows = []
    paired = {label: entry["parts"] for label, entry in _by_label(base).items()}
    for label, entry in _by_label(point).items():
        row = {"point": index, "type": label, "status": point["status"], "reason": point["reason"]} | entry["row"]
        for column in sorted(entry["parts"].keys() & paired.get(label, ())):
            difference = paired_difference(np.array(entry["parts"][column]), np.array(paired[label][column]))
            row |= _estimate(f"{column}_difference", difference)
        rows.append(row)
    return rows


def result_rows(point: Json, rows: Sequence[Json], replications: int) -> Iterator[Json]:
    """From its `point_rows`. Each has its own measures, and verdicts and intervals are the point's."""
    types = list(zip(rows, _by_label(point).values(), strict=True))[1:]
    for replication, (shared, entry) in itertools.product(range(replications), types):
        row = shared | {name: entry["parts"][name][replication][0] for name in entry["parts"].keys() & HEADLINES}
        yield row | _gaps(row) | {"replication": replication} | (entry["each"][replication] if entry["each"] else {})
