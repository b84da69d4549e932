"""Leaving at any minute: the rule, the engine's aim, and a gain that no longer depends on the step."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.equilibrium.finite.solver import find_finite
from carma_abm.game.cost import Trip
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.pipeline.confirm import confirmed_finite
from carma_abm.results.holds import SAVING_ROOM
from carma_abm.simulation.memory import REMEMBERED_DAYS
from carma_abm.simulation.state import ByInterval
from tests.helpers import ROOT, preset, random_engine, said
from tests.test_express_lanes import EXPRESS, solve
from validation.steps import road, survey

ANY = {"time.leave": "any-minute"}
VARYING = {"time": {"step": 20}, **ANY, "road.capacity_spread": 0.1, "types.*.taste": 0.5, "karma.decay": 0.1}


@given(st.integers(0, 10_000))
def test_the_aim_is_the_best_minute_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    trip, times = Trip(rng.uniform(0, 60), 6.4, rng.uniform(1, 6), rng.uniform(1, 20), 7.5), 15.0 * np.arange(4)
    waits, chances = rng.exponential(8, (5, 4)), rng.dirichlet(np.ones(5))
    minutes = times + np.linspace(-7.5, 7.5, 3001)[:, None, None]
    costs = chances @ trip._replace(leeway=0).cost(minutes, waits)
    assert trip.expected_cost(times, waits, chances) == pytest.approx(costs.min(axis=0), abs=1e-3)


def test_the_smoothed_costs_derivatives_allow_for_the_aim():
    game, rng = Game(preset(VARYING)), np.random.default_rng(0)
    wait = np.sort(rng.exponential(10, (9, len(game.times))), axis=0)[::-1].copy()
    here, nudge = game.road.smoothed_costs(game.problem_trips, wait, 2.0), 1e-6 * rng.random(wait.shape)
    moved = game.road.smoothed_costs(game.problem_trips, wait + nudge, 2.0).cost - here.cost
    assert moved == pytest.approx(here.derivative * np.einsum("gtf,ft->gt", here.weights, nudge), rel=1e-3)


def test_the_engine_aims_by_recent_days_and_never_sees_todays():
    scenario, days = (
        preset(VARYING | {"road.fast_capacity": 0, "types.*.vot": 1, "types.*.probabilities": [1]}, commuters=200),
        150,
    )
    engine = random_engine(scenario, 3)
    engine.advance(days)
    log, times = engine.world.log, np.array(scenario.departures)
    met, wait, slow = (
        log.by_interval[:days, m, :-2] for m in (ByInterval.RIVAL_WAIT, ByInterval.WAIT, ByInterval.SLOW)
    )
    for day in (1, 7, 99, 149):
        recent = met[max(0, day - REMEMBERED_DAYS) : day]
        aim = -np.sort(-recent, axis=0)[len(recent) // 5]
        lateness = times + (120 - times - aim).clip(-10, 10) + wait[day] - 120
        cost = (6.4 * wait[day] + np.where(lateness > 0, 16, -4) * lateness) / 60
        assert log.sums[day, 0, Sum.COST] == pytest.approx(slow[day] @ cost)


def test_todays_lane_against_an_open_one():
    answer = solve(EXPRESS.replace(ANY | {"auction.lane_share": 0, "baseline": "no-control"})).answer
    gains = [entry["gain_minutes"] for entry in answer["types"].values()]
    assert gains == pytest.approx([-2.32, 2.53, 37.93], abs=0.1)  # from a separate implementation
    assert answer["daily_revenue"] == pytest.approx(12_640, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("engine", "size"), [("commuters", 90), ("commuters", 9000), ("counts", 9000)])
def test_a_simulation_bears_out_the_finite_equilibrium(engine, size):
    result = carma.run(preset(VARYING, commuters=size), engine=engine, finite=True, days=2000, progress=False)
    finite = result.summary["finite"]
    assert result.answer["holds"]
    assert finite["simulated"]["cost"] == pytest.approx(finite["cost"], rel=0.015)
    assert result.answer["late_share"] == pytest.approx(solve(result.scenario).answer["late_share"], abs=0.04)


@pytest.mark.long
@pytest.mark.parametrize("learner", ["day-to-day", "actor-critic", "pacing"])
def test_learners_save_what_the_equilibrium_does_by_any_minute(learner):
    def costs(leave):
        scenario = preset(VARYING | {"behaviour": learner, "time.leave": leave, "road.fast_share": 0}, commuters=2000)
        result = carma.run(scenario, days=500, burn_in=6000, replications=1, progress=False)
        return np.array([result.answer["cost"], result.summary["no_control_on_grid"]["cost"]])

    learned, in_theory = costs("on-grid") - costs("any-minute")
    assert learned == pytest.approx(in_theory, rel=0.2)


def test_no_fast_lane_gains_nothing():
    answer = carma.run(preset(VARYING | {"road.fast_share": 0}, commuters=300), days=50, progress=False).answer
    assert answer["gain_minutes"] == 0


@pytest.mark.long
def test_a_mild_roads_gain_does_not_depend_on_the_step(tmp_path):
    def fitted(changes):
        return carma.calibrate(road(3, tmp_path), changes, alternatives=False, progress=False)

    results = {step: fitted({"time.step": step}) for step in (5, 15, 30)}
    gains = {step: result.answer["daily_gain_hours"] for step, result in results.items()}
    assert [gains[15], gains[30]] == pytest.approx([gains[5]] * 2, rel=0.1)
    assert not results[15].answer["doubts"]
    assert "where they queue for" in said(results[15])

    observed = results[15].fit["observed_delay"].sum() * 15 * results[15].summary["calibration"]["capacity"] / 60
    assert gains[15] < results[15].answer["baseline"]["daily_delay_hours"] == pytest.approx(observed, rel=0.05)

    on_the_grid = fitted({"time.leave": "on-grid"}).answer
    assert on_the_grid["daily_gain_hours"] > 1.5 * gains[15]
    assert on_the_grid["doubt_kinds"] == ["grid"]


@pytest.mark.long
def test_a_stored_fit_keeps_its_grid_and_is_doubted():
    scenario = carma.load_scenario(ROOT / "tests/stored/format-1/f80c2f4/road/scenario.toml")
    assert scenario.time.leave == "on-grid"
    assert any("Fit it again" in doubt for doubt in solve(scenario).answer["doubts"])


@pytest.mark.long
def test_a_gain_that_is_mostly_the_grids_is_doubted():
    times = range(360, 601, 30)
    types = [{"name": str(t), "desired_arrival": t, "share": 1 / 9, "taste": 0.6, "vot": 1} for t in times]
    scenario = carma.Scenario(commuters=17_000, types=types, time={"step": 30}, karma={"decay": 0.1})
    assert "grid" in solve(scenario).answer["doubt_kinds"]
    assert "grid" not in solve(scenario.replace(ANY)).answer["doubt_kinds"]
    assert "grid" not in solve("homogeneous").answer["doubt_kinds"]


@pytest.fixture
def heaped(tmp_path):
    times = ["7:00", "7:30", "8:00", "8:30", "9:00"]
    people = pl.DataFrame({"desired_arrival": times, "count": [900, 1800, 3150, 2250, 900]})
    people.with_columns(vot=1, urgent_vot=6, urgent_chance=0.2).write_csv(tmp_path / "people.csv")
    return {"population": str(tmp_path / "people.csv"), "road.fast_capacity": 16, "road.slow_capacity": 64}


@pytest.mark.long
def test_a_heaped_survey_gets_a_step_that_shows_its_queue(heaped):
    answer = solve(preset(heaped)).answer
    assert answer["gain_minutes"] == pytest.approx(7.1, rel=0.15)  # at steps of 2
    assert answer["gain_minutes_range"] is None


def test_a_stated_step_a_stored_one_and_a_policys_are_kept(heaped, tmp_path):
    (tmp_path / "old.toml").write_text('format = 2\npopulation = "people.csv"\n')
    assert carma.load_scenario(tmp_path / "old.toml").time.step == 15
    policy = solve(preset(heaped | {"time.step": 15})).policy
    assert solve(preset(heaped), policy=policy).scenario.time.step == 15
    assert preset(heaped).replace({"road.slow_capacity": 30, "karma.cap": 20}).time.step == 2.5


@pytest.mark.long
def test_a_smooth_survey_leads_with_the_range_between_steps(tmp_path):
    result = solve(preset(survey(5, tmp_path)))
    low, high = result.answer["gain_minutes_range"]
    assert result.answer["range_steps"] == [3, 5]
    assert low == result.answer["gain_minutes"] < 0.85 * high
    assert "Depending on the model's time step" in said(result)


def test_a_finite_policy_is_solved_to_the_cost_of_its_own_road():
    scenario = preset(commuters=3000)
    start, yardstick = carma.solve(scenario, progress=False).policy, 0.15  # as if the queue were mild
    limit = SAVING_ROOM * yardstick
    assert find_finite(scenario, start).certificate.saving_per_trip > 0.7 * limit
    assert confirmed_finite(scenario, start, yardstick, 20, False).certificate.saving_per_trip < 0.7 * limit
