import pytest

import carma_abm as carma
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.equilibrium.others import find_equilibria
from carma_abm.game.game import Game
from tests.helpers import QUICK, preset


@pytest.mark.long
def test_a_tight_cap_gives_the_cheapest_equilibrium_and_lists_the_other(tmp_path):
    scenario = preset({"karma.cap": 12})
    result = carma.solve(scenario, progress=False)
    theory = result.summary["mean_field"]
    assert [theory["cost"], theory["others"][-1]["cost"]] == pytest.approx([5.919, 7.392], abs=0.005)
    assert "more than one mean-field equilibrium" in result.warnings[0]
    result.save(tmp_path)
    other = carma.solve(scenario, policy=tmp_path / f"equilibria/{len(theory['others'])}", progress=False)
    assert other.summary["mean_field"]["cost"] == pytest.approx(7.392, abs=0.005)
    assert len(carma.load_result(tmp_path).other_policies) == len(theory["others"])

    run = carma.run(scenario.resized(700), **QUICK)
    study = {"days": 20, "finite": False, "vary": {"karma.cap": [12], "resize": [700, 900]}}
    swept = carma.sweep(study, workers=1, progress=False).points["mean_field_cost"]
    assert [run.summary["mean_field"]["cost"], *swept] == pytest.approx([theory["cost"]] * 5, abs=1e-6)


@pytest.mark.long
def test_more_starts_find_a_cheaper_equilibrium_than_the_first():
    game = Game(preset({"karma.cap": 12}))
    first, harder = find_equilibrium(game), find_equilibria(game, starts=4)
    assert harder.chosen.cost < first.cost - 1
    assert all(carma.certify(game.scenario, own.policy).certified for own in harder.found)
    with pytest.raises(carma.InputError, match="starts"):
        carma.solve(starts=0)


@pytest.mark.long
@pytest.mark.parametrize(("average", "cap"), [(15, 18), (20, 24)])
def test_the_dear_equilibrium_is_listed_with_more_karma_too(average, cap):
    scenario = carma.load_scenario("homogeneous", {"karma.average": average, "karma.cap": cap})
    found = carma.solve(scenario, progress=False).summary["mean_field"]
    assert found["cost"] < 6
    assert pytest.approx(7.395, abs=0.005) in [other["cost"] for other in found["others"]]
