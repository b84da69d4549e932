"""Where two features meet. `validation.pairs` has every pair."""

import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium import others
from carma_abm.errors import TimeLimitError
from carma_abm.game.access import TOLL
from carma_abm.game.game import Game
from tests.helpers import QUICK, preset
from validation import pairs

SAME = {"desired_arrival": "8:00", "probabilities": [0.8, 0.2], "taste": 0.5}
LANE = carma.Scenario(
    commuters=900,
    types=[
        SAME | {"name": "low", "share": 0.6, "vot": [8, 40]},
        SAME | {"name": "high", "share": 0.3, "vot": [24, 120]},
        SAME | {"name": "pool", "share": 0.1, "vot": [12, 60], "access": "free"},
    ],
    road={"fast_capacity": 2, "slow_capacity": 6},
    time={"step": 30, "first": "5:00", "last": "10:00"},
    karma={"decay": 0.1},
    money={"unit": "$"},
    toll={"prices": {"4:00": 2, "7:00": 12, "8:30": 2}},
)
TODAY = {"cost": 4.71, "daily_revenue": 796}
RARE = carma.Scenario(
    commuters=900,
    road={"fast_capacity": 1.2, "slow_capacity": 4.8, "capacity_factors": [1, 0.4], "capacity_chances": [0.998, 0.002]},
    time={"step": 30, "first": -60, "last": 240},
    karma={"decay": 0.1},
    types=[{"taste": 0.5}],
)


def solve(scenario, **options):
    return carma.solve(scenario, progress=False, **options)


def is_today(baseline, room=0.02):
    return {name: baseline[name] for name in TODAY} == pytest.approx(TODAY, rel=room)


@pytest.mark.long
@pytest.mark.parametrize("pair", [("toll", "disruptions"), ("carpools", "tastes")])
def test_what_must_hold_for_any_pair(pair):
    assert pairs.faults_of(pair) == []


@pytest.mark.long
@pytest.mark.parametrize("pair", [("toll", "surprise"), ("pilot", "learners"), ("own agents", "alternative")])
def test_and_for_some_more(pair):
    assert pairs.faults_of(pair) == []


@pytest.mark.long
def test_those_who_opt_out_go_on_paying_the_toll_in_the_baseline():
    wave = LANE.replace({"disruptions": [{"day": 1, "non_adopters": 0.5}]})
    answer = carma.run(wave, days=300, progress=False).answer
    assert is_today(answer["baseline"])
    assert answer["gain_minutes"] == pytest.approx(5.4, abs=0.7)  # which they gain once they have adapted
    assert sum(group["daily_gain_hours"] for group in answer["types"].values()) == pytest.approx(
        answer["daily_gain_hours"]
    )


def test_and_so_in_a_surprise_and_beside_a_pilot():
    pilot = LANE.replace({"auction.lane_share": 0.3})
    half_out = pilot.replace({"non_adopters": 0.5})
    answer = carma.run(half_out, policy=solve(pilot).policy, days=300, progress=False).answer
    assert is_today(answer["baseline"], 0.03)
    adapted = solve(half_out).answer["types"]["high:non-adopters"]["daily_revenue"]
    assert answer["types"]["high:non-adopters"]["daily_revenue"] == pytest.approx(adapted, rel=0.25)


@pytest.mark.long
@pytest.mark.parametrize("learner", ["day-to-day", "actor-critic", "pacing"])
def test_a_launch_starts_both_sides_from_todays_habits(learner):
    result = carma.run(LANE.replace({"behaviour": learner}), launch=True, days=4, replications=16, progress=False)
    assert is_today(result.answer["baseline"], 0.04)
    leaving = (result.intervals["simulated_fast_lane"] + result.intervals["simulated_slow_lane"]).to_numpy()
    today = solve(LANE.replace({"auction.lane_share": 0})).intervals
    usual = (today["mean_field_fast_lane"] + today["mean_field_slow_lane"]).to_numpy()
    assert leaving == pytest.approx(usual, abs=8)


class OneByOne(carma.Commuter):
    def choose(self, today):
        return self.sample_policy(today)


@pytest.mark.parametrize("own", [pairs.Rational, pytest.param(OneByOne, marks=pytest.mark.long)])
def test_a_class_that_samples_the_policy_follows_the_days_tastes(own):
    twins = [{"name": "built in", "share": 0.5}, {"name": "own", "share": 0.5, "behaviour": own}]
    scenario = preset(
        {"types": twins, "types.*.taste": 0.5, "types.*.alternative_cost": 9, "karma.decay": 0.1}, commuters=600
    )
    built_in, mine = carma.run(scenario, **QUICK).summary["simulated"]["types"].values()
    assert mine["logsum"] - mine["cost"] == pytest.approx(built_in["logsum"] - built_in["cost"], abs=0.02)
    assert mine["drive_share"] == pytest.approx(built_in["drive_share"], abs=0.01)


def test_a_free_type_with_nobody_in_it_is_no_express_lane():
    answer = solve(LANE.replace({"toll": None, "types.pool.share": 0})).answer
    assert (answer["baseline"]["name"], answer["gain_minutes"]) == ("no control", pytest.approx(10.6, abs=0.1))


@pytest.mark.parametrize(
    ("table", "key"),
    [('money.unit = "$"\n[toll]', "toll.prices"), ('[auction]\npayment = "posted"', "auction.prices")],
)
def test_prices_outside_the_window_are_refused(cli, tmp_path, table, key):
    (file := tmp_path / "late.toml").write_text(f'{table}\nprices = {{ "6:30" = 2, "7:30" = 5, "9:30" = 0 }}')
    done = cli("solve", file)
    assert (done.status, f"late.toml: {key}: every price above 0 lies outside the window" in done.err) == (2, True)
    file.write_text("format = 2\n" + file.read_text())
    stored = carma.load_scenario(file)
    with pytest.raises(carma.InputError, match="outside the window"):
        solve(stored)


@pytest.mark.long
def test_a_price_between_two_departures_counts_for_its_share_or_is_refused():
    brief = {"4:00": 2, "7:05": 50, "7:25": 2}
    tolls = Game(LANE.replace({"toll.prices": brief, "auction.lane_share": 0})).accesses[TOLL].money
    assert tolls[3:6] == pytest.approx([2, 34, 2])
    with pytest.raises(carma.InputError, match=r'auction\.prices: the price from "7:05"'):
        solve(LANE.replace({"auction.payment": "posted", "auction.prices": brief}))
    evening = solve(LANE.replace({"toll.prices": {"4:00": 2, "16:00": 9}}))
    assert any("nobody pays the price from 16:00" in warning for warning in evening.warnings)


@pytest.mark.long
def test_a_default_run_meets_a_rare_bad_day_often_enough():
    policy = solve(RARE, finite=True).finite_policy
    scenario = RARE.replace({"behaviour": "finite-equilibrium", "karma.start": "stationary"})
    answers = [carma.run(scenario, policy=policy, seed=seed, progress=False).answer for seed in range(12)]
    low, high = np.array([answer["gain_minutes_interval"] for answer in answers]).T
    assert ((low < 11.711) & (high > 11.711)).sum() >= 10  # fewer has a chance of 2%


@pytest.mark.long
def test_too_few_days_for_a_rare_one_are_doubted():
    assert any("once in 500" in doubt for doubt in carma.run(RARE, **QUICK).answer["doubts"])


def test_a_search_that_is_cut_short_says_how_many_starts_ran(monkeypatch):
    def out_of_time():
        raise TimeLimitError

    monkeypatch.setattr(others, "_further_starts", lambda *_: [out_of_time] * 3)
    result = solve(preset({"karma.cap": 12}))
    assert result.summary["mean_field"]["starts"] == {"ran": 1, "wanted": 4}
    assert any("1 of 4 starts ran" in doubt for doubt in result.answer["doubts"])
