"""Which day each reading is of, on the road's own clock."""

import datetime
import json

import polars as pl

from carma_abm.calibration.detectors.files import Files, Notes
from carma_abm.calibration.detectors.observed import WEEK, WEEKDAYS, Observed, weekday_named
from carma_abm.calibration.detectors.stamps import ORDERS, Moment, date_of
from carma_abm.errors import InputError, listed

_TOGETHER = 5  # times shorter: one order makes the dates a run of days, which the other scatters over a year


def _date_order(files: Files, observed: Observed, notes: Notes) -> str:
    """Of the dates that do not begin with a whole year."""
    written = files.readings.filter(pl.col("year_last") > 0).select("date", "year_last").unique().sort("date").rows()
    readings = {order: [date_of(date, digits, order) for date, digits in written] for order in ORDERS}
    possible = {order: [date for date in dates if date] for order, dates in readings.items() if all(dates)}
    if not possible or observed.date_order not in (None, *possible):
        cause = (
            f"are not all {observed.date_order}"
            if possible
            else "have the day first in some rows, and the month in others"
        )
        raise InputError(f"{files.name}: the dates {cause}; check observed.date_order, or write them all as 2016-02-01")
    if observed.date_order or len(possible) == 1 or not written:
        return observed.date_order or next(iter(possible))
    spans = {order: (max(dates) - min(dates)).days for order, dates in possible.items()}
    likely = [order for order in spans if spans[order] <= _TOGETHER * min(spans.values())]
    chosen = {tuple(date.weekday() in (observed.days or WEEKDAYS) for date in possible[order]) for order in likely}
    if len(likely) == 1:
        notes.account.append(f"The dates were read {likely[0]}, which makes them a run of days.")
    elif len(chosen) > 1 or files.readings["offset"].count():
        dates, orders = (
            " or ".join(each) for each in ((str(possible[o][-1]) for o in likely), map(json.dumps, likely))
        )
        raise InputError(
            f"{files.name}: a date could be {dates}, which decides its day of the week;"
            f" set observed.date_order = {orders}"
        )
    return min(likely, key=spans.__getitem__)


def _on_the_roads_clock(table: pl.DataFrame, files: Files, observed: Observed, notes: Notes) -> pl.DataFrame:
    if not table["offset"].count():
        return table
    example = files.place(table.drop_nulls("offset").row(0, named=True))
    if not observed.time_zone:
        raise InputError(
            f"{files.name}: {example} has a time in UTC or with an offset, and commuters go by the local clock. State"
            ' the road\'s zone, such as observed.time_zone = "America/New_York"'
        )
    if table["date"].null_count():
        raise InputError(f"{files.name}: {example} has an offset but no date; name the column of dates too")
    milliseconds = (60_000 * (pl.col("time") - pl.col("offset"))).round().cast(pl.Int64)
    in_utc = pl.col("date").cast(pl.Datetime("ms", "UTC")) + pl.duration(milliseconds=milliseconds)
    local = in_utc.dt.convert_time_zone(observed.time_zone)
    minutes = 60 * local.dt.hour().cast(pl.Float64) + local.dt.minute() + local.dt.second(fractional=True) / 60
    notes.account.append(f"Times were moved to the clock of {observed.time_zone}.")
    return table.with_columns(date=pl.coalesce(local.dt.date(), "date"), time=pl.coalesce(minutes, "time"))


def dated(files: Files, observed: Observed, notes: Notes) -> pl.DataFrame:
    """The readings with their `time` of day, and their `date` or else the `name` of their day. Both may be null."""
    order = _date_order(files, observed, notes)
    written = files.readings.select("date", "year_last").drop_nulls().unique()
    dates = pl.Series([date_of(date, year_last, order) for date, year_last in written.rows()], dtype=pl.Date)
    table = files.readings.join(written.with_columns(settled=dates), ["date", "year_last"], "left")
    table = _on_the_roads_clock(table.with_columns(date="settled", time="minutes"), files, observed, notes)
    if 0 < (known := table.select(pl.coalesce(pl.col("date").cast(pl.String), "name").count()).item()) < len(table):
        raise InputError(f"{files.name}: {len(table) - known:,} readings have no date, and the others do; give all one")
    return table.drop("settled", *Moment._fields[1:])


def _weekday(day: str) -> int | None:
    try:
        return datetime.date.fromisoformat(day).weekday() if "-" in day else None
    except ValueError:
        return None


def unwanted_days(days: list[str], observed: Observed, notes: Notes) -> dict[str, str]:
    """With the reason for each. A `day` is a date, a name, or empty where the file has neither."""
    weekdays = {day: named if (named := weekday_named(day)) is not None else _weekday(day) for day in days}
    wanted = observed.days or WEEKDAYS
    if None in weekdays.values():
        if observed.days and len(wanted) < len(WEEK):
            raise InputError(
                "observed.days: the file has no dates; name them in observed.columns, or use observed.keep"
            )
        return {}
    names = "weekdays" if wanted == WEEKDAYS else listed((f"{WEEK[day].title()}s" for day in wanted), 7)
    unwanted = {day: f"it is a {WEEK[number or 0].title()}" for day, number in weekdays.items() if number not in wanted}
    if len(unwanted) == len(days):
        raise InputError(f'observed.days: the file has no {names}; to use the days that it has, set days = "all"')
    if len(wanted) == len(WEEK):
        notes.account.append("Every day of the week was used.")
    else:
        others = f", which leaves out {len(unwanted):,} of {len(days):,} days" if unwanted else ""
        notes.account.append(f"Only {names} were used{others}; observed.days chooses others.")
    return unwanted
