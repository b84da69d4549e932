"""Readings and days that are not the road's usual behaviour. Ordinary bad days stay: they are the road's spread."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from carma_abm.calibration.detectors.observed import Observed
from carma_abm.calibration.detectors.series import SERIES

INCIDENT = "an incident"
_PLACE = ["section", "lane"]
_CODES = [99.0, 99.9, 255.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0, 32767.0, 65535.0]
_BEYOND_THE_REST = 1.3  # times the highest other value. Below that, 999 may be a reading like any other.
_UNUSUAL = 0.2  # of the usual count or toll at that time, by which a code differs from it
_TRAFFIC = 12  # vehicles that a row usually has, from which 0 cannot be luck
_STRAY, _LONE_STRAY = 3, 5  # times its neighbours and the usual; the second where no other day can show the usual
_WILD, _WILD_PEAK = 8, 3  # times the usual at that time, and at the worst time of day
_FEWEST_DAYS, _MOST_INCIDENTS = 5, 0.2  # among which one can stand out; and the share that may
_LEAST_INCIDENT = 5.0  # minutes above the usual
_ROOM_AT_THE_PEAK = 3
_APART, _FAR_OUT = 2, 4  # times the next worst day; and times the day that one in ten exceeds


@dataclass(frozen=True)
class Measured:
    """A column of readings. They all go through the same checks."""

    words: str
    written: str  # as it was in the file
    value: str  # in our unit
    fault: str  # why a reading is not used, or null
    minutes: str | None = None  # that a count is for
    is_a_time: bool = False


def columns_of(table: pl.DataFrame, measure: str) -> list[Measured]:
    """Those that it has. `measure` is what the general lanes' times were read from."""
    columns = (
        Measured("count", "count", "count", "count_fault", "counted_minutes"),
        Measured("express count", "express_count", "express_count", "express_count_fault", "express_minutes"),
        Measured("express travel time", "express_written", "express_travel_time", "express_time_fault", is_a_time=True),
        Measured("toll", "toll_written", "toll", "toll_fault"),
        Measured(measure, "measured", "travel_time", "time_fault", is_a_time=True),
    )
    return [column for column in columns if column.value in table.columns]


def sound(name: str, fault: str) -> pl.Expr:
    """The value, where nothing is wrong with it."""
    return pl.when(pl.col(fault).is_null()).then(name)


def _is_code(name: str) -> pl.Expr:
    value = pl.col(name)
    highest_other = value.filter(~value.is_in(_CODES)).max().over(_PLACE).fill_null(0)
    return value.is_in(_CODES) & (value > _BEYOND_THE_REST * highest_other)


def _with_usual(table: pl.DataFrame, value: pl.Expr, interval: float) -> pl.DataFrame:
    """Adds the `usual` value at each place and time, and over how many `readings` that is."""
    by_time = (
        table.group_by(*_PLACE, "time").agg(usual_then=value.median(), readings=value.count()).sort(*_PLACE, "time")
    )
    nearby = pl.col("usual_then").rolling_median(5 if interval <= 15 else 3, min_samples=1, center=True)
    by_time = by_time.with_columns(
        usual=nearby.fill_null(strategy="forward").fill_null(strategy="backward").over(_PLACE)
    )
    return table.drop("usual", "usual_then", "readings", strict=False).join(
        by_time, [*_PLACE, "time"], "left", maintain_order="left"
    )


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
    """A reading keeps its first reason."""
    return table.with_columns(pl.coalesce(column, pl.when(where).then(pl.lit(reason))).alias(column))


def _is_a_drop(count: pl.Expr, is_express: bool) -> pl.Expr:
    """Whether there is traffic both before and after. An express lane may well be shut between its two rushes."""
    traffic = (count > 0).cast(pl.Int64)
    if is_express:
        return (traffic.shift(1).over(SERIES) > 0) & (traffic.shift(-1).over(SERIES) > 0)
    return (traffic.cum_sum().over(SERIES) > 0) & (traffic.cum_sum(reverse=True).over(SERIES) > 0)


def _false_zero(column: Measured, interval: float) -> tuple[pl.Expr, str]:
    """Where a 0 is no reading, and why. The table has the `usual` of the readings above 0."""
    value = pl.col(column.value)
    others_have_some = pl.col("readings") > 0
    if column.minutes:
        is_express = column.value != "count"
        is_busy = pl.col("usual") * (interval / pl.col(column.minutes)).fill_null(1) >= _TRAFFIC
        cause = "a detector that was down" + " or a lane that was shut" * is_express
        return is_busy & (others_have_some | _is_a_drop(value, is_express)), f", from {cause}"
    if column.is_a_time:
        return others_have_some | pl.lit(column.value == "travel_time"), ""
    is_unused = (pl.col("express_count") == 0) | (pl.col("express_travel_time") == 0)
    return others_have_some & (is_unused | (value.max().over(SERIES) == 0)), ", while the lane was shut"


def _checked(table: pl.DataFrame, column: Measured, observed: Observed, interval: float) -> pl.DataFrame:
    written = pl.col(column.written)
    value = pl.col(column.value)
    judged = ~_stays(observed)
    fault = column.fault
    article = "an" if column.words.startswith("e") else "a"
    code = f"an error code for {'' if column.is_a_time else 'the '}{column.words}"
    table = _marked(table, fault, (written < 0) | (judged & _is_code(column.written)), code)
    if column.value == "travel_time":
        table = _marked(table, fault, written.is_null(), f"no {column.words}")
        if observed.free_flow == 0:  # the file has delays, of which 0 is the usual one and any other a large multiple
            return table
        table = _marked(table, fault, value.is_null() & (written != 0), "no length")

    table = table.with_columns(sound=pl.when(value > 0).then(sound(column.value, fault)))
    table = _with_usual(table, pl.col("sound"), interval)
    is_false, cause = _false_zero(column, interval)
    table = _marked(
        table, fault, (written == 0) & is_false & (judged | column.is_a_time), f"{article} {column.words} of 0{cause}"
    )
    is_stray = _is_stray("sound", interval, too_low_too=column.is_a_time)
    if column.minutes:
        is_stray &= pl.col("usual") * (interval / pl.col(column.minutes)).fill_null(1) >= _TRAFFIC
    if not column.is_a_time:
        is_unusual = (value / pl.col("usual_then") - 1).abs() > _UNUSUAL
        table = _marked(table, fault, judged & written.is_in(_CODES) & is_unusual & (pl.col("readings") > 2), code)
    return _marked(table, fault, judged & is_stray, f"a stray {column.words}")


def with_faults(table: pl.DataFrame, observed: Observed, measure: str, interval: float) -> pl.DataFrame:
    """Adds each measured column's `fault`. The `usual` that it leaves is the general lanes' travel time."""
    for column in columns_of(table, measure):
        table = table.with_columns(pl.lit(None, pl.String).alias(column.fault))
        if table[column.written].count() or column.value == "travel_time":
            table = _checked(table, column, observed, interval)
    return table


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

    scores = worst["score"].to_numpy()
    most = max(1, int(_MOST_INCIDENTS * len(worst)))
    above_the_next = scores[:most] > _APART * scores[1 : most + 1]
    far_out = scores[:most] > _FAR_OUT * np.quantile(scores, 0.9)
    count = np.flatnonzero((above_the_next | far_out) & (scores[:most] > peak)).max(initial=-1) + 1
    return {
        day: f"{INCIDENT}: trips took up to {minutes:.0f} minutes longer than usual"
        for day, minutes, _ in worst.head(count).filter(~_stays(observed)).rows()
    }
