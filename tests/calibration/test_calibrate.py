"""Calibration, on days from our own engine and on files as people save them."""

import datetime
import gzip
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.calibration.fitting import check, error_of, fit
from carma_abm.game.game import Game
from carma_abm.inputs.clock import clock_time
from carma_abm.scenario.variants import without_fast_lane
from carma_abm.simulation.randomness import kinds_of_day
from carma_abm.simulation.state import ByInterval
from tests.helpers import engine_on, no_control, said

CAPACITY, FREE_FLOW, STEP, DAYS = 60, 12, 20, 200
ROADS = {"one peak": ((480,), 0.05), "two peaks": ((430, 560), 0.03), "evening, steady": ((1040,), 0.0)}


def known_road(name):
    peaks, spread = ROADS[name]
    times = np.arange(peaks[0] - 120, peaks[-1] + 121, STEP)
    flow = 0.55 + sum(0.75 * np.exp(-(((times - peak) / 45) ** 2)) for peak in peaks)
    traits = {"group": "all", "vot": [1, 4], "probabilities": [0.85, 0.15], "taste": 1.0}
    return carma.Scenario(
        commuters=round(CAPACITY * STEP * flow.sum()),
        road={"capacity_spread": spread},
        time={"step": STEP, "first": times[0] - 120, "last": times[-1] + 120},
        karma={"cap": 40},
        types=[
            traits | {"name": str(t), "desired_arrival": t, "share": s}
            for t, s in zip(times, flow / flow.sum(), strict=True)
        ],
    )


def detector_rows(scenario):
    """With no control. A count is of the vehicles that leave the queue."""
    game = Game(one_lane := without_fast_lane(scenario))
    engine = engine_on(one_lane, list(no_control(scenario).policy.tables.values()), seed=2)
    engine.advance(DAYS)
    wait, entering = (engine.world.log.by_interval[:DAYS, own, :-2] for own in (ByInterval.WAIT, ByInterval.SLOW))
    factors = scenario.road.days()[0][kinds_of_day(engine.world.conditions.key, DAYS, game.road.chances)]
    passing = entering - np.diff(wait * CAPACITY * factors[:, None], prepend=0)
    return pl.DataFrame(
        {
            "date": [datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(DAYS) for _ in game.times],
            "time": list(map(clock_time, game.times)) * DAYS,
            "travel_time": (FREE_FLOW + wait).ravel().round(2),
            "count": passing.ravel().round().astype(int),
        }
    )


@pytest.fixture(scope="module")
def rows():
    return detector_rows(known_road("one peak"))


@pytest.fixture
def fitted(tmp_path):
    def call(content, more=None, **observed):
        text = content.write_csv() if isinstance(content, pl.DataFrame) else content
        (tmp_path / "detectors.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        table = {"file": str(tmp_path / "detectors.csv"), "first": "6:00", "last": "10:00"} | observed
        return fit({"observed": table, "time": {"step": STEP}} | (more or {}))

    return call


@pytest.mark.parametrize("name", ROADS)
@pytest.mark.long
def test_a_known_road_is_recovered(name, tmp_path):
    truth, (peaks, spread) = known_road(name), ROADS[name]
    detector_rows(truth).write_csv(tmp_path / "detectors.csv")
    observed = {"file": str(tmp_path / "detectors.csv"), "first": peaks[0] - 100, "last": peaks[-1] + 100}
    result = carma.calibrate({"observed": observed, "time": {"step": STEP}, "karma": {"cap": 40}}, progress=False)
    found = result.summary["calibration"]
    assert found["capacity"] == pytest.approx(CAPACITY, rel=0.02)
    assert found["capacity_spread"] == pytest.approx(spread, abs=0.01)
    assert found["free_flow"] == pytest.approx(FREE_FLOW, abs=0.05)
    assert found["delay_error"] < 0.1 * found["peak_delay"]
    low, high = found["gain_minutes_range"]
    assert low <= carma.solve(truth, progress=False).answer["gain_minutes"] <= high
    assert "What matters most is" in said(result)


@pytest.mark.long
def test_the_command_saves_a_scenario_and_a_study_that_run(rows, cli, tmp_path):
    rows.write_csv(tmp_path / "detectors.csv")
    (road := tmp_path / "road.toml").write_text(
        '[observed]\nfile = "detectors.csv"\nfirst = "7:00"\nlast = "9:20"\n[time]\nstep = 20\n'
    )
    assert "carma calibrate" in cli("run", road).err
    assert cli("calibrate", road, "--out", tmp_path / "out", "--no-alternatives").status == 0
    result = carma.load_result(tmp_path / "out")
    assert (tmp_path / "out/figures/fit.svg").exists()
    again = check(replace(fit(road), scenario=carma.load_scenario(tmp_path / "out/scenario.toml")), 60)
    assert error_of(again) == pytest.approx(result.summary["calibration"]["delay_error"]) == error_of(result.fit)
    brief = {"days": 5, "burn_in": 0, "finite": False}
    sweep = carma.sweep(tmp_path / "out/study.toml", overrides=brief, workers=1, progress=False)
    assert sweep.everyone["name", "status"].rows() == [("as fitted", "ok")]


def stamped(rows):
    return rows.select(
        "travel_time", "count", time=pl.format("{} {}:00", pl.col("date").dt.strftime("%d/%m/%Y"), "time")
    )


def in_sections(rows):
    halves = [
        rows.drop("travel_time").with_columns(section=pl.lit(name), length=3.0, speed=360 / rows["travel_time"])
        for name in "ab"
    ]
    broken_day = halves[0].head(9).with_columns(date=datetime.date(2030, 1, 1), speed=1.0)
    return pl.concat([*halves, broken_day])


SAVED = {
    "semicolons": lambda rows: rows.write_csv(separator=";").replace(".", ",").encode("utf-16"),
    "packed and shuffled": lambda rows: gzip.compress(
        rows.sample(fraction=1, shuffle=True, seed=1).write_csv().encode()
    ),
    "stamped": stamped,
    "twice": lambda rows: pl.concat([rows, rows.head(500)]),
    "seconds": lambda rows: rows.with_columns(pl.col("travel_time") * 60).rename({"travel_time": "Travel time (s)"}),
    "sections": in_sections,
}


@pytest.mark.parametrize("way", SAVED)
def test_other_ways_of_saving_give_the_same_fit(rows, fitted, way):
    plain, other = fitted(rows), fitted(SAVED[way](rows), count_section="a" if way == "sections" else None)
    assert other.profile.capacity == plain.profile.capacity
    assert other.road.spread == pytest.approx(plain.road.spread, abs=2e-4)
    np.testing.assert_allclose(other.profile.delay, plain.profile.delay, atol=1e-6)


@pytest.mark.long
def test_means_with_their_spread_give_the_fit_of_their_days(rows, fitted):
    means = rows.group_by("time").agg(pl.col("travel_time").mean(), travel_time_sd=pl.col("travel_time").std())
    assert fitted(means, capacity=CAPACITY).road.spread == pytest.approx(fitted(rows).road.spread, abs=0.003)
    assert fitted(means.drop("travel_time_sd"), capacity=CAPACITY).road.spread == 0


@pytest.mark.parametrize(
    ("damage", "observed", "message"),
    [
        (lambda rows: rows, {"first": "4:00", "last": "5:40"}, "there is no queue from 4:00 to 5:40"),
        (lambda rows: rows, {"first": "14:00", "last": "16:00"}, "under 4 intervals .* runs from 4:00"),
        (lambda rows: rows.drop("count"), {}, "observed.capacity: the file has no counts"),
        (
            lambda rows: pl.concat([rows, rows.head(1).with_columns(travel_time=99.0)]),
            {},
            "row 2 and row .* are duplicates",
        ),
        (
            lambda rows: rows.write_csv().replace("2020-01-02", "1/2/2020"),
            {},
            "days and months could have been swapped",
        ),
        (in_sections, {}, "observed.count_section: say whose"),
        (lambda rows: rows.rename({"travel_time": "tt"}), {}, r"no column travel_time[\s\S]*\[observed\]"),
        (lambda rows: rows, {"keep": {"lane": 1}}, "observed.keep: there is no column 'lane'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(rows, fitted, damage, observed, message):
    with pytest.raises(carma.InputError, match=message):
        fitted(damage(rows), **observed)


def test_what_makes_a_fit_doubtful_is_said(rows, fitted):
    assert "starts inside a queue" in fitted(rows, first="7:40").profile.doubts[0]
    assert "ends inside a queue" in fitted(rows, last="8:00").profile.doubts[0]
    assert "between 7:00 and 8:00" in fitted(rows.filter(~pl.col("time").is_in(["7:20", "7:40"]))).profile.doubts[0]
    speeds = rows.drop("travel_time").with_columns(
        length=6, speed=360 / rows["travel_time"] * (np.arange(len(rows)) % 97 > 0)
    )
    found = fitted(speeds)
    assert "a speed of 0" in " ".join(found.account)
    assert found.profile.peak == pytest.approx(fitted(rows).profile.peak, rel=0.03)


def test_the_scenarios_groups_are_kept_and_only_their_times_fitted(rows, fitted, tmp_path):
    people = "group,count,desired_arrival,vot,urgent_vot,urgent_chance\n"
    people += "staff,30,8:00,10,40,0.1\nstaff,30,9:00,30,120,0.1\nvisitors,20,8:00,5,,"
    (tmp_path / "people.csv").write_text(people)
    scenario = fitted(rows, {"population": str(tmp_path / "people.csv")}).scenario
    staff = [kind for kind in scenario.types if kind.group == "staff"]
    assert sum(kind.share for kind in staff) == pytest.approx(0.75)
    assert staff[0].vot == pytest.approx((20, 80))
    assert len({kind.desired_arrival for kind in staff}) == len(staff) > 10


def test_binning_keeps_apart_the_arrivals_that_the_grid_does(tmp_path):
    lines = [f"{clock_time(300 + 5 * i)},1,{2 + i % 7},0.2,{1 + 99 * (20 < i < 40)}" for i in range(60)]
    (tmp_path / "people.csv").write_text("\n".join(["desired_arrival,vot,urgent_vot,urgent_chance,count", *lines]))
    scenario = carma.load_scenario("homogeneous", {"population": str(tmp_path / "people.csv"), "time.step": 5})
    assert len({kind.desired_arrival for kind in scenario.types}) == 60
