import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium.finite.solver import examine_finite, finite_game
from carma_abm.equilibrium.mean_field.drift import eventual_cost
from carma_abm.game.game import Game
from tests.helpers import preset
from validation.random_scenarios import draw


def unstable(result):
    return [warning for warning in result.warnings if "nobody re-plans" in warning]


def predicted_cost(result):
    [warning] = unstable(result)
    return float(warning.split("goes on to cost ")[1].split(",")[0])


def test_a_stable_equilibrium_is_reached_from_equal_balances():
    result = carma.solve(progress=False)
    table = result.policy.tables["all"]
    equal = np.outer(np.arange(11) == 10, [0.8, 0.2])
    cost = eventual_cost(Game(result.scenario), {"all": table.held_by(equal)})
    assert cost == pytest.approx(result.summary["mean_field"]["cost"], abs=1e-3)


def test_an_unstable_equilibrium_is_named_with_the_cost_that_a_large_population_meets():
    result = carma.run(
        preset(name="single-peak", commuters=90_000), days=500, replications=1, finite=False, progress=False
    )
    assert result.summary["simulated"]["cost"] == pytest.approx(predicted_cost(result), rel=0.01)


@pytest.mark.long
def test_the_finite_equilibrium_is_offered_as_a_cure_only_if_it_holds(monkeypatch):
    def advice():
        [warning] = unstable(carma.run(preset(name="single-peak"), days=500, replications=2, progress=False))
        return warning.split("close the gap. ")[1]

    def as_unstable(scenario, start, **_):
        return examine_finite(finite_game(scenario), start)

    assert "avoid this: the finite policy holds" in advice()
    monkeypatch.setattr("carma_abm.pipeline.confirm.find_finite", as_unstable)
    monkeypatch.setattr("carma_abm.pipeline.confirm._ROUNDS", 0)
    assert advice() == 'To see commuters who react to prices, set behaviour = "day-to-day".'


@pytest.mark.long
def test_an_equilibrium_from_which_the_population_cycles_is_named_too():
    result = carma.run(carma.Scenario(**draw(88)), replications=1, finite=False, progress=False)
    assert result.summary["simulated"]["cost"] == pytest.approx(predicted_cost(result), rel=0.01)


def test_a_small_populations_gap_is_not_blamed_on_the_equilibrium():
    result = carma.run(preset(commuters=90), replications=1, finite=False, progress=False)
    assert result.summary["gap"]["cost"] > 0.5
    assert not unstable(result)
