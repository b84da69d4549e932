"""From sound readings to whole trips: over a section's lanes, and then along the road."""

import polars as pl

from carma_abm.calibration.detectors.faults import sound
from carma_abm.calibration.detectors.files import Files, Notes, label
from carma_abm.calibration.detectors.observed import Observed
from carma_abm.errors import InputError, listed
from carma_abm.inputs.tables.sheet import TOTAL

_MOMENT = ["day", "time"]
_SELDOM, _FEW_DAYS = 0.25, 5  # of the days on which most times were seen; and the most that count as few
_BUSIEST_LANE = 50  # vehicles a minute


def _mean(value: pl.Expr, weight: pl.Expr) -> pl.Expr:
    return ((value * weight).sum() / weight.filter(value.is_not_null()).sum()).fill_nan(None)


def _by_lane(readings: pl.DataFrame) -> pl.DataFrame:
    """One row for each interval. With no dates, its readings are different days, and add to the spread."""
    time, weight = pl.col("travel_time"), pl.col("weight")
    usable = readings.with_columns(
        pl.when(pl.col("time_fault").is_null(), weight > 0).then(pl.col("travel_time", "sd")),
        sound("flow", "count_fault"),
    )
    keys = [*_MOMENT, "section", "lane"]
    variance = pl.col("sd") ** 2 + (time - _mean(time, weight).over(keys)) ** 2
    return (
        usable.with_columns(variance=variance)
        .group_by(keys, maintain_order=True)
        .agg(_mean(time, weight), weight.sum(), pl.col("flow").mean(), sd=_mean(pl.col("variance"), weight).sqrt())
    )


def by_section(readings: pl.DataFrame) -> pl.DataFrame:
    """Flows add over lanes, if every lane has one. Times are averaged by the flow, or equally where there is none."""
    lanes, flow = _by_lane(readings), pl.col("flow")
    if lanes["lane"].n_unique() == 1:
        return lanes.drop("lane")
    keys = [*_MOMENT, "section"]
    is_whole = flow.count().over(keys) == pl.col("lane").n_unique().over("section")
    by_flow = is_whole & (flow.filter(pl.col("travel_time").is_not_null()).sum().over(keys) > 0)
    lanes = lanes.with_columns(share=pl.when(by_flow).then(flow).otherwise(1.0), flow=pl.when(is_whole).then(flow))
    return lanes.group_by(keys, maintain_order=True).agg(
        *(_mean(pl.col(name), pl.col("share")) for name in ("travel_time", "sd")),
        pl.col("weight").mean(),
        pl.when(flow.count() > 0).then(flow.sum()),
    )


def check_sections(readings: pl.DataFrame, files: Files, notes: Notes) -> None:
    """A section with no sound time would leave no whole trip, and a lane of totals would count everyone twice."""
    for lane in readings["lane"].unique() if readings["lane"].n_unique() > 1 else ():
        if TOTAL.fullmatch(lane) or lane == "ALL":
            raise InputError(f"{files.name}: the lane {lane!r} seems to sum the others; choose with observed.keep")
    fault = pl.col("time_fault")
    dead = (
        readings.group_by("section").agg(fault.mode().min(), sound=fault.null_count()).filter(sound=0).sort("section")
    )
    if len(dead) == readings["section"].n_unique():
        raise InputError(f"{files.name}: no row can be used, as they have {dead['time_fault'][0]}; check the column")
    if len(dead):
        raise InputError(
            f"{files.name}: section {listed(dead['section'])} is dead: its rows have {dead['time_fault'][0]}. Mend"
            " them, or list the other sections in observed.keep"
        )
    by_lane = (
        readings.filter(pl.col("lane") != "")
        .group_by("section", "lane")
        .agg(sound("flow", "count_fault").quantile(0.9))
    )
    if (busiest := max(by_lane["flow"].drop_nulls(), default=0)) > _BUSIEST_LANE:
        raise InputError(
            f"{files.name}: observed.units.count: no lane takes {60 * busiest:,.0f} vehicles an hour. The counts may be"
            ' hourly rates; if so, state units = { count = "per hour" }'
        )
    counted = (
        readings.drop_nulls("count").group_by("section", "lane").agg(pl.col("count").max()).sort("section", "lane")
    )
    for section, lane, _ in counted.filter(pl.col("lane") != "", count=0).head(3).rows():
        where = f"Lane {lane}{f' of section {section}' if section else ''}"
        notes.doubts.append(f"{where} never counts a vehicle. If its detector is dead, the capacity is too low.")


def days_that_lack_a_section(sections: pl.DataFrame) -> dict[str, str]:
    everyone = set(sections["section"].unique())
    timed = sections.group_by("day").agg(pl.col("section").filter(pl.col("travel_time").is_not_null()).unique())
    return {
        day: f"no sound reading on section {listed(sorted(lacking))}" if len(everyone) > 1 else "no sound reading"
        for day, present in timed.rows()
        if (lacking := everyone - set(present))
    }


def _with_gaps_filled(timed: pl.DataFrame, names: pl.DataFrame) -> pl.DataFrame:
    """A missing reading is as far above its section's usual as that day's readings on both sides of it are.

    Failing those, it is as far above as the other sections' at that time. At least half of them must have one.
    """
    time, usual = pl.col("travel_time"), pl.col("usual")
    moments = timed.group_by(_MOMENT).len().filter(2 * pl.col("len") >= len(names)).drop("len")
    usuals = timed.group_by("section", "time").agg(usual=time.median(), usual_sd=pl.col("sd").mean())
    usuals = moments.select("time").unique().join(names, how="cross").join(usuals, ["section", "time"], "left")
    usuals = usuals.sort("time").with_columns(pl.col("usual", "usual_sd").interpolate_by("time").over("section"))
    every = moments.join(usuals, "time").join(timed, [*_MOMENT, "section"], "left").sort(_MOMENT)
    on_both_sides = (time / usual).fill_nan(1).interpolate_by("time").over("day", "section")
    on_the_others = (time.sum() / usual.filter(time.is_not_null()).sum()).fill_nan(1).over(_MOMENT)
    ratio = pl.coalesce(on_both_sides, on_the_others)
    filled = pl.coalesce(time, usual * pl.when(ratio.is_finite()).then(ratio).otherwise(1))
    return every.with_columns(
        filled, sd=pl.when(time.is_null()).then("usual_sd").otherwise("sd"), filled_in=time.is_null()
    )


def whole_trips(sections: pl.DataFrame) -> pl.DataFrame:
    """By day and time, with how many sections were `filled_in`. Spreads add, as if all had the same bad days."""
    names = sections.select("section").unique()
    sd = pl.col("sd")
    timed = sections.drop_nulls("travel_time").with_columns(filled_in=False)
    if len(names) * timed.n_unique(_MOMENT) > len(timed):
        timed = _with_gaps_filled(timed.drop("filled_in"), names).drop_nulls("travel_time")
    trips = timed.sort("section").group_by(_MOMENT)
    sums = trips.agg(
        pl.col("travel_time").sum(),
        pl.when(sd.null_count() == 0).then(sd.sum()),
        pl.col("weight").mean(),
        pl.col("filled_in").sum(),
        pl.len(),
    )
    return sums.filter(len=len(names)).drop("len").sort(_MOMENT)


def seen_often_enough(trips: pl.DataFrame) -> pl.Expr:
    """A time of day that was seen on a few days only says little of the usual one."""
    usual = trips.group_by("time").len()["len"].quantile(0.75) or 0
    return pl.len().over("time") > min(_SELDOM * usual, _FEW_DAYS)


def bottleneck_flows(sections: pl.DataFrame, observed: Observed) -> pl.DataFrame:
    """Its `flow` at each `time` of each day."""
    counted = sections.drop_nulls("flow")
    names = sections["section"].unique().sort().to_list()
    if observed.count_section is not None:
        if (section := label(observed.count_section)) not in names:
            raise InputError(
                f"observed.count_section: there is no section {observed.count_section!r};"
                f" the file has {listed(names, 8)}"
            )
        if counted["section"].n_unique() > 1 or not observed.sections:
            counted = counted.filter(section=section)
    elif counted["section"].n_unique() > 1:
        if observed.capacity is None:
            raise InputError(
                f"observed.count_section: say whose counts are the bottleneck's; the sections are {listed(names, 8)}"
            )
        counted = counted.clear()
    return counted.sort(_MOMENT).select("time", "flow")
