"""`BatchCommuters`, and classes that are given from Python."""

import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest

import carma_abm as carma
from tests.helpers import QUICK, margin, preset

TRAITS = {"types.all.travel_chance": 0.7, "types.all.alternative_cost": 6, "types.all.taste": 0.5, "karma.cap": 30}
BRIEF = {"days": 30, "burn_in": 0, "replications": 2, "progress": False, "mean_field": False}


class Sampler(carma.BatchCommuters):
    def choose(self, today):
        return self.sample_policy(today)


@pytest.mark.parametrize("changes", [{}, TRAITS | {"non_adopters": 0.3}], ids=["plain", "with traits"])
@pytest.mark.long
def test_sampling_the_equilibrium_policy_gives_the_engines_results(changes):
    scenario, options = preset(changes, commuters=3000), QUICK | {"days": 500, "burn_in": 150}
    engine = carma.run(scenario, **options)
    batch = carma.run(scenario.replace({"behaviour": Sampler}), policy=engine.policy, seed=2, **options)
    for label, own in batch.summary["simulated"]["types"].items():
        theirs = engine.summary["simulated"]["types"][label]
        for name in ("cost", "queue_delay"):
            assert abs(own[name] - theirs[name]) < 2 * np.hypot(margin(own, name), margin(theirs, name))


@pytest.mark.parametrize("average", [10, 1000], ids=["shared cells", "own cells"])
def test_a_batch_sees_and_gets_what_single_commuters_do(average):
    seen = {True: [], False: []}

    def decide(today, member):
        option = (member + today.day) % 12
        return np.array([*today.departures, np.nan])[option], today.karma * (option < 11) // 2

    def told(outcome, member):
        today, names = outcome.morning, ("bid", "paid", "fast", "wait", "cost")
        return (
            member,
            today.day + 0 * member,
            today.vot,
            today.adopts,
            today.karma,
            *(getattr(outcome, n) for n in names),
        )

    class One(carma.Commuter):
        def choose(self, today):
            departure, bid = decide(today, self.index)
            return None if np.isnan(departure) else departure, bid

        def learn(self, outcome):
            seen[False].append([*told(outcome, self.index), outcome.granted, outcome.morning.tastes[-1]])

    class Many(carma.BatchCommuters):
        def choose(self, today):
            return decide(today, today.members)

        def learn(self, outcome):
            columns = *told(outcome, outcome.morning.members), outcome.granted, outcome.morning.tastes[:, -1]
            seen[True] += np.transpose(columns).tolist()

    # With room for all in the fast lane there are no lots, whose order differs.
    roomy = {"road.fast_capacity": 900, "karma.average": average, "karma.cap": "none", "non_adopters": 0.25}
    scenario = preset(TRAITS | roomy | {"disruptions": [{"day": 3, "non_adopters": 0.5}]}, commuters=200)
    for kind in (One, Many):
        model = carma.CarmaModel(scenario, seed=1, behaviour=kind)
        for _ in range(6):
            model.step()
    assert len(seen[True]) > 600
    np.testing.assert_allclose(seen[True], seen[False])


@pytest.mark.parametrize(
    ("choose", "said"),
    [
        (lambda today: (60, today.karma + (today.members == 7)), "commuter 7, day 0: bid 11 while holding 10"),
        (lambda today: (60, today.karma / 4), "bid 2.5 while"),
        (lambda today: (60, -1), "bid -1 while"),
        (lambda today: (60, np.nan), "bid nan while"),
        (lambda today: (60, today.karma.__iadd__(5)), "bid 15 while holding 10"),
        (lambda today: (61, 0), "chose departure 61"),
        (lambda today: (None, 0), "chose departure nan"),
        (lambda today: (np.inf, 0), "chose departure inf"),
        (lambda today: ([60, 75], [0, 0]), "each with 90 numbers"),
        (lambda today: ("60", 0), "each with 90 numbers"),
        (lambda today: None, "type 'all', day 0: returned None"),
        (lambda today: 1 / 0, r"ZeroDivisionError.*test_batch.py, line"),
    ],
)
def test_it_is_checked_as_a_commuter_is(choose, said):
    faulty = type("Faulty", (carma.BatchCommuters,), {"choose": lambda _, today: choose(today)})
    with pytest.raises(carma.BehaviourError, match=f"Faulty, .*{said}"):
        carma.run(preset({"behaviour": faulty}, commuters=90), **BRIEF)


@pytest.mark.parametrize(
    ("kind", "said"), [(dict, "must be a subclass"), (type("Idle", (carma.BatchCommuters,), {}), "no choose")]
)
def test_a_class_that_cannot_commute_is_refused(kind, said):
    with pytest.raises(carma.InputError, match=said):
        carma.run(preset({"behaviour": kind}), **BRIEF)


def test_arrays_are_sampled_as_single_commuters_are(solved):
    rng, policy = np.random.default_rng(0), solved().policy
    states = rng.integers(0, 2, 300), rng.integers(0, 200, 300), rng.random(300)
    one_by_one = [policy.sample("all", *state) for state in zip(*states, strict=True)]
    assert list(zip(*policy.sample("all", *states), strict=True)) == one_by_one
    with pytest.raises(carma.InputError, match="karma"):
        policy.sample("all", 0, np.array([3, -1]), 0.5)


SCRIPT = """import numpy as np, carma_abm as carma
from carma_abm import BatchCommuters
SHARE = 0.5
def stake(karma): return np.floor(SHARE * karma)
class Half(BatchCommuters):
    def choose(self, today): return self.rng.choice(today.departures, self.size), self.bid(today.karma)
    def bid(self, karma): return stake(karma)
class Nothing(Half):
    def bid(self, karma): return 0
study = {"resize": 90, "days": 20, "burn_in": 0, "mean_field": False, "vary": {"behaviour": [Half, Nothing]}}
sweep = carma.sweep(study, out="first", workers=1, progress=False)
assert "source" not in str(sweep.warnings)
"""
AS_A_CELL = "import linecache, sys; t = sys.argv[1]; linecache.cache['<cell>'] = (0, None, t.splitlines(True), '')\n"


@pytest.mark.long
def test_classes_from_a_notebook_are_swept_and_run_again_from_their_saved_source(cli, tmp_path, monkeypatch):
    subprocess.run(
        [sys.executable, "-c", AS_A_CELL + "exec(compile(t, '<cell>', 'exec'))", SCRIPT], cwd=tmp_path, check=True
    )
    monkeypatch.chdir(shutil.move(tmp_path / "first", tmp_path / "moved"))
    first = carma.load_sweep(".").points
    again = carma.sweep("again.toml", workers=1, progress=False).points
    assert first["behaviour"].unique().sort().to_list() == ["Half.py:Half", "Nothing.py:Nothing"]
    assert first["cost"].n_unique() == 2
    assert again.equals(first)


@pytest.mark.long
def test_a_source_that_cannot_be_saved_is_said_and_so_is_a_class_that_cannot_travel():
    lock = threading.Lock()

    class Locked(carma.BatchCommuters):
        def choose(self, today):
            return 60, int(lock.locked())

    class Changed(Sampler):
        setting = 1

    Changed.setting = 2
    for kind in (Locked, Changed):
        said = carma.run(preset({"behaviour": kind}, commuters=90), **BRIEF).warnings
        assert f"The source of the class {kind.__name__} cannot be saved" in str(said)
    with pytest.raises(carma.InputError, match="Locked cannot be sent to a worker"):
        carma.sweep({"vary": {"behaviour": [Locked]}})
