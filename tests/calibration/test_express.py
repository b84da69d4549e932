"""Fitting a road under its express lane."""

import re

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.calibration.fitting import check, error_of, fit
from carma_abm.report.content import card_of
from tests.helpers import QUICK

TRAITS = {"probabilities": [0.85, 0.15], "taste": 0.64}
PEOPLE = [
    TRAITS | {"name": "low", "share": 0.55, "vot": [12, 48]},
    TRAITS | {"name": "high", "share": 0.37, "vot": [30, 120]},
    TRAITS | {"name": "pool", "share": 0.08, "vot": [20, 80], "access": "free"},
]
TOLL = {"0:00": 1, "7:00": 9, "9:00": 1}


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    """A road of 45 + 15 vehicles a minute, simulated under the toll that fills its lane."""
    times = np.arange(300, 661, 15)
    flow = 0.45 + 0.8 * np.exp(-(((times - 480) / 60) ** 2))
    types = [
        kind | {"name": f"{kind['name']}{t}", "desired_arrival": t, "share": kind["share"] * share}
        for kind in PEOPLE
        for t, share in zip(times, flow / flow.sum(), strict=True)
    ]
    road = carma.Scenario(
        commuters=round(900 * flow.sum()),
        types=types,
        road={"fast_capacity": 15, "slow_capacity": 45},
        time={"step": 15, "first": 240, "last": 720},
        auction={"lane_share": 0},
        money={"unit": "$"},
        toll={"prices": "lane-filling"},
    )
    seen = carma.run(road, days=100, burn_in=0, replications=1, finite=False, progress=False).intervals
    queue, file = 45 * pl.col("simulated_wait"), tmp_path_factory.mktemp("express") / "lane.csv"
    seen.select(
        time=pl.format(
            "{}:{}", (pl.col("departure") // 60).cast(int), (pl.col("departure") % 60).cast(int).cast(str).str.zfill(2)
        ),
        travel_time=10 + pl.col("simulated_wait"),
        count=(pl.col("simulated_slow_lane") - queue.diff().fill_null(0)).round(),
        express_travel_time=pl.lit(9.5),
        express_count=pl.col("simulated_fast_lane").round(),
        toll=pl.col("toll").round(2),
    ).write_csv(file)
    return {
        "observed": {"file": str(file)},
        "types": PEOPLE,
        "money": {"unit": "$"},
        "time": {"leave": "on-grid"},
    }


@pytest.mark.parametrize("stated_times", [1, 0.4])
def test_a_road_under_a_toll_that_fills_its_lane_is_fitted_back(observed, stated_times):
    found = fit(observed | {"types": [kind | {"vot": [stated_times * v for v in kind["vot"]]} for kind in PEOPLE]})
    table = check(found, 60)
    assert found.vot_factor * stated_times == pytest.approx(1, rel=0.1)
    assert error_of(table) < found.profile.peak / 20
    assert error_of(table, "express_count") < 0.05 * table["observed_express_count"].mean()
    assert error_of(table, "toll") < 0.1 * table["observed_toll"].max()


@pytest.mark.long
def test_values_of_time_for_a_minute_are_doubted_in_money_an_hour(observed):
    by_the_minute = [kind | {"vot": [vot / 60 for vot in kind["vot"]]} for kind in PEOPLE]
    result = carma.calibrate(observed | {"types": by_the_minute}, {"time.step": 30}, alternatives=False, progress=False)
    assert re.search(r"time must be worth \$\d+\.\d\d to \$\d+\S* an hour", " ".join(result.answer["doubts"]))
    assert "The range over other fits was skipped" in card_of(result).trust


def test_a_lane_that_is_not_counted_is_fitted_under_its_own_tolls(observed, tmp_path):
    pl.read_csv(observed["observed"]["file"]).drop("express_count", "toll").write_csv(tmp_path / "lane.csv")
    found = fit(observed | {"observed": {"file": tmp_path / "lane.csv"}, "toll": {"prices": TOLL}})
    assert error_of(check(found, 60)) < found.profile.peak / 50


def test_a_lane_that_does_not_settle_is_an_error(observed, monkeypatch):
    monkeypatch.setattr("carma_abm.calibration.people._ROUNDS", 1)
    with pytest.raises(carma.NotCertifiedError, match="the fit of the express lane did not converge"):
        fit(observed)


@pytest.mark.long
def test_the_range_is_net_of_revenue_and_reaches_a_run_and_a_pilot(observed, cli, tmp_path):
    fitted = carma.calibrate(observed, {"time.step": 30, "time.leave": "any-minute"}, progress=False)
    low, high = fitted.answer["daily_net_money_range"]
    assert low < fitted.answer["daily_net_money"] < high
    assert "half as many carpools" in [other["name"] for other in fitted.summary["calibration"]["alternatives"]]
    fitted.save(tmp_path / "road")
    run = carma.run(tmp_path / "road/scenario.toml", **QUICK)
    assert run.answer["daily_net_money_range"] == [low, high]
    assert card_of(run).trust.startswith("Other fits to the same data give")
    changed = carma.solve(run.scenario.replace({"karma.decay": 0.2}), progress=False)
    assert changed.answer["daily_net_money_range"] is None

    done = cli("pilot", tmp_path / "road", "--places", 0.2, "--members", 0.3, "--out", tmp_path / "pilots")
    [pilot] = pl.read_parquet(tmp_path / "pilots/pilots.parquet").to_dicts()
    assert (done.status, pilot["places_percent"], pilot["commuters_percent"]) == (0, 20, 30)
    assert pilot["daily_net_money"] == pytest.approx(pilot["daily_gain_money"] - pilot["revenue_lost"])


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"road": {"fast_share": 0.1}}, "road.fast_share.*express_count"),
        ({"types": [PEOPLE[0] | {"share": 0.5}, PEOPLE[2] | {"share": 0.5}]}, "types.share: the free types would be"),
        ({"money": None}, "money.unit"),
        ({"toll": {"prices": TOLL}}, "toll: the observations have a column"),
        ({"types": [{"name": "all"}]}, "types.vot"),
    ],
)
def test_bad_input_names_its_key(observed, changes, said):
    with pytest.raises(carma.InputError, match=said):
        fit({key: value for key, value in (observed | changes).items() if value})
