import numpy as np
import pytest
from scipy import signal, stats

import carma_abm as carma
from carma_abm.results.fairness import gini
from carma_abm.results.statistics import cycle, interval, starts_unsettled
from tests.helpers import preset


def correlated(seed, *shape):
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 200))
    return signal.lfilter([1], [1, -0.9], noise)[..., 200:]


def assert_covers(intervals, truth):
    covered = sum(low <= truth <= high for low, high in intervals)
    assert stats.binomtest(int(covered), len(intervals), 0.95).pvalue > 0.002


@pytest.mark.parametrize("replications", [1, 4, 20])
def test_intervals_cover_the_mean_of_a_correlated_series(replications):
    assert_covers([interval(series) for series in correlated(1, 600, replications, 1000)], 0)


@pytest.mark.long
def test_intervals_from_one_replication_cover_a_very_long_runs_mean():
    days = carma.run(preset(commuters=300), days=2000, burn_in=300, replications=150, progress=False).days
    costs = days["cost"].to_numpy().reshape(150, 1, -1)
    assert_covers([interval(series) for series in costs], costs.mean())


def test_an_unsettled_start_is_told_from_a_settled_one():
    runs = correlated(2, 100, 2, 2000)
    assert sum(map(starts_unsettled, runs)) <= 3
    assert all(starts_unsettled(run + 30 * np.exp(-np.arange(2000) / 100)) for run in runs)


@pytest.mark.parametrize(("changes", "burn_in"), [({}, 0), ({"behaviour": "day-to-day"}, 200)])
def test_a_short_burn_in_is_warned_of(changes, burn_in):
    result = carma.run(preset(changes), days=1000, burn_in=burn_in, replications=1, finite=False, progress=False)
    assert any("burn-in" in warning for warning in result.warnings)


def test_a_cycle_is_told_from_noise_and_from_a_trend():
    noise, days = 5 + np.random.default_rng(0).normal(0, 0.1, 2000), np.arange(2000)
    assert cycle(noise) is None
    assert cycle(noise + days / 2000) is None
    assert cycle(noise + 0.15 * np.sin(2 * np.pi * days / 300))["period"] == pytest.approx(300, rel=0.1)


def test_gini_is_half_the_relative_mean_difference():
    karma = np.random.default_rng(0).poisson(4, 300)
    assert gini(np.bincount(karma)) == pytest.approx(np.abs(karma - karma[:, None]).mean() / 2 / karma.mean())


@pytest.mark.long
def test_fairness_across_commuters_matches_their_traces():
    result = carma.run(preset(name="vot-spread", commuters=400), days=1500, replications=1, trace=400, progress=False)
    facts, traces = result.summary["fairness"]["commuters"], result.traces
    urgent = traces.filter(vot_state=1)
    assert facts["urgent_without_karma"] == pytest.approx((urgent["karma"] == 0).mean(), rel=0.2)
    assert facts["karma_gini"] == pytest.approx(gini(np.bincount(traces["karma"])), abs=0.01)
    month = traces["cost"].to_numpy().reshape(400, -1)[:, :21].mean(axis=1) / 2
    assert facts["cost_spread"]["month"]["standard_deviation"] == pytest.approx(month.std())


def test_a_scheduled_shock_is_not_taken_for_noise():
    scenario = preset({"disruptions": [{"day": 50, "until": 150, "fast_capacity": 0}]}, commuters=900)
    result = carma.run(scenario, days=500, burn_in=200, replications=4, progress=False)
    means = result.days_of("simulated")["cost"].to_numpy().reshape(4, -1).mean(axis=1)
    expected = stats.t.interval(0.95, 3, means.mean(), stats.sem(means))
    assert result.summary["simulated"]["cost_interval"] == pytest.approx(expected)
