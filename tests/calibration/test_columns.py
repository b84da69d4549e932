"""Every column of a detector file gets the same checks. The lane's road peaks at 12 minutes and $7, at 8:00."""

import datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.calibration.detectors.usual_day import usual_day
from carma_abm.calibration.fitting import fit
from carma_abm.calibration.profile import profile_of
from carma_abm.calibration.stated import read_source

MEASURED = ("travel_time", "count", "express_travel_time", "express_count", "toll")
MINUTE, DAY = pl.col("minute"), pl.col("day")
KEYS = {"types": [{"vot": [12, 48]}], "money": {"unit": "$"}, "time": {"step": 30}}


def lane(days=range(5), minutes=range(330, 660, 30)):
    """Day 0 is a Monday, and weekends have no queue."""
    rows = pl.DataFrame({"day": days}).join(pl.DataFrame({"minute": minutes}), how="cross")
    queue = (1 - (MINUTE - 480).abs() / 90).clip(0) * (DAY % 7 < 5)
    return rows.with_columns(
        travel_time=10 + 12 * queue,
        count=pl.when(queue > 0).then(1350.0).otherwise(1000),
        express_travel_time=10.0,
        express_count=120 + (300 * queue).round(),
        toll=1 + 6 * queue,
    )


def stamped(rows, layout="%Y-%m-%d %H:%M", **more):
    stamp = pl.lit(datetime.datetime(2024, 3, 4)) + pl.duration(days=DAY, minutes=MINUTE)
    written = {name: (stamp + later).dt.strftime(own) for name, (own, later) in more.items()}
    return rows.select(time=stamp.dt.strftime(layout), **written).hstack(rows.drop("day", "minute"))


def changed(rows, where, **values):
    return rows.with_columns(pl.when(where).then(value).otherwise(name).alias(name) for name, value in values.items())


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def profile(rows, step=30, **observed):
        (file := tmp_path_factory.mktemp("lane") / "lane.csv").write_text(
            rows if isinstance(rows, str) else rows.write_csv()
        )
        stated = read_source({"observed": {"file": file, **observed}}, None)
        return profile_of(usual_day(stated.observed), stated.observed, step)

    return profile


def at_eight(profile):
    return [values[profile.times == 480][0] for values in (profile.delay, profile.tolls, profile.express_flow)]


ONE_CELL, ONE_DAY = (DAY == 1) & (MINUTE == 480), DAY == 1
FAULTS = {
    "an error code for express travel time": changed(lane(), ONE_CELL, express_travel_time=999),
    "an error code for the toll": changed(lane(), ONE_CELL, toll=999),
    "an error code for the express count": changed(lane(), ONE_CELL, express_count=65535),
    "a stray toll": changed(lane(), ONE_CELL, toll=70),
    "an express count of 0": changed(lane(), ONE_DAY, express_count=0),
    "a toll of 0, while the lane was shut": changed(lane(), ONE_DAY, express_count=0, express_travel_time=0, toll=0),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_in_the_lanes_own_columns_is_left_out_and_listed(read, reason):
    found = read(stamped(FAULTS[reason]))
    assert at_eight(found) == pytest.approx([12, 7, 14])
    assert reason in " ".join(found.account)


@pytest.mark.parametrize("shut", [None, 0])
def test_a_lane_that_is_open_only_in_the_rush_hides_none_of_its_queue(read, shut):
    found = read(stamped(changed(lane(), ~MINUTE.is_between(420, 540), **dict.fromkeys(MEASURED[2:], shut))))
    assert at_eight(found) == pytest.approx([12, 7, 14])
    assert "The express lane is open from 7:00 to 9:00" in " ".join(found.account)


def test_the_general_lanes_queue_counts_while_the_lane_runs_the_other_way(tmp_path):
    evening = lane(minutes=range(330, 660, 30)).with_columns(
        MINUTE + 330, *(pl.lit(None, float).alias(n) for n in MEASURED[2:])
    )
    stamped(pl.concat([lane(), evening])).write_csv(tmp_path / "lane.csv")
    found = fit(KEYS | {"observed": {"file": tmp_path / "lane.csv"}})
    assert found.profile.delay[found.profile.times == 810] == pytest.approx([12])
    assert found.scenario.road.fast_capacities(np.array([480.0, 810.0]), 30) == pytest.approx([14, 0])


def test_tolls_add_over_sections_and_obey_their_header(read):
    halves = [lane().with_columns(pl.col("^.*time$") / 2, pl.col("toll") * part, section=part) for part in (0.25, 0.75)]
    assert at_eight(read(stamped(pl.concat(halves)), count_section=0.75)) == pytest.approx([12, 7, 14])
    for title in ("toll (cents)", "toll_cents", "Toll [¢]"):
        assert at_eight(read(stamped(lane().with_columns(pl.col("toll") * 100).rename({"toll": title}))))[1] == 7


def test_tolls_by_class_of_vehicle_are_not_duplicates(read):
    classes = [
        lane().with_columns(pl.col("toll") * times, vehicle=pl.lit(name)) for name, times in (("car", 1), ("truck", 3))
    ]
    with pytest.raises(carma.InputError, match="the column 'vehicle' tells rows with the same time apart"):
        read(stamped(pl.concat(classes)))


def test_a_trip_does_not_need_every_section_at_once(read):
    road = lane(minutes=range(330, 660, 15)).with_columns(10 + (pl.col("travel_time") - 10) * (0.6 + DAY / 5))
    sections = road.select("day", "minute", pl.col("travel_time") / 15).join(
        pl.DataFrame({"section": range(15)}), how="cross"
    )
    whole, probed = (read(stamped(rows), 15, capacity=60) for rows in (sections, sections.sample(fraction=0.9, seed=1)))
    assert (probed.peak, np.nanmax(probed.sd)) == pytest.approx((whole.peak, np.nanmax(whole.sd)), rel=0.03)
    assert "was filled in" in " ".join(probed.account)


def test_an_hour_that_was_seen_once_does_not_set_the_peak(read):
    days = lane([0, 1, 2, 3, 4, 7, 8, 9, 10, 11]).select("day", "minute", "travel_time")
    found = read(stamped(pl.concat([days, pl.DataFrame({"day": 0, "minute": 150, "travel_time": 28.0})])), capacity=60)
    assert (found.peak, found.times[np.nanargmax(found.delay)]) == (12, 480)


FORTNIGHT, NOW = lane(range(14)).select("day", "minute", "travel_time", "count"), datetime.timedelta()
STAMPS = {
    "year first": stamped(FORTNIGHT, "%y-%m-%d %H:%M"),
    "packed dates": stamped(FORTNIGHT, "%H:%M", date=("%y%m%d", NOW)),
    "packed hours": stamped(FORTNIGHT.filter(MINUTE % 60 == 0), "%Y%m%d%H"),
    "serial dates": stamped(FORTNIGHT.with_columns(date=45355 + DAY), "%H:%M"),
    "serial times": stamped(FORTNIGHT.with_columns(serial=45355 + DAY + MINUTE / 1440))
    .drop("time")
    .rename({"serial": "time"}),
    "twice in a second": stamped(pl.concat([FORTNIGHT, FORTNIGHT.with_columns(pl.col("count") + 1)])).with_columns(
        pl.col("time") + pl.when(pl.col("count") % 2 == 1).then(pl.lit(":05.400")).otherwise(pl.lit(":04.600"))
    ),
}
for dash, clock in (("-", "%H:%M"), (" to ", "%I:%M %p")):
    ends = stamped(
        FORTNIGHT.with_columns(MINUTE - 15), f"%Y-%m-%d {clock}", end=(clock, datetime.timedelta(minutes=30))
    )
    STAMPS[f"ranges with {dash}"] = ends.with_columns(pl.col("time") + dash + pl.col("end")).drop("end")


@pytest.mark.parametrize("name", STAMPS)
def test_stamps_keep_the_rush_at_eight_and_the_weekends_out(read, name):
    found = read(STAMPS[name])
    assert (found.peak, found.times[np.nanargmax(found.delay)]) == pytest.approx((12, 480))


@pytest.mark.parametrize(("stamps", "later"), [("start", -15), ("end", 15)])
def test_a_mapping_says_which_end_of_its_interval_a_stamp_is(read, stamps, later):
    assert at_eight(read(stamped(lane().with_columns(MINUTE + later)), stamps=stamps)) == pytest.approx([12, 7, 14])


def test_a_date_with_two_readings_is_refused(read):
    with pytest.raises(carma.InputError, match='date_order = "day first" or "year first"'):
        read(stamped(lane([7]), "%y-%m-%d %H:%M").with_columns(pl.col("time").str.replace("-11", "-12")))


@pytest.mark.parametrize(
    "units", [",min,veh,min,veh,$", ",,,,,$", ",-,-,-,-,-", ",(minutes),,,,", ",mins.,vehs,mins.,vehs,US$"]
)
def test_a_row_of_units_may_be_empty_under_the_time(read, units):
    header, rows = stamped(lane()).write_csv().split("\n", 1)
    assert at_eight(read(f"{header}\n{units}\n{rows}")) == pytest.approx([12, 7, 14])


def test_no_lane_takes_thousands_too_many_and_assumed_units_are_said(read):
    lanes = (
        lane().select("day", "minute", "travel_time", count=3600).join(pl.DataFrame({"lane": [1, 2, 3]}), how="cross")
    )
    with pytest.raises(carma.InputError, match=r"observed\.units\.count: no lane takes 7,200 vehicles an hour"):
        read(stamped(lanes))
    assert "assumed that travel times are in minutes" in " ".join(read(stamped(lane())).account)
    assert "travel times are in" not in " ".join(read(stamped(lane()), units={"travel_time": "minutes"}).account)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    def figures(rows):
        stamped(rows).write_csv(file := tmp_path_factory.mktemp("lane") / "lane.csv")
        found = fit(KEYS | {"observed": {"file": file}})
        return (
            found.profile.peak,
            found.profile.capacity,
            found.scenario.road.fast,
            found.scenario.commuters,
            found.vot_factor,
        )

    return figures, figures(lane())


@pytest.mark.long
@settings(max_examples=25)
@given(st.integers(0, len(lane()) - 1), st.sampled_from(MEASURED), st.sampled_from([-1, 0, 99, 255, 999, 65535]))
def test_a_code_in_any_one_cell_hardly_moves_the_fit(fitted, row, column, code):
    figures, clean = fitted
    assert figures(changed(lane(), pl.int_range(pl.len()) == row, **{column: code})) == pytest.approx(clean, rel=0.05)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_nor_does_a_tenth_of_the_rows_that_is_missing(fitted, seed):
    figures, clean = fitted
    assert figures(lane().sample(fraction=0.9, seed=seed)) == pytest.approx(clean, rel=0.05)
