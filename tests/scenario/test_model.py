import numpy as np
import pytest

import carma_abm as carma
from carma_abm.game.cohorts import cohorts_of, head_counts
from carma_abm.scenario.grid import grant_weights
from tests.helpers import preset


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"karma": {"avrage": 3}}, "karma.avrage: unknown key; did you mean 'average'"),
        ({"cap": 20}, r"cap: unknown key here; move it to \[karma\]"),
        ({"road": {"commuters": 20}}, "belongs at the top"),
        ({"types": [{"share": 0.5}, {"name": "b", "share": 0.49}]}, "types.share: the values sum to 0.99"),
        ({"types": [{"share": 0.5}, {"share": 0.5}]}, "types.name"),
        ({"types": [{"probabilities": [0.8, 0.3]}]}, "probabilities: the values sum to 1.1"),
        ({"types": [{"vot": [1, 2, 3]}]}, "probabilities needs 3"),
        ({"types": [{"vot": [0, 6]}]}, r"types\[0\].vot\[0\]: should be greater than 0"),
        ({"types": [{"transition": [[1, 0], [0, 1]]}]}, "transition: the chain has no unique stationary"),
        ({"types": [{"discount": 1.01}]}, "discount"),
        ({"types": [{"behaviour": "actor critic"}]}, "did you mean 'actor-critic'"),
        ({"karma": {"cap": 10}}, "karma.cap: 10 is not above karma.average"),
        ({"karma": {"average": 2.5}}, "karma.average"),
        ({"penalties": {"early": 6.4}}, "penalties.early"),
        ({"redistribution": {"rule": "v-shaped"}}, "time.first, time.last"),
        ({"redistribution": {"rule": "weights", "weights": [0, 0]}}, "redistribution.weights"),
        ({"redistribution": {"weights": [1, 2]}}, 'needs rule = "weights"'),
        ({"time": {"first": 0, "last": 100}}, "time.last: .* use 105"),
        ({"time": {"step": 0.1}}, "limit is 300; .* longer time.step"),
        ({"commuters": True}, "commuters: needs a number"),
        ({"commuters": 10**11}, "commuters"),
        ({"road": {"slow_capacity": float("nan")}}, "road.slow_capacity"),
        ({"disruptions": [{"day": 5, "cap": 4}]}, r"disruptions\[0\].cap"),
        ({"disruptions": [{"day": 5}]}, "set one of"),
    ],
)
def test_bad_input_names_the_key(keys, said):
    with pytest.raises(carma.InputError, match=said):
        carma.Scenario(**keys)


def test_rounded_thirds_are_accepted():
    kinds = [{"name": n, "share": 0.333, "vot": [1, 2, 3], "probabilities": [0.333] * 3} for n in "abc"]
    cohorts = cohorts_of(carma.Scenario(types=kinds))
    assert [c.share for c in cohorts] == pytest.approx([1 / 3] * 3)
    assert cohorts[0].mean_vot == pytest.approx(2)


def test_is_immutable_and_hashable():
    scenario = carma.Scenario()
    with pytest.raises(ValueError, match="frozen"):
        scenario.karma.cap = 20
    assert hash(scenario) == hash(carma.Scenario())


@pytest.mark.parametrize(
    ("transition", "shares"),
    [([[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25]), ([[0, 1], [1, 0]], [0.5, 0.5]), ([[0.5, 0.5], [0, 1]], [0, 1])],
)
def test_stationary_vot(transition, shares):
    assert cohorts_of(carma.Scenario(types=[{"transition": transition}]))[0].vot_shares == pytest.approx(shares)


def test_head_counts_go_by_largest_remainder_before_adoption():
    kinds = [{"name": name, "share": share} for name, share in zip("abc", (0.46, 0.37, 0.17), strict=True)]
    scenario = carma.Scenario(commuters=10, types=kinds, non_adopters=0.25)
    cohorts = cohorts_of(scenario)
    assert [c.name for c in cohorts[:2]] == ["a", "a:non-adopters"]
    assert head_counts(scenario, cohorts, 0.25).tolist() == [3, 1, 3, 1, 1, 1]


def test_the_automatic_window_holds_the_rush_on_the_largest_types_grid():
    times = carma.Scenario(types=[{"desired_arrival": "8:20"}], non_adopters=1).departures
    assert 500 in times
    assert times[0] <= 500 - 0.8 * 187.5
    assert times[-1] >= 500 + 0.2 * 187.5


def test_v_shaped_weights():
    expected = [4, 3.4, 2.8, 2.2, 1.6, 1, 1.6, 2.2, 2.8, 3.4, 4]
    np.testing.assert_allclose(grant_weights(preset(name="carma-plus")), expected)


def test_resizing_scales_every_capacity():
    scenario = preset({"disruptions": [{"day": 1, "slow_capacity": 24}]}, commuters=900)
    assert (scenario.road.fast_capacity, scenario.disruptions[0].slow_capacity) == (1.2, 2.4)


def test_overrides_reach_types_and_drop_what_they_outdate():
    scenario = preset({"types.early.share": 0.4, "types[0].transition": [[0.5, 0.5]] * 2}, "single-peak")
    assert [kind.share for kind in scenario.types] == pytest.approx([0.6, 0.4])
    assert scenario.types[0].probabilities is None
    assert preset({"redistribution.rule": "uniform"}, "carma-plus").redistribution.lowest_at is None
    with pytest.raises(carma.InputError, match="did you mean 'early'"):
        preset({"types.erly.share": 0.4}, "single-peak")
