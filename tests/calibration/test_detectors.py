"""Detector files as agencies export them. The clean road has a free flow of 10, a peak of 12 and a capacity of 60."""

import datetime
import re
from types import SimpleNamespace

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.calibration.detectors.usual_day import usual_day
from carma_abm.calibration.fitting import fit
from carma_abm.calibration.profile import profile_of
from carma_abm.calibration.stated import read_source
from tests.helpers import ROOT, said

MONDAY, ZONE = datetime.datetime(2024, 3, 4), "America/New_York"  # whose clocks change on the 10th
STAMP, TIME, COUNT = pl.col("stamp"), pl.col("travel_time"), pl.col("count")


def days(numbers=(0, 1, 2, 3, 4, 7, 8, 9, 10, 11), factors=(0.8, 1.2, 0.9, 1.1, 1.0), minutes=15):
    rows = []
    for day, factor in zip(numbers, np.resize(factors, len(numbers)), strict=True):
        for time in range(330, 650, minutes):
            delay = 12 * factor * max(0.0, 1 - abs(time - 480) / 75)
            rows.append((MONDAY + datetime.timedelta(day, minutes=time), 10 + delay, minutes * (60 if delay else 40)))
    return pl.DataFrame(rows, ["stamp", "travel_time", "count"], orient="row")


CLEAN = days()


def written(rows, layout="%Y-%m-%d %H:%M:%S"):
    return rows.select(STAMP.dt.strftime(layout).alias("time"), pl.exclude("stamp"))


def at(day, time):
    return MONDAY + datetime.timedelta(day, minutes=time) == STAMP


def changed(where, **values):
    return CLEAN.with_columns(pl.when(where).then(value).otherwise(name).alias(name) for name, value in values.items())


def zoned(layout, zone=ZONE):
    return written(CLEAN.with_columns(STAMP.dt.replace_time_zone(ZONE).dt.convert_time_zone(zone)), layout)


def by_speed(rows, length=5.0, **more):
    return rows.select("stamp", "count", speed=60 * length / TIME, length=pl.lit(length), **more)


def section(name, seconds=0):
    half = CLEAN.with_columns(STAMP + datetime.timedelta(seconds=seconds), TIME / 2)
    return by_speed(half, section=pl.lit(name))


def jittered(rows, seed, seconds):
    shifts = np.random.default_rng(seed).integers(-seconds, seconds + 1, len(rows))
    return rows.with_columns(STAMP + pl.duration(seconds=pl.Series(shifts)))


def lanes():
    """A fifth of the vehicles take 4 minutes more than the mean, and the rest 1 less."""
    slow = CLEAN.with_columns(TIME + 4, COUNT * 0.2, lane=1)
    return pl.concat([slow, CLEAN.with_columns(TIME - 1, COUNT * 0.8, lane=2)])


def text_of(rows):
    return (written(rows) if "stamp" in rows.columns else rows).write_csv()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def call(*contents, names=None, step=15, **observed):
        folder = tmp_path_factory.mktemp("road")
        for number, content in enumerate(contents):
            content = text_of(content) if isinstance(content, pl.DataFrame) else content
            file = folder / (names[number] if names else f"{number}.csv")
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = {"file": str(folder / "*"), "first": "6:00", "last": "10:00"} | observed
        stated = read_source({"observed": table}, None).observed
        day = usual_day(stated)
        found = profile_of(day, stated, step)
        return SimpleNamespace(**vars(found), peak=found.peak, left_out=day.left_out, keys={"observed": table})

    return call


def assert_same(found, clean):
    assert (found.free_flow, found.capacity) == pytest.approx((clean.free_flow, clean.capacity), abs=1e-6)
    for name in ("delay", "sd", "flow"):
        np.testing.assert_allclose(getattr(found, name), getattr(clean, name), atol=1e-6)


@pytest.fixture(scope="module")
def clean(read):
    return read(CLEAN)


def test_the_clean_road_is_as_it_was_made(clean):
    assert (clean.free_flow, clean.peak, clean.capacity) == pytest.approx((10, 12, 60))
    assert clean.times[clean.delay.argmax()] == 480
    assert clean.sd.max() == pytest.approx(12 * np.std([0.8, 1.2, 0.9, 1.1, 1.0] * 2, ddof=1))
    assert clean.left_out == clean.doubts == []


NIGHT = pl.DataFrame([(MONDAY.replace(hour=1, minute=30), 10.0, n) for n in (35, 40)], CLEAN.schema, orient="row")
LOCAL = {"time_zone": ZONE}
WIDE = CLEAN.select("stamp", "count", north=60 * 2 / (0.25 * TIME), south=60 * 4 / (0.75 * TIME))
SAME = {
    "month names": (written(CLEAN, "%d-%b-%Y %H:%M"), {}),
    "AM and PM": (written(CLEAN, "%B %d, %Y %I:%M %p"), {}),
    "dots": (written(CLEAN, "%Y.%m.%d %H:%M"), {}),
    "day first": (written(CLEAN, "%d/%m/%Y %H:%M"), {}),
    "month first": (written(CLEAN, "%m/%d/%y %H:%M"), {}),
    "a date column": (written(CLEAN.with_columns(date=STAMP.dt.strftime("%Y%m%d")), "%H:%M"), {}),
    "UTC": (zoned("%Y-%m-%dT%H:%M:%SZ", "UTC"), LOCAL),
    "UTC by name": (zoned("%Y-%m-%d %H:%M UTC", "UTC"), LOCAL),
    "-04": (zoned("%Y-%m-%d %H:%M:%S%:::z"), LOCAL),
    "-0400": (zoned("%Y-%m-%d %H:%M:%S %z"), LOCAL),
    "GMT+0100": (zoned("%a %b %d %Y %H:%M:%S GMT%z", "Europe/Paris"), LOCAL),
    "PST and PDT": (zoned("%Y-%m-%d %H:%M %Z", "America/Los_Angeles"), LOCAL),
    "a zone's name": (zoned("%Y-%m-%d %H:%M Asia/Tokyo", "Asia/Tokyo"), LOCAL),
    "Unix seconds": (zoned("%s"), LOCAL),
    "Unix milliseconds": (zoned("%s000"), LOCAL),
    "clocks go back": (pl.concat([CLEAN, NIGHT]), {}),
    "a second off": (jittered(CLEAN, 1, 1), {}),
    "minutes off": (jittered(CLEAN, 1, 120), {}),
    "a poller that drifts": (CLEAN.with_columns(STAMP + pl.duration(minutes=STAMP.dt.day() - 9)), {}),
    "sections apart": (pl.concat([section("A"), section("B", 20)]), {"count_section": "a"}),
    "weekends": (pl.concat([CLEAN, days((5, 6), (0.1,))]), {}),
    "lanes": (lanes(), {}),
    "an hourly rate": (CLEAN.with_columns(COUNT * 4).rename({"count": "count (veh/h)"}), {}),
    "a stated rate": (CLEAN.with_columns(COUNT * 4), {"units": {"count": "per hour"}}),
    "thousands": (
        CLEAN.with_columns(count=pl.when(COUNT > 700).then(pl.lit("1,800")).otherwise(pl.lit("1,200"))),
        {"units": {"count": "per 30 minutes"}},
    ),
    "km/h and miles": (
        by_speed(CLEAN).select("stamp", "count", speed_kmh=pl.col("speed") * 1.609344, **{"length (mi)": 5}),
        {},
    ),
    "metres": (by_speed(CLEAN).with_columns(length=5000), {"units": {"length": "m", "speed": "km/h"}}),
    "seconds": (CLEAN.with_columns(TIME * 60).rename({"travel_time": "travel_time_seconds"}), {}),
    "a row of units": (
        text_of(CLEAN.with_columns(TIME * 60, COUNT * 4)).replace("\n", "\nyyyy-mm-dd hh:mm,s,veh/h\n", 1),
        {},
    ),
    "no header": (
        written(CLEAN).write_csv(include_header=False),
        {"columns": {"time": 1, "travel_time": 2, "count": 3}},
    ),
    "a column a section": (WIDE, {"columns": {"speed": ["north", "south"]}, "defaults": {"length": [2, 4]}}),
    "title, empty rows and capitals": (
        "Route 9, eastbound\n\n" + text_of(CLEAN).upper().replace("\n", "\n,,\n", 5),
        {},
    ),
    "tabs in UTF-16": (written(CLEAN).write_csv(separator="\t").encode("utf-16"), {}),
}


@pytest.mark.parametrize("way", SAME)
def test_another_way_of_writing_gives_the_same_road(read, clean, way):
    content, keys = SAME[way]
    assert_same(read(content, **keys), clean)


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.integers(0, 150), st.integers(1, 5), st.sampled_from(["s", "min", "h"]))
@pytest.mark.long
def test_order_units_jitter_and_the_split_into_files_do_not_move_the_fit(read, clean, seed, jitter, files, unit):
    rows = jittered(CLEAN, seed, jitter).sample(fraction=1, shuffle=True, seed=seed)
    rows = rows.with_columns(TIME * {"s": 60, "min": 1, "h": 1 / 60}[unit]).rename(
        {"travel_time": f"Travel time [{unit}]"}
    )
    found = read(*(rows.gather_every(files, first) for first in range(files)))
    assert_same(found, clean)
    assert fit(found.keys).scenario.commuters == pytest.approx(fit(clean.keys).scenario.commuters, rel=1e-3)


def test_one_workbook_a_day_is_dated_by_its_name(read, clean, tmp_path):
    contents, names = [], []
    for part in pl.concat([CLEAN, days((5,), (0.1,))]).with_columns(day=STAMP.dt.date()).partition_by("day"):
        book = openpyxl.Workbook()
        for row in [("Time", "Travel time", "Count"), *part.select(STAMP.dt.time(), TIME, COUNT).rows()]:
            book.active.append(row)
        book.save(tmp_path / "day.xlsx")
        contents.append((tmp_path / "day.xlsx").read_bytes())
        names.append(f"speeds {part['day'][0]}.xlsx")
    assert_same(read(*contents, names=names), clean)


def test_a_deviation_has_its_means_unit(read):
    means = written(days((0,), (1.0,)), "%H:%M").with_columns(travel_time_sd=(TIME - 10) / 4)
    in_seconds = means.with_columns(pl.col("^travel.*$") * 60).rename({"travel_time": "travel_time (s)"})
    assert_same(read(in_seconds), read(means))

    def clock(minutes):
        return "{}:{:02d}".format(*divmod(round(60 * minutes), 60))

    as_clock = means.with_columns(
        pl.Series(name, map(clock, means[name])) for name in ("travel_time", "travel_time_sd")
    )
    assert_same(read(as_clock.rename({"travel_time": "travel_time (mm:ss)"})), read(means))


def test_days_chooses_others_and_the_result_says_which(read):
    rows = pl.concat([CLEAN, days((5, 6), (0.25,))])
    usual = read(rows)
    assert "Only weekdays were used, which leaves out 2 of 12 days" in " ".join(usual.account)
    assert usual.left_out[0] == {"day": "2024-03-09", "reason": "it is a Saturday"}
    assert read(rows, days="all").peak == pytest.approx((10 * 12 + 2 * 3) / 12)
    assert read(rows, days=["Tue", "thursday"]).peak == pytest.approx(12 * 1.15)


INCIDENT = (STAMP.dt.day() == 8) & (TIME > 10)
FAULTS = {
    "a crawl": (changed(at(2, 375), travel_time=1200), "a stray travel time", "2024-03-06"),
    "a code": (changed(at(4, 480) | at(4, 495), travel_time=999), "an error code", "2024-03-08"),
    "a negative code": (changed(at(4, 480), travel_time=-1), "an error code", "2024-03-08"),
    "a zero": (changed(at(4, 480), travel_time=0), "of 0", "2024-03-08"),
    "zero counts": (changed(STAMP.dt.day() < 8, count=0), "a detector that was down", "2024-03-04"),
    "a count's code": (changed(at(1, 360), count=65535), "an error code for the count", "2024-03-05"),
    "an incident": (changed(INCIDENT, travel_time=TIME + 40), "an incident", "2024-03-08"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_left_out_and_named(read, clean, fault):
    rows, reason, day = FAULTS[fault]
    found = read(rows)
    np.testing.assert_allclose([found.delay, found.flow], [clean.delay, clean.flow], atol=1e-9)
    assert found.left_out[0]["day"] == day
    assert all(reason in entry["reason"] for entry in found.left_out)
    assert reason in " ".join(found.account)


@pytest.mark.parametrize("put_back", ["all", ["2024-03-08"], datetime.date(2024, 3, 8)])
def test_a_day_can_be_put_back(read, put_back):
    found = read(FAULTS["an incident"][0], put_back=put_back)
    assert (found.peak, found.left_out) == (pytest.approx(16), [])


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_noisy_file_loses_nothing(read, seed):
    rng, count = np.random.default_rng(seed), (10, 60)[seed % 2]
    rows = days([day for day in range(90) if day % 7 < 5][:count], rng.lognormal(0, 0.4, count), minutes=5)
    noisy = rows.with_columns(TIME * rng.lognormal(0, 0.15, len(rows)), count=rng.poisson(rows["count"]))
    assert read(noisy).left_out == []


def test_rows_that_are_coarser_than_the_step_are_said_to_be(read):
    found = read(days(minutes=30))
    assert (found.peak, found.capacity) == pytest.approx((12, 60))
    assert [text for text in found.doubts if "coarser than the step" not in text] == []
    assert found.doubts


def two(name, *values, rows=CLEAN, seconds=0):
    shifted = [rows.with_columns(STAMP + datetime.timedelta(seconds=seconds * i)) for i in range(2)]
    return pl.concat(
        r.with_columns(TIME + i, pl.lit(v).alias(name)) for i, (r, v) in enumerate(zip(shifted, values, strict=True))
    )


ONE_DAY = days((0,))
REFUSED = {
    "UTC with no zone": (zoned("%Y-%m-%dT%H:%M:%SZ", "UTC"), {}, "observed.time_zone"),
    "Unix with no zone": (zoned("%s"), {}, "observed.time_zone"),
    "no such zone": (CLEAN, {"time_zone": "America/New_Yrok"}, "did you mean 'America/New_York'"),
    "an unknown zone": (written(CLEAN, "%Y-%m-%d %H:%M XYT"), LOCAL, "the zone XYT is unknown"),
    "day or month": (written(days((0, 31, 61, 2)), "%d/%m/%Y %H:%M"), {}, "observed.date_order"),
    "no weekdays": (days((5, 6)), {}, 'days = "all"'),
    "days with no dates": (written(ONE_DAY, "%H:%M"), {"days": ["Mon"]}, "observed.days: the file has no dates"),
    "stations": (written(two("station", "A", "B", rows=ONE_DAY), "%H:%M"), {}, "column 'station' tells"),
    "directions": (two("dir", "N", "S"), {}, "column 'dir' tells"),
    "staggered stations": (two("site", 7, 8, seconds=300), {}, "column 'site' tells"),
    "both kept": (two("dir", "N", "S"), {"keep": {"dir": ["N", "S"]}}, "column 'dir' tells"),
    "a lane of totals": (two("lane", "1", "Total"), {}, "seems to sum the others"),
    "a dead section": (pl.concat([section("A"), section("C").with_columns(speed=0.0)]), {}, "section C is dead"),
    "no length": (
        pl.concat([section("A"), section("C").with_columns(length=pl.lit(None, pl.Float64))]),
        {},
        "section C is dead: its rows have no length",
    ),
    "metres": (by_speed(CLEAN).with_columns(length=5000), {}, "observed.units: .* 10,000 minutes"),
    "seconds": (CLEAN.with_columns(TIME * 60), {}, "observed.units: .* 600 minutes"),
    "half the units": (by_speed(CLEAN), {"units": {"length": "metres"}}, "observed.units.speed"),
    "two units": (CLEAN.rename({"travel_time": "travel_time (s)"}), {"units": {"travel_time": "min"}}, "correct one"),
    "two lengths": (by_speed(CLEAN), {"defaults": {"length": 4}}, "both give the length"),
    "a capacity an hour": (CLEAN, {"capacity": 3600}, "divide it by 60"),
    "no such file": (CLEAN, {"file": "nothing/*.csv"}, "no file matches"),
    "no such day": (CLEAN, {"put_back": "2020-01-01"}, "there is no day 2020-01-01"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_has_no_one_reading_is_refused_with_its_cause(read, case):
    content, keys, message = REFUSED[case]
    with pytest.raises(carma.InputError, match=message):
        read(content, **keys)


def test_limits_are_checked_before_any_fit_and_a_failed_fit_is_an_error(clean, monkeypatch):
    failed = SimpleNamespace(success=False, message="out of tries", x=None)
    monkeypatch.setattr("scipy.optimize.least_squares", lambda *_, **__: failed)
    with pytest.raises(carma.InputError, match="intervals is over the limit of 300"):
        fit(clean.keys | {"time": {"step": 1.5}})
    with pytest.raises(carma.NotCertifiedError, match=r"did not converge \(out of tries"):
        fit(clean.keys)


@pytest.mark.long
def test_the_report_draws_and_lists_what_was_left_out(read, tmp_path):
    rows = changed(INCIDENT | at(1, 360), travel_time=TIME + 40)
    result = carma.calibrate(read(rows).keys | {"time": {"step": 30}}, alternatives=False, progress=False)
    assert "leaves out 1 faulty or exceptional day and 1 faulty reading" in said(result)
    result.save(tmp_path)
    figure = (tmp_path / "figures/observations.svg").read_text()
    assert all(text in figure for text in ("days kept (9)", "days left out (1)", "readings left out (1)"))
    assert carma.load_result(tmp_path).observations.equals(result.observations)


def starting(rows, minutes):
    """Stamped at the start of each interval, and not its middle."""
    return rows.with_columns(STAMP - datetime.timedelta(minutes=minutes / 2))


EXPORTS = {
    "PeMS": (
        "d04_text_station_5min_2024_03_04.txt.gz",
        pl.concat(
            written(starting(days(minutes=5), 5), "%m/%d/%Y %H:%M:%S")
            .select(
                "time",
                a=station,
                b=4,
                c=80,
                d=pl.lit("E"),
                e=pl.lit("ML"),
                f=5,
                g=40,
                h=observed,
                i=COUNT,
                j=0.1,
                k=600 / TIME if observed else 65.0,
            )
            .with_columns(lane_1=None)
            for station, observed in ((400001, 100), (400002, 100), (400777, 100), (400002, 0))  # the last is imputed
        ).write_csv(include_header=False),
    ),
    "NPMRDS": (
        "Readings.csv",
        pl.concat(
            written(starting(CLEAN, 15)).select(
                tmc_code=pl.lit(code), measurement_tstamp="time", speed=50, travel_time_seconds=TIME * 30
            )
            for code in ("110+04603", "110P04603")
        ).write_csv(),
    ),
    "WebTRIS": (
        "daily.csv",
        CLEAN.select(
            pl.lit("M25/4432A").alias("Site Name"),
            STAMP.dt.strftime("%d/%m/%Y 00:00:00").alias("Report Date"),
            (STAMP + datetime.timedelta(minutes=7)).dt.strftime("%H:%M:%S").alias("Time Period Ending"),
            (60 * 2.5 / TIME).alias("Avg mph"),
            COUNT.alias("Total Volume"),
        ).write_csv(),
    ),
}


@pytest.mark.parametrize("source", EXPORTS)
def test_the_manuals_mapping_reads_that_export(source, tmp_path):
    manual = (ROOT / "docs/detectors.md").read_text(encoding="utf-8")
    (tmp_path / "road.toml").write_text(re.search(rf"\*\*{source}\*\*.*?```toml\n(.*?)```", manual, re.S)[1])
    name, content = EXPORTS[source]
    (tmp_path / name).write_text(content)
    found = fit(tmp_path / "road.toml", {"time.step": 5 if source == "PeMS" else 15}).profile
    assert (found.free_flow, found.peak, found.capacity) == pytest.approx((10, 12, 60))
    assert found.times[np.nanargmax(found.delay)] == 480


def test_errors_name_the_observed_table_and_the_file_as_it_is_called(tmp_path):
    (file := tmp_path / "survey.csv").write_text("time;travel_time\n7:00;1.234\n")
    with pytest.raises(carma.InputError, match=r"survey\.csv: row 2.* set observed\.decimal_mark"):
        fit({"observed": {"file": str(file), "capacity": 60}})
