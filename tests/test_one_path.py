"""`run`, a sweep's point and the tables say the same, since one path prepares and sums up each."""

import pytest

import carma_abm as carma
from carma_abm.pipeline.solving import open_lane
from tests.helpers import QUICK, preset


@pytest.mark.long
def test_a_sweep_gives_the_warnings_of_a_run():
    late = {"disruptions": [{"day": 500, "cap": 15}], "road.slow_capacity": 4800}
    study = {"resize": 300, "days": 100, "burn_in": 60, "finite": False, "set": late, "vary": {"karma.cap": [30]}}
    said = " ".join(carma.sweep(study, workers=1, progress=False).warnings)
    assert "comes after the last measured day" in said
    assert "Nobody queues" in said


def test_scenarios_with_one_road_and_the_same_trips_share_the_grid_benchmark(monkeypatch):
    first = open_lane(preset(), 300.0).equilibrium.cost
    monkeypatch.setattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch", None)
    other = preset({"karma.cap": 15, "non_adopters": 0.3})
    assert open_lane(other, 300.0).equilibrium.cost == pytest.approx(first)


def test_the_time_limit_reaches_the_grid_benchmark(solved):
    result = carma.solve(policy=solved().policy, time_limit=1e-9, progress=False)
    assert "no_control_on_grid is missing" in result.warnings[0]


def test_exploitability_allows_for_a_disruptions_cap(solved):
    def saving(changes):
        scenario = preset(changes, commuters=900)
        result = carma.run(scenario, policy=solved().policy, mean_field=False, **QUICK | {"days": 1000, "burn_in": 0})
        return result.days["cost"].to_list(), result.summary["simulated"]["exploitability"]

    (days, disrupted), (same_days, capped) = saving({"disruptions": [{"day": 0, "cap": 15}]}), saving({"karma.cap": 15})
    assert days == same_days
    assert disrupted == pytest.approx(capped)


def test_the_comparison_has_the_exact_toll(solved):
    toll = solved("double-peak").comparison.filter(source="toll")
    assert toll["cost"][1] == pytest.approx(
        solved("double-peak").summary["toll"]["numerical"]["types"][toll["type"][1]]["cost"]
    )
    assert toll["cost"][1] != pytest.approx(4.2, abs=0.1)
