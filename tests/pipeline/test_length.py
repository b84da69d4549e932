"""A run goes on until its gain is known, and the road's luck is taken out of it."""

import numpy as np
import pytest

import carma_abm as carma
from carma_abm.game.counted import Sum
from carma_abm.simulation.strata import day_weights, post_stratified
from tests.helpers import preset

VARYING = {"road.capacity_factors": [1, 0.7], "road.capacity_chances": [0.8, 0.2], "karma.decay": 0.1}
VARYING |= {"time.first": -60, "time.last": 180, "behaviour": "finite-equilibrium"}


def margin(answer):
    return np.ptp(answer["gain_minutes_interval"]) / 2


def test_a_clear_gain_stops_at_the_fewest_days():
    result = carma.run(progress=False)
    assert result.summary["settings"]["days"] == 250
    assert margin(result.answer) <= result.answer["gain_minutes"] / 50


@pytest.mark.long
def test_a_noisy_one_goes_on_and_is_the_run_of_that_many_days_on_any_threads():
    few = preset({"behaviour": "finite-equilibrium", "karma.start": "stationary"}, commuters=100)
    result = carma.run(few, threads=2, progress=False)
    days = result.summary["settings"]["days"]
    assert 250 < days < 8000
    assert margin(result.answer) <= result.answer["gain_minutes"] / 50
    assert carma.run(few, days=days, threads=1, progress=False).answer == result.answer


@pytest.mark.parametrize("changes", [{"behaviour": "pacing"}, {"disruptions": [{"day": 900, "cap": 20}]}])
def test_days_that_are_not_alike_do_not_stop_early(changes):
    result = carma.run(preset(changes, commuters=90), replications=1, finite=False, progress=False)
    assert result.summary["settings"]["days"] == 2000


def test_each_kind_of_day_counts_by_its_chance():
    kinds, chances = np.repeat([0, 1], [30, 10]), np.array([0.5, 0.5])
    sums = np.ones((40, 1, len(Sum)))
    sums[:, 0, Sum.COST] = np.where(kinds, 9.0, 1.0)
    assert post_stratified(sums, kinds, chances)[:, 0, Sum.COST] == pytest.approx(5)
    assert day_weights(kinds, chances) @ sums[:, 0, Sum.COST] / 40 == pytest.approx(5)
    assert (day_weights(kinds[:33], chances) == 1).all()


@pytest.mark.long
def test_intervals_cover_on_a_varying_road_when_runs_stop_by_themselves(monkeypatch):
    scenario, seeds = preset(VARYING, commuters=300), range(2, 32)
    policy = carma.solve(scenario, finite=True, progress=False).finite_policy
    options = {"policy": policy, "per_commuter": False, "progress": False}
    monkeypatch.setattr("carma_abm.pipeline.answer._SHARE", 1 / 100)  # so that some stop at once, and others go on
    truth = carma.run(scenario, days=40_000, **options).answer["gain_minutes"]
    results = [carma.run(scenario, seed=seed, **options) for seed in seeds]
    assert len({result.summary["settings"]["days"] for result in results}) > 1
    covered = [abs(result.answer["gain_minutes"] - truth) <= margin(result.answer) for result in results]
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(seeds))
