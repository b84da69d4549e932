"""Points drawn from ranges, and the Sobol' indices that say which keys matter."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import BeforeValidator, Field, field_validator, model_validator

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.inputs.fields import Number, Section, Whole, keyword
from carma_abm.results.measures import HEADLINES
from carma_abm.scenario.timetable import TIMETABLES

_WHOLE = {"commuters", "resize", "average", "cap", "day", "until"}  # the last part of a key
_MEASURES = (
    *HEADLINES,
    *(f"mean_field_{m}" for m in HEADLINES),
    "no_control_on_grid_cost",
    "answer_cost",
    "answer_gain",
)
_INDICES = [f"{name}{end}" for name in ("first_order", "total") for end in ("", "_low", "_high")]
_RESAMPLES = 200


def dotted(table: Any, prefix: str = "") -> Any:
    """TOML reads an unquoted karma.cap as a table within a table. A timetable stays whole."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, dict) and value and not f"{prefix}{key}".endswith(TIMETABLES)
        flat |= dotted(value, f"{prefix}{key}.") if is_table else {f"{prefix}{key}": value}
    return flat


class Sample(Section):
    method: Annotated[Literal["sobol", "latin"], BeforeValidator(keyword)] = "sobol"
    points: Annotated[Whole, Field(ge=2)] = 64
    ranges: Annotated[dict[str, list[Number]], BeforeValidator(lambda table: dotted(table))]

    @field_validator("ranges")
    @classmethod
    def _each_has_two_ends(cls, ranges: dict[str, list[float]]) -> dict[str, list[float]]:
        if not 1 <= len(ranges) <= limits.SAMPLED_KEYS:
            raise ValueError(f'needs 1 to {limits.SAMPLED_KEYS} keys, such as "penalties.early" = [2, 5]')
        for key, ends in ranges.items():
            if len(ends) != 2 or not ends[0] < ends[1]:
                raise ValueError(f'"{key}" needs a lowest and then a higher highest value, such as [2, 5]; got {ends}')
            if max(map(abs, ends)) > limits.COMMUTERS:
                raise ValueError(f'"{key}" reaches beyond {limits.COMMUTERS:,}, which no key takes; narrow {ends}')
            if key.rpartition(".")[2] in _WHOLE and any(end % 1 for end in ends):
                raise ValueError(f'"{key}" takes whole numbers; got {ends}')
        return ranges

    @model_validator(mode="after")
    def _suits_the_method(self) -> Self:
        if self.method == "sobol" and self.points & (self.points - 1):
            raise ValueError(f"points needs a power of 2 with sobol, such as {2 ** math.ceil(math.log2(self.points))}")
        size = self.points * (len(self.ranges) + 2 if self.method == "sobol" else 1)
        limits.check(size, limits.SWEEP_POINTS, "points x (keys + 2)" if self.method == "sobol" else "points", "points")
        return self

    def values(self, seed: int) -> Iterator[dict[str, Any]]:
        """With sobol: sample A, sample B, and then for each key A with that key from B."""
        from scipy.stats import qmc

        keys = len(self.ranges)
        if self.method == "latin":
            unit = qmc.LatinHypercube(keys, seed=seed).random(self.points)
        else:
            a, b = np.split(qmc.Sobol(2 * keys, seed=seed).random(self.points), 2, axis=1)
            unit = np.vstack([a, b, *(np.where(swapped, b, a) for swapped in np.eye(keys, dtype=bool))])
        for row in unit.tolist():
            yield {key: self._value(key, share) for key, share in zip(self.ranges, row, strict=True)}

    def _value(self, key: str, share: float) -> float:
        low, high = self.ranges[key]
        if key.rpartition(".")[2] in _WHOLE:
            return math.floor(low + share * (high - low + 1))
        return low + share * (high - low)


def _indices(values: Floats, seed: int) -> Floats:
    """From values of shape (2 + keys, points): `_INDICES` by key. Intervals resample the base points."""
    from scipy.stats import sobol_indices

    size = values.shape[1]
    if np.ptp(values) <= 1e-9 * np.abs(values).max():
        return np.zeros((len(values) - 2, len(_INDICES)))
    picks = np.vstack([np.arange(size), np.random.default_rng(seed).integers(size, size=(_RESAMPLES, size))])
    a, b, *mixed = values[:, picks]
    found = sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(mixed)}, n=size)
    both = (index.reshape(len(picks), -1) for index in (found.first_order, found.total_order))
    return np.hstack([np.c_[index[0], np.quantile(index[1:], [0.025, 0.975], axis=0).T] for index in both])


def _too_few_warning(sample: Sample, indices: pl.DataFrame) -> list[str]:
    """A share lies between 0 and 1. Only its estimate does not."""
    shown = indices.filter(pl.col("type").is_null(), pl.col("measure").str.starts_with("answer"))
    shares = shown.select("first_order", "total").drop_nulls().to_numpy()
    if ((shares.round(2) >= 0) & (shares.round(2) <= 1)).all():
        return []
    return [
        f"Some Sobol' shares came out below 0 or above 1, which a true share cannot be: {sample.points:,} points are"
        f" too few. Read them by their intervals, or raise sample.points to {4 * sample.points:,}."
    ]


def sensitivity(sample: Sample, points: pl.DataFrame, seed: int) -> tuple[pl.DataFrame, list[str]]:
    """And a warning for measures with gaps. Those get no index, since the points that fail are seldom a fair sample."""
    keys = list(sample.ranges)
    rows = []
    gaps = dict[str, int]()
    size = sample.points * (len(keys) + 2)
    for part in points.partition_by("type"):
        for measure in (measure for measure in _MEASURES if measure in part.columns and part[measure].count()):
            found: Any = [[None] * len(_INDICES)] * len(keys)
            if missing := size - part[measure].count():
                gaps[measure] = max(missing, gaps.get(measure, 0))
            else:
                found = _indices(part[measure].to_numpy().reshape(-1, sample.points), seed).tolist()
            rows += [[key, measure, part["type"][0], *indices] for key, indices in zip(keys, found, strict=True)]
    schema: dict[str, Any] = dict.fromkeys(("key", "measure", "type"), pl.String) | dict.fromkeys(_INDICES, pl.Float64)
    said = (
        f"Up to {max(gaps.values(), default=0):,} of {size:,} points have no {', '.join(gaps)}, so those "
        "indices are left empty rather than biased. Run the study again, with a longer --time-limit or narrower ranges."
    )
    indices = pl.DataFrame(rows, schema, orient="row")
    return indices, ([said] if gaps else []) + _too_few_warning(sample, indices)
