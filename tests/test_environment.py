"""`CarmaEnv`."""

import copy
import runpy
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import carma_abm as carma
from tests.helpers import QUICK, ROOT, margin, preset

KINDS = [
    {"name": "a", "share": 0.5, "travel_chance": 0.6, "alternative_cost": 5, "taste": 0.4},
    {"name": "b", "share": 0.5},
]
MIXED = {
    "types": KINDS,
    "non_adopters": 0.2,
    "karma.cap": 25,
    "disruptions": [{"day": 5, "until": 9, "non_adopters": 1}],
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "changes", [{}, MIXED, MIXED | {"behaviour": "actor-critic"}], ids=["plain", "mixed", "learners"]
)
def test_pettingzoos_own_tests(changes):
    def new():
        return carma.CarmaEnv(preset(changes, commuters=200), players=4, days=30)

    parallel_api_test(new(), num_cycles=50)
    parallel_seed_test(new)


@pytest.mark.long
def test_players_on_the_equilibrium_policy_pay_what_a_run_says():
    result = carma.run(scenario := preset(commuters=60), **QUICK | {"days": 800, "burn_in": 0, "replications": 8})
    env, rng, costs = carma.CarmaEnv(scenario, players=60, days=800), np.random.default_rng(0), []
    seen, _ = env.reset(seed=1)
    while env.agents:
        karma, _, vot_state = np.array([own["observation"][:3] for own in seen.values()]).T
        assert karma.sum() == 600
        departures, bids = result.policy.sample("all", vot_state, karma, rng.random(60))
        actions = np.minimum(bids, env.max_bid) * len(env.options) + np.searchsorted(env.options, departures)
        seen, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
        costs.append(-np.mean(list(rewards.values())))
    assert abs(np.mean(costs) - result.summary["simulated"]["cost"]) < 2 * 3 * margin(result.summary["simulated"])


def test_masks_observations_and_rewards_follow_the_rules():
    env = carma.CarmaEnv(preset(MIXED | {"disruptions": []}, commuters=200), players=2, days=60)
    (seen, _), (flexible, driver), options = env.reset(seed=3), env.agents, len(env.options)
    trips = 0
    while env.agents:
        assert all(env.observation_space(agent).contains(own) for agent, own in seen.items())
        (karma, urgency, _, _), (_, own_urgency, _, travels) = (seen[a]["observation"][:4] for a in (driver, flexible))
        assert seen[driver]["action_mask"].sum() == (min(karma, env.max_bid) + 1) * (options - 1)
        assert seen[flexible]["action_mask"][options - 1] == travels
        taste, trips = seen[flexible]["observation"][-1], trips + travels
        on_time = env.max_bid * options + env.options.index(120)
        seen, rewards, _, _, infos = env.step({flexible: options - 1, driver: on_time})
        assert rewards[flexible] == pytest.approx(-travels * (5 * own_urgency + taste), abs=1e-5)
        assert rewards[driver] == pytest.approx(-urgency * infos[driver]["wait"] * (6.4 + 16) / 60)
        assert (infos[driver]["bid"], infos[driver]["paid"]) == (karma, karma * infos[driver]["fast"])
    assert 20 < trips < 50


def test_misuse_is_named():
    env = carma.CarmaEnv(preset(commuters=90), players=1)
    with pytest.raises(carma.BehaviourError, match="reset"):
        env.step({})
    env.reset()
    for actions in ({}, {"commuter_0": -1}, {"commuter_0": 2.5}):
        with pytest.raises(carma.BehaviourError, match="commuter_0, day 0"):
            env.step(actions)
    for options, said in (({"players": 91}, "players"), ({"type": "al"}, "did you mean 'all'")):
        with pytest.raises(carma.InputError, match=said):
            carma.CarmaEnv(preset(commuters=90), **options)


@pytest.mark.long
def test_without_the_extra_it_is_named_and_the_rest_imports():
    code = "import sys; sys.modules['pettingzoo'] = None\nfrom carma_abm import *\nCarmaEnv()"
    assert "the 'rl' extra" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


@pytest.mark.long
def test_the_example_learns():
    shortfall = runpy.run_path(str(ROOT / "agents/newcomer.py"))["shortfall"]
    assert shortfall(1500, 3000)[1] < 0.6


def test_copies_of_an_unseeded_environment_play_days_of_their_own():
    env = carma.CarmaEnv(carma.load_scenario(commuters=300), players=200, render_mode=None)
    env.reset()
    first, second = (copy.deepcopy(env) for _ in range(2))
    first.reset(), second.reset()
    assert env.state_space.contains(first.state())
    assert (first.state() != second.state()).any()


def test_the_most_players_with_the_highest_bids_fit_in_memory():
    env = carma.CarmaEnv(carma.load_scenario(commuters=10_000), players=10_000, max_bid=16_384)
    tracemalloc.start()
    seen, _ = env.reset(seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27
    assert seen[env.agents[0]]["action_mask"].sum() == 11 * 11
