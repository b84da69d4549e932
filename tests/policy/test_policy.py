import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import carma_abm as carma
from carma_abm.equilibrium.adapt import adapt
from carma_abm.game.game import Game
from tests.helpers import QUICK, preset


@pytest.fixture
def saved(solved, tmp_path):
    solved().policy.save(tmp_path)
    return tmp_path


def test_a_saved_equilibrium_comes_back_whole_and_is_not_solved_again(solved, saved, monkeypatch):
    assert_frame_equal(carma.load_policy(saved).actions, solved().policy.actions, check_exact=True)
    fresh = carma.run(preset(commuters=450), **QUICK)
    monkeypatch.delattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch")
    loaded = carma.run(preset(commuters=450), policy=saved, **QUICK)
    assert loaded.summary["mean_field"]["certified"]
    assert loaded.summary["policy_source"] == str(saved)
    assert loaded.days.equals(fresh.days)


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda f: f.drop("bid"), "bid: the column is missing"),
        (lambda f: f.with_columns(pl.col("probability") * 0.9), "probability: sums to 0.9"),
        (lambda f: f.with_columns(pl.col("bid") + 1), "bid: .* more karma than it holds"),
        (lambda f: f.filter(pl.col("karma") != 4), "karma 4"),
        (lambda f: f.with_columns(probability=np.nan), "probability: needs finite"),
        (lambda f: f.with_columns(pl.col("karma") + 10**9), "karma: needs whole numbers up to"),
    ],
)
def test_damage_is_named(saved, damage, said):
    damage(pl.read_parquet(saved / "policy.parquet")).write_parquet(saved / "policy.parquet")
    with pytest.raises(carma.InputError, match=f"policy.parquet: .*{said}"):
        carma.load_policy(saved)


def test_a_policy_rewritten_by_another_program_still_loads(solved, saved):
    pl.read_parquet(saved / "policy.parquet").reverse().write_parquet(saved / "policy.parquet")
    assert carma.certify(preset(), carma.load_policy(saved)).certified


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"time.step": 5}, "time.step"),
        ({"time.first": 15}, "time.first"),
        ({"time.first": -10, "time.last": 170}, "time.first"),
        ({"types.all.name": "other"}, "types.name"),
        ({"types": [{"vot": [1]}]}, "types.all.vot"),
    ],
)
def test_a_mismatch_is_named(solved, changes, said):
    with pytest.raises(carma.InputError, match=said):
        adapt(solved().policy, Game(preset(changes)))


def test_a_wider_window_changes_no_departure(solved):
    wide = adapt(solved().policy, Game(preset({"time.first": -30, "time.last": 180})))
    assert_frame_equal(wide.actions, solved().policy.actions)


def test_new_non_adopters_leave_when_their_parent_type_does(solved):
    policy = solved().policy
    flows = policy.actions.join(policy.distribution, on=["vot_state", "karma"])
    expected = (
        flows.filter(vot_state=1, departure=120).select(pl.col("probability").dot("probability_right")).item() / 0.2
    )
    theirs = adapt(policy, Game(preset({"non_adopters": 0.3}))).actions.filter(type="all:non-adopters")
    assert theirs.filter(vot_state=1, departure=120)["probability"].item() == pytest.approx(expected)
    assert theirs["bid"].max() == theirs["karma"].max() == 0


def test_a_surprise_is_compared_with_the_re_solved_equilibrium(solved):
    summary = carma.run("half-adoption", policy=solved().policy, **QUICK).summary
    assert summary["mean_field"] == solved("half-adoption").summary["mean_field"]
    assert summary["gap"]["cost"] > 0.2
