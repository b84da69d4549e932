"""A stored policy and a seed give the days that the first release gave, bit for bit. Never renew these digests."""

import hashlib

import pytest

import carma_abm as carma
from tests.helpers import ROOT

STORED = ROOT / "tests/stored/format-1/run"
EVENTS = [
    {"day": 5, "until": 20, "fast_capacity": 0.4, "capacity_noise": 0.2},
    {"day": 12, "until": 30, "cap": 12},
    {"day": 25, "non_adopters": 0.4},
]
CASES = {
    "as stored": {},
    "equal start": {"karma.start": "equal"},
    "cap and weights": {"karma.cap": 13, "redistribution.rule": "v-shaped", "non_adopters": 0.3},
    "disruptions": {"disruptions": EVENTS},
    "custom commuters": {"behaviour": f"{ROOT / 'agents/noisy.py'}:Noisy"},
    "actor-critic": {"behaviour": "actor-critic"},
    "day-to-day": {"behaviour": "day-to-day"},
    "pacing": {"behaviour": "pacing"},
}
DIGESTS = {
    "as stored": "d7d7828acab415a1",
    "equal start": "7fcfc8bbc8dfe898",
    "cap and weights": "8e21b75f2b624fb2",
    "disruptions": "137d2d7b79e5b5f0",
    "custom commuters": "2694dca493eebb5a",
    "actor-critic": "551eceeb8a751e28",
    "day-to-day": "51ee9320a7dc899c",
    "pacing": "ff0b0e7396d6aee3",
}


def digest(name):
    scenario = carma.load_scenario(STORED / "scenario.toml", CASES[name])
    return digest_of(carma.run(scenario, policy=STORED, seed=5, days=40, burn_in=20, replications=2, mean_field=False))


def digest_of(result):
    days = result.days["cost", "queue_delay", "wait", "fast_share", "total_karma", "max_karma", "payments"]
    people = result.commuters["mean_cost", "final_karma"]
    return hashlib.sha256(repr([days.rows(), people.rows()]).encode()).hexdigest()[:16]


@pytest.mark.parametrize("name", CASES)
def test_the_days_are_those_of_the_first_release(name):
    assert digest(name) == DIGESTS[name]


@pytest.mark.parametrize(
    ("learner", "first"), [("actor-critic", "1229b56d55235f2e"), ("day-to-day", "5c7d27bca22f5024")]
)
def test_several_types_learn_as_in_the_first_release(learner, first):
    changes = {"behaviour": learner, "karma.cap": 25, "non_adopters": 0.2, "disruptions": EVENTS}
    scenario = carma.load_scenario("vot-spread", changes, commuters=400)
    assert digest_of(carma.run(scenario, seed=5, days=60, burn_in=1501, replications=1, mean_field=False)) == first


def test_a_policy_for_a_binned_file_keeps_its_bins_and_its_days():
    folder = ROOT / "tests/stored/format-1/5713aa6/binned"
    options = {"seed": 5, "days": 40, "burn_in": 20, "replications": 2, "mean_field": False}
    assert digest_of(carma.run(folder / "scenario.toml", policy=folder / "policy", **options)) == "011e62f74c2c52d4"


@pytest.mark.parametrize("bins", ["fine", "coarse"])
def test_a_new_policy_is_run_on_the_bins_that_it_was_solved_for(bins):
    file = ROOT / "tests/stored/format-1/5713aa6/binned/scenario.toml"
    solved = carma.solve(carma.load_scenario(file, {"survey.bins": bins}))
    assert carma.certify(carma.load_scenario(file), solved.policy).certified
