"""Who gains and who loses, and what that rests on."""

import pytest

import carma_abm as carma
from tests.helpers import QUICK, preset


def said(result):
    return " ".join(repr(result).split())


def test_where_the_mean_field_policy_fails_verdicts_rest_on_the_finite_equilibrium():
    result = carma.run("single-peak", days=1000, replications=2, progress=False)
    summary, fairness = result.summary, result.summary["fairness"]
    assert (summary["simulated"]["holds"], summary["finite"]["simulated"]["holds"]) == (False, True)
    assert (fairness["basis"], fairness["simulated"]["verdict"]["early"]) == ("finite", "loses")
    assert summary["simulated"]["exploitability_type"] == "early"
    assert summary["finite"]["simulated"]["cost"] == pytest.approx(4.851, abs=0.015)
    assert sum(summary["finite"]["gap"]["cost"].values()) == pytest.approx(summary["gap"]["cost"])
    assert "No type loses" in said(result)
    assert max(map(len, repr(result).splitlines())) <= 100


def test_a_simulation_that_holds_is_enough():
    summary = carma.run(preset(commuters=60_000), days=400, burn_in=300, replications=1, progress=False).summary
    assert (summary["simulated"]["holds"], summary["finite"], summary["fairness"]["basis"]) == (True, None, "simulated")


def test_learners_and_surprises_are_judged_as_simulated(solved):
    options = QUICK | {"finite": None}
    surprise = carma.run(preset({"non_adopters": 0.5}, commuters=300), policy=solved().policy, **options)
    for result in (surprise, carma.run(preset({"behaviour": "pacing"}, commuters=300), **options)):
        assert result.summary["simulated"]["holds"] is False
        assert (result.summary["finite"], result.summary["fairness"]["basis"]) == (None, "simulated")


def test_a_disrupted_run_is_compared_with_no_control_on_the_same_roads():
    wide = {"time.first": -60, "time.last": 195}
    narrowed = preset(wide | {"disruptions": [{"day": 25, "until": 75, "slow_capacity": 36}]})
    result = carma.run(narrowed, **QUICK)
    costs = [carma.solve(preset(wide | {"road.slow_capacity": s}), progress=False).summary for s in (48, 36)]
    expected = sum(own["no_control_on_grid"]["cost"] for own in costs) / 2
    assert result.summary["no_control_disrupted"]["cost"] == pytest.approx(expected)
    assert result.summary["fairness"]["simulated"]["gain"]["all"] == pytest.approx(
        expected - result.days["cost"].mean()
    )
    assert "below no control on the same disrupted roads" in said(result)


def test_those_who_opt_out_mid_run_are_judged_too():
    result = carma.run(preset({"disruptions": [{"day": 100, "non_adopters": 0.5}]}, "income"), days=400, progress=False)
    fairness = result.summary["fairness"]
    assert fairness[fairness["basis"]]["verdict"]["low-income:non-adopters"] == "loses"
    assert "Worse off: " in said(result)


def test_a_sweep_says_what_holds_and_names_no_false_losers():
    study = {"scenario": "single-peak", "days": 500, "replications": 2, "vary": {"resize": [3000]}}
    sweep = carma.sweep(study, workers=1, progress=False)
    whole = sweep.points.row(0, named=True)
    assert (whole["holds"], whole["finite_holds"], whole["basis"]) == (False, True, "finite")
    assert whole["finite_simulated_cost"] == pytest.approx(whole["finite_cost"], abs=0.03)
    assert "no type, at any point" in said(sweep)
    assert any("nobody re-plans" in warning for warning in sweep.warnings)
