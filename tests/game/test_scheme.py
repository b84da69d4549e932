"""Users' own rules, and all-pay."""

import re

import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium.finite.solver import find_finite
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.game import Game
from tests.helpers import QUICK, preset, random_engine, said
from validation.reference import ALL_PAY

PROGRESSIVE = """import carma_abm
class Progressive(carma_abm.Scheme):
    def tax(self, balance):
        return 0.002 * balance**2
"""


class Restated(carma.Scheme):
    def payment(self, bid, won):
        return np.where(won, bid, 0)

    def tax(self, balance):
        return balance / 10


def test_all_pay_costs_what_the_independent_solver_found():
    scenario = preset({"auction.payment": "all-pay", "karma.cap": 40})
    mean_field = find_equilibrium(Game(scenario))
    assert carma.certify(scenario, mean_field.policy).certified
    assert find_finite(scenario, mean_field.policy).cost == pytest.approx(ALL_PAY, abs=0.02)
    assert not carma.certify(preset({"karma.cap": 40}), mean_field.policy).certified


def test_a_restated_rule_gives_the_built_in_equilibrium():
    own, built_in = (find_equilibrium(Game(preset(rule))) for rule in ({"scheme": Restated}, {"karma.decay": 0.1}))
    assert own.cost == pytest.approx(built_in.cost, abs=1e-3)
    assert carma.certify(preset({"karma.decay": 0.1}), own.policy).certified


def rule(**methods):
    return type("Faulty", (carma.Scheme,), methods)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"payment": lambda _, bid, won: bid + won}, r"payment\(bid=0, won=True\) gave 1; .* from 0 to the bid"),
        ({"payment": lambda _, bid, won: bid / 2}, r"payment\(bid=1, won=False\) gave 0.5; .* whole credits"),
        ({"tax": lambda _, balance: balance**2 / 7}, r"tax\(balance=8\) gave 9.14"),
        ({"tax": lambda _, balance: 0 * balance / (balance - 3)}, r"tax\(balance=3\) gave nan"),
        ({"tax": lambda _, balance: -1}, r"tax\(balance=0\) gave -1"),
        ({"tax": lambda _, balance: np.zeros(5)[balance]}, r"tax\(balance=5\) raised IndexError"),
        ({"tax": lambda _, balance: 1 if balance > 5 else 0}, "tax raised ValueError.*np.where"),
    ],
)
def test_a_faulty_rule_is_refused_before_any_work(methods, message, monkeypatch):
    monkeypatch.setattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch", None)
    with pytest.raises(carma.InputError, match=f"scheme: Faulty.{message}"):
        carma.run(preset({"scheme": rule(**methods)}), **QUICK)


def test_two_payment_rules_at_once_and_a_class_that_is_no_scheme_are_refused():
    with pytest.raises(carma.InputError, match=r"auction\.payment: .* both say what is paid"):
        carma.solve(preset({"scheme": Restated, "auction.payment": "threshold"}))
    with pytest.raises(carma.InputError, match=r"must be a subclass of carma_abm\.Scheme"):
        carma.solve(preset({"scheme": type("Other", (), {})}))


def test_a_rule_is_never_asked_about_balances_above_the_cap():
    narrow = rule(
        tax=lambda _, balance: np.arange(26)[balance] / 20, payment=lambda _, bid, won: np.arange(26)[bid] * won
    )
    result = carma.run(preset({"scheme": narrow, "karma.cap": 25}, commuters=300), **QUICK)
    assert set(result.days["total_karma"]) == {3000}


def test_the_engine_follows_balances_past_its_table_whatever_its_stride():
    scenario = preset({"scheme": rule(tax=lambda _, balance: (balance > 16) * 3), "karma.average": 12}, commuters=200)
    at_once, daily = random_engine(scenario, 1), random_engine(scenario, 1)
    at_once.advance(30)
    for _ in range(30):
        daily.advance(1)
    assert at_once.world.log.books[:30, 3].sum() > 0
    np.testing.assert_array_equal(at_once.world.log.books, daily.world.log.books)


def test_a_bid_that_costs_less_than_a_lower_one_does_not_escape_the_certificate(solved):
    loophole = rule(payment=lambda _, bid, won: np.where(bid == 30, 0, bid * won))
    assert carma.certify(preset({"scheme": loophole}), solved().policy).exploitability > 0.01


@pytest.mark.long
def test_a_rule_in_a_file_is_run_swept_saved_and_run_again(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(PROGRESSIVE)
    scenario = preset({"scheme": "mine.py:Progressive"}, commuters=300)
    result = carma.run(scenario, **QUICK)
    assert result.days["decayed"].min() > 0
    assert "the rule Progressive" in said(result)
    result.save("out")
    study = {
        "resize": 300,
        "days": 20,
        "burn_in": 0,
        "finite": False,
        "vary": {"scheme": ["none", "mine.py:Progressive"], "karma.start": ["equal", "stationary"]},
    }
    costs = carma.sweep(study, workers=1, progress=False).everyone["mean_field_cost"]
    assert costs[2] == costs[3] == pytest.approx(result.summary["mean_field"]["cost"], abs=1e-3)
    assert abs(costs[0] - costs[2]) > 0.005
    (tmp_path / "mine.py").unlink()
    assert carma.run(carma.load_result("out").scenario, **QUICK).answer["cost"] == result.answer["cost"]


MISTAKES = {
    "def taxation(self, balance): return balance / 10": "Mine.taxation is never used.*rename it to tax",
    "def levy(self, balance): return balance / 10": "Mine.levy is never used.*rename it to tax",
    "def pay(self, b, w): return b\n    def tax(self, balance): return 0 * balance": "Mine.pay .*rename it to payment",
    "pass": "Mine overrides nothing",
    "def __init__(self): self.decay_rate = 0.1": "rename it to decay",
    "def __init__(self): self.decay, self.cap = 0.1, 20": "set karma.cap",
    "def decay(self, balance): return balance / 10": "Mine.decay must be a number",
    "def tax(self, balance): return 0.1 * np.maximum(balance - np.mean(balance), 0)": "Mine.tax depends on the whole",
    "def payment(self, bid, won): return won * np.minimum(bid, bid.max() // 2)": "Mine.payment depends on the whole",
    "def tax(self, balance): return np.random.default_rng(0).binomial(balance, 0.1)": "Mine.tax depends on the whole",
    "def tax(self, balance): return np.random.binomial(balance, 0.1)": "Mine.tax gives other values each time",
}


def in_a_file(folder, body):
    (folder / "mine.py").write_text(f"import carma_abm, numpy as np\nclass Mine(carma_abm.Scheme):\n    {body}\n")
    return f"{folder / 'mine.py'}:Mine"


@pytest.mark.parametrize("body", MISTAKES)
def test_a_mistaken_scheme_is_bad_input(body, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch", None)
    done = cli("solve", "--set", f"scheme={in_a_file(tmp_path, body)}")
    assert done.status == 2
    assert re.search(MISTAKES[body], done.err)


@pytest.mark.parametrize(
    "body",
    [
        "decay = 0.1",
        "def __init__(self): self.decay = 0.1",
        "def __init__(self): self.tax = lambda balance: balance / 10",
        "@property\n    def tax_rate(self): return 0.1\n    def describe(self): return 'mine'\n"
        "    def taxable(self, balance): return balance\n"
        "    def tax(self, balance): return self.tax_rate * self.taxable(balance)",
    ],
)
def test_a_rule_is_obeyed_wherever_it_is_set_and_helpers_are_allowed(body, tmp_path):
    rules = Game(preset({"scheme": in_a_file(tmp_path, body)})).rules
    assert rules.taxes(20) == pytest.approx(np.arange(21) / 10)
