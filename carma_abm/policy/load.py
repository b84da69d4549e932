"""Reading a saved policy, and refusing a damaged one."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.errors import InputError, check_format
from carma_abm.files.folder import check_intact, read_manifest, recover
from carma_abm.files.tables import has_our_notes, read_parquet
from carma_abm.files.text import StrPath
from carma_abm.game.access import KARMA, TOLL
from carma_abm.inputs.fields import is_number
from carma_abm.policy.policy import POLICY_FILES, Method, Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.version import FORMAT

_HIGHEST = {"vot_state": limits.VOT_STATES - 1, "karma": limits.KARMA_GRID, "bid": limits.KARMA_GRID}
_ROUNDING = 2e-3


def _damaged(path: Path, column: str, problem: str) -> InputError:
    return InputError(f"{path}: {column}: {problem}; correct it, or save the policy again with --out")


def _checked(frame: pl.DataFrame, path: Path, numbers: tuple[str, ...]) -> pl.DataFrame:
    for column in ("type", *numbers):
        if column not in frame.columns or frame.is_empty() or (column != "departure" and frame[column].has_nulls()):
            raise _damaged(path, column, "the column is missing or has gaps")
    if frame["type"].dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise _damaged(path, "type", "needs names")
    for column in numbers:
        values = frame[column].drop_nulls().to_numpy()
        if not frame[column].dtype.is_numeric() or not np.isfinite(values := values.astype(float)).all():
            raise _damaged(path, column, "needs finite numbers")
        if column != "departure" and values.min() < 0:
            raise _damaged(path, column, "has a negative value")
        if column in _HIGHEST and (values.max() > _HIGHEST[column] or (values % 1).any()):
            raise _damaged(path, column, f"needs whole numbers up to {_HIGHEST[column]}")
    kinds = {column: pl.Int64 if column in _HIGHEST else pl.Float64 for column in numbers}
    return frame.select(pl.col("type").cast(pl.String), *(pl.col(c).cast(kind) for c, kind in kinds.items()))


def _window(path: Path, notes: dict[str, Any], used: Floats) -> tuple[Floats, float]:
    """The departure grid: from the file's notes, or for a file edited elsewhere, the summary or the rows."""
    summary = path.with_name("summary.json")
    try:
        if "step" in notes:
            return np.array(notes["departures"], float).reshape(-1), float(notes["step"])
        if summary.exists():
            stored = json.loads(summary.read_bytes())
            check_format(stored.get("format", FORMAT), summary)
            first, last, step = (float(stored["scenario"]["time"][key]) for key in ("first", "last", "step"))
        else:
            first = used.min()
            last = used.max()
            step = float(np.diff(np.unique(used)).min())
        intervals = min(round((last - first) / step), limits.INTERVALS) + 1
        return first + step * np.arange(intervals), step
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, OSError, TypeError, ValueError):
        raise _damaged(path, "departure", "the time step and window cannot be told") from None


def _distribution(rows: pl.DataFrame, shape: tuple[int, int], path: Path) -> Floats:
    karma, vot_state = rows["karma"].to_numpy(), rows["vot_state"].to_numpy()
    if rows.is_empty() or karma.max() >= shape[0] or vot_state.max() >= shape[1]:
        raise _damaged(path, "type, karma, vot_state", "the states differ from those in policy.parquet")
    distribution = np.zeros(shape)
    np.add.at(distribution, (karma, vot_state), rows["probability"].to_numpy())
    total = distribution.sum()
    if abs(total - 1) > _ROUNDING:
        raise _damaged(path, "probability", f"sums to {total:.6g} for type {rows['type'][0]!r}, not 1")
    return distribution if abs(total - 1) < 1e-12 else distribution / total


def _table(rows: pl.DataFrame, shares: pl.DataFrame | None, times: Floats, path: Path) -> Table:
    name = rows["type"][0]
    vot_state, karma, departure, bid, chance, access = (column.to_numpy() for column in rows.drop("type"))
    shape = (int(karma.max()) + 1, int(vot_state.max()) + 1)
    state = karma * shape[1] + vot_state
    totals = np.bincount(state, chance, minlength=shape[0] * shape[1])
    if (wrong := np.flatnonzero(np.abs(totals - 1) > _ROUNDING)).size:
        where = "type {!r}, karma {}, vot_state {}".format(name, *divmod(wrong[0], shape[1]))
        raise _damaged(path, "probability", f"sums to {totals[wrong[0]]:.6g} at {where}, not 1")
    if (bid > karma).any():
        raise _damaged(path, "bid", f"type {name!r} bids more karma than it holds")
    interval = np.searchsorted(times, departure - 1e-6).clip(max=len(times) - 1)
    if (np.abs(times[interval] - departure) > 1e-6).any():
        raise _damaged(path, "departure", f"type {name!r} leaves at a time that is not on the policy's grid")
    interval = np.where(np.isnan(departure), len(times), interval)
    if ((bid > 0) | (access == TOLL))[np.isnan(departure)].any():
        raise _damaged(path, "departure", f"type {name!r} bids with no departure")
    distribution = np.full(shape, 1 / totals.size)
    if shares is not None:
        distribution = _distribution(shares.filter(type=name), shape, path.with_name("distribution.parquet"))
    return Table.from_rows(state, (interval, access, bid), chance, distribution)


def _made_for(path: Path, notes: dict[str, Any]) -> Scenario | None:
    """From the file's notes or, if they do not tell, from the results that it came with."""
    folder = path.parent
    results = (
        folder.parent if folder.name == "finite" else folder.parents[1] if folder.match("equilibria/*") else folder
    )
    with contextlib.suppress(AttributeError, LookupError, OSError, RecursionError, TypeError, ValueError):
        if "made_for" in notes:
            return Scenario(**notes["made_for"])
        summary = json.loads((results / "summary.json").read_bytes())
        if results != folder or summary["policy_source"] in ("solved", "learned"):
            return Scenario(**summary["scenario"])
    return None


def _method(notes: dict[str, Any]) -> Method | None:
    match notes.get("method"):
        case [str(route), int(evaluations)]:
            return Method(route, evaluations)
    return None


def _tolls(path: Path, notes: dict[str, Any], intervals: int) -> Floats | None:
    if (tolls := notes.get("tolls")) is None:
        return None
    if not isinstance(tolls, list) or len(tolls) != intervals or not all(is_number(p) and p >= 0 for p in tolls):
        raise _damaged(path, "tolls", "needs a price for each departure")
    return np.array(tolls, float)


def load_policy(folder: StrPath) -> Policy:
    """The policy saved in `folder`. Without distribution.parquet, all its states count as equally likely."""
    path = Path(folder) if Path(folder).is_file() else Path(folder, "policy.parquet")
    recover(path.parent)
    rows, notes = read_parquet(path)
    for name, stamp in (read_manifest(path.parent) or {}).items():
        # A policy may be edited with other programs. Their files lack our notes, or differ in size.
        file = path.parent / name
        if name in POLICY_FILES and has_our_notes(file) and file.stat().st_size == stamp.size:
            check_intact(file, stamp)
    pays_toll = rows.get_column("pays_toll", default=pl.Series([False] * len(rows)))  # a file may leave it out
    rows = _checked(rows, path, ("vot_state", "karma", "departure", "bid", "probability"))
    if pays_toll.dtype != pl.Boolean or pays_toll.has_nulls() or rows.filter(pays_toll)["bid"].sum():
        raise _damaged(path, "pays_toll", "needs true or false, and a bid of 0 where it is true")
    rows = rows.with_columns(access=pl.when(pays_toll).then(TOLL).otherwise(KARMA).cast(pl.Int64))
    shares = None
    if (beside := path.with_name("distribution.parquet")).exists():
        shares = _checked(read_parquet(beside)[0], beside, ("vot_state", "karma", "probability"))
    times, step = _window(path, notes, rows["departure"].drop_nulls().to_numpy())
    if not len(times):
        raise _damaged(path, "departure", "the window is empty")
    tables = {part["type"][0]: _table(part, shares, times, path) for part in rows.partition_by("type")}
    noise = notes["noise"] if isinstance(notes.get("noise"), float) and 0.1 <= notes["noise"] <= 100 else 0.0
    origin = _made_for(path, notes), _method(notes), _tolls(path, notes, len(times))
    return Policy(tuple(times.tolist()), step, tables, str(folder), noise, *origin)
