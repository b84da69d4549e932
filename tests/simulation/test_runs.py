import numpy as np
import polars as pl
import pytest
from mesa import Model
from mesa.batchrunner import batch_run

import carma_abm as carma
from carma_abm.results.statistics import components, standard_error
from tests.helpers import QUICK, margin, preset
from validation.baselines import numpy_days


@pytest.mark.parametrize(("commuters", "cost", "tolerance"), [(900, 5.78, 0.03), (9000, 5.663, 0.01)])
def test_finite_populations_cost_what_the_independent_engine_found(solved, commuters, cost, tolerance):
    result = carma.run(preset(commuters=commuters), policy=solved().policy, finite=False, progress=False)
    assert result.summary["simulated"]["cost"] == pytest.approx(cost, abs=tolerance)
    assert not result.warnings


@pytest.mark.long
def test_a_large_population_meets_the_mean_field_with_the_same_numbers_on_two_threads():
    scenario = preset({"karma.start": "stationary"}, commuters=900_000)
    one, two = (carma.run(scenario, days=250, burn_in=0, replications=1, threads=n, progress=False) for n in (1, 2))
    assert abs(one.summary["gap"]["cost"]) < 0.005
    assert one.summary == two.summary
    assert one.commuters.equals(two.commuters)
    assert set(one.days["total_karma"]) == {9_000_000}


def test_the_engine_agrees_with_a_plain_sort_based_version(solved):
    scenario, policy = preset(commuters=450), solved().policy
    plain = np.array([day for day, _ in zip(numpy_days(scenario, policy, seed=1), range(8200), strict=False)])[200:]
    ours = carma.run(scenario, policy=policy, days=20_000, finite=False, progress=False).summary["simulated"]
    for column, measure in enumerate(("cost", "queue_delay")):
        error = np.hypot(standard_error(components(plain[None, :, column])), margin(ours, measure) / 2)
        assert ours[measure] == pytest.approx(plain[:, column].mean(), abs=4 * error)


def test_a_seed_fixes_the_numbers_for_any_thread_count():
    scenario = preset({"non_adopters": 0.2, "karma.cap": 25}, "carma-plus", 700)
    one, three, other = (carma.run(scenario, **QUICK, threads=n, seed=s) for n, s in ((1, 7), (3, 7), (3, 8)))
    assert one.summary == three.summary
    assert one.days.equals(three.days)
    assert not one.days.equals(other.days)
    assert one.days.filter(replication=0)["cost"].to_list() != one.days.filter(replication=1)["cost"].to_list()


@pytest.mark.parametrize("name", ["homogeneous", "carma-plus"])
def test_a_cap_that_never_binds_changes_no_day(name):
    free, capped = (carma.run(preset({"karma.cap": cap}, name, 900), **QUICK) for cap in ("none", 500))
    assert free.days.equals(capped.days)


@pytest.mark.long
def test_those_who_opt_out_first_stay_out(solved):
    def out(rate):
        people = carma.run(preset({"non_adopters": rate}, commuters=200), policy=solved().policy, **QUICK).commuters
        return set(people.filter(type="all:non-adopters")["commuter"])

    assert len(out(0.25)) == 50
    assert out(0.25) < out(0.5)


def test_with_no_adopters_the_fast_lane_is_empty():
    result = carma.run(preset({"non_adopters": 1}, commuters=300), **QUICK)
    assert result.intervals["simulated_fast_lane"].sum() == result.days["total_karma"].max() == 0
    assert result.summary["simulated"]["types"]["all"]["cost"] is None


def test_traces_commuters_and_days_tell_one_story():
    result = carma.run(preset(name="income", commuters=60), trace=60, **QUICK)
    traced = result.traces.group_by("replication", "commuter", maintain_order=True).agg(
        cost=(pl.col("cost") / pl.col("vot")).mean(), fast=(pl.col("lane") == "fast").mean()
    )
    np.testing.assert_allclose(traced["cost"], result.commuters["mean_cost"])
    np.testing.assert_allclose(traced["fast"], result.commuters["fast_share"])
    assert result.commuters["mean_cost"].mean() == pytest.approx(result.days["cost"].mean())
    assert result.commuters["mean_delay"].mean() == pytest.approx(result.summary["simulated"]["queue_delay"])


@pytest.mark.long
def test_a_scheme_that_never_gets_going_is_reported():
    result = carma.run(preset({"karma.cap": 11}, commuters=900), **QUICK)
    assert any("Nobody ever paid" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "said"),
    [({"days": 0}, "days"), ({"seed": -1}, "seed"), ({"days": 10**7, "replications": 10**4}, "days x replications")],
)
def test_impossible_settings_are_refused(options, said):
    with pytest.raises(carma.InputError, match=said):
        carma.run(**options)


def test_more_than_the_machines_memory_is_refused():
    with pytest.raises(carma.InputError, match=r"commuters x replications: .* GiB of memory"):
        carma.run(preset(commuters=10**8), days=1, burn_in=0, replications=5000, per_commuter=True)


@pytest.mark.long
def test_the_mesa_model_runs_the_same_days():
    model = carma.CarmaModel(commuters=500, seed=4, **{"karma.cap": 20})
    for _ in range(30):
        model.step()
    collected = model.datacollector.get_model_vars_dataframe()
    days = carma.run(
        preset({"karma.cap": 20}, commuters=500), days=30, burn_in=0, replications=1, seed=4, finite=False
    ).days
    assert isinstance(model, Model)
    assert (model.day, model.karma.sum(), model.intervals.select(pl.sum("fast_lane") + pl.sum("slow_lane")).item()) == (
        30,
        5000,
        500,
    )
    for column in ("day", "cost", "queue_delay", "max_karma"):
        assert collected[column].tolist() == days[column].to_list()


def test_mesas_batch_runner():
    parameters = {"commuters": 300, "non_adopters": [0.0, 0.5], "seed": [1, 2]}
    rows = batch_run(carma.CarmaModel, parameters, max_steps=5, display_progress=False)
    assert sorted(row["total_karma"] for row in rows) == [1500, 1500, 3000, 3000]
    assert len({row["cost"] for row in rows}) == 4


def test_skipping_a_burn_in_that_cannot_matter_changes_no_number(monkeypatch):
    scenario = preset({"road.fast_capacity": 0, "types.all.taste": 1, "types.all.travel_chance": 0.8}, commuters=200)
    skipped = carma.run(scenario, **QUICK)
    monkeypatch.setattr("carma_abm.simulation.engine.BaseEngine.forgets_each_day", False)
    assert carma.run(scenario, **QUICK).days.equals(skipped.days)
