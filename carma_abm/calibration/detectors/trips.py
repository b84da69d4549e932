"""From sound readings to whole trips: over a section's lanes, and then along the road."""

import polars as pl

from carma_abm.calibration.detectors.files import Files, Notes, label
from carma_abm.calibration.detectors.observed import Observed
from carma_abm.errors import InputError, listed
from carma_abm.inputs.tables.sheet import TOTAL

_MOMENT = ["day", "time"]


def _mean(value: pl.Expr, weight: pl.Expr) -> pl.Expr:
    return ((value * weight).sum() / weight.filter(value.is_not_null()).sum()).fill_nan(None)


def _by_lane(readings: pl.DataFrame) -> pl.DataFrame:
    """One row for each interval. With no dates, its readings are different days, and add to the spread."""
    time, weight = pl.col("travel_time"), pl.col("weight")
    sound = readings.with_columns(
        pl.when(pl.col("time_fault").is_null(), weight > 0).then(pl.col("travel_time", "sd")),
        pl.when(pl.col("count_fault").is_null()).then("flow"),
    )
    keys = [*_MOMENT, "section", "lane"]
    variance = pl.col("sd") ** 2 + (time - _mean(time, weight).over(keys)) ** 2
    return (
        sound.with_columns(variance=variance)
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


def whole_trips(sections: pl.DataFrame) -> pl.DataFrame:
    """By day and time, where every section has a travel time. Their spreads add, as if they had the same bad days."""
    count, sd = sections["section"].n_unique(), pl.col("sd")
    trips = sections.drop_nulls("travel_time").sort("section").group_by(_MOMENT)
    sums = trips.agg(
        pl.col("travel_time").sum(), pl.when(sd.null_count() == 0).then(sd.sum()), pl.col("weight").mean(), pl.len()
    )
    return sums.filter(len=count).drop("len").sort(_MOMENT)


def bottleneck_flows(sections: pl.DataFrame, observed: Observed) -> pl.DataFrame:
    """Its `flow` at each `time` of each day."""
    counted, names = sections.drop_nulls("flow"), sections["section"].unique().sort().to_list()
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


def express_lane(readings: pl.DataFrame, observed: Observed) -> pl.DataFrame:
    """By `time`, the means of its `travel_time`, its `flow` and the `toll`. Each is null where nothing was read.

    With a row for each section, its times add up. A count and a toll are the whole lane's.
    """
    if "toll" not in readings.columns:
        return pl.DataFrame(schema=dict.fromkeys(("time", "travel_time", "flow", "toll"), pl.Float64))
    time, flow, toll = pl.col("express_travel_time"), pl.col("express_flow"), pl.col("toll")
    sound = time.filter(time > 0).mean(), flow.filter(flow >= 0).mean(), toll.filter(toll >= 0).mean()
    sections = readings.group_by("time", "section").agg(*sound).sort("time", "section")
    whole_trip = pl.when(time.null_count() == 0).then(time.mean() if observed.sections else time.sum())
    return sections.group_by("time").agg(travel_time=whole_trip, flow=flow.mean(), toll=toll.mean()).sort("time")
