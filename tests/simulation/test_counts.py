"""The engine on counts: its samplers against SciPy, and its days against the other engine's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import carma_abm as carma
from carma_abm.game.cohorts import cohorts_of
from carma_abm.game.counted import Sum
from carma_abm.simulation.counts.engine import CountsEngine
from carma_abm.simulation.counts.samplers import binomial, hypergeometric
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.state import Account, ByInterval, Total
from tests.helpers import QUICK, QUICK_FLAGS, engine_on, preset, random_engine, random_table
from tests.simulation.test_rules import TRAITS, Progressive, scenarios

DRAWS = 200_000
TAILS = np.array([1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3, 0.5])


def fits(sampler, sizes, edges, at_most):
    rng = np.array([7, 0], np.uint64)
    seen = np.bincount(edges.searchsorted([sampler(rng, *sizes) for _ in range(DRAWS)]), minlength=len(edges) + 1)
    expected = DRAWS * np.diff(np.r_[0, at_most, 1])
    assert not seen[expected < 1e-6].any()
    return stats.chisquare(seen[expected >= 1e-6], expected[expected >= 1e-6], sum_check=False).pvalue > 1e-3


@pytest.mark.parametrize("sizes", [(5, 0.3), (30, 0.9), (25, 0.49), (400, 0.04), (10**10, 3e-10), (10**10, 0.7)])
def test_binomial_draws_follow_scipy(sizes):
    edges = np.unique((law := stats.binom(*sizes)).ppf(np.r_[TAILS, 1 - TAILS]))
    assert fits(binomial, sizes, edges, law.cdf(edges))


@pytest.mark.parametrize("sizes", [(3, 4, 9), (50, 45, 60), (26, 30, 60), (900, 200, 3000), (40, 10**9, 10**10)])
@pytest.mark.long
def test_hypergeometric_draws_follow_scipy(sizes):
    marked, drawn, total = sizes
    at_most = stats.hypergeom(total, marked, drawn).pmf(np.arange(marked + 1)).cumsum()
    edges = np.unique(at_most.searchsorted(np.r_[TAILS, 1 - TAILS]))
    assert fits(hypergeometric, sizes, edges, at_most[edges] / at_most[-1])


def test_huge_hypergeometric_draws_are_normal():
    marked, drawn, total = 3 * 10**9, 6 * 10**9, 10**10
    law = stats.norm(marked * 0.6, (marked * 0.6 * 0.4 * 0.7) ** 0.5)
    edges = np.unique(law.ppf(np.r_[TAILS, 1 - TAILS]).round())
    assert fits(hypergeometric, (marked, drawn, total), edges, law.cdf(edges + 0.5))


@given(scenarios(), st.integers(0, 99))
@pytest.mark.long
def test_karma_heads_and_capacity_are_exact_under_every_mix(scenario, seed):
    shock = {"day": 5, "until": 12, "cap": scenario.karma.average + 1, "non_adopters": 0.5, "capacity_noise": 0.3}
    engine = random_engine(scenario.replace({"disruptions": [shock]}), seed, kind=CountsEngine)
    for day in range(20):
        engine.advance(1)
        world, balances = engine.world, np.arange(engine.counts.shape[1])
        held, adopters = engine.counts.sum(axis=2) @ balances, world.scratch.accounts[Account.ADOPTERS]
        assert held @ world.crowd.holds_karma == held.sum() == world.log.books[day, Total.TOTAL_KARMA]
        assert held.sum() == scenario.karma.average * adopters
        assert engine.counts.min() >= 0 == engine.counts[:, balances > world.conditions.cap].sum()
        assert engine.counts.sum(axis=(1, 2)).tolist() == np.diff(world.crowd.bounds).tolist()
        fast, places, bidders = world.log.by_interval[day, [ByInterval.FAST, ByInterval.PLACES, ByInterval.ADOPTERS]]
        assert fast.tolist() == np.minimum(places, bidders).tolist()


RULES = {
    "plain": {},
    "cap": {"karma.cap": 6},
    "weights": {"redistribution": {"rule": "weights", "weights": [0, 1, 2.5, 1], "fast_lane": 0.2}, "karma.cap": 9},
    "threshold and decay": {"auction.payment": "threshold", "karma.decay": 0.15},
    "all-pay and a tax": {"auction.payment": "all-pay", "scheme": Progressive},
    "varying": {"road.capacity_spread": 0.15, "road.queue_loss": 0.1},
    "traits": {f"types.all.{key}": value for key, value in TRAITS.items()} | {"redistribution.off_road": 0.3},
    "stationary": {"karma.start": "stationary", "non_adopters": 0.3},
    "disrupted": {"disruptions": [{"day": 4, "until": 9, "non_adopters": 0.5, "cap": 6, "capacity_noise": 0.5}]},
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.long
def test_both_engines_give_the_same_days_in_distribution(rule):
    road, time = {"fast_capacity": 0.15, "slow_capacity": 0.3}, {"first": 0, "last": 45}
    scenario = carma.Scenario(commuters=24, road=road, time=time, karma={"average": 4}, types=[{"desired_arrival": 30}])
    scenario, rng = scenario.replace(RULES[rule]), np.random.default_rng(3)
    tables = {cohort.name: random_table(rng, cohort, 4) for cohort in cohorts_of(scenario)}

    def measures(kind, seed):
        engine = engine_on(scenario, list(tables.values()), seed, kind, start=tables)
        engine.advance(12)
        karma = engine.census(8).sum(axis=(0, 2))
        engine.advance(100)
        log = engine.world.log
        cost, paid = log.sums[:112, :, Sum.COST].sum(axis=1), log.books[:112, Total.PAYMENTS]
        later = engine.census(8).sum(axis=(0, 2))
        return [cost[0], cost.mean(), cost.std(), paid[:12].mean(), paid.mean(), paid.std(), *karma, *later]

    one, other = (np.array([measures(kind, seed) for seed in range(250)]) for kind in (Engine, CountsEngine))
    error = np.sqrt((one.var(axis=0) + other.var(axis=0)) / 249)
    assert (abs(one.mean(axis=0) - other.mean(axis=0)) <= 4 * error).all()


def test_ten_billion_commuters_cost_what_the_mean_field_does():
    result = carma.run(preset({"karma.start": "stationary"}, commuters=10**10), engine="counts", **QUICK)
    assert result.summary["simulated"]["cost"] == pytest.approx(result.summary["mean_field"]["cost"], abs=0.002)
    assert set(result.days["total_karma"]) == {10**11}


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        ({"behaviour": "pacing"}, {"engine": "counts"}, "behaviour 'pacing'"),
        ({}, {"engine": "counts", "trace": 2}, "trace"),
        ({}, {"engine": "counts", "per_commuter": True}, "per_commuter"),
        ({}, {"engine": "count"}, "engine"),
        ({"commuters": 10**9}, {}, "commuters: .*--engine counts"),
        ({"commuters": 10**8, "karma.average": 100}, {}, "commuters x karma.average"),
    ],
)
def test_what_an_engine_cannot_do_is_refused_by_name(changes, options, said):
    with pytest.raises(carma.InputError, match=said):
        carma.run(preset(changes), **options)


@pytest.mark.long
def test_a_run_and_a_sweep_on_counts_are_saved_and_say_so(cli, tmp_path):
    assert cli("run", *QUICK_FLAGS, "--engine", "counts", "--out", tmp_path / "run").status == 0
    assert carma.load_result(tmp_path / "run").commuters is None
    assert "--engine counts" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    study = {"engine": "counts", "resize": 10**9, "days": 30, "finite": False, "vary": {"karma.cap": [30]}}
    sweep = carma.sweep(study, workers=1, progress=False)
    assert sweep.summary["statuses"] == {"ok": 1}
    assert "share their luck" in " ".join(sweep.warnings)
