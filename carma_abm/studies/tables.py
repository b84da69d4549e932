"""A sweep's stored points as its summary and tables."""

import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.statistics import interval_of
from carma_abm.analysis.summary import HEADLINES
from carma_abm.result import SweepResult
from carma_abm.studies.store import Store
from carma_abm.studies.study import Plan
from carma_abm.version import FORMAT, __version__

BASE = "base"
_STATUS = {"status": pl.String, "reason": pl.String}
_THEORY = [f"{block}_{name}" for block in ("mean_field", "no_control_on_grid") for name in HEADLINES]
_FINITE = [f"{block}_{name}" for block in ("finite", "finite_simulated", "no_control_disrupted") for name in HEADLINES]
_VERDICTS = {
    "holds": pl.Boolean,
    "finite_holds": pl.Boolean,
    "basis": pl.String,
    "gain": pl.Float64,
    "verdict": pl.String,
}
_ADDED = dict.fromkeys(_FINITE, pl.Float64) | _VERDICTS
_ESTIMATES = [
    f"{name}{kind}{end}" for name in HEADLINES for kind in ("", "_difference") for end in ("", "_low", "_high")
]
_SHOCKS = ("extra_cost", "days_to_recover")
_RESULTS = {"point": pl.Int64, "replication": pl.Int64, "type": pl.String}
_RESULTS |= dict.fromkeys([*HEADLINES, *_THEORY], pl.Float64) | _STATUS | _ADDED
_POINTS = (
    {"point": pl.Int64, "type": pl.String}
    | dict.fromkeys([*_ESTIMATES, *_THEORY, *_SHOCKS], pl.Float64)
    | _STATUS
    | _ADDED
)
_BATCH = 100  # points turned into frames at a time


def _shown(key: str, value: Any) -> Any:
    """Files go by their name alone."""
    names_file = key == "population" or (key.endswith("behaviour") and ".py:" in str(value))
    return Path(value).name if names_file else json.loads(json.dumps(value, default=str))


def _key_column(values: Sequence[Any]) -> pl.Series:
    """Numbers or truth values if all are; otherwise text."""
    kinds = set(map(type, values))
    if kinds <= {int, float} or kinds == {bool}:
        return pl.Series(values, dtype=pl.Float64 if float in kinds else None)
    return pl.Series([value if isinstance(value, str) else json.dumps(value) for value in values])


def _by_type(point: dict[str, Any]) -> dict[str | None, dict[str, Any]]:
    labels = [None, *point["labels"]]
    return dict(zip(labels, point.get("simulated") or [{}] * len(labels), strict=True))


def _theory(point: dict[str, Any], label: str | None) -> dict[str, Any]:
    row = {name: point[name] for name in _STATUS}
    row |= {name: point.get(name) for name in ("holds", "basis")}
    row["finite_holds"] = (point.get("finite_simulated") or {}).get("holds")
    row |= {name: (point.get("gains") or {}).get(name, {}).get(label) for name in ("gain", "verdict")}
    for block in ("mean_field", "no_control_on_grid", "finite", "finite_simulated", "no_control_disrupted"):
        if own := point.get(block):
            row |= {f"{block}_{name}": (own if label is None else own["types"][label])[name] for name in HEADLINES}
    return row


def _estimate(name: str, parts: Any) -> dict[str, Any]:
    low, high = interval_of(parts) or (None, None)
    return {name: float(parts[:, 0].mean()), f"{name}_low": low, f"{name}_high": high}


def _point_rows(index: int, point: dict[str, Any], base: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A type that the base lacks is paired with nothing."""
    for label, own in _by_type(point).items():
        row, paired = {"point": index, "type": label} | _theory(point, label), _by_type(base).get(label, {})
        for name, parts in own.items():
            row |= _estimate(name, np.array(parts))
            if name in paired:
                shared = min(len(parts[0]), len(paired[name][0]))  # a disruption on one side leaves it no waves
                difference = np.array(parts)[:, :shared] - np.array(paired[name])[:, :shared]
                row |= _estimate(f"{name}_difference", difference)
        if label is None and point.get("disruptions"):
            row |= {name: point["disruptions"][0][name] for name in _SHOCKS}
        yield row


def _result_rows(index: int, point: dict[str, Any], replications: int) -> Iterator[dict[str, Any]]:
    for replication, (label, own) in itertools.product(range(replications), _by_type(point).items()):
        if label is not None:
            means = {name: parts[replication][0] for name, parts in own.items()}
            yield {"point": index, "replication": replication, "type": label} | means | _theory(point, label)


def _with_keys(frame: pl.DataFrame, vary: dict[str, list[Any]]) -> pl.DataFrame:
    places = np.unravel_index(frame["point"].to_numpy(), [len(values) for values in vary.values()])
    columns = [_key_column(vary[key]).gather(place).alias(key) for key, place in zip(vary, places, strict=True)]
    return frame.select("point", *columns, pl.exclude("point"))


def tabulate(plan: Plan, store: Store) -> SweepResult:
    base, size, replications = store.read(BASE), len(plan.equilibria), plan.settings.replications
    results, points, said, statuses = [], [], Counter[str](), Counter[str]()
    for first in range(0, size, _BATCH):
        batch = {index: store.read(index) for index in range(first, min(first + _BATCH, size))}
        results.append(pl.DataFrame([r for i, p in batch.items() for r in _result_rows(i, p, replications)], _RESULTS))
        points.append(pl.DataFrame([r for i, p in batch.items() for r in _point_rows(i, p, base)], _POINTS))
        for point in batch.values():
            statuses[point["status"]] += 1
            said.update(
                [*point.get("warnings", ()), *([f"{point['status']}: {point['reason']}"] if point["reason"] else [])]
            )
    warnings = [*list(plan.notes)[:20], *(f"{count} of {size} points: {text}" for text, count in said.most_common(20))]
    if "simulated" not in base:
        warnings.append(f"There are no paired differences, as the base scenario did not run: {base['reason']}")
    vary = {key: [_shown(key, value) for value in values] for key, values in plan.study.vary.items()}
    study = plan.settings.model_dump(include={"days", "burn_in", "replications", "seed"})
    summary = {
        "format": FORMAT,
        "version": __version__,
        "seed": plan.settings.seed,
        "scenario": plan.base.to_dict(),
        "policy_source": plan.study.policy or "solved",
        "study": study | {"vary": vary, "fingerprint": plan.fingerprint, "file": plan.restated()},
        "points": size,
        "statuses": dict(statuses),
        "base": next(_point_rows(-1, base, base)) | {"point": None},
        "warnings": warnings,
    }
    return SweepResult(summary, _with_keys(pl.concat(results), vary), _with_keys(pl.concat(points), vary))
