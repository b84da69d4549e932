"""Readings as series, one for each day, section and lane: how often they come, and that nothing else is mixed in."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from carma_abm.arrays import Floats
from carma_abm.calibration.detectors.files import Files, Notes, other_columns
from carma_abm.calibration.detectors.observed import EXPRESS, Observed
from carma_abm.errors import InputError, listed

SERIES = ["day", "section", "lane"]
_VALUES = ["measured", "travel_time", "sd", "weight", "count"]
_TO_THE_MIDDLE = {"start": 0.5, "middle": 0.0, "end": -0.5}  # of an interval, from its stamp
_ROUND = np.array([1 / 3, 0.5, 1, 2, 3, 5, 6, 10, 15, 20, 30, 60])  # minutes: the intervals that detectors have
_LONGEST = 180  # minutes. A longer gap is a break.
_ON_TIME = 0.2  # of the interval
_REGULAR = 0.8  # the share of readings that come on time, in a series with nothing mixed in
_CLOCKS_CHANGE = 240  # minutes after midnight, by which they have done so
_OF_DAYS = re.compile(r"da(y|te)|dow|week|month|year", re.I)


def with_days(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(day=pl.coalesce(pl.col("date").cast(pl.String), "name", pl.lit("")))


def _gaps(table: pl.DataFrame, series: Sequence[str]) -> Floats:
    """Between each reading and the one before it in its series."""
    gaps = table.sort("time").select(pl.col("time").diff().over(series).drop_nulls())
    return gaps["time"].to_numpy()


def _interval(gaps: Floats) -> float:
    """The usual gap, ignoring those between stamps that are merely a little apart."""
    gaps = np.sort(gaps[(gaps > 0) & (gaps <= _LONGEST)])
    if not len(gaps):
        return 1.0
    most_of_the_time = gaps[gaps.cumsum().searchsorted(gaps.sum() / 2)]
    gaps = gaps[gaps >= most_of_the_time / 4]
    usual = float(np.median(gaps))
    nearest = _ROUND[np.abs(np.log(_ROUND / usual)).argmin()]
    is_exact = np.mean(np.abs(gaps - usual) < 0.01) > 0.6
    return float(nearest) if abs(usual / nearest - 1) < (0.05 if is_exact else _ON_TIME) else usual


def _regularity(table: pl.DataFrame, series: Sequence[str]) -> float:
    gaps = _gaps(table, series)
    return float(np.sum(np.abs(gaps / _interval(gaps) - 1) <= _ON_TIME) / max(len(table) - 1, 1))


def _telling_columns(table: pl.DataFrame, others: pl.DataFrame) -> list[str]:
    """Those whose values split the series into regular ones. A column that measures something makes them ragged."""
    table = table.join(others, ["file", "row"])
    before = _regularity(table, SERIES)
    count = table.n_unique(SERIES)
    found = []
    for name in others.drop("file", "row").columns:
        split = table.n_unique([*SERIES, name]) / count
        if _regularity(table, [*SERIES, name]) >= max(1.3 * before, min(0.7 * split * before, 0.7), 1e-9):
            found.append(name)
    return found


def check_nothing_is_mixed(table: pl.DataFrame, files: Files, observed: Observed, notes: Notes) -> None:
    """Rows that another column tells apart are different places, unless the user has kept them as different days."""
    repeated = table.filter(table.select(*SERIES, "time").is_duplicated())
    if repeated.is_empty() and _regularity(table, SERIES) >= _REGULAR:
        return
    suspects = repeated if len(repeated) else table
    numbers = suspects.filter(day=suspects["day"].mode().min())["file"].unique().sort().head(4)
    others = other_columns(files, numbers.to_list(), observed)
    days = suspects.filter(pl.col("file").is_in(numbers.implode()))["day"].implode()
    for name in _telling_columns(table.filter(pl.col("day").is_in(days)), others):
        title = name[1:]
        values = listed(others[name].drop_nulls().unique().sort(), 4)
        of_days = bool(_OF_DAYS.search(title)) and not table["day"][0]
        if not (of_days and any(title.casefold() == kept.casefold() for kept in observed.keep)):
            ours = "date" if of_days else "lane" if "lane" in title.lower() else "section"
            raise InputError(
                f"{files.name}: the column {title!r} tells rows with the same time apart ({values}), and they are not"
                f" averaged. Pick one with observed.keep, or if they are the {ours}s of one road,"
                f' set observed.columns.{ours} = "{title}"'
            )
        notes.account.append(f"The rows for each {title} were averaged, as different days.")


def without_repeats(table: pl.DataFrame, files: Files, notes: Notes) -> pl.DataFrame:
    """With no dates, equal rows may well be different days."""
    values = [*_VALUES, *(name for name in EXPRESS if name in table.columns)]
    table = table.sort(*SERIES, "time", *values, "file", "row")
    if not table["day"][0]:
        return table
    distinct = table.unique([*SERIES, "time", *values], keep="first", maintain_order=True)
    if repeats := len(table) - len(distinct):
        notes.account.append(f"{repeats:,} duplicate rows were counted once.")
    return distinct


def check_no_clash(table: pl.DataFrame, files: Files) -> None:
    """Two readings of one moment must agree, except in the hour that comes twice when the clocks go back."""
    clashing = table.filter(table.select(*SERIES, "time").is_duplicated(), pl.col("day") != "")
    time = pl.col("time")
    one_night_hour = (time.max() - time.min() <= 60) & ((time.max() < _CLOCKS_CHANGE) | (time.min() >= 1380))
    if len(clashing := clashing.filter(~one_night_hour.over("day")).sort(*SERIES, "time", "file", "row")):
        first, second = (files.place(clashing.row(i, named=True)) for i in range(2))
        raise InputError(
            f"{files.name}: {first} and {second} are duplicates for one date, time and section, but differ. If they are"
            " for different lanes, routes or directions, pick one with observed.keep, or name the column of lanes or"
            " sections in observed.columns"
        )


def _phase(times: Floats, interval: float) -> float:
    """How long after the hour the intervals fall: 0, unless the stamps clearly keep to another minute."""
    mean = np.exp(2j * np.pi * times / interval).mean()
    phase = np.angle(mean) * interval / (2 * np.pi)
    return round(2 * phase) / 2 if abs(mean) > 0.5 and abs(phase) > 0.15 * interval else 0.0


def in_intervals(table: pl.DataFrame, stamps: str) -> tuple[pl.DataFrame, float]:
    """Each `time` at its interval's middle, with the `flow` in vehicles a minute. And that interval, the coarsest."""
    own = {part["section"][0]: _interval(_gaps(part, SERIES)) for part in table.partition_by("section")}
    interval = max(1.0, *own.values())
    own_interval = pl.col("section").replace_strict(own, return_dtype=pl.Float64)
    table = table.with_columns(pl.col("time") + pl.coalesce("to_middle", _TO_THE_MIDDLE[stamps] * own_interval))
    phase = _phase(table["time"].to_numpy(), interval)
    time = (phase + interval * ((pl.col("time") - phase) / interval + 0.5).floor()).round(3)
    days_later = pl.when(pl.col("date").is_not_null()).then(time // 1440).otherwise(0).cast(pl.Int64)
    if "express_count" in table.columns:
        table = table.with_columns(express_flow=pl.col("express_count") / pl.coalesce("express_minutes", own_interval))
    moved = table.with_columns(
        time=time - 1440 * days_later,
        date=pl.col("date") + pl.duration(days=days_later),
        flow=pl.col("count") / pl.coalesce("counted_minutes", own_interval),
    )
    return with_days(moved).sort(*SERIES, "time", maintain_order=True), interval
