"""Rational commuters among others, two more rules, and what a study of convergence needs."""

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.game.game import Game
from tests.helpers import QUICK, margin, preset
from validation.mixed import mixed
from validation.reference import FINITE

WEIGHTED = [{"name": "more", "share": 0.25, "grant_weight": 2}, {"name": "plain", "share": 0.75}]


class Rational(carma.BatchCommuters):
    def choose(self, today):
        return self.sample_policy(today)


@pytest.mark.long
def test_beside_a_class_that_plays_the_equilibrium_it_gives_the_finite_one():
    types = [
        {"name": "a", "share": 0.5, "behaviour": "best-response"},
        {"name": "b", "share": 0.5, "behaviour": Rational},
    ]
    policy = carma.solve(preset({"types": types}, commuters=900), finite=True, progress=False).finite_policy
    answer = carma.run(preset({"types": types}, commuters=900), policy=policy, days=5000, progress=False).answer
    assert answer["holds"]
    assert answer["types"]["a"]["cost"] == pytest.approx(FINITE[900][0], abs=0.02)


@pytest.mark.long
def test_rational_commuters_adapt_to_truthful_ones():
    adapted = carma.run(scenario := mixed("Truthful", 0.5, 900), replications=2, progress=False)
    fixed = carma.run(scenario.replace({"types.rational.behaviour": "equilibrium"}), **QUICK | {"burn_in": 1000})
    assert (adapted.answer["holds"], fixed.answer["holds"]) == (True, False)
    assert adapted.answer["types"]["rational"]["cost"] < fixed.answer["types"]["rational"]["cost"] - 0.3


@pytest.mark.long
def test_rational_commuters_adapt_to_a_few_who_hoard():
    answer = carma.run(mixed("Truthful", 0.1, 900), replications=2, progress=False).answer
    assert answer["holds"]
    assert answer["types"]["others"]["cost"] > answer["types"]["rational"]["cost"] + 0.5


@pytest.mark.long
def test_responses_that_do_not_settle_are_doubted(monkeypatch):
    monkeypatch.setattr("carma_abm.pipeline.responding._ROUNDS", 1)
    answer = carma.run(mixed("AllIn", 0.5, 300), **QUICK | {"days": 500}).answer
    assert answer["holds"] is False
    assert "in the group rational could save" in " ".join(answer["doubts"])


def test_a_best_response_saves_the_exploitability(few_figures, tmp_path):
    scenario = mixed("Random", 0.5, 300).replace({"types.rational.behaviour": "equilibrium"})
    result = carma.run(scenario, **QUICK | {"replications": 1})
    best, own = carma.best_response(result), result.summary["simulated"]["types"]["others"]
    states = best.distribution.join(best.values, ["type", "vot_state", "karma"]).filter(type="others")
    assert 0.01 * states["probability"].dot(states["value"]) == pytest.approx(own["cost"] - own["exploitability"])
    result.save(tmp_path)
    assert carma.best_response(carma.load_result(tmp_path)).actions.equals(best.actions)


def test_a_result_has_no_policy_and_no_theory_in_the_name_of_an_own_class():
    scenario = mixed("Random", 0.5, 300).replace({"types.rational.behaviour": "equilibrium"})
    assert (
        "numbers of rational commuters, and not of others" in carma.solve(scenario, progress=False).answer["doubts"][0]
    )
    result = carma.run(scenario, **QUICK)
    assert set(result.policy.actions["type"]) == {"rational"}
    assert carma.run(scenario, policy=result.policy, **QUICK).days.equals(result.days)
    with pytest.raises(carma.InputError, match=r"policy: give a Policy.*DataFrame"):
        carma.run(scenario, policy=result.policy.actions)
    by_type = result.days_by_type.group_by("replication", "day", maintain_order=True).agg(pl.col("cost").mean())
    assert by_type["cost"].to_numpy() == pytest.approx(result.days["cost"].to_numpy())


def test_joining_is_worth_what_it_saves_in_the_long_run():
    types = [{"name": "patient", "share": 0.5}, {"name": "hasty", "share": 0.5, "discount": 0.3}]
    summary = carma.solve(preset({"types": types, "karma.cap": 40}), progress=False).summary
    gains = summary["adoption"]
    assert gains["hasty"]["gain_from_joining"] < gains["patient"]["gain_from_joining"]
    assert gains["hasty"]["gain_from_joining"] == pytest.approx(-gains["hasty"]["gain_from_leaving"], abs=0.1)


@pytest.mark.parametrize("engine", ["commuters", "counts"])
def test_a_weight_of_2_doubles_the_grant(engine):
    scenario = preset({"types": WEIGHTED, "behaviour": "finite-equilibrium", "karma.start": "stationary"})
    result = carma.run(scenario, engine=engine, **QUICK | {"days": 400, "trace": 900 * (engine == "commuters")})
    more, plain = (result.summary["simulated"]["types"][name] for name in ("more", "plain"))
    assert result.answer["holds"]
    assert more["cost"] == pytest.approx(result.summary["finite"]["types"]["more"]["cost"], abs=0.05 + margin(more))
    assert more["cost"] < plain["cost"] - 1
    if result.traces is not None:
        paid = pl.col("bid") * (pl.col("lane") == "fast")
        grant = (pl.col("karma").shift(-1) - pl.col("karma") + paid).over("replication", "commuter")
        grants = dict(result.traces.with_columns(grant=grant).group_by("type").agg(pl.col("grant").mean()).rows())
        assert grants["more"] / grants["plain"] == pytest.approx(2, rel=0.02)


def test_equal_weights_and_a_limit_that_never_binds_change_nothing(solved):
    answer = carma.solve(preset({"types.all.grant_weight": 3, "auction.max_bid": 40}), progress=False).answer
    assert answer["cost"] == pytest.approx(solved().answer["cost"], abs=0.003)


def test_the_jacobian_allows_for_grant_weights():
    equations = Equations(Game(preset({"types": WEIGHTED, "karma.cap": 20})))
    x = equations.first_guess() + np.random.default_rng(0).uniform(0.1, 1, 23)

    def at(unknowns):
        return equations.evaluate(unknowns, 0.05, Stage(), None)

    numerical = np.array([(at(x + h).residual - at(x - h).residual) / 2e-5 for h in 1e-5 * np.eye(len(x))]).T
    np.testing.assert_allclose(at(x).jacobian, numerical, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("behaviour", ["equilibrium", "finite-equilibrium", "day-to-day", "actor-critic", "pacing"])
def test_nobody_bids_above_the_limit(solved, behaviour):
    scenario = preset({"auction.max_bid": 2, "karma.cap": 30, "behaviour": behaviour}, commuters=900)
    result = carma.run(scenario, trace=900, **QUICK)
    assert 0 < result.traces["bid"].max() <= 2
    assert (
        solved().answer["cost"] + 0.1 < result.summary["mean_field"]["cost"] < result.summary["lottery"]["cost"] + 0.01
    )


def test_a_class_that_bids_above_the_limit_and_a_scheme_that_grants_are_told_the_key():
    class Bold(carma.BatchCommuters):
        def choose(self, today):
            return 60, today.karma

    class Generous(carma.Scheme):
        def grant(self, balance):
            return 1

    with pytest.raises(carma.BehaviourError, match=r"at most today\.max_bid \(2\)"):
        carma.run(preset({"auction.max_bid": 2, "karma.cap": 30, "behaviour": Bold}, commuters=90), **QUICK)
    with pytest.raises(carma.InputError, match=r"types\.grant_weight") as error:
        carma.solve(preset({"scheme": Generous}))
    assert "rename" not in str(error.value)


def test_a_finer_tolerance_gives_the_base_case_to_four_places():
    theory = carma.solve(tolerance=0.0001, progress=False).summary["mean_field"]
    assert theory["exploitability"] <= theory["tolerance"] == pytest.approx(0.0001)
    assert theory["cost"] == pytest.approx(5.6425, abs=0.0001)


def test_among_a_billion_the_gap_is_within_its_error_and_has_no_parts():
    gap = carma.solve(preset(commuters=10**9), finite=True, progress=False).summary["finite"]["gap"]
    assert all(abs(own["total"]) <= own["error"] and own["size"] is None for own in gap.values())


@pytest.mark.long
def test_a_study_of_convergence():
    study = {"days": 500, "burn_in": 300, "replications": 3, "vary": {"resize": [100, 300, 900, 30_000]}}
    sweep = carma.sweep(study, workers=1, progress=False)
    points, run = (
        sweep.everyone,
        carma.run(preset(commuters=300), days=500, burn_in=300, replications=3, progress=False),
    )
    assert set(points["basis"]) == {"finite"}
    assert points["gap"][1] == pytest.approx(run.summary["gap"]["cost"])
    assert points["exploitability"][1] == pytest.approx(run.summary["simulated"]["exploitability"])
    for name in ("gap", "answer_wait", "answer_daily_gain_hours", "answer_late_share", "baseline_peak_wait"):
        assert ((points[f"{name}_low"] < points[name]) & (points[name] < points[f"{name}_high"])).all(), name
    for name in ("answer_cost", "answer_gain_minutes", "baseline_cost"):
        by_replication = sweep.results.filter(point=1)[name]
        assert (by_replication.n_unique(), by_replication.mean()) == (3, pytest.approx(points[name][1]))
    label = carma.plots.plot_gap(sweep, Figure().subplots()).get_legend().get_texts()[0].get_text()
    assert -1.2 < float(label.partition("rate ")[2]) < -0.4
    for measure in ("gain", "gain_minutes"):
        [line] = carma.plots.plot_sweep(sweep, Figure().subplots(), measure=measure).get_lines()
        assert list(line.get_ydata()) == pytest.approx(points[f"answer_{measure}"].to_list())


@pytest.mark.long
def test_a_heat_map_shows_one_type_and_marks_its_cells():
    vary = {"karma.cap": [12, 30], "non_adopters": [0, 0.95]}
    sweep = carma.sweep({"resize": 900, "days": 50, "replications": 1, "finite": False, "vary": vary}, progress=False)
    ax = carma.plots.plot_heat_map(sweep, Figure().subplots(), measure="gain_minutes", type="all")
    assert (
        ax.images[0].get_array().T.ravel().tolist() == sweep.points.filter(type="all")["answer_gain_minutes"].to_list()
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["has doubts", "has several equilibria"]
