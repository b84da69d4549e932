"""`CarmaModel` among Mesa's own tools. These also run on the lowest and the newest Mesa."""

import pickle
import subprocess
import sys

import mesa
import numpy as np
import pytest

import carma_abm as carma
from tests.helpers import preset

TRAIT = """import carma_abm
class Trait(carma_abm.Commuter):
    def setup(self): self.trait = self.rng.random()
    def choose(self, today):
        return self.random.choice(today.departures), int(self.rng.integers(today.karma + 1))
"""


@pytest.fixture
def custom(tmp_path):
    (tmp_path / "trait.py").write_text(TRAIT)
    return {"behaviour": f"{tmp_path / 'trait.py'}:Trait"}


def costs(model, days=5):
    for _ in range(days):
        model.step()
    return model.datacollector.model_vars["cost"]


def batch(parameters):
    return mesa.batch_run(carma.CarmaModel, parameters, max_steps=4, display_progress=False)


@pytest.mark.parametrize("name", ["seed", "rng"])
def test_batch_run_keeps_its_seeds(name):
    rows = batch({name: [1, 2.0], "scenario": [preset(commuters=900)], "changes": [{"karma.cap": 20}]})
    for row, seed in zip(rows, (1, 2), strict=True):
        alone = carma.CarmaModel(preset({"karma.cap": 20}, commuters=900), seed=np.int64(seed))
        assert row["cost"] == costs(alone)[row["day"]]


@pytest.mark.parametrize("parameters", [{"scenario": preset()}, {"changes": {"karma.cap": 20}}])
def test_batch_run_says_to_put_a_scenario_or_changes_in_a_list(parameters):
    with pytest.raises(carma.InputError, match="in a list"):
        batch(parameters)


def test_collecting_before_the_first_step_gives_an_empty_row():
    model = carma.CarmaModel(commuters=900)
    model.datacollector.collect(model)
    assert costs(model, 1)[0] is None


@pytest.mark.long
def test_a_pickled_model_with_custom_commuters_goes_on_in_another_process(custom, tmp_path):
    model = carma.CarmaModel(seed=1, commuters=50, changes=custom)
    model.step()
    stored = pickle.dumps(model)
    (tmp_path / "trait.py").unlink()
    code = "import pickle, sys\nm = pickle.load(sys.stdin.buffer)\nm.step()\nprint(m.karma.tolist(), m.steps)"
    model.step()
    assert subprocess.check_output([sys.executable, "-c", code], input=stored).decode().strip() == (
        f"{model.karma.tolist()} 2"
    )


def test_custom_commuters_do_not_share_the_stream_of_the_starting_karma(custom):
    model = carma.CarmaModel("income", seed=1, commuters=900, changes=custom | {"karma.start": "stationary"})
    traits = [agent.trait for agent in model.agents]
    assert abs(np.corrcoef(traits, model.karma)[0, 1]) < 4 / np.sqrt(900)


@pytest.mark.parametrize("start", ["equal", "stationary"])
@pytest.mark.parametrize("agents", [False, True])
def test_the_model_gives_the_days_of_run(solved, custom, start, agents):
    scenario = preset({"karma.start": start} | (custom if agents else {}), commuters=100)
    policy = solved("carma-plus").policy
    days = carma.run(scenario, policy=policy, seed=7, days=5, burn_in=0, replications=1, progress=False).days
    assert costs(carma.CarmaModel(scenario, policy=policy, seed=7)) == days["cost"].to_list()


@pytest.mark.parametrize("agents", [False, True])
def test_every_commuter_can_be_an_agent(custom, agents):
    kinds = [
        {"name": "a", "share": 0.5, "travel_chance": 0.5},
        {"name": "b", "share": 0.5} | (custom if agents else {}),
    ]
    scenario, names = (
        preset({"types": kinds, "karma.cap": 30}, commuters=200),
        ["karma", "vot", "type", "departure", "bid", "fast", "cost"],
    )
    model = carma.CarmaModel(scenario, seed=1, all_agents=True, agent_reporters={name: name for name in names})
    assert sorted(agent.index for agent in model.agents) == list(range(200))
    assert {(agent.karma, agent.cost) for agent in model.agents} == {(10, None)}
    assert costs(model) == costs(carma.CarmaModel(scenario, seed=1))
    last, day = (
        model.datacollector.get_agent_vars_dataframe().loc[5],
        model.datacollector.get_model_vars_dataframe().iloc[-1],
    )
    trips = last.dropna()
    assert [agent.karma for agent in model.agents.sort("index", ascending=True)] == model.karma.tolist()
    assert trips["cost"].mean() == pytest.approx(day["cost"])
    assert (trips["bid"] * trips["fast"]).sum() == day["payments"]
    assert (
        trips["departure"].value_counts()[120]
        == model.intervals.filter(departure=120)["fast_lane", "slow_lane"].sum_horizontal()[0]
    )
    assert (set(last["vot"]), (trips["type"] == "b").sum()) == ({1, 6}, 100)
    with pytest.raises(carma.CarmaError, match="cannot be removed"):
        model.agents[0].remove()


def test_a_commuters_own_attribute_comes_first():
    class Keeper(carma.Commuter):
        def choose(self, today):
            self.bid, self.had_cost = "mine", hasattr(self, "cost")
            return 60, 0

    for asked in (False, True):
        (model := carma.CarmaModel(commuters=10, behaviour=Keeper, all_agents=asked)).step()
        assert (model.agents[0].bid, model.agents[0].had_cost) == ("mine", asked)
    assert model.agents[0].departure == 60
    with pytest.raises(carma.InputError, match="all_agents=True"):
        carma.CarmaModel(commuters=10, agent_reporters={"karma": "karma"})


def test_batch_run_pairs_each_day_with_its_own_agents_and_keeps_both_costs():
    parameters = {
        "seed": 1,
        "commuters": 50,
        "all_agents": True,
        "agent_reporters": [{"cost": "cost", "paid": [getattr, ["bid"]]}],
    }
    rows = mesa.batch_run(carma.CarmaModel, parameters, max_steps=3, data_collection_period=1, display_progress=False)
    days = {row["day"]: row["cost"] for row in rows}
    assert len(days) >= 3
    for day, cost in days.items():
        assert np.mean([row["agent_cost"] for row in rows if row["day"] == day]) == pytest.approx(cost)


def test_a_model_with_agent_reporters_can_be_pickled():
    model = carma.CarmaModel(commuters=50, seed=1, all_agents=True, agent_reporters={"cost": "cost"})
    model.step()
    assert costs(copy := pickle.loads(pickle.dumps(model))) == costs(model)
    assert copy.datacollector.get_agent_vars_dataframe().equals(model.datacollector.get_agent_vars_dataframe())


def test_no_reporter_is_a_callable_which_mesa_3_4_calls_with_no_model():
    assert not any(map(callable, carma.CarmaModel(commuters=50).datacollector.model_reporters.values()))
