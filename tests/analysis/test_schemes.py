"""Karma beside the other schemes, in minutes and in money."""

from dataclasses import replace

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.game import Game
from carma_abm.scenario.variants import tolled
from tests.helpers import preset, said

PEOPLE = (
    "group,count,desired_arrival,vot,urgent_vot,urgent_chance\npoor,4500,8:00,10,30,0.2\nrich,4500,8:00,50,150,0.2\n"
)


def gains(result, column="gain", type=None):
    rows = result.schemes.filter(pl.col("type").is_null() if type is None else pl.col("type") == type)
    return dict(rows.select("scheme", column).iter_rows())


@pytest.fixture(scope="module")
def dollars(tmp_path_factory):
    (path := tmp_path_factory.mktemp("dollars") / "people.csv").write_text(PEOPLE)
    return carma.solve(preset({"population": path, "money.unit": "$"}), progress=False)


def test_gains_in_money_are_in_the_unit_of_the_vot(dollars):
    assert dollars.answer["types"]["poor"]["gain_money"] == pytest.approx(3.68, abs=0.01)
    assert dollars.rows["gain_money"][0] == pytest.approx(3.68, abs=0.01)
    assert dollars.rows["gain"][0] == pytest.approx(6.4 * dollars.rows["gain_money"][0])
    money = gains(dollars, "gain_money")
    assert money["toll handed back"] / money["karma"] == pytest.approx(1.4, abs=0.03)
    assert money["toll handed back"] == pytest.approx(money["toll"] + gains(dollars, "paid_money")["toll"])
    assert "$3.68" in said(dollars)


def test_nothing_is_called_money_without_a_unit(dollars):
    result = carma.solve(dollars.scenario.replace({"money": None}), progress=False)
    assert result.schemes["gain_money"].count() == result.rows["toll_paid_money"].count() == 0
    assert "$" not in repr(result)
    assert (
        '[money] with unit = "$"'
        in carma.load_scenario("homogeneous", {"population": dollars.scenario._recipe.population}).notes[-1]
    )


def test_a_ranking_says_its_measure_and_when_the_two_disagree():
    types = [{"name": "poor", "share": 0.8, "vot": [1, 3]}, {"name": "rich", "share": 0.2, "vot": [30, 90]}]
    result = carma.solve(preset({"types": types, "money.unit": "EUR"}), progress=False)
    minutes, money = gains(result), gains(result, "gain_money")
    assert minutes["karma"] > minutes["toll"]
    assert money["karma"] < money["toll"]
    assert "Counting everyone's minutes alike, karma gains more than the lane-filling toll" in said(result)
    assert "the two measures disagree" in said(result)


@settings(max_examples=4)
@given(st.sampled_from([0.1, 3.0, 100.0]), st.sampled_from([0.0, 0.5]), st.sampled_from([6.0, 9.0]))
@pytest.mark.long
def test_gains_in_money_do_not_depend_on_the_unit_of_the_penalties(factor, taste, alternative):
    def in_money(scale):
        penalties = {"queue": 6.4 * scale, "early": 4 * scale, "late": 16 * scale}
        traits = {"types.*.taste": taste * scale, "types.*.alternative_cost": alternative * scale}
        result = carma.solve(
            preset({"penalties": penalties, "money.unit": "$", "karma.cap": 30} | traits, "income"), progress=False
        )
        return [result.answer["gain_money"], result.answer["gain_minutes"], *result.schemes["gain_money"]]

    assert in_money(factor) == pytest.approx(in_money(1), abs=2e-3)


def test_the_optimal_prices_give_the_optimal_toll(dollars):
    prices = dict(dollars.intervals.select("departure", "toll").iter_rows())
    result = carma.solve(dollars.scenario.replace({"toll.prices": prices}), progress=False)
    for type in (None, "poor", "rich"):
        found = gains(result, "gain_money", type)
        assert found["today"] == pytest.approx(found["toll"], abs=0.05)
    # At these prices the last payer is indifferent, so a fuller lane and more revenue are an equilibrium too.
    filled = find_equilibrium(Game(tolled(dollars.scenario, "lane-filling"))).policy
    assert carma.certify(tolled(dollars.scenario, prices), replace(filled, tolls=None)).certified
    assert carma.Scenario(**result.scenario.to_dict()).toll == result.scenario.toll


def test_prices_of_0_give_the_lottery_and_ones_that_nobody_pays_close_the_lane(dollars):
    free, shut = (
        carma.solve(
            dollars.scenario.replace({"toll.prices": {"0:00": price}, "time.first": 270, "time.last": 570}),
            progress=False,
        )
        for price in (0, 1e5)
    )
    assert gains(free)["today"] == pytest.approx(gains(free)["lottery"], abs=0.01)
    assert shut.answer["baseline"]["cost"] == pytest.approx(3.2 * 9000 / 48 / 60, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"toll": {"prices": {"7:00": 2}}}, "toll.prices: these are money, so they need money.unit"),
        ({"toll": {"prices": {"7:00": -2}}, "money": {"unit": "$"}}, 'toll.prices: the price at "7:00" is -2'),
        ({"toll": {"prices": {"7:75": 2}}, "money": {"unit": "$"}}, "toll.prices: '7:75' is not a time"),
        ({"toll": {"prices": {"7:00": 2, "420": 3}}, "money": {"unit": "$"}}, 'toll.prices: "420" is given twice'),
        ({"money": {"unit": " "}}, "money.unit"),
    ],
)
def test_a_bad_toll_names_its_key(keys, error):
    with pytest.raises(carma.InputError, match=error):
        carma.Scenario(**keys)


def test_an_alternative_that_nobody_takes_changes_no_benchmark():
    summary = carma.solve(carma.Scenario(types=[{"alternative_cost": 1e6}]), progress=False).summary
    assert (summary["toll"]["cost"], summary["no_control"]["cost"]) == pytest.approx((5.6, 8), abs=0.01)
