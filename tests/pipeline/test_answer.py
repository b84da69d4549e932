"""One answer, which everything reads, and tolerances that can fail."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.report.tables import commuter_facts
from tests.helpers import QUICK, bidding, long_road, preset, said


@pytest.fixture(scope="module")
def unstable():
    return carma.run("single-peak", days=500, replications=2, trace=2, progress=False)


def test_the_answer_is_the_simulation_that_holds(unstable):
    answer, summary = unstable.answer, unstable.summary
    assert (summary["simulated"]["holds"], answer["source"], answer["holds"], answer["doubts"]) == (
        False,
        "finite",
        True,
        [],
    )
    assert answer["cost"] == pytest.approx(summary["finite"]["simulated"]["cost"])
    assert answer["cost"] == pytest.approx(4.851, abs=0.015)
    assert answer["gain_minutes"] == pytest.approx(answer["gain"] * 60 / 6.4)
    assert answer["gain_money"] is None
    assert summary["fairness"]["finite"]["verdict"] == {label: own["verdict"] for label, own in answer["types"].items()}
    assert summary["fairness"]["simulated"]["verdict"]["early"] == "loses"
    assert sum(map(summary["finite"]["gap"]["cost"].get, ("size", "policy"))) == pytest.approx(summary["gap"]["cost"])
    assert "No group loses" in said(unstable)
    assert max(map(len, repr(unstable).splitlines())) <= 100


def test_every_fact_and_figure_is_about_the_run_that_is_quoted(unstable):
    low, high = map(
        float, dict(*commuter_facts(unstable))["Mean cost after a year, 5% to 95% of commuters"].split(" to ")
    )
    assert low < 3 < unstable.answer["cost"] < high < 7
    assert unstable.commuters["mean_cost"].mean() == pytest.approx(unstable.answer["cost"])
    assert unstable.stated_days["cost"].mean() == pytest.approx(unstable.summary["simulated"]["cost"])
    days = carma.plots.plot_days(unstable, Figure().subplots()).lines[0]
    assert np.mean(days.get_ydata()) == pytest.approx(unstable.answer["cost"], abs=0.01)
    waits = carma.plots.plot_waits(unstable, Figure().subplots()).lines[1]
    assert list(waits.get_ydata()) == unstable.intervals["finite_wait"].to_list()
    other = carma.plots.plot_waits(unstable, Figure().subplots(), run="simulated")
    assert "mean-field policy, simulated" in [text.get_text() for text in other.get_legend().get_texts()]


@pytest.mark.long
def test_a_sweep_ranks_by_the_answer():
    study = {
        "scenario": "single-peak",
        "days": 200,
        "burn_in": 500,
        "replications": 2,
        "vary": {"karma.cap": [15, "none"]},
    }
    sweep = carma.sweep(study, workers=1, progress=False)
    capped = sweep.points.row(0, named=True)
    assert (capped["holds"], capped["basis"], capped["cost_difference"] < -1) == (False, "finite", True)
    assert capped["answer_cost_difference"] == pytest.approx(0.19, abs=0.03)
    assert capped["answer_gain_difference"] == pytest.approx(-capped["answer_cost_difference"], abs=1e-6)
    assert capped["answer_gain_low"] < capped["answer_gain"] < capped["answer_gain_high"]
    markers = carma.plots.plot_differences(sweep, Figure().subplots()).lines[0]
    assert markers.get_ydata()[0] == capped["answer_cost_difference"]
    assert "more with karma.cap = 15" in said(sweep)
    assert "No group loses, at any point" in said(sweep)
    assert any("nobody re-plans" in warning for warning in sweep.warnings)


def spoiled(policy, share):
    """This share of departures go three intervals earlier."""
    tables = {}
    for name, own in policy.tables.items():
        rows = np.tile(own.state, 2), np.r_[own.interval, (own.interval - 3).clip(0)], np.tile(own.bid, 2)
        tables[name] = bidding(*rows, np.outer([1 - share, share], own.probability).ravel(), own.distribution)
    return replace(policy, tables=tables)


@pytest.mark.long
def test_on_a_long_road_a_policy_that_is_spoiled_by_a_third_of_the_gain_does_not_hold():
    options = {"days": 300, "burn_in": 300, "replications": 2, "progress": False}
    result = carma.run(scenario := long_road().resized(40_000), **options)
    answer = result.answer
    assert answer["holds"]
    assert answer["gain"] == pytest.approx(answer["baseline"]["logsum"] - answer["logsum"])
    assert scenario.no_control_cost > 10 * answer["yardstick"]
    assert "± 0.000 " not in said(result)
    worse = carma.run(scenario, policy=spoiled(result.answer_policy, 0.08), **options).answer
    assert worse["gain"] > answer["gain"] / 2
    assert worse["holds"] is False
    assert worse["doubts"]


def test_with_days_off_a_saving_counts_per_trip():
    types = [{"travel_chance": 0.2, "discount": 0.998}]
    scenario = carma.Scenario(commuters=4500, road={"fast_capacity": 1.2, "slow_capacity": 4.8}, types=types)
    simulated = carma.run(scenario, **QUICK | {"days": 1000, "burn_in": 1000}).summary["simulated"]
    assert simulated["holds"] is False
    assert simulated["saving_per_trip"] == pytest.approx(5 * simulated["exploitability"])


def test_an_adopter_who_seldom_travels_never_pays_more_than_a_non_adopter():
    scenario = carma.Scenario(
        commuters=9_000_000, non_adopters=0.5, types=[{"travel_chance": 0.001, "discount": 0.99999}]
    )
    theory = carma.solve(scenario, progress=False).summary["mean_field"]
    assert theory["types"]["all"]["cost"] < theory["types"]["all:non-adopters"]["cost"] == pytest.approx(8, abs=0.01)
    assert theory["tolerance"] == pytest.approx(0.002)


@pytest.mark.long
def test_doubts_say_when_a_deviator_could_save_much_of_the_gain_or_it_may_be_0():
    novices = carma.run(preset({"behaviour": "actor-critic"}, commuters=300), **QUICK).answer
    assert "over a quarter of the" in novices["doubts"][novices["doubt_kinds"].index("saving")]
    assert "no places" in carma.solve(preset({"road.fast_share": 0}), progress=False).answer["doubt_kinds"]
    road = {
        "road": {"fast_capacity": 1e-4, "slow_capacity": 6},
        "commuters": 900,
        "types.all.taste": 1,
        "karma.cap": 20,
    }
    tiny = carma.run(preset(road), **QUICK)
    assert "The gain's interval includes 0" in " ".join(tiny.answer["doubts"])


def test_no_controls_profile_is_the_baselines(unstable):
    profile = unstable.intervals.select(
        vehicles=pl.col("no_control_vehicles").sum(),
        wait=(pl.col("no_control_vehicles") * pl.col("no_control_wait")).sum(),
    )
    assert profile["vehicles"][0] == pytest.approx(9000)
    assert profile["wait"][0] / 9000 == pytest.approx(unstable.summary["no_control_on_grid"]["wait"], abs=0.3)
