"""Fitting a road under its express lane."""

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.calibration.fitting import check, error_of, fit

TRAITS = {"probabilities": [0.85, 0.15], "taste": 0.64}
PEOPLE = [
    TRAITS | {"name": "low", "share": 0.55, "vot": [12, 48]},
    TRAITS | {"name": "high", "share": 0.37, "vot": [30, 120]},
    TRAITS | {"name": "pool", "share": 0.08, "vot": [20, 80], "access": "free"},
]
TOLL = {"0:00": 1, "7:00": 9, "9:00": 1}


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    """A road of 45 + 15 vehicles a minute, simulated as it is today."""
    times = np.arange(300, 661, 15)
    flow = 0.45 + 0.6 * np.exp(-(((times - 480) / 60) ** 2))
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
        toll={"prices": TOLL},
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
        toll=pl.when(pl.col("departure").is_between(420, 539)).then(9).otherwise(1),
    ).write_csv(file)
    return {
        "observed": {"file": str(file)},
        "types": PEOPLE,
        "road": {"fast_share": 0.25},
        "money": {"unit": "$"},
        "time": {"leave": "on-grid"},
    }


def test_a_road_under_a_known_toll_is_fitted_back(observed):
    found = fit(observed)
    table = check(found, 60)
    assert found.scenario.road.capacity == pytest.approx(60, rel=0.03)
    assert error_of(table) < 0.1 * found.profile.peak
    assert error_of(table, "express_count") < 0.2 * table["observed_express_count"].mean()
    assert found.vot_factor == 1


def test_the_lanes_counts_correct_a_wrong_urgency(observed):
    too_calm = [kind | {"vot": [kind["vot"][0], kind["vot"][1] / 2]} for kind in PEOPLE]
    assert fit(observed | {"types": too_calm}).vot_factor == 2


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"road": {"fast_share": 0.1}}, "road.fast_share.*express_count"),
        ({"money": None}, "money.unit"),
        ({"toll": {"prices": TOLL}}, "toll: the observations have a column"),
        ({"types": [{"name": "all"}]}, "types.vot"),
    ],
)
def test_bad_input_names_its_key(observed, changes, said):
    with pytest.raises(carma.InputError, match=said):
        fit({key: value for key, value in (observed | changes).items() if value})
