import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium import continuation
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.equilibrium.homotopy import follow_homotopy
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.equilibrium.mean_field.solver import MeanFieldSearch, find_equilibrium
from carma_abm.equilibrium.roots import Point, least_squares, pseudo_transient
from carma_abm.equilibrium.threads import solver_threads
from carma_abm.game.game import Game
from carma_abm.scenario.variants import tolled
from experiments.city import city
from tests.helpers import preset
from validation.random_scenarios import draw, draw_ordinary
from validation.reference import INDEPENDENT, TOLERANCE


def solve(changes, name="homogeneous"):
    return carma.solve(preset(changes, name), progress=False)


def costs(block):
    return [own["cost"] for own in block["types"].values()]


@pytest.mark.parametrize("name", INDEPENDENT)
@pytest.mark.long
def test_presets_match_the_independent_costs(solved, name):
    block = solved(name).summary["mean_field"]
    tolerance, expected = TOLERANCE.get(name, 0.005), INDEPENDENT[name].cost
    assert costs(block) == pytest.approx(expected, abs=tolerance)
    assert not solved(name).warnings


def test_homogeneous(solved):
    block = solved().summary["mean_field"]
    assert block["cost"] == pytest.approx(5.642, abs=0.003)
    assert block["queue_delay"] == pytest.approx(30.0, abs=0.2)
    assert block["wait"] == pytest.approx(37.3, abs=0.2)


def equations_for(scenario, top):
    return Equations(Game(scenario), top)


@pytest.mark.parametrize("spread", [0, 0.1])
@pytest.mark.parametrize("stage", [Stage(), Stage(divisible=True), Stage(ease=0.5, widened=(4, 6))])
def test_the_jacobian_matches_finite_differences(stage, spread):
    changes = {
        "road.capacity_spread": spread,
        "non_adopters": 0.3,
        "redistribution.rule": "v-shaped",
        "types.early.transition": [[0.9, 0.1], [0.4, 0.6]],
    }
    equations = equations_for(preset(changes, "single-peak"), 20)
    unknowns = np.r_[
        equations.first_guess() + np.random.default_rng(0).uniform(-0.3, 1, 23), [0.2] * len(stage.widened)
    ]

    def at(shift):
        return equations.evaluate(unknowns + shift, 0.05, stage, None)

    numerical = np.array([(at(h).residual - at(-h).residual) / 2e-5 for h in 1e-5 * np.eye(len(unknowns))]).T
    np.testing.assert_allclose(at(0).jacobian, numerical, atol=2e-3)


def test_drifting_prices_cross_a_fold_that_stops_a_descent():
    """x**3 - 2x + 2 has a minimum above 0 at the root of 2/3, and its only real root beyond a maximum."""

    def at(x):
        return Point(x, 0.01, x**3 - 2 * x + 2, np.diag(3 * x**2 - 2), np.ones(1))

    def move(point, step, _):
        return at(point.unknowns + step)

    stalled = least_squares(move, at(np.ones(1)), 1e-8, 100)
    assert stalled.error > 0.9
    root = min(np.roots([1, 0, -2, 2]).real)
    assert pseudo_transient(move, stalled, 1e-8, 300, np.ones(1)).unknowns == pytest.approx([root])


def test_the_homotopy_reaches_a_root_that_repels_the_drift():
    """An oscillator like van der Pol's, whose only resting point is (1, 1)."""

    def at(x):
        u, v = x - 1
        residual = np.array([10 * (u**3 / 3 - u) + v + 3 * np.sin(3 * u), v / 10 - 2 * u])
        jacobian = np.array([[10 * (u**2 - 1) + 9 * np.cos(3 * u), 1], [-2, 0.1]])
        return Point(x, 0.01, residual, jacobian, np.ones(2))

    def move(point, step, _):
        return at(point.unknowns + step)

    found = follow_homotopy(move, at(np.array([4.0, 9.0])), 1e-8, 600)
    assert np.linalg.eigvals(found.jacobian).real.max() < 0
    assert found.unknowns == pytest.approx([1, 1])


@pytest.mark.parametrize("number", [510, 600, 607])
@pytest.mark.long
def test_ordinary_populations_whose_prices_circle_need_no_second_start(number):
    assert find_equilibrium(Game(carma.Scenario(**draw_ordinary(number))), restarts=0).certificate.certified


@pytest.mark.parametrize("number", [24, 31, 111, 120, 132])
@pytest.mark.long
def test_patient_types_who_move_every_price_late_are_certified(number):
    assert find_equilibrium(Game(carma.Scenario(**draw(number)))).certificate.certified


def test_a_lottery_is_solved_once_for_all_incomes_and_costs_what_a_tiny_toll_does():
    kinds = [{"name": str(vot), "share": 0.5, "vot": [vot, 6 * vot]} for vot in (1, 4)]
    free, tiny = (Game(tolled(preset({"types": kinds}), {"0:00": price})) for price in (0, 1e-7))
    assert (len(free.problems), len(tiny.problems)) == (1, 2)
    assert find_equilibrium(free).costs == pytest.approx(find_equilibrium(tiny).costs, abs=0.002)


@pytest.mark.parametrize("decay", [0.15, 0.2])
def test_a_root_beyond_a_fold_is_certified(decay):
    assert find_equilibrium(Game(preset({"karma.decay": decay}, "pre-congestion"))).certificate.certified


def test_round_numbers_that_leave_demand_flat_are_certified():
    groups = zip((0.45, 0.35, 0.2), (480, 510, 540), strict=True)
    kinds = [{"name": str(time), "share": share, "desired_arrival": time} for share, time in groups]
    assert find_equilibrium(Game(carma.Scenario(types=kinds))).certificate.certified


def test_one_time_limit_covers_all_searches():
    with one_time_limit():
        limit, spent = 1e4, continuation._spent.get()
        find_equilibrium(Game(preset()), time_limit=limit)
        assert spent[0] > 0
        spent[0] = limit + 1
        with pytest.raises(carma.NotCertifiedError, match="time limit"):
            find_equilibrium(Game(preset()), time_limit=limit)


def test_threads_change_no_number(monkeypatch):
    monkeypatch.setattr("carma_abm.equilibrium.population._WORTH_A_THREAD", 1)
    game = Game(preset({"non_adopters": 0.2, "karma.cap": 30}, "vot-spread"))
    alone = find_equilibrium(game).costs
    with solver_threads(3):
        assert find_equilibrium(game).costs == alone


def test_the_grid_grows_until_it_holds_the_distribution(solved):
    shares = solved("vot-spread").policy.distribution
    top = shares["karma"].max()
    assert top > 4 * 10 + 8
    assert shares.filter(karma=top)["probability"].sum() < 1e-5


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.99, 1.0])
@pytest.mark.long
def test_scaling_a_types_vot_leaves_its_cost_unchanged(discount):
    """The VOTs differ in their last digits too, so that the solver cannot treat the types as one."""
    kinds = [
        {"name": "poor", "share": 0.7, "vot": [1, 6], "discount": discount},
        {"name": "rich", "share": 0.3, "vot": [40, 240.00001], "discount": discount},
    ]
    result = solve({"types": kinds})
    poor, rich = costs(result.summary["mean_field"])
    assert poor == pytest.approx(rich, abs=1e-3)
    assert poor == pytest.approx(solve({"types.all.discount": discount}).summary["mean_field"]["cost"], abs=0.03)
    assert result.summary["fairness"]["mean_field"]["equitable"]


@pytest.mark.parametrize("seed", range(4))
def test_every_type_gains_under_the_papers_conditions(seed):
    rng = np.random.default_rng(seed)
    kinds = [
        {
            "name": str(i),
            "share": share,
            "vot": rng.uniform(1, 10, 2).tolist(),
            "transition": rng.dirichlet([1, 1], 2).tolist(),
            "discount": rng.uniform(0.8, 0.99),
        }
        for i, share in enumerate(rng.dirichlet([3, 3]).tolist())
    ]
    summary = solve({"types": kinds}).summary
    assert max(costs(summary["mean_field"])) < 7.9
    assert summary["fairness"]["mean_field"]["strong_pareto"]


def test_a_cap_that_never_binds_changes_nothing(solved):
    assert solve({"karma.cap": 5000}).summary["mean_field"] == solved().summary["mean_field"]


def test_with_no_adopters_the_fast_lane_is_empty_and_the_window_too_short():
    result = solve({"non_adopters": 1})
    assert result.intervals["mean_field_fast_lane"].sum() == 0
    assert result.summary["mean_field"]["types"]["all"]["cost"] is None
    assert "cuts the rush short" in result.warnings[0]
    wide = carma.solve(carma.Scenario(non_adopters=1), progress=False)
    assert wide.summary["mean_field"]["cost"] == pytest.approx(8 * 60 / 48, abs=0.25)
    assert not wide.warnings


def test_with_very_few_adopters_nobody_bids_and_balances_stay():
    result = solve({"non_adopters": 0.99})
    assert result.intervals["mean_field_grant"].max() < 1e-9
    assert result.karma.filter(karma=10)["mean_field"][0] == pytest.approx(1)


def test_an_arrival_between_grid_points_moves_the_result_and_warns():
    result = solve({"types.all.desired_arrival": 127.5, "time.last": 180})
    assert result.summary["mean_field"]["cost"] == pytest.approx(5.43, abs=0.03)
    assert "between grid points" in result.warnings[0]


def test_hoarding_is_diagnosed():
    with pytest.raises(carma.HoardingError, match=r"'early' hoards.*karma\.cap"):
        solve({"karma.cap": "none"}, "pre-congestion")


def test_running_out_of_time_reports_how_far_it_got():
    with pytest.raises(carma.NotCertifiedError, match=r"time limit.*best exploitability reached was .* Try"):
        carma.solve(time_limit=1e-9, progress=False)


def test_a_hoarder_is_named_at_the_first_root_and_not_after_a_longer_grid_fails():
    with pytest.raises(carma.HoardingError, match="'group-3' hoards"):
        find_equilibrium(Game(carma.Scenario(**draw_ordinary(937))), restarts=0)


@pytest.mark.long
def test_a_type_that_spends_once_it_has_saved_is_no_hoarder():
    """Its trips cost nothing, so the model leaves open how much it holds. The costs are determined all the same."""
    scenario = carma.Scenario(**draw(39))
    usual, finer = (find_equilibrium(Game(scenario.replace({"tolerance": limit}))) for limit in (None, 1e-4))
    idle = usual.policy.tables["type-1"]
    assert idle.top > 16 * scenario.karma.average  # it looked like a hoarder on the way
    assert scenario.karma.average < idle.mean_karma < 8 * scenario.karma.average
    assert usual.costs == pytest.approx(finer.costs, abs=0.01)


@pytest.mark.long
def test_a_city_with_a_thin_tie_is_certified():
    """Without a subsidy, its roots have a tie among under 1e-4 of the population."""
    assert find_equilibrium(Game(city(traits=False)), restarts=3).certificate.certified


@pytest.mark.long
def test_only_a_saver_gets_a_long_grid_and_the_costs_are_those_of_one_grid_for_all():
    game = Game(carma.Scenario(**draw_ordinary(537), tolerance=0.0004))
    apart, together = MeanFieldSearch(game, 60), MeanFieldSearch(game, 60)
    found = apart.follow(apart.usual_starts())
    assert 2 * min(apart.equations.tops) < max(apart.equations.tops)
    assert {table.top for table in found.policy.tables.values()} == {apart.equations.top}

    # At the same prices, since this game has several equilibria and rounding decides which a search reaches.
    last = apart.latest
    together.equations.regrid(apart.equations.top)
    on_one_grid = together.equations.evaluate(last.unknowns, last.temperature, last.stage, None)
    assert on_one_grid.residual == pytest.approx(last.residual, abs=1e-3)
    together.start = apart.start
    assert together.examine(on_one_grid).costs == pytest.approx(apart.examine(last).costs, abs=0.001)
