"""A sweep's stored points as its summary and tables."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from carma_abm.api import SweepResult
from carma_abm.results.data import describe_point
from carma_abm.results.outcome import Json
from carma_abm.studies.rows import POINTS, RESULTS, point_rows, result_rows
from carma_abm.studies.sampling import sensitivity
from carma_abm.studies.store import Store
from carma_abm.studies.study import Plan
from carma_abm.version import FORMAT, __version__

BASE = "base"
_BATCH = 100  # points turned into frames at a time
_MOST_WARNINGS, _MOST_NAMED = 20, 4  # and the points that are named for each


def _shown(key: str, value: Any) -> Any:
    """Files go by their name alone."""
    if value is None:
        return "none"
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


def _with_keys(frame: pl.DataFrame, columns: list[pl.Series]) -> pl.DataFrame:
    return frame.select("point", *(column.gather(frame["point"]) for column in columns), pl.exclude("point"))


def _point_warnings(warned: Mapping[str, list[int]], points: pl.DataFrame, keys: list[str]) -> list[str]:
    size, texts = points["point"].n_unique(), []
    for text, where in sorted(warned.items(), key=lambda item: -len(item[1]))[:_MOST_WARNINGS]:
        named = [describe_point(keys, points.filter(point=index).row(0, named=True)) for index in where[:_MOST_NAMED]]
        more = f"; and {len(where) - len(named):,} more" if len(where) > len(named) else ""
        which = f" ({'; '.join(named)}{more})" if len(where) < size else ""
        texts.append(f"{len(where)} of {size} points{which}: {text}")
    if len(warned) > _MOST_WARNINGS:
        texts.append(f"{len(warned) - _MOST_WARNINGS:,} rarer warnings are left out.")
    return texts


def _key_columns(plan: Plan) -> list[pl.Series]:
    def values(key: str) -> list[Any]:
        return [_shown(key, point[key]) if key in point else None for point in plan.points()]

    return [_key_column(values(key)).alias(key) for key in plan.study.shown_keys]


def _study_block(plan: Plan, restated: Json) -> Json:
    return plan.settings.model_dump(include={"days", "burn_in", "replications", "seed"}) | {
        "vary": {
            key: [None if v is None else _shown(key, v) for v in values] for key, values in plan.study.vary.items()
        },
        "keys": plan.study.shown_keys,
        "fingerprint": plan.fingerprint,
        "file": restated,
        "base": {key: _shown(key, value) for key, value in plan.base_values().items()},
    }


def tabulate(plan: Plan, store: Store, restated: Json) -> SweepResult:
    base, size = store.read(BASE), len(plan.equilibria)
    results, points, statuses = [], [], Counter[str]()
    warned = defaultdict[str, list[int]](list)
    for first in range(0, size, _BATCH):
        by_point, by_replication = list[Json](), list[Json]()
        for index in range(first, min(first + _BATCH, size)):
            rows = point_rows(index, point := store.read(index), base)
            by_point += rows
            by_replication += result_rows(point, rows, plan.settings.replications)
            statuses[point["status"]] += 1
            for text in [
                *point.get("warnings", ()),
                *[f"{point['status']}: {point['reason']}"] * bool(point["reason"]),
            ]:
                warned[text].append(index)
        results.append(pl.DataFrame(by_replication, RESULTS))
        points.append(pl.DataFrame(by_point, POINTS))

    columns, indices = _key_columns(plan), None
    table = _with_keys(pl.concat(points), columns)
    warnings = [*list(plan.notes)[:_MOST_WARNINGS], *_point_warnings(warned, table, plan.study.shown_keys)]
    if plan.settings.engine == "counts":
        warnings.append("On counts, points do not share their luck, so differences have wider intervals.")
    if "entries" not in base:
        warnings.append(f"There are no paired differences, as the base scenario did not run: {base['reason']}")
    if (sample := plan.study.sample) and sample.method == "sobol":
        indices, gaps = sensitivity(sample, table, plan.settings.seed)
        warnings += gaps
    summary = {
        "format": FORMAT,
        "version": __version__,
        "name": plan.base.name,
        "seed": plan.settings.seed,
        "scenario": plan.base.to_dict(),
        "policy_source": plan.study.policy or "solved",
        "study": _study_block(plan, restated),
        "points": size,
        "statuses": dict(statuses),
        "base": point_rows(None, base, base)[0],
        "warnings": warnings,
    }
    return SweepResult(summary, _with_keys(pl.concat(results), columns), table, indices)
