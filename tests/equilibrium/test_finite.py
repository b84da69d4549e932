"""The equilibrium of N commuters: its odds against enumeration, and its costs against an independent solver's."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium.finite.equations import FiniteEquations
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.proximal import Proximal
from carma_abm.equilibrium.finite.solver import find_finite
from carma_abm.equilibrium.finite.win import whole_places, win_chances
from carma_abm.equilibrium.mean_field.solver import find_equilibrium, rough_policy
from carma_abm.equilibrium.search import policy_at
from carma_abm.equilibrium.stacked import respond_all
from carma_abm.game.auction import price_chances
from carma_abm.game.game import Game
from carma_abm.pipeline import confirm
from carma_abm.scenario.variants import on_finite_equilibrium
from tests.helpers import QUICK, ROOT, bidding, margin, preset
from validation.random_scenarios import draw
from validation.reference import FINITE

TIMES, BIDS = (0, 15, 30), 3


def handful(places):
    """Two types of adopters and a non-adopter. Everyone holds 2 credits, and acts at random."""
    kinds = [
        {"name": "a", "share": 0.4, "desired_arrival": 30, "vot": 1},
        {"name": "b", "share": 0.4, "desired_arrival": 15, "vot": 1},
        {"name": "c", "share": 0.2, "desired_arrival": 30, "vot": 1, "adopts": False},
    ]
    road = {"fast_capacity": places / 15, "slow_capacity": 0.9 / 15}
    scenario = carma.Scenario(commuters=5, road=road, time={"first": 0, "last": 30}, karma={"average": 2}, types=kinds)
    rng, (interval, bid) = np.random.default_rng(1), np.indices((len(TIMES), BIDS)).reshape(2, -1)
    chances = {name: rng.dirichlet(np.ones(9)) for name in "ab"} | {"c": (bid == 0) * np.repeat([0.5, 0.2, 0.3], BIDS)}
    held, state = np.array([[0.0], [0.0], [1.0]]), np.arange(3).repeat(9)
    weights = {name: np.r_[bid == 0, bid == 0, own] for name, own in chances.items()}
    tables = {name: bidding(state, np.tile(interval, 3), np.tile(bid, 3), own, held) for name, own in weights.items()}
    return Game(scenario, whole_heads=True), tables, chances


def enumerated(places, rivals, arrival, interval, bid):
    """Win chance and cost of one action, over every choice of the `rivals` and every rounding of the capacity."""
    win = cost = 0.0
    low, up = int(places), places % 1
    options = [[(divmod(a, BIDS), p, adopts) for a, p in enumerate(own) if p] for own, adopts in rivals]
    for day in itertools.product(*options):
        for extra in itertools.product((0, 1) if up else (0,), repeat=interval + 1):
            chance, queue = np.prod([p for _, p, _ in day]) * np.prod([up if e else 1 - up for e in extra]), 0.0
            for t in range(interval + 1):
                bids = [b for (own, b), _, adopts in day if own == t and adopts]
                slow = sum(own == t for (own, _), _, _ in day) - min(len(bids), low + extra[t])
                queue = max(0.0, queue + slow + (t == interval) - 0.9)
            won = np.clip((low + extra[-1] - sum(b > bid for b in bids)) / (bids.count(bid) + 1), 0, 1)
            for share, wait in ((won, 0.0), (1 - won, queue / 0.9 * 15)):
                late = TIMES[interval] + wait - arrival
                cost += chance * share * (6.4 * wait + max(-4 * late, 16 * late)) / 60
            win += chance * won
    return win, cost


@pytest.mark.parametrize("places", [1, 0.6])
def test_the_odds_of_a_handful_agree_with_enumeration(places):
    game, tables, chances = handful(places)
    odds = FiniteMarket(game, tables).odds(game.cohorts[0])
    rivals = [(chances[name], name != "c") for name in "abbc"]
    for interval, bid in ((0, 0), (1, 1), (1, 2), (2, 0)):
        win, cost = enumerated(places, rivals, 30, interval, bid)
        assert odds.win[interval, bid] == pytest.approx(win, abs=1e-9)
        assert odds.cost[interval, bid] == pytest.approx(cost, rel=0.01)


@pytest.mark.parametrize("heads", [[899], [600, 299]])
def test_win_chances_among_many_agree_with_drawn_days(heads):
    shares = np.array([[0.06, 0.01, 0.001, 0.008], [0.3, 0.02, 0.0, 0.04]])[: len(heads)]
    rng, days = np.random.default_rng(1), 200_000
    counts = sum(rng.multinomial(n, [*own, 1 - own.sum()], days)[:, :-1] for n, own in zip(heads, shares, strict=True))
    above = counts[:, ::-1].cumsum(axis=1)[:, ::-1] - counts
    drawn = np.clip((18 - above) / (counts + 1), 0, 1)
    at_least = np.pad(shares, ((0, 0), (0, 1)))[:, ::-1].cumsum(axis=1)[:, None, ::-1]
    win = win_chances(np.array(heads, float), at_least, whole_places(18.0))[0][0]
    assert (np.abs(win - drawn.mean(axis=0)) <= 4 * drawn.std(axis=0) / np.sqrt(days) + 1e-3 * (len(heads) > 1)).all()


@pytest.mark.parametrize(
    "rules", [{}, {"auction.payment": "threshold"}, {"auction.payment": "all-pay", "road.capacity_spread": 0.1}]
)
def test_the_jacobian_matches_finite_differences(rules):
    scenario = preset(
        {"non_adopters": 0.3, "redistribution.rule": "v-shaped", "karma.cap": 20} | rules, "single-peak", 600
    )
    equations = FiniteEquations(game := Game(scenario, whole_heads=True))
    unknowns, stage = equations.start(FiniteMarket(game, rough_policy(game, 0.016).tables), 0.02)
    unknowns += np.random.default_rng(0).uniform(0, 0.05, len(unknowns))
    before = policy_at(equations, equations.evaluate(unknowns, 0.05, stage, None).demand)
    stage = replace(stage, proximal=Proximal(before, 0.05))

    def at(shift):
        return equations.evaluate(unknowns + shift, 0.02, stage, None)

    numerical = np.array([(at(h).residual - at(-h).residual) / 2e-6 for h in 1e-6 * np.eye(len(unknowns))]).T
    np.testing.assert_allclose(at(0).jacobian, numerical, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("size", [100, 300, 900, 9000])
@pytest.mark.long
def test_homogeneous_costs_what_the_independent_solver_found(size):
    scenario = preset(commuters=size)
    result = carma.run(scenario, days=max(2000, 3_000_000 // size), per_commuter=False, progress=False)
    own = result.summary["finite"]["simulated"]
    assert own["exploitability"] <= (0.1 if size == 100 else 0.03)
    if size > 100:  # at 9,000 the mean field is 0.0033 below the prediction, so that must be met more closely
        assert result.summary["finite"]["cost"] == pytest.approx(FINITE[size][1], abs=0.0015 * (9000 / size) ** 0.5)
        assert own["cost"] == pytest.approx(FINITE[size][0], abs=0.0015 * (9000 / size) ** 0.5 + 2 * margin(own))
    assert carma.certify(scenario, result.finite_policy, finite=True).certified
    assert not carma.certify(scenario, result.policy, finite=True).certified


@pytest.mark.long
def test_its_policy_is_saved_and_runs_again_from_its_own_balances(tmp_path, monkeypatch):
    scenario = preset({"karma.cap": 25, "non_adopters": 0.2}, "carma-plus", 700)
    first = carma.run(scenario, **QUICK | {"finite": True})
    first.save(tmp_path)
    assert carma.load_result(tmp_path).finite_policy.actions.equals(first.finite_policy.actions)
    assert "--finite" in (tmp_path / "report.html").read_text(encoding="utf-8")
    stationary = scenario.replace({"karma.start": "stationary"})
    by_behaviour = carma.run(stationary.replace({"behaviour": "finite-equilibrium"}), **QUICK)
    solved_for, solve = [], confirm.find_finite
    monkeypatch.setattr(confirm, "find_finite", lambda own, *a, **k: solved_for.append(own) or solve(own, *a, **k))
    by_folder = carma.run(stationary, policy=tmp_path / "finite", **QUICK)
    assert not any(own.road.fast_capacity for own in solved_for)  # only the baseline
    for again in (by_behaviour, by_folder):
        assert again.summary["simulated"]["cost"] == first.summary["finite"]["simulated"]["cost"]


def test_it_is_found_with_no_mean_field_to_start_from(monkeypatch):
    def fail(*_, **__):
        raise carma.NotCertifiedError("none")

    monkeypatch.setattr("carma_abm.equilibrium.others.find_equilibrium", fail)
    result = carma.solve(preset(commuters=900), finite=True, progress=False)
    assert result.summary["mean_field"] is None
    assert f"a trip costs {result.summary['finite']['cost']:.3f}" in " ".join(repr(result).split())
    assert result.summary["finite"]["cost"] == pytest.approx(FINITE[900][1], abs=0.015)


def test_a_failure_is_an_error_if_it_was_asked_for_and_else_a_warning(monkeypatch):
    monkeypatch.setattr("carma_abm.equilibrium.finite.solver.FiniteSearch._descend", lambda *_: None)
    with pytest.raises(carma.NotCertifiedError, match="equilibrium of 9,000 commuters"):
        carma.solve(finite=True, progress=False)
    result = carma.run(preset(name="single-peak"), days=300, replications=1, progress=False)
    assert "finite is missing" in result.warnings[0]
    assert result.summary["fairness"]["basis"] == "mean_field"
    assert "did not bear it out" in result.answer["doubts"][0]


def test_the_price_that_a_winner_pays_agrees_with_drawn_days():
    shares, rng = np.array([0.2, 0.1, 0.0, 0.15, 0.05]), np.random.default_rng(2)
    bids = rng.choice(np.arange(-1, 5), (100_000, 8), p=[1 - shares.sum(), *shares])
    third = np.sort(bids + rng.random(bids.shape))[:, -3]
    chances = price_chances(
        *win_chances(np.array([8.0]), np.r_[shares, 0][::-1].cumsum()[None, None, ::-1], whole_places(3.0))
    )[0]
    for bid in range(5):
        paid = np.floor(third[third < bid + rng.random(len(third))]).clip(min=0).astype(int)
        np.testing.assert_allclose(chances[bid], np.bincount(paid, minlength=5) / len(paid), atol=2 / len(paid) ** 0.5)


def test_a_tuned_policy_is_certified_and_predicted_for_the_true_population(monkeypatch, tmp_path):
    excesses = iter([2.0, 0.5])
    monkeypatch.setattr(confirm, "_excess", lambda *_: next(excesses))
    monkeypatch.setattr(confirm, "measured_noise", lambda _: 3.0)
    result = carma.solve(scenario := preset(commuters=1500), finite=True, progress=False)
    finite, policy = result.summary["finite"], result.finite_policy
    assert (finite["method"]["route"], finite["certified"]) == ("tuned by simulation", False)
    assert carma.certify(scenario, policy, finite=True).exploitability == pytest.approx(finite["exploitability"])
    assert carma.certify(scenario.resized(500), policy, finite=True).certified
    assert "tuned by simulation" in repr(result).replace("\n", " ")
    policy.save(tmp_path)
    again = carma.solve(scenario, policy=tmp_path, finite=True, progress=False).summary["finite"]
    assert again["cost"] == pytest.approx(finite["cost"])


@pytest.mark.long
def test_an_equilibrium_whose_balances_drift_off_is_smoothed_until_it_holds(tmp_path):
    scenario = on_finite_equilibrium(carma.Scenario(**draw(55)))
    run = partial(carma.run, days=500, burn_in=500, replications=2, mean_field=False, progress=False)
    exact = find_finite(scenario, None)
    assert exact.certificate.certified
    assert run(scenario, policy=exact.policy).summary["simulated"]["holds"] is False

    result = run(scenario)
    finite = result.summary["finite"]
    assert (finite["method"]["route"], finite["certified"], finite["noise"]) == ("tuned by simulation", False, 1)
    assert finite["simulated"]["holds"]
    assert "mix among choices" in repr(result).replace("\n", " ")

    result.finite_policy.save(tmp_path)
    stored = carma.load_policy(tmp_path)
    assert confirm.given_finite(scenario, stored, 60).cost == pytest.approx(finite["cost"])
    assert confirm.given_finite(scenario.resized(scenario.commuters + 100), stored, 60) is None


@pytest.mark.long
def test_threshold_payment_among_a_hundred_is_certified_by_the_first_route():
    found = find_finite(preset({"auction.payment": "threshold"}, commuters=100), None)
    assert (found.certificate.certified, found.policy.method.route) == (True, "proximal steps")


def test_rivals_whose_karma_never_binds_vary_as_independent_ones():
    found = find_finite(preset({"karma.decay": 1}, commuters=2000), None)  # no balance outlasts the night
    assert confirm.measured_noise(found) == pytest.approx(1, abs=0.25)


def test_one_compiled_solver_serves_both_equilibria():
    """Arrays in another layout would cost the first run a second compilation."""
    traits = {"karma.decay": 0.1, "types.*.taste": 0.5, "road.capacity_spread": 0.05}
    types = [{"name": "a", "share": 0.5}, {"name": "b", "share": 0.5, "desired_arrival": 90}]
    find_equilibrium(Game(preset()))
    compiled = len(respond_all.func.signatures)
    found = find_finite(preset({"types": types}).replace(traits), None)
    assert found.certificate.certified
    assert len(respond_all.func.signatures) == compiled


@pytest.mark.long
def test_a_pilot_with_three_places_an_interval_is_certified():
    pilot = carma.load_scenario(ROOT / "tests/stored/format-2/pilot/scenario.toml")
    assert find_finite(pilot, find_equilibrium(Game(pilot)).policy).certificate.certified


@pytest.mark.long
def test_the_policy_of_a_wholly_patient_type_holds():
    scenario = carma.Scenario(**draw(31)).replace({"behaviour": "finite-equilibrium", "karma.start": "stationary"})
    assert carma.run(scenario, per_commuter=False, progress=False).summary["finite"]["simulated"]["holds"]
