from functools import partial

import pytest

import carma_abm as carma
from carma_abm.report.words import events
from tests.helpers import preset


@pytest.mark.long
def test_a_short_search_finds_a_certified_rule_that_its_file_reproduces(solved, tmp_path):
    options = {"days": 200, "burn_in": 200, "replications": 1, "learners": False, "progress": False}
    result = carma.design(evaluations=25, search_cap=True, workers=2, **options)
    cost = result.summary["mean_field"]["cost"]
    assert cost < solved("carma-plus").summary["mean_field"]["cost"]
    assert cost == result.design.filter(admissible=True)["cost"].min()
    assert result.summary["design"]["starting_cost"] == pytest.approx(solved().summary["mean_field"]["cost"])
    (tmp_path / "winner.toml").write_text(result.scenario.to_toml())
    assert carma.solve(tmp_path / "winner.toml", starts=3).summary["mean_field"] == result.summary["mean_field"]


@pytest.mark.long
def test_no_rule_is_offered_where_a_type_must_lose():
    with pytest.raises(carma.NotCertifiedError, match="no type is worse off"):
        carma.design(preset({"non_adopters": 0.97}), evaluations=3, workers=1, progress=False)


@pytest.mark.long
def test_beside_an_express_lane_rules_are_judged_against_todays_lane():
    scenario = preset({"toll.prices": {"0:00": 60}, "money.unit": "$", "karma.cap": 20}, commuters=900)
    options = {"days": 100, "burn_in": 100, "replications": 2, "learners": False, "progress": False}
    result = carma.design(scenario, evaluations=1, workers=1, **options)
    solved = carma.solve(scenario, progress=False)
    over_no_control = solved.summary["no_control_on_grid"]["cost"] - solved.answer["cost"]
    assert result.design["worst_gain"][0] == pytest.approx(solved.answer["gain"], abs=0.01)
    assert solved.answer["gain"] > over_no_control + 0.5


@pytest.mark.long
@pytest.mark.parametrize("plain_holds", [True, False])
def test_a_rule_need_hold_only_where_the_plain_scheme_does(monkeypatch, plain_holds):
    def run(scenario, **_):
        result = carma.solve(scenario, progress=False)
        result.summary["answer"]["holds"] = plain_holds and scenario.redistribution.rule == "uniform"
        return result

    monkeypatch.setattr("carma_abm.studies.design.run", run)
    search = partial(carma.design, evaluations=1, workers=1, learners=False, progress=False)
    if plain_holds:
        with pytest.raises(carma.NotCertifiedError, match="turned down, because no simulation of it holds"):
            search()
    else:
        assert "Like the plain scheme, it does not hold" in " ".join(events.design(search()))
