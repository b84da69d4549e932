"""The road's usual day, with an account of all that was left out of it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import polars as pl

from carma_abm.calibration.detectors import series, trips
from carma_abm.calibration.detectors.days import dated, unwanted_days
from carma_abm.calibration.detectors.express_lane import express_lane
from carma_abm.calibration.detectors.faults import INCIDENT, columns_of, incidents, with_faults, with_wild_readings
from carma_abm.calibration.detectors.files import Files, Notes, read_files
from carma_abm.calibration.detectors.observed import Observed
from carma_abm.errors import InputError, listed
from carma_abm.inputs.clock import clock_time

_MUCH = 0.1  # of the readings, left out for faults


@dataclass(frozen=True)
class UsualDay:
    """The observations by time of day, before any period or step is chosen."""

    trips: pl.DataFrame  # by `time`: the travel time's `mean`, `median` and `sd` over days, and its `weight`
    flows: pl.DataFrame  # the bottleneck's `flow` in vehicles a minute, at each `time` of each day
    express: pl.DataFrame  # see `express_lane`. Beside one, the others are the general lanes'.
    interval: float  # minutes between rows
    read_as: str  # the column of travel times or speeds, and its unit
    has_unit: bool
    observations: pl.DataFrame  # each day's `travel_time` by `time`, and why it was `left_out`
    left_out: list[dict[str, Any]]
    account: list[str]
    doubts: list[str]


def _readings(observed: Observed, notes: Notes, progress: bool) -> tuple[Files, pl.DataFrame, float]:
    files = read_files(observed, notes, progress)
    table = series.without_repeats(series.with_days(dated(files, observed, notes)), files, notes)
    series.check_nothing_is_mixed(table, files, observed, notes)
    series.check_no_clash(table, files)
    return files, *series.in_intervals(table, observed.stamps)


def _faulty(readings: pl.DataFrame) -> pl.DataFrame:
    """A row for each fault."""
    faults = [column.fault for column in columns_of(readings, "")]
    parts = [readings.drop_nulls(fault).with_columns(reason=fault) for fault in faults]
    return pl.concat(parts).sort(*series.SERIES, "reason", "time", "row")


def _entries(days: dict[str, str], faulty: pl.DataFrame, files: Files) -> list[dict[str, Any]]:
    """Whole days; and then the readings of each day, place and file that have one reason."""
    entries: list[dict[str, Any]] = [{"day": day, "reason": reason} for day, reason in sorted(days.items())]
    for group in faulty.group_by(*series.SERIES, "reason", "file", maintain_order=True).agg("time", "row").to_dicts():
        where = {name: group[name] for name in series.SERIES if group[name]}
        times = list(map(clock_time, group["time"]))
        file = files.paths[group["file"]].name
        entries.append(where | {"times": times, "file": file, "rows": group["row"], "reason": group["reason"]})
    return entries


def _tell_of_faults(days: dict[str, str], faulty: pl.DataFrame, readings: int, files: Files, notes: Notes) -> None:
    said = [f"{day} ({reason})" for day, reason in sorted(days.items())]
    said = [listed(said, 4)] if said else []
    for reason, count in sorted(Counter(faulty["reason"]).items()):
        first = faulty.filter(reason=reason).row(0, named=True)
        where = ", ".join(filter(None, [first["day"], clock_time(first["time"]), files.place(first)]))
        said.append(f"{count:,} reading{'s' * (count > 1)} with {reason} ({'the first: ' * (count > 1)}{where})")
    if said:
        notes.account.append(f"Left out: {'; '.join(said)}. To use a day as it is, list it in observed.put_back.")
    untimed = faulty.filter(pl.col("reason") == pl.col("time_fault"))["reason"]
    if (share := len(untimed) / readings) > _MUCH:
        notes.doubts.append(
            f"{share:.0%} of the readings were left out, most of them for {untimed.mode().sort()[0]}. If detectors"
            " fail more often in a queue, the delays are too low."
        )


def _observations(every_trip: pl.DataFrame, days: dict[str, str], faulty: pl.DataFrame) -> pl.DataFrame:
    """A faulty reading stands for the usual trip, lengthened by as much as the reading is above the usual."""
    reasons = pl.col("day").replace_strict(days, default=None, return_dtype=pl.String)
    whole = every_trip.select("day", "time", "travel_time", left_out=reasons, single=False)
    usual = every_trip.group_by("time").agg(usual_trip=pl.col("travel_time").median())
    excess = (pl.col("travel_time") - pl.col("usual")).fill_null(0) if "usual" in faulty.columns else 0
    single = faulty.filter(pl.col("reason") == pl.col("time_fault")).join(usual, "time", maintain_order="left")
    single = single.select("day", "time", travel_time=pl.col("usual_trip") + excess, left_out="reason", single=True)
    return pl.concat([whole, single])


def _by_time(kept: pl.DataFrame) -> pl.DataFrame:
    time = pl.col("travel_time")
    sd = time.std() if kept["day"].n_unique() > 1 else pl.col("sd").first()
    means = kept.group_by("time").agg(mean=time.mean(), median=time.median(), sd=sd, weight=pl.col("weight").sum())
    return means.sort("time")


def _without_thin_times(kept: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    is_usual = trips.seen_often_enough(kept)
    if len(thin := kept.filter(~is_usual)["time"].unique().sort()):
        notes.account.append(
            f"These times were seen on too few days, and were left out: {listed(map(clock_time, thin), 4)}."
        )
    return kept.filter(is_usual)


def _tell_of_gaps(kept: pl.DataFrame, sections: pl.DataFrame, notes: Notes) -> None:
    if filled := (kept["filled_in"] > 0).sum():
        notes.account.append(
            f"In {filled:,} of {len(kept):,} trips a section had no reading, which was filled in from those around it."
        )
    timed = sections.drop_nulls("travel_time").join(kept.select("time").unique(), "time")
    if dropped := timed.n_unique(["day", "time"]) - len(kept):
        notes.account.append(f"{dropped:,} trips had readings on too few sections, and were left out.")


def _check_put_back(observed: Observed, days: list[str]) -> None:
    if unknown := set(observed.put_back) - {"all", *map(str.lower, days)}:
        raise InputError(
            f'observed.put_back: there is no day {min(unknown)}; list days as `left_out` does, or use "all"'
        )


def usual_day(observed: Observed, progress: bool = False) -> UsualDay:
    notes = Notes()
    files, table, interval = _readings(observed, notes, progress)
    every_day = table["day"].unique().sort().to_list()
    _check_put_back(observed, every_day)
    unwanted = unwanted_days(every_day, observed, notes)
    unwanted = {day: reason for day, reason in unwanted.items() if day.lower() not in observed.put_back}

    def among(days: dict[str, str]) -> pl.Expr:
        return pl.col("day").is_in(list(days))

    measure = files.quantity.replace("_", " ")
    others = with_faults(table.filter(among(unwanted)), observed, measure, interval)
    table = with_faults(table.filter(~among(unwanted)), observed, measure, interval)
    trips.check_sections(table, files, notes)
    sections = trips.by_section(table)
    every_trip = trips.whole_trips(sections)
    spoilt = trips.days_that_lack_a_section(sections) | incidents(every_trip, observed)

    table = with_wild_readings(table.filter(~among(spoilt)), observed, measure)
    sections = trips.by_section(table)
    if (kept := trips.whole_trips(sections)).is_empty():
        cause = min(spoilt.values(), default="their times never meet")
        raise InputError(
            f"{files.name}: no time has a travel time on every section ({cause}); choose with observed.keep"
        )
    kept = _without_thin_times(kept, notes)
    _tell_of_gaps(kept, sections, notes)
    if every_day != [""]:
        notes.account.append(f"Days used: {kept['day'].n_unique():,}.")
    if (count := sections["section"].n_unique()) > 1:
        notes.account.append(f"Travel times were summed over {count} sections.")
    if table["lane"].n_unique() > 1:
        notes.account.append("Counts were added over the lanes, and their times averaged by count.")
    faulty = _faulty(table)
    _tell_of_faults(spoilt, faulty, len(table), files, notes)
    if len(lacking := [day for day, why in spoilt.items() if not why.startswith(INCIDENT)]) > kept["day"].n_unique():
        notes.doubts.append(f"Most days were left out. On {min(lacking)}, for one, {spoilt[min(lacking)]}.")

    shown = pl.concat([kept, every_trip.filter(among(spoilt)), trips.whole_trips(trips.by_section(others))])
    return UsualDay(
        trips=_by_time(kept),
        flows=trips.bottleneck_flows(sections, observed),
        express=express_lane(table, observed, notes),
        interval=interval,
        read_as=f"the column {files.title!r}" + (f" in {files.unit}" if files.unit else " with no unit"),
        has_unit=files.unit is not None,
        observations=_observations(shown, unwanted | spoilt, faulty),
        left_out=_entries(unwanted | spoilt, faulty, files),
        account=notes.account,
        doubts=notes.doubts,
    )
