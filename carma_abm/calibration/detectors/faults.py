"""Readings and days that are not the road's usual behaviour. Ordinary bad days stay: they are the road's spread."""

import numpy as np
import polars as pl

from carma_abm.calibration.detectors.observed import Observed
from carma_abm.calibration.detectors.series import SERIES

INCIDENT = "an incident"
_PLACE = ["section", "lane"]
_CODES = [99.0, 99.9, 255.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0, 32767.0, 65535.0]
_BEYOND_THE_REST = 1.3  # times the highest other value. Below that, 999 may be a reading like any other.
_TRAFFIC = 12  # vehicles that a row usually has, from which 0 cannot be luck
_STRAY, _LONE_STRAY = 3, 5  # times its neighbours and the usual; the second where no other day can show the usual
_WILD, _WILD_PEAK = 8, 3  # times the usual at that time, and at the worst time of day
_FEWEST_DAYS, _MOST_INCIDENTS = 5, 0.2  # among which one can stand out; and the share that may
_LEAST_INCIDENT = 5.0  # minutes above the usual
_ROOM_AT_THE_PEAK = 3
_APART, _FAR_OUT = 2, 4  # times the next worst day; and times the day that one in ten exceeds


def _is_code(name: str) -> pl.Expr:
    value = pl.col(name)
    highest_other = value.filter(~value.is_in(_CODES)).max().over(_PLACE).fill_null(0)
    return value.is_in(_CODES) & (value > _BEYOND_THE_REST * highest_other)


def _with_usual(table: pl.DataFrame, value: pl.Expr, interval: float) -> pl.DataFrame:
    """Adds the `usual` value at each place and time, and over how many `readings` that is."""
    by_time = table.group_by(*_PLACE, "time").agg(usual=value.median(), readings=value.count()).sort(*_PLACE, "time")
    nearby = pl.col("usual").rolling_median(5 if interval <= 15 else 3, min_samples=1, center=True)
    by_time = by_time.with_columns(nearby.fill_null(strategy="forward").fill_null(strategy="backward").over(_PLACE))
    return table.drop("usual", "readings", strict=False).join(by_time, [*_PLACE, "time"], "left", maintain_order="left")


def _is_stray(name: str, interval: float, too_low_too: bool) -> pl.Expr:
    """Far from the readings on both sides of it, and from the other days. One day's coarse rows can jump that much."""
    value, time = pl.col(name), pl.col("time")
    neighbours = [
        pl.when((time.shift(side) - time).abs() <= 3 * interval).then(value.shift(side)).over(SERIES)
        for side in (1, -1)
    ]
    ratio = pl.when(pl.col("readings") >= 3).then(_STRAY).otherwise(_LONE_STRAY if interval <= 30 else np.inf)
    high = value > ratio * pl.max_horizontal(*neighbours, "usual")
    quiet = pl.col("usual").min().over(_PLACE)
    return high | (ratio * value < pl.min_horizontal(*neighbours, quiet)) if too_low_too else high


def _stays(observed: Observed) -> pl.Expr:
    return pl.col("day").str.to_lowercase().is_in(observed.put_back) | pl.lit("all" in observed.put_back)


def _marked(table: pl.DataFrame, column: str, where: pl.Expr, reason: str) -> pl.DataFrame:
    """A reading keeps its first reason. `column` is `time_fault` or `count_fault`."""
    return table.with_columns(pl.coalesce(column, pl.when(where).then(pl.lit(reason))).alias(column))


def _sound(table: pl.DataFrame, name: str, fault: str) -> pl.DataFrame:
    """With `sound`: the value, where nothing is wrong with it so far."""
    return table.with_columns(sound=pl.when(pl.col(fault).is_null()).then(name))


def _time_faults(table: pl.DataFrame, observed: Observed, measure: str, interval: float) -> pl.DataFrame:
    measured, judged = pl.col("measured"), ~_stays(observed)
    table = _marked(table, "time_fault", measured.is_null(), f"no {measure}")
    table = _marked(
        table, "time_fault", (measured < 0) | (judged & _is_code("measured")), f"an error code for {measure}"
    )
    if observed.free_flow == 0:  # the file has delays, of which 0 is the usual one and any other a large multiple
        return table
    table = _marked(table, "time_fault", measured == 0, f"a {measure} of 0")
    table = _marked(table, "time_fault", pl.col("travel_time").is_null(), "no length")
    table = _with_usual(_sound(table, "travel_time", "time_fault"), pl.col("sound"), interval)
    return _marked(table, "time_fault", judged & _is_stray("sound", interval, True), f"a stray {measure}")


def _count_faults(table: pl.DataFrame, observed: Observed, interval: float) -> pl.DataFrame:
    count, judged = pl.col("count"), ~_stays(observed)
    table = _marked(table, "count_fault", (count < 0) | (judged & _is_code("count")), "an error code for the count")
    table = _sound(table, "count", "count_fault")
    table = _with_usual(table, pl.col("sound").filter(pl.col("sound") > 0), interval)
    vehicles = pl.col("usual") * (interval / pl.col("counted_minutes")).fill_null(1)
    down = (count == 0) & (vehicles >= _TRAFFIC) & ((pl.col("readings") > 0) | _is_a_drop(count))
    table = _marked(table, "count_fault", judged & down, "a count of 0, from a detector that was down")
    stray = _is_stray("sound", interval, False) & (vehicles >= _TRAFFIC)
    return _marked(table, "count_fault", judged & stray, "a stray count")


def _is_a_drop(count: pl.Expr) -> pl.Expr:
    """Whether there is traffic both before and after. A road that is empty all night has none on one side."""
    traffic = (count > 0).cast(pl.Int64)
    return (traffic.cum_sum().over(SERIES) > 0) & (traffic.cum_sum(reverse=True).over(SERIES) > 0)


def with_faults(table: pl.DataFrame, observed: Observed, measure: str, interval: float) -> pl.DataFrame:
    """Adds `time_fault` and `count_fault`: why that part of a reading is not used, or null."""
    none = pl.lit(None, pl.String)
    table = _count_faults(table.with_columns(time_fault=none, count_fault=none), observed, interval)
    return _time_faults(table, observed, measure, interval)


def with_wild_readings(table: pl.DataFrame, observed: Observed, measure: str) -> pl.DataFrame:
    """Also marks readings, in a run or not, that are far beyond even the usual peak. `table` is `with_faults`."""
    if observed.free_flow == 0:
        return table
    time, usual = pl.col("travel_time"), pl.col("usual")
    wild = (time > _WILD * usual) & (time > _WILD_PEAK * usual.max().over(_PLACE))
    return _marked(table, "time_fault", wild & ~_stays(observed), f"a {measure} far beyond the usual peak's")


def incidents(trips: pl.DataFrame, observed: Observed) -> dict[str, str]:
    """The days whose delay stands clear of all the ordinary ones, with the reason in words.

    An ordinary bad day has the usual queue, only longer. So an excess counts for less where there is usually one:
    score = the day's highest  excess / (1 + 3 * the usual delay then / the usual peak delay)
    """
    trips = trips.with_columns(usual=pl.col("travel_time").median().over("time")).sort("day", "time")
    if trips["day"].n_unique() < _FEWEST_DAYS:
        return {}
    quiet, busiest = np.quantile(trips["usual"].to_numpy(), [0.1, 0.99])
    peak = max(_LEAST_INCIDENT, busiest - quiet)
    excess = (pl.col("travel_time") - pl.col("usual")).rolling_median(3, min_samples=2, center=True)
    score = excess / (1 + _ROOM_AT_THE_PEAK * ((pl.col("usual") - quiet) / peak).clip(0, 1))
    worst = trips.group_by("day").agg(excess=excess.max(), score=score.max().fill_null(0))
    worst = worst.sort("score", "day", descending=True)

    scores, most = worst["score"].to_numpy(), max(1, int(_MOST_INCIDENTS * len(worst)))
    above_the_next = scores[:most] > _APART * scores[1 : most + 1]
    far_out = scores[:most] > _FAR_OUT * np.quantile(scores, 0.9)
    count = np.flatnonzero((above_the_next | far_out) & (scores[:most] > peak)).max(initial=-1) + 1
    return {
        day: f"{INCIDENT}: trips took up to {minutes:.0f} minutes longer than usual"
        for day, minutes, _ in worst.head(count).filter(~_stays(observed)).rows()
    }
