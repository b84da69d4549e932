"""Capacity that varies, the loss to a queue, and the measures of reliability."""

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.equilibrium.analytic import closed_form
from carma_abm.equilibrium.finite.solver import examine_finite, find_finite, finite_game
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.game import Game
from carma_abm.results.outcome import predicted
from tests.helpers import QUICK, margin, no_control, preset, random_engine
from validation.reference import VARYING

WIDE = {"karma.cap": 40, "time.first": -75, "time.last": 195}
THREE_DAYS = WIDE | {"road.capacity_factors": [1, 0.9, 0.7], "road.capacity_chances": [0.7, 0.2, 0.1]}


@pytest.mark.parametrize(("road", "costs"), VARYING.items())
def test_costs_are_those_of_the_independent_solver(road, costs):
    scenario = preset(WIDE | {"road.capacity_factors": road[0], "road.capacity_chances": road[1]})
    karma = find_finite(scenario, find_equilibrium(Game(scenario)).policy)
    assert [no_control(scenario).cost, karma.cost] == pytest.approx(costs, abs=0.02)


def test_finer_steps_and_continuous_time():
    assert no_control(preset(THREE_DAYS | {"time.step": 5})).cost == pytest.approx(8.667, abs=0.02)
    uniform = {"road.capacity_factors": 0.8 + 0.4 * (np.arange(64) + 0.5) / 64}
    for changes, cost in ((THREE_DAYS, 8.73), (uniform, 8.551)):
        game = Game(preset(changes))
        assert closed_form.no_control_when_varying(game.scenario, game.present) == pytest.approx(cost, abs=0.02)


def test_one_factor_of_1_gives_the_same_days():
    plain, stated = (random_engine(preset(road, commuters=300), 1) for road in ({}, {"road.capacity_factors": [1]}))
    plain.advance(20)
    stated.advance(20)
    np.testing.assert_array_equal(plain.world.log.sums, stated.world.log.sums)


@pytest.mark.parametrize("road", [{"road.capacity_factors": [0.9]}, {"road.queue_loss": 0.125}])
def test_one_factor_or_a_loss_is_a_smaller_slow_lane(road):
    changed, smaller = (find_equilibrium(Game(preset(WIDE | own))) for own in (road, {"road.slow_capacity": 42}))
    assert changed.cost == pytest.approx(smaller.cost, abs=0.003)


def test_no_control_loses_on_the_whole_road(solved):
    summary = carma.solve(preset(WIDE | {"road.queue_loss": 0.1}), progress=False).summary
    assert summary["no_control"]["cost"] == pytest.approx(8 / 0.9)
    assert summary["first_best"]["cost"] == pytest.approx(
        solved().summary["first_best"]["cost"], abs=1e-3
    )  # nobody queues, so nothing is lost


@pytest.mark.parametrize(
    ("road", "message"),
    [
        ({"capacity_factors": [1, 0.9], "capacity_chances": [0.5, 0.3]}, "road.capacity_chances"),
        ({"capacity_factors": [1, 0.9], "capacity_chances": [1]}, "road.capacity_chances has 1 values"),
        ({"capacity_chances": [1]}, "road.capacity_factors has 0"),
        ({"capacity_factors": [1, 0.2]}, "road.capacity_factors: .* leaves the slow lane nothing"),
        ({"capacity_spread": 0.5}, "road.capacity_spread: .* leaves the slow lane nothing"),
        ({"capacity_factors": [1] * 65}, "road.capacity_factors: has 65"),
        ({"capacity_factors": [1], "capacity_spread": 0.1}, "either road.capacity_spread, or road.capacity_factors"),
        ({"queue_loss": 1}, "road.queue_loss"),
    ],
)
def test_a_bad_road_names_its_key(road, message):
    with pytest.raises(carma.InputError, match=message):
        carma.Scenario(road=road)


def test_a_disruption_must_leave_a_slow_lane_on_a_bad_day():
    with pytest.raises(carma.InputError, match="nothing in the disruption of day 5"):
        preset(THREE_DAYS | {"disruptions": [{"day": 5, "slow_capacity": 2}]})


@pytest.fixture(scope="module")
def run():
    scenario = preset(THREE_DAYS | {"behaviour": "finite-equilibrium", "karma.start": "stationary"}, commuters=900)
    return carma.run(scenario, days=600, burn_in=50, replications=2, trace=900, progress=False)


def test_the_roads_luck_is_taken_out_of_both_sides(run):
    low, high = run.answer["gain_interval"]
    as_days_came = 2 * run.days["cost"].std() / len(run.days) ** 0.5
    assert run.answer["holds"]
    assert max((high - low) / 2, margin(run.answer), margin(run.answer["baseline"])) < 0.3 * as_days_came


def test_reliability_is_that_of_the_traces(run):
    trips = run.traces
    free = pl.when(pl.col("departure") < 120).then(4 * (120 - pl.col("departure"))).otherwise(0)
    hourly, late_at = 60 * pl.col("cost") / pl.col("vot"), pl.col("departure") - 120
    wait = pl.min_horizontal((hourly - free) / 2.4 + 1e9 * (late_at >= 0), (hourly - 16 * late_at) / 22.4)
    trips = trips.with_columns(wait=wait.clip(0)).with_columns(late=late_at + pl.col("wait") > 10 + 1e-6)
    for measures, own in ((run.answer, trips), (run.answer["urgent"], trips.filter(vot=6))):
        assert measures["late_share"] == pytest.approx(own["late"].mean(), abs=1e-9)
        assert measures["delay_95"] == pytest.approx(own["wait"].quantile(0.95), rel=0.005)


def test_predicted_reliability_is_the_simulated(run):
    theory = carma.solve(run.scenario, progress=False)
    assert theory.answer["baseline"]["late_share"] == pytest.approx(run.answer["baseline"]["late_share"], abs=0.03)
    game = finite_game(run.scenario)
    tally = predicted(examine_finite(game, run.finite_policy)).tally
    late, trips = tally.late.sum(axis=0), tally.waits.sum(axis=(0, 2))
    assert late.sum() / trips.sum() == pytest.approx(run.answer["late_share"], abs=0.02)
    assert late[1] / trips[1] == pytest.approx(run.answer["urgent"]["late_share"], abs=0.01)
    bands = run.intervals
    assert (bands["answer_wait_high"] >= bands["finite_wait"] - 1).all()
    assert (bands["no_control_wait_high"] - bands["no_control_wait_low"]).max() > 30
    gains = dict(theory.schemes.filter(pl.col("type").is_null()).select("scheme", "gain").rows())
    assert gains["first best"] > gains["toll handed back"] > gains["lottery"]


@pytest.mark.long
def test_the_roads_luck_does_not_let_a_wrong_policy_hold():
    steady = find_equilibrium(Game(preset(WIDE))).policy
    simulated = carma.run(preset(THREE_DAYS), policy=steady, **QUICK | {"days": 300}).summary["simulated"]
    assert simulated["holds"] is False


@pytest.mark.long
@pytest.mark.parametrize("behaviour", ["equilibrium", "day-to-day"])
def test_with_no_fast_lane_the_gain_is_0(behaviour):
    road = {"road": {"fast_capacity": 0, "slow_capacity": 60, "capacity_spread": 0.1, "queue_loss": 0.05}}
    assert carma.run(preset(road | {"behaviour": behaviour}, commuters=200), **QUICK).answer["gain"] == 0
