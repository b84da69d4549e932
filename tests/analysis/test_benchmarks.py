import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import carma_abm as carma
from carma_abm.equilibrium.analytic import closed_form, numerical
from carma_abm.game.cohorts import cohorts_of
from carma_abm.report.words.theory import caveats
from tests.helpers import preset
from validation.random_scenarios import draw_ordinary
from validation.reference import NO_CONTROL, TOLL


@pytest.mark.parametrize("name", NO_CONTROL)
def test_the_table(solved, name):
    for block, table in (("no_control", NO_CONTROL), ("toll", TOLL)):
        types = solved(name).summary[block]["types"].values()
        assert [own["cost"] for own in types] == pytest.approx(table[name].cost, abs=0.005)
        assert [own["queue_delay"] for own in types] == pytest.approx(table[name].delay, abs=0.005)


def test_no_control_on_the_grid(solved):
    types = solved("double-peak").summary["no_control_on_grid"]["types"].values()
    assert [own["cost"] for own in types] == pytest.approx([5.86, 4.00], abs=0.005)


EXACT = [
    preset(),
    preset(name="vot-spread"),
    preset({"road.fast_capacity": 30, "penalties.late": 9}, "vot-spread"),
    preset({"road.fast_capacity": 5}),
    preset({"types.early.desired_arrival": -60}, "double-peak"),
]


@pytest.mark.parametrize("scenario", EXACT)
def test_the_numerical_toll_agrees_with_the_closed_form(scenario):
    formula, solved = (
        closed_form.toll(scenario, cohorts_of(scenario)),
        numerical.solve(scenario, cohorts_of(scenario), True),
    )
    assert not formula.caveat
    np.testing.assert_allclose(solved.cost, formula.cost, atol=0.02)
    np.testing.assert_allclose(solved.queue_delay, formula.queue_delay, atol=0.2)


def test_money_paid():
    """Each level's toll leaves it no better off than the next level down, at the edge of its window."""
    scenario = preset({"road.fast_capacity": 13}, "vot-spread")
    formula, solved = (
        closed_form.toll(scenario, cohorts_of(scenario)),
        numerical.solve(scenario, cohorts_of(scenario), True),
    )
    np.testing.assert_allclose(solved.toll_paid, formula.toll_paid, atol=0.03)
    assert formula.toll_paid[0] > 1


@pytest.mark.parametrize("name", ["single-peak", "double-peak"])
@pytest.mark.parametrize("late", [16, 7])
def test_numerical_no_control_agrees_with_the_closed_form(name, late):
    scenario = preset({"penalties.late": late}, name)
    formula = closed_form.no_control(scenario, cohorts_of(scenario))
    solved = numerical.solve(scenario, cohorts_of(scenario), False)
    np.testing.assert_allclose(solved.cost, formula.cost, atol=0.01)
    np.testing.assert_allclose(solved.queue_delay, formula.queue_delay, atol=0.1)


def test_three_arrivals_agree_with_a_linear_program():
    arrivals, shares = np.array([40, 100, 130]), np.array([0.25, 0.45, 0.3])
    kinds = [
        {"name": str(t), "share": float(s), "desired_arrival": int(t)} for t, s in zip(arrivals, shares, strict=True)
    ]
    scenario = carma.Scenario(types=kinds)
    lateness = np.arange(-60, 200, 0.1) + 0.05 - arrivals[:, None]
    slots = lateness.shape[1]
    program = linprog(
        np.maximum(-4 * lateness, 16 * lateness).ravel() / 60,
        A_ub=sparse.hstack([sparse.eye(slots)] * 3),
        b_ub=np.full(slots, 6),
        A_eq=sparse.kron(sparse.eye(3), np.ones((1, slots))),
        b_eq=9000 * shares,
    )
    assert closed_form.no_control(scenario, cohorts_of(scenario)) is None
    np.testing.assert_allclose(
        numerical.solve(scenario, cohorts_of(scenario), False).cost, program.eqlin.marginals, atol=0.03
    )


def test_where_the_papers_toll_is_not_exact_the_exact_one_comes_with_it(solved):
    """The urgent arrive from 67.5 to 142.5 with no queue, at a mean schedule cost of 2.125, not 6 / 2."""
    result = solved("double-peak")
    exact = result.summary["toll"]["numerical"]["types"]["main"]["cost"]
    assert exact == pytest.approx((0.8 * 6 + 0.2 * 6 * 2.125) / 2, abs=0.01)
    assert "paper's formula" in caveats(result.summary)[0]


@pytest.mark.parametrize(("number", "name"), [(528, "lottery"), (861, "toll_on_grid")])
def test_markets_clear_where_round_shares_exactly_fill_an_interval(number, name):
    summary = carma.solve(carma.Scenario(**draw_ordinary(number)), progress=False).summary
    assert summary["first_best"]["cost"] < summary[name]["cost"] < summary["no_control"]["cost"]
