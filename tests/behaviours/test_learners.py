"""One seed each. validation/learners.py runs five seeds on three scenarios."""

import pytest

import carma_abm as carma
from tests.helpers import QUICK, preset
from validation.reference import FINITE


def learn(behaviour, changes=None, **options):
    scenario = preset({"behaviour": behaviour} | (changes or {}))
    return carma.run(scenario, replications=1, mean_field=False, progress=False, **options)


@pytest.mark.parametrize("behaviour", ["actor-critic", "day-to-day"])
@pytest.mark.long
def test_table_learners_reach_the_equilibrium_and_their_policy_runs_again(behaviour, tmp_path, monkeypatch):
    reference = carma.run(finite=False, progress=False).summary["simulated"]["cost"]
    monkeypatch.delattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch")
    result = learn(behaviour)
    block, curve = result.summary["simulated"], result.learning["exploitability"].drop_nulls()
    assert block["cost"] == pytest.approx(reference, rel=0.02)
    assert block["exploitability"] <= 0.1
    assert block["cycling"] is None
    assert len(result.learning) == 20_000
    assert curve[0] > 5 * curve[-1]

    result.policy.save(tmp_path)
    for follower in ("equilibrium", behaviour):
        again = learn(follower, policy=tmp_path, burn_in=500, days=1000)
        assert again.summary["simulated"]["cost"] == pytest.approx(block["cost"], rel=0.02)


def test_hasty_revision_is_reported_as_cycling():
    result = learn("day-to-day", {"learning.revision_share": 0.05}, burn_in=2000)
    assert result.summary["simulated"]["cycling"]["period"] > 0
    assert any("cycling" in warning for warning in result.warnings)


@pytest.mark.long
def test_pacing_comes_near_the_equilibrium():
    """Within the room that `holds` gives, of the independent solver's finite equilibrium. No control costs 8."""
    simulated = learn("pacing", burn_in=3000).summary["simulated"]
    assert simulated["cost"] == pytest.approx(FINITE[9000][1], abs=0.01 * 8)


@pytest.mark.long
def test_behaviours_mix_under_every_rule_at_once():
    behaviours = ("equilibrium", "actor-critic", "day-to-day", "pacing")
    kinds = [{"name": name, "share": 0.25, "behaviour": name, "discount": 1} for name in behaviours]
    scenario = preset({"types": kinds, "non_adopters": 0.2, "karma.cap": 18}, "carma-plus", 1000)
    one, two = (carma.run(scenario, threads=threads, **QUICK) for threads in (1, 2))
    assert one.summary == two.summary
    assert set(one.days["total_karma"]) == {8000}
    assert one.days["max_karma"].max() == 18
