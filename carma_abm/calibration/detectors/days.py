"""Which day each reading is of, on the road's own clock."""

import datetime

import polars as pl

from carma_abm.calibration.detectors.files import Files, Notes
from carma_abm.calibration.detectors.observed import WEEK, WEEKDAYS, Observed, weekday_named
from carma_abm.calibration.detectors.stamps import Moment
from carma_abm.errors import InputError, listed

_ORDERS = ("month first", "day first")
_TOGETHER = 5  # times shorter: one order makes the dates a run of days, which the other scatters over a year


def _date(written: float, swapped: bool) -> datetime.date | None:
    year, first, second = int(written) // 10_000, int(written) // 100 % 100, int(written) % 100
    month, day = (second, first) if swapped else (first, second)
    return datetime.date(year, month, day) if month <= 12 else None


def _date_order(files: Files, observed: Observed, notes: Notes) -> str:
    """Of the dates that have their year last."""
    written = files.readings.filter(year_last=1)["date"].unique().sort().to_list()
    readings = {order: [_date(date, order == "day first") for date in written] for order in _ORDERS}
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
    shorter = min(spans, key=spans.__getitem__)
    chosen = [[date.weekday() in (observed.days or WEEKDAYS) for date in dates] for dates in possible.values()]
    if _TOGETHER * spans[shorter] < max(spans.values()):
        notes.account.append(f"The dates were read {shorter}, which makes them a run of days.")
    elif chosen[0] != chosen[1] or files.readings["offset"].count():
        raise InputError(
            f"{files.name}: a date such as 3/4/2024 could be in March or in April, which decides its day of the week;"
            ' set observed.date_order = "day first" or "month first"'
        )
    return shorter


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
    seconds = (60 * (pl.col("time") - pl.col("offset"))).round().cast(pl.Int64)
    in_utc = pl.col("date").cast(pl.Datetime("ms", "UTC")) + pl.duration(seconds=seconds)
    local = in_utc.dt.convert_time_zone(observed.time_zone)
    minutes = 60 * local.dt.hour().cast(pl.Float64) + local.dt.minute() + local.dt.second() / 60
    notes.account.append(f"Times were moved to the clock of {observed.time_zone}.")
    return table.with_columns(date=pl.coalesce(local.dt.date(), "date"), time=pl.coalesce(minutes, "time"))


def dated(files: Files, observed: Observed, notes: Notes) -> pl.DataFrame:
    """The readings with their `time` of day, and their `date` or else the `name` of their day. Both may be null."""
    day_first = _date_order(files, observed, notes) == "day first"
    written = files.readings.select("date", "year_last").drop_nulls().unique()
    dates = pl.Series([_date(date, day_first and year_last) for date, year_last in written.rows()], dtype=pl.Date)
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
