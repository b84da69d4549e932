"""The baseline is the same experiment with no fast lane."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.scenario.schedule import conditions_on
from carma_abm.scenario.variants import without_fast_lane
from tests.helpers import QUICK, ROOT, preset, said

TRAITS = st.fixed_dictionaries(
    {},
    optional={
        "taste": st.sampled_from([0.5, 2.0]),
        "travel_chance": st.just(0.6),
        "alternative_cost": st.just(7.0),
        "penalties": st.just({"late": 24}),
    },
)
EVENTS = st.sampled_from(
    [
        [],
        [{"day": 0, "capacity_noise": 0.2}],
        [{"day": 5, "until": 15, "slow_capacity": 45}],
        [{"day": 10, "non_adopters": 0.5, "cap": 12}],
    ]
)
WAYS = st.sampled_from(
    [
        ("equilibrium", {}),
        ("equilibrium", {"engine": "counts"}),
        ("equilibrium", {"finite": True}),
        ("finite-equilibrium", {}),
        ("pacing", {"launch": True, "burn_in": None}),
        ("day-to-day", {"launch": True, "burn_in": None}),
        ("actor-critic", {}),
    ]
)


@settings(max_examples=14)
@given(st.sampled_from([60, 300, 2000]), TRAITS, EVENTS, WAYS, st.integers(0, 99))
@pytest.mark.long
def test_with_no_fast_lane_the_gain_is_0(size, traits, events, way, seed):
    types = [{"name": "a", "share": 0.7} | traits, {"name": "b", "share": 0.3, "desired_arrival": 90}]
    changes = {"road.fast_share": 0, "types": types, "behaviour": way[0], "disruptions": events, "money.unit": "$"}
    options = {"days": 30, "burn_in": 20, "replications": 2, "seed": seed, "progress": False} | way[1]
    result = carma.run(preset(changes, commuters=size), **options)
    for own in (result.answer, *result.answer["types"].values()):
        assert (own["gain"], own["gain_money"]) in ((0, 0), (None, None))
    assert result.answer["gain"] == 0
    assert all(entry["adapted"] is None or entry["adapted"]["gain"] == 0 for entry in result.summary["disruptions"])
    assert result.schemes.filter(pl.col("scheme") != "first best")["gain"].abs().max() < 1e-9
    assert "Worse off" not in said(result)


@pytest.mark.parametrize("behaviour", ["equilibrium", "day-to-day"])
@pytest.mark.long
def test_a_fast_lane_too_small_to_matter_gains_nothing_either(behaviour):
    """Unlike no lane at all, this goes through every step that makes a baseline."""
    events = [{"day": 0, "capacity_noise": 0.2}, {"day": 50, "until": 80, "slow_capacity": 5}]
    changes = {"road": {"fast_capacity": 1e-4, "slow_capacity": 6}, "commuters": 900, "disruptions": events}
    changes |= {"types.all.taste": 1, "behaviour": behaviour, "learning.start": "no-control", "karma.cap": 20}
    answer = carma.run(preset(changes), mean_field=False, **QUICK | {"days": 200, "replications": 4}).answer
    low, high = answer["gain_interval"]
    assert abs(answer["gain"]) < max(high - low, 0.002 * answer["baseline"]["cost"])
    if behaviour == "equilibrium":  # the weather is shared, and only learners wander apart
        assert high - low < 0.3 * (answer["cost_interval"][1] - answer["cost_interval"][0])


def test_the_whole_road_has_each_days_capacity():
    events = [{"day": 2, "until": 9, "fast_capacity": 3}, {"day": 5, "slow_capacity": 30, "non_adopters": 0.2}]
    scenario = preset({"disruptions": events})
    days = [conditions_on(without_fast_lane(scenario), day) for day in (0, 2, 5, 9)]
    assert [(now["fast_capacity"], now["slow_capacity"], now["non_adopters"]) for now in days] == [
        (0, 60, 0),
        (0, 51, 0),
        (0, 33, 0.2),
        (0, 42, 0.2),
    ]


def test_the_baseline_is_a_run_of_no_control():
    events, options = [{"day": 10, "until": 40}], QUICK | {"finite": None}
    result = carma.run(preset({"disruptions": [events[0] | {"slow_capacity": 30}]}, commuters=900), **options)
    one_lane = {
        "road.fast_share": 0,
        "disruptions": [events[0] | {"slow_capacity": 42}],
        "behaviour": "finite-equilibrium",
    }
    alone = carma.run(preset(one_lane, commuters=900), **options).summary["simulated"]
    assert result.answer["source"] == "finite"
    assert result.answer["baseline"]["cost"] == pytest.approx(alone["cost"], abs=0.02)
    assert result.answer["gain"] == pytest.approx(result.answer["baseline"]["cost"] - result.answer["cost"])


def test_a_surprise_is_held_against_commuters_who_are_surprised_too(solved, tmp_path):
    solved().policy.save(tmp_path)
    narrow = preset({"road.slow_capacity": 36, "time.first": -60, "time.last": 210})
    surprised = carma.run(narrow, policy=tmp_path, **QUICK)
    disrupted = carma.run(preset({"disruptions": [{"day": 0, "slow_capacity": 36}]}), **QUICK)
    assert surprised.answer["baseline"]["cost"] == pytest.approx(disrupted.answer["baseline"]["cost"], abs=0.05)
    assert surprised.answer["baseline"]["cost"] > 1.2 * surprised.summary["no_control_on_grid"]["cost"]


def test_a_policy_from_an_earlier_release_knows_its_road_from_its_results():
    stored = ROOT / "tests/stored/format-1/run"
    assert carma.load_policy(stored).made_for.to_dict() == carma.load_result(stored).summary["scenario"]


def test_a_lasting_change_has_an_adapted_answer_with_room_for_its_rush():
    scenario = carma.Scenario(disruptions=[{"day": 0, "until": 50, "slow_capacity": 28}])
    summary = carma.run(scenario, **QUICK).summary
    adapted = summary["disruptions"][0]["adapted"]
    assert adapted["baseline"]["cost"] == pytest.approx(3.2 * 9000 / 40 / 60, abs=0.05)
    assert adapted["gain"] > 2


def test_own_classes_are_held_against_the_equilibrium_and_that_is_said():
    result = carma.run(
        preset({"behaviour": f"{ROOT / 'agents/noisy.py'}:Noisy"}, commuters=200), **QUICK | {"days": 40}
    )
    assert result.answer["baseline"]["cost"] == pytest.approx(8, abs=0.3)
    assert "Your own commuters are compared with ones who play the equilibrium" in said(result)


def test_those_who_keep_their_habits_at_a_launch_keep_their_tastes():
    scenario = carma.Scenario(road={"fast_share": 0}, types=[{"taste": 2.0, "behaviour": "pacing"}]).resized(3000)
    summary = carma.run(scenario, launch=True, days=30, replications=2, progress=False).summary
    assert summary["answer"]["logsum"] == pytest.approx(summary["no_control_on_grid"]["logsum"], abs=0.05)


def test_a_disruption_costs_what_the_traces_sum_to():
    scenario = preset({"types.all.travel_chance": 0.2, "commuters": 45_000}, commuters=500)
    events = {"disruptions": [{"day": 10, "until": 20, "slow_capacity": 0.4}]}
    disrupted, usual = (
        carma.run(own, trace=500, **QUICK | {"days": 40}) for own in (scenario.replace(events), scenario)
    )
    trips = disrupted.traces
    extra = (trips["cost"].sum() - usual.traces["cost"].sum()) / (500 * QUICK["replications"] * 2)
    assert disrupted.summary["disruptions"][0]["extra_cost"] == pytest.approx(extra)
    assert "On the same days with no disruption" in said(disrupted)


@pytest.mark.parametrize("event", [{"cap": 12}, {"non_adopters": 0.5}])
@pytest.mark.long
def test_a_disruption_of_the_scheme_alone_leaves_the_gain_a_narrow_interval(event):
    scenario = preset({"karma.cap": 20, "disruptions": [{"day": 5, "until": 9} | event]}, commuters=900)
    answer = carma.run(scenario, **QUICK | {"days": 200, "replications": 4}).answer
    intervals = (answer["gain_interval"], answer["cost_interval"], answer["baseline"]["cost_interval"])
    gain, *sides = (high - low for low, high in intervals)
    assert 0 < gain < 3 * sum(sides)
    assert answer["verdict"] == "gains"
