"""Who gains and who loses, and what that rests on."""

import pytest

import carma_abm as carma
from tests.helpers import QUICK, preset, said


def test_a_simulation_that_holds_is_enough():
    summary = carma.run(preset(commuters=60_000), days=400, burn_in=300, replications=1, progress=False).summary
    assert (summary["simulated"]["holds"], summary["finite"], summary["fairness"]["basis"]) == (True, None, "simulated")


def test_learners_and_surprises_are_judged_as_simulated(solved):
    options = QUICK | {"finite": None}
    surprise = carma.run(preset({"non_adopters": 0.5}, commuters=300), policy=solved().policy, **options)
    for result in (surprise, carma.run(preset({"behaviour": "pacing"}, commuters=300), **options)):
        assert result.summary["simulated"]["holds"] is False
        assert (result.summary["finite"], result.summary["fairness"]["basis"]) == (None, "simulated")


def test_a_surprised_baseline_pays_more_than_one_adapted_to_each_days_road():
    wide = {"time.first": -60, "time.last": 195}
    result = carma.run(preset(wide | {"disruptions": [{"day": 25, "until": 75, "slow_capacity": 36}]}), **QUICK)
    costs = [carma.solve(preset(wide | {"road.slow_capacity": s}), progress=False).summary for s in (48, 36)]
    expected = sum(own["no_control_on_grid"]["cost"] for own in costs) / 2
    assert result.answer["baseline"]["cost"] > 1.1 * expected


@pytest.mark.long
def test_those_who_opt_out_mid_run_are_judged_too():
    """Those who stay in are too few to fill the lane, so the others lose road whichever equilibrium is played."""
    result = carma.run(preset({"disruptions": [{"day": 100, "non_adopters": 0.9}]}, "income"), days=400, progress=False)
    fairness = result.summary["fairness"]
    assert fairness[fairness["basis"]]["verdict"]["low-income:non-adopters"] == "loses"
    assert "of commuters are in a group that is worse off" in said(result)
