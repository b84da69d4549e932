"""The answer is about the road: neither the period, nor the cap, nor a key that was passed over decides it."""

import functools

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.calibration.fitting import fit
from carma_abm.inputs.clock import clock_time
from carma_abm.report.content import card_of
from tests.helpers import prose, said

STEP = 30


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    """road(*peaks) is the [observed] table of a whole day, with a queue of up to 14 minutes round each peak."""
    folder = tmp_path_factory.mktemp("roads")

    @functools.cache
    def saved(*peaks):
        times = np.arange(0, 1440, STEP)
        apart = np.min([np.abs((times - peak + 720) % 1440 - 720) for peak in peaks], axis=0)
        delay = 14 * (1 - apart / 120).clip(min=0)
        file = folder / f"{peaks}.csv".replace(" ", "")
        pl.DataFrame({"time": list(map(clock_time, times)), "travel_time": 10 + delay}).write_csv(file)
        return {"file": str(file), "capacity": 60}

    return saved


def keys(observed, **more):
    return {"observed": observed, "time": {"step": STEP}} | more


def calibrated(observed, **more):
    return carma.calibrate(keys(observed, **more), alternatives=False, progress=False)


@pytest.fixture(scope="module")
def morning(road):
    return calibrated(road(480))


def test_the_period_is_the_rush_and_its_margin(morning):
    found = morning.summary["calibration"]
    assert 300 <= found["first"] <= 360
    assert 600 <= found["last"] <= 660
    assert f"from {clock_time(found['first'])} to {clock_time(found['last'])}" in said(morning)
    assert "Karma helps: all trips together gain" in said(morning)
    assert "10% of each balance goes back to the pool" in said(morning)
    assert morning.answer["doubts"] == []


def test_quiet_hours_leave_the_days_gain_alone(road, morning):
    wide = calibrated(road(480) | {"first": "2:00", "last": "16:00"})
    assert wide.scenario.commuters > 1.8 * morning.scenario.commuters
    assert wide.answer["daily_gain_hours"] == pytest.approx(morning.answer["daily_gain_hours"], rel=0.1)


def test_two_peaks_gain_the_sum_of_both(road, morning):
    both = calibrated(road(480, 1020)).answer
    assert both["daily_gain_hours"] == pytest.approx(2 * morning.answer["daily_gain_hours"], rel=0.1)


def test_a_rush_over_midnight_is_one_rush(road, morning):
    night = fit(keys(road(0)))
    assert night.profile.times[0] == morning.summary["calibration"]["first"] + 960
    assert night.scenario.commuters == morning.scenario.commuters


@pytest.mark.parametrize("rule", [{"karma.cap": 100, "karma.decay": 0}, {"karma.decay": 0.001}])
def test_drained_karma_is_named_with_its_holders_and_its_cure(morning, rule):
    drained = carma.solve(morning.scenario.replace(rule), progress=False).answer
    assert drained["daily_gain_hours"] < 0.6 * morning.answer["daily_gain_hours"]
    assert "those who travel off the peak (before" in drained["doubts"][0]
    assert "set karma.decay = 0.1" in drained["doubts"][0]


def test_an_empty_fast_lane_is_named_with_a_width_that_fills_it(morning):
    few = morning.scenario.replace({"non_adopters": 0.97})
    answer = carma.solve(few, progress=False).answer
    assert answer["verdict"] == "loses"
    [doubt] = [text for text in answer["doubts"] if "nearly empty" in text]
    width = float(doubt.rpartition("= ")[2].rstrip("."))
    cured = carma.solve(few.replace({"road.fast_share": width}), progress=False).answer
    assert cured["fast_lane_use"] > 0.95
    assert cured["verdict"] != "loses"


def test_the_longest_wait_stands_beside_the_gain(morning):
    wide = carma.solve(morning.scenario.replace({"road.fast_share": 0.5}), progress=False)
    after, before = wide.answer["peak_wait"], wide.answer["baseline"]["peak_wait"]
    assert after == wide.intervals["mean_field_wait"].max() > before == pytest.approx(14, abs=1)
    assert f"slow lane waits {after:.0f} minutes with karma. Without it, everyone waits {before:.0f}." in said(wide)


@pytest.mark.long
def test_the_range_leads_and_covers_frequency_loss_and_a_finer_step(road):
    result = carma.calibrate(keys(road(480), money={"unit": "$"}), progress=False)
    low, high = result.summary["calibration"]["daily_gain_hours_range"]
    mix = [{"name": "a", "share": 0.15, "travel_chance": 0.8}, {"name": "b", "share": 0.85, "travel_chance": 0.05}]
    for other in ({"types": mix}, {"road": {"queue_loss": 0.15}}, {"time": {"step": 15}}):
        assert low <= calibrated(road(480), **other).answer["daily_gain_hours"] <= high
    assert low < result.answer["daily_gain_hours"] / 3
    assert "Other fits to the same data give from" in said(result)
    assert "Detectors can measure the first" in said(result)
    assert result.summary["calibration"]["daily_gain_money_range"][1] > 0


@pytest.mark.parametrize("rule", [{"cap": "none"}, {"cap": 30}, {"decay": 0.0}, {"decay": 0.3}])
def test_a_stated_rule_is_obeyed(road, rule):
    expected = carma.Scenario(karma=rule).karma
    assert fit(keys(road(480), karma=rule)).scenario.karma == expected
    assert fit(keys(road(480)), {f"karma.{key}": value for key, value in rule.items()}).scenario.karma == expected


def test_a_stated_spread_is_obeyed(road):
    assert fit(keys(road(480), road={"capacity_spread": 0.03})).scenario.road.capacity_spread == 0.03


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("commuters", 500),
        ("time.first", "6:00"),
        ("time.last", "9:00"),
        ("road.slow_capacity", 40),
        ("road.capacity_factors", [1.0, 0.9]),
        ("types.desired_arrival", "8:00"),
        ("types.taste", 0),
        ("redistribution.rule", "v-shaped"),
    ],
)
def test_a_key_that_the_fit_would_replace_is_refused(road, key, value):
    table, _, name = key.rpartition(".")
    written = {table: [{name: value}] if table == "types" else {name: value}} if table else {key: value}
    for source, changes in ((keys(road(480)) | written, None), (keys(road(480)), {key: value})):
        with pytest.raises(carma.InputError, match=f"^{key}: "):
            fit(source, changes)


def test_a_poor_fit_keeps_its_doubts_when_it_is_run_again(road, tmp_path):
    poor = calibrated(road(480) | {"first": "7:30"})
    (file := tmp_path / "scenario.toml").write_text(poor.scenario.to_toml())
    again = carma.solve(file, progress=False).answer["doubts"]
    assert again == poor.answer["doubts"]
    assert any("starts inside a queue" in text for text in again)


def test_a_range_that_lacks_some_fits_says_so_at_once(road, monkeypatch):
    def unsolvable(*_):
        raise carma.NotCertifiedError("no time")

    monkeypatch.setattr("carma_abm.calibration.alternatives.check", unsolvable)
    result = carma.calibrate(keys(road(480)), progress=False)
    assert len(result.summary["calibration"]["missing_from_range"]) == 8
    assert "The range may be much wider: 8 other fits could not be solved" in prose(card_of(result))


def test_a_whole_day_has_arrivals_on_both_sides_of_midnight(road):
    scenario = fit(keys(road(480) | {"first": "0:00", "last": "23:30"})).scenario
    assert {"all at 23:27 the day before", "all at 23:27"} <= {kind.name for kind in scenario.types}
