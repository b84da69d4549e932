"""A sweep's stored points as its summary and tables."""

import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm.result import SweepResult
from carma_abm.results.data import describe_point
from carma_abm.results.measures import HEADLINES, OF_AN_OUTCOME, OF_THE_GAIN
from carma_abm.results.statistics import interval_of, paired_difference
from carma_abm.studies.sampling import sensitivity
from carma_abm.studies.store import Store
from carma_abm.studies.study import Plan
from carma_abm.version import FORMAT, __version__

BASE = "base"
_STATUS = {"status": pl.String, "reason": pl.String}
_THEORY = [f"{block}_{name}" for block in ("mean_field", "no_control_on_grid") for name in HEADLINES]
_FINITE = [f"{block}_{name}" for block in ("finite", "finite_simulated") for name in HEADLINES]
_VERDICTS = {
    "holds": pl.Boolean,
    "finite_holds": pl.Boolean,
    "basis": pl.String,
    "verdict": pl.String,
}
_ADOPTION = ("gain_from_joining", "gain_from_leaving")
_LAUNCH = ("cost_5", "cost_21", "cost_60", "worst_day", "days_to_gain")
_ADDED = dict.fromkeys([*_FINITE, *_ADOPTION, *_LAUNCH], pl.Float64) | _VERDICTS
_ANSWERS = ("answer_cost", "answer_queue_delay", "answer_gain")
_ENDS = [f"{kind}{end}" for kind in ("", "_difference") for end in ("", "_low", "_high")]
_ESTIMATES = [name + end for name in HEADLINES for end in _ENDS]
_MEASURES = {measure.column("answer"): measure for measure in (*OF_THE_GAIN, *OF_AN_OUTCOME)}
_OF_THE_BASELINE = {measure.column("baseline"): measure for measure in OF_AN_OUTCOME}
_IN_UNITS: dict[str, Any] = dict.fromkeys([*_MEASURES, *_OF_THE_BASELINE], pl.Float64) | {
    "answer_share_losing": pl.Float64
}
_IN_UNITS |= {"doubts": pl.String, "doubt_kinds": pl.String}
_INTERVALS = [
    f"{name}_{end}" for name in (*_MEASURES, *_OF_THE_BASELINE, "gap", "exploitability") for end in ("low", "high")
]
_AGAINST_THEORY = dict.fromkeys(["exploitability", "gap", "finite_gap", "gap_error"], pl.Float64)
_SHOCKS = ("extra_cost", "days_to_recover")
_RESULTS = {"point": pl.Int64, "replication": pl.Int64, "type": pl.String}
_RESULTS |= dict.fromkeys([*HEADLINES, *_THEORY], pl.Float64) | _STATUS | _ADDED
_ANSWERED = dict.fromkeys((name + end for name in _ANSWERS for end in _ENDS), pl.Float64) | _IN_UNITS
_RESULTS |= _ANSWERED | {"gap": pl.Float64}
_POINTS = (
    {"point": pl.Int64, "type": pl.String}
    | dict.fromkeys([*_ESTIMATES, *_THEORY, *_SHOCKS], pl.Float64)
    | _STATUS
    | _ADDED
    | _ANSWERED
    | _AGAINST_THEORY
    | dict.fromkeys(_INTERVALS, pl.Float64)
)
_BATCH = 100  # points turned into frames at a time
_MOST_WARNINGS, _MOST_NAMED = 20, 4  # and the points that are named for each


def _shown(key: str, value: Any) -> Any:
    """Files go by their name alone."""
    if isinstance(value, list) and key.endswith("behaviour"):
        return [_shown(key, item) for item in value]
    names_file = key == "population" or (key.endswith(("behaviour", "scheme")) and ".py:" in str(value))
    return Path(value).name if names_file else json.loads(json.dumps(value, default=str))


def _key_column(values: Sequence[Any]) -> pl.Series:
    """Numbers or truth values if all are; otherwise text. None is a key that a listed point leaves alone."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float} or kinds == {bool}:
        return pl.Series(values, dtype=pl.Float64 if float in kinds else None)
    return pl.Series([value if isinstance(value, str | None) else json.dumps(value) for value in values])


def _by_type(point: dict[str, Any], key: str) -> dict[str | None, dict[str, Any]]:
    labels = [None, *point["labels"]]
    return dict(zip(labels, point.get(key) or [{}] * len(labels), strict=True))


def _entry(block: dict[str, Any], label: str | None) -> Any:
    return block if label is None else block["types"][label]


def _measures(answer: dict[str, Any], label: str | None) -> dict[str, Any]:
    entry = _entry(answer, label)
    of_the_baseline = {column: measure.value_in(entry["baseline"]) for column, measure in _OF_THE_BASELINE.items()}
    return {column: measure.value_in(entry) for column, measure in _MEASURES.items()} | of_the_baseline


def _intervals(point: dict[str, Any], label: str | None) -> dict[str, Any]:
    """The answer's own where it has one, and else from the spread between the replications."""
    if not point.get("replications"):
        return {}
    answer, each = _entry(point["answer"], label), [_measures(one, label) for one in point["replications"]]
    row: dict[str, Any] = {}
    for column, value in _measures(point["answer"], label).items():
        side, _, name = column.partition("_")
        bounds = (answer["baseline"] if side == "baseline" else answer).get(f"{name}_interval")
        values = np.array([[one[column]] for one in each], float)
        if not bounds and value is not None and len(each) > 1 and np.isfinite(values).all():
            bounds = interval_of(values - values.mean() + value)
        row[f"{column}_low"], row[f"{column}_high"] = bounds or (None, None)
    return row


def _against_theory(point: dict[str, Any], row: dict[str, Any], label: str | None) -> dict[str, Any]:
    """The gaps are in cost, above the mean field's."""
    if not point.get("exploitability"):
        return {}
    run, theory = _entry(point["exploitability"], label), row.get("mean_field_cost")
    found = {"exploitability": run["exploitability"]}
    if (error := run["exploitability_error"]) is not None:
        found["exploitability_low"] = max(run["exploitability"] - 1.96 * error, 0)
        found["exploitability_high"] = run["exploitability"] + 1.96 * error
    costs = {f"gap{end}": row.get(f"cost{end}") for end in ("", "_low", "_high")} | {
        "finite_gap": row.get("finite_cost")
    }
    found |= {name: cost - theory for name, cost in costs.items() if cost is not None and theory is not None}
    return found | {"gap_error": sum(point[name]["tolerance"] for name in ("mean_field", "finite") if point[name])}


def _theory(point: dict[str, Any], label: str | None) -> dict[str, Any]:
    row = {name: point[name] for name in _STATUS}
    row |= {name: point.get(name) for name in ("holds", "basis")}
    row["finite_holds"] = (point.get("finite_simulated") or {}).get("holds")
    if answer := point.get("answer"):
        entry = answer if label is None else answer["types"][label]
        row |= {
            "verdict": label and entry["verdict"],
            "doubts": " ".join(answer["doubts"]) or None,
            "doubt_kinds": "; ".join(answer["doubt_kinds"]) or None,
            "answer_share_losing": entry["share_losing"],
        }
        row |= _measures(answer, label)
    row |= (point.get("adoption") or {}).get(label, {})
    if launch := point.get("launch"):
        row |= {name: (launch if label is None else launch["types"][label])[name] for name in _LAUNCH}
    for block in ("mean_field", "no_control_on_grid", "finite", "finite_simulated"):
        if entry := point.get(block):
            row |= {f"{block}_{name}": (entry if label is None else entry["types"][label])[name] for name in HEADLINES}
    return row


def _estimate(name: str, parts: Any) -> dict[str, Any]:
    low, high = interval_of(parts) or (None, None)
    return {name: float(parts[:, 0].mean()), f"{name}_low": low, f"{name}_high": high}


def _estimates(point: dict[str, Any], base: dict[str, Any], key: str, label: str | None) -> dict[str, Any]:
    """With paired differences from the base. A type that the base lacks is paired with nothing."""
    row, paired = dict[str, Any](), _by_type(base, key).get(label, {})
    for name, parts in _by_type(point, key)[label].items():
        row |= _estimate(name, np.array(parts))
        if name in paired:
            row |= _estimate(f"{name}_difference", paired_difference(np.array(parts), np.array(paired[name])))
    return row


def _point_rows(index: int, point: dict[str, Any], base: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for label in (None, *point["labels"]):
        row = {"point": index, "type": label} | _theory(point, label) | _intervals(point, label)
        row |= _estimates(point, base, "simulated", label) | _estimates(point, base, "answer_parts", label)
        row |= _against_theory(point, row, label)
        if label is None and point.get("disruptions"):
            row |= {name: point["disruptions"][0][name] for name in _SHOCKS}
        yield row


def _result_rows(
    index: int, point: dict[str, Any], base: dict[str, Any], replications: int
) -> Iterator[dict[str, Any]]:
    """Each has its own measures. Verdicts and intervals are the point's."""
    by_type = _by_type(point, "simulated")
    shared = {
        label: _theory(point, label) | _estimates(point, base, "answer_parts", label) for label in point["labels"]
    }
    for replication, label in itertools.product(range(replications), point["labels"]):
        means = {name: parts[replication][0] for name, parts in by_type[label].items()}
        row = {"point": index, "replication": replication, "type": label} | means | shared[label]
        if None not in (row.get("cost"), row.get("mean_field_cost")):
            row["gap"] = row["cost"] - row["mean_field_cost"]
        yield row | (_measures(point["replications"][replication], label) if point.get("replications") else {})


def _with_keys(frame: pl.DataFrame, columns: list[pl.Series]) -> pl.DataFrame:
    return frame.select("point", *(column.gather(frame["point"]) for column in columns), pl.exclude("point"))


def _point_warnings(
    said: Counter[str], where: dict[str, list[int]], points: pl.DataFrame, keys: list[str]
) -> list[str]:
    size, texts = points["point"].n_unique(), []
    for text, count in said.most_common(_MOST_WARNINGS):
        named = [describe_point(keys, points.filter(point=index).row(0, named=True)) for index in where[text]]
        more = f"; and {count - len(named):,} more" if count > len(named) else ""
        which = f" ({'; '.join(named)}{more})" if count < size else ""
        texts.append(f"{count} of {size} points{which}: {text}")
    if len(said) > _MOST_WARNINGS:
        texts.append(f"{len(said) - _MOST_WARNINGS:,} rarer warnings are left out.")
    return texts


def tabulate(plan: Plan, store: Store, restated: dict[str, Any]) -> SweepResult:
    base, size, replications = store.read(BASE), len(plan.equilibria), plan.settings.replications
    results, points, said, statuses = [], [], Counter[str](), Counter[str]()
    where = defaultdict[str, list[int]](list)
    for first in range(0, size, _BATCH):
        batch = {index: store.read(index) for index in range(first, min(first + _BATCH, size))}
        results.append(
            pl.DataFrame([r for i, p in batch.items() for r in _result_rows(i, p, base, replications)], _RESULTS)
        )
        points.append(pl.DataFrame([r for i, p in batch.items() for r in _point_rows(i, p, base)], _POINTS))
        for index, point in batch.items():
            statuses[point["status"]] += 1
            for text in [
                *point.get("warnings", ()),
                *([f"{point['status']}: {point['reason']}"] if point["reason"] else []),
            ]:
                said[text] += 1
                if said[text] <= _MOST_NAMED:
                    where[text].append(index)
    warnings = []
    if plan.settings.engine == "counts":
        warnings.append("On counts, points do not share their luck, so differences have wider intervals.")
    if "simulated" not in base:
        warnings.append(f"There are no paired differences, as the base scenario did not run: {base['reason']}")
    vary = {key: [_shown(key, value) for value in values] for key, values in plan.study.vary.items()}
    columns = [
        _key_column(
            [
                ("none" if point[key] is None else _shown(key, point[key])) if key in point else None
                for point in plan.points()
            ]
        ).alias(key)
        for key in plan.study.shown_keys
    ]
    by_point, indices = _with_keys(pl.concat(points), columns), None
    warnings[:0] = [*list(plan.notes)[:_MOST_WARNINGS], *_point_warnings(said, where, by_point, plan.study.shown_keys)]
    if (sample := plan.study.sample) and sample.method == "sobol":
        indices, gaps = sensitivity(sample, by_point, plan.settings.seed)
        warnings += gaps
    study = plan.settings.model_dump(include={"days", "burn_in", "replications", "seed"})
    summary = {
        "format": FORMAT,
        "version": __version__,
        "name": plan.base.name,
        "seed": plan.settings.seed,
        "scenario": plan.base.to_dict(),
        "policy_source": plan.study.policy or "solved",
        "study": study
        | {"vary": vary, "keys": plan.study.shown_keys, "fingerprint": plan.fingerprint, "file": restated}
        | {"base": {key: "none" if value is None else _shown(key, value) for key, value in plan.base_values().items()}},
        "points": size,
        "statuses": dict(statuses),
        "base": next(_point_rows(-1, base, base)) | {"point": None},
        "warnings": warnings,
    }
    return SweepResult(summary, _with_keys(pl.concat(results), columns), by_point, indices)
