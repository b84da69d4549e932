"""Threshold payment, decay and grant weights; adoption; and the days from launch."""

import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.game.game import Game
from tests.helpers import QUICK, margin, preset

MIX = {
    "karma.decay": 0.04,
    "redistribution.fast_lane": 0.3,
    "redistribution.off_road": 0.5,
    "types.all.travel_chance": 0.9,
}
SCHEMES = {
    "threshold": {"auction.payment": "threshold"},
    "all-pay": {"auction.payment": "all-pay", "karma.cap": 40},
    "decay": {"karma.decay": 0.1},
    "only those who yield": {"redistribution.fast_lane": 0},
    "all at once": MIX | {"auction.payment": "threshold", "karma.cap": 25},
}


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.long
def test_the_finite_equilibrium_of_each_scheme_predicts_its_simulation(name):
    scenario = preset(SCHEMES[name] | {"behaviour": "finite-equilibrium", "karma.start": "stationary"}, commuters=900)
    days = 40_000 if name == "all at once" else 4000  # over 4,000 days, its exploitability has an error of 0.01
    result = carma.run(scenario, days=days, burn_in=100, progress=False)
    finite = result.summary["finite"]
    assert finite["simulated"]["exploitability"] <= 0.03
    assert finite["simulated"]["cost"] == pytest.approx(finite["cost"], abs=0.015 + margin(finite["simulated"]))
    assert set(result.days["total_karma"]) == {9000}


@pytest.mark.parametrize("payment", ["own-bid", "threshold", "all-pay"])
def test_the_jacobian_matches_finite_differences(payment):
    equations = Equations(Game(preset(MIX | {"auction.payment": payment, "karma.cap": 16})))
    x = equations.first_guess() + np.random.default_rng(0).uniform(-0.3, 1, 23)
    x[-4] = 3.01  # where the highest losing bid is on its way up

    def at(shift):
        return equations.evaluate(x + shift, 0.05, Stage(), None)

    numerical = np.array([(at(h).residual - at(-h).residual) / 2e-5 for h in 1e-5 * np.eye(23)]).T
    np.testing.assert_allclose(at(0).jacobian, numerical, atol=2e-3)


@pytest.mark.long
def test_with_no_mean_field_commuters_play_the_finite_equilibrium(monkeypatch):
    monkeypatch.setattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch.test", lambda *_: None)
    result = carma.run(preset(SCHEMES["threshold"], commuters=400), **QUICK | {"finite": None})
    assert result.summary["mean_field"] is None
    assert "the price jumps" in result.warnings[0]
    assert result.policy.finite


def test_decay_cures_hoarding_and_the_error_offers_both_cures():
    with pytest.raises(carma.HoardingError, match=r"'early' hoards.*karma\.cap.*karma\.decay"):
        carma.solve(preset({"karma.cap": "none"}, "pre-congestion"), progress=False)
    cured = carma.solve(preset({"karma.cap": "none", "karma.decay": 0.05}, "pre-congestion"), progress=False)
    assert carma.certify(cured.scenario, cured.policy).certified


def test_the_fast_share_splits_the_total_capacity():
    assert preset({"road.fast_share": 0.25}).road == preset({"road": {"fast_capacity": 15, "slow_capacity": 45}}).road
    with pytest.raises(carma.InputError, match="fast_share"):
        preset({"road.fast_share": 1})


def test_with_no_discount_joining_is_worth_the_difference_in_cost():
    summary = carma.solve(preset({"non_adopters": 0.5, "types.all.discount": 1}), progress=False).summary
    inside, outside = (own["cost"] for own in summary["mean_field"]["types"].values())
    gains = summary["adoption"]["all"]
    assert [gains["gain_from_joining"], gains["gain_from_leaving"]] == pytest.approx(
        [outside - inside, inside - outside], abs=0.005
    )


@pytest.mark.parametrize("behaviour", ["actor-critic", "day-to-day", "pacing"])
def test_a_launch_starts_from_the_queue_of_no_control(behaviour, solved):
    result = carma.run(preset({"behaviour": behaviour}), launch=True, days=100, replications=3, progress=False)
    first, launch = result.launch.row(0, named=True), result.summary["launch"]
    assert result.days["wait"][0] == pytest.approx(solved().summary["no_control_on_grid"]["wait"], rel=0.08)
    assert first["cost_low"] < first["cost"] < first["cost_high"]
    assert launch["cost_21"] == pytest.approx(result.days["cost"].to_numpy().reshape(3, -1)[:, :21].mean())
    assert launch["cost_60"] < 9
    assert "burn-in" not in " ".join(result.warnings)
    assert "[learning]" in repr(result)


def test_a_larger_grant_for_winners_is_worth_a_bid_where_nobody_queues():
    weights = [0.55, 0.82, 0.55, 0.38, 0.13, 0.08, 0.01, 0.18, 0.24, 0.38, 1.0]
    scheme = {"redistribution": {"rule": "weights", "weights": weights, "fast_lane": 2.5}, "karma.decay": 0.18}
    intervals = carma.solve(preset(scheme), finite=True, progress=False).intervals
    assert (intervals.filter(intervals["mean_field_wait"] < 0.01)["mean_field_threshold_bid"] > 1).any()


@pytest.mark.long
def test_a_launch_is_saved_with_its_figures_and_takes_no_burn_in(cli, tmp_path):
    assert cli("run", "half-adoption", "--launch", "--commuters", 300, "--days", 30, "--out", tmp_path).status == 0
    assert carma.load_result(tmp_path).launch["type"].n_unique() == 3
    assert (tmp_path / "figures/launch-by-type.svg").exists()
    assert "burn_in" in cli("run", "--launch", "--burn-in", 5).err
