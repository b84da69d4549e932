"""Sizing a pilot."""

import math
from dataclasses import replace

import polars as pl
import pytest

import carma_abm as carma
from carma_abm.report.pilot import pilot_card
from carma_abm.studies.pilot import _observed_spread
from tests.helpers import preset, said

ROAD = preset({"money.unit": "$", "toll.prices": {"0": 2}, "karma.decay": 0.1, "road.capacity_spread": 0.05})


@pytest.fixture(scope="module")
def pilots():
    return carma.pilot(ROAD, places=[0.5, 0.1], members=[0.5], progress=False)


@pytest.mark.long
def test_each_row_is_the_answer_of_its_scenario(pilots):
    row = pilots.pilots.row(1, named=True)
    answer = carma.solve(ROAD.replace({"auction.lane_share": 0.5, "non_adopters": 0.5}), progress=False).answer
    assert pilots.pilots["places_percent"].to_list() == [10, 50]
    assert row["daily_gain_hours"] == pytest.approx(answer["daily_gain_hours"], rel=0.02)
    assert row["lottery_daily_gain_hours"] == pytest.approx(answer["rivals"]["lottery"]["daily_gain_hours"], rel=0.02)
    assert row["days_needed"] == math.ceil(2 * (2.8 * pilots.spread / row["wait_change"]) ** 2)


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"days_needed": pl.Series([900.0, 40.0])}, "Choose this pilot"),
        ({"days_needed": 61.0}, "None of these pilots is worth it: none could be measured in 60 days"),
        ({"daily_net_money": -1.0}, "None of these pilots is worth it: each loses more revenue"),
        ({"lottery_daily_gain_hours": pl.col("daily_gain_hours")}, "None of these pilots is worth it: a lottery"),
    ],
)
def test_the_smallest_that_is_worth_it_is_named(pilots, changes, finding):
    worthwhile = {"daily_net_money": 1.0, "lottery_daily_gain_hours": 0.0, "days_needed": 1.0}
    result = replace(pilots, pilots=pilots.pilots.with_columns(**worthwhile | changes))
    assert pilot_card(result).finding.startswith(finding)
    assert (result.chosen and result.chosen["places_percent"]) == (50 if "Choose" in finding else None)


@pytest.mark.long
def test_the_days_needed_rest_on_the_observed_days(tmp_path):
    delays = {time: max(0, 12 - abs(time - 480) / 5) for time in range(360, 630, 30)}
    rows = [(f"day {day}", time, 10 + delay + day % 2 * 2, 1500) for day in range(10) for time, delay in delays.items()]
    pl.DataFrame(rows, ["date", "time", "travel_time", "count"], orient="row").write_csv(tmp_path / "road.csv")
    keys = {"observed": {"file": tmp_path / "road.csv", "time_unit": "minutes"}, "time": {"step": 30}}
    carma.calibrate(keys, alternatives=False, progress=False).save(tmp_path / "road")
    assert _observed_spread(tmp_path / "road") == pytest.approx(math.sqrt(10 / 9))


def test_a_steady_road_is_doubted_and_earlier_results_are_kept(pilots, solved, few_figures, tmp_path):
    steady = carma.pilot(ROAD.replace({"road.capacity_spread": 0}), places=[0.5], members=[1], progress=False)
    assert "A real trial needs far more" in said(steady)
    assert "A real trial needs far more" not in said(pilots)
    pilots.save(tmp_path / "pilots")
    solved().save(tmp_path / "run")
    for folder, force in (("pilots", False), ("run", True)):
        with pytest.raises(carma.InputError, match="holds"):
            steady.save(tmp_path / folder, force=force)
    assert pl.read_parquet(tmp_path / "pilots/pilots.parquet").equals(pilots.pilots)


@pytest.mark.parametrize(("scenario", "places", "said"), [(preset(), [0.1], "toll: "), (ROAD, [10], "places: ")])
def test_bad_input_names_its_key(scenario, places, said):
    with pytest.raises(carma.InputError, match=said):
        carma.pilot(scenario, places=places)
