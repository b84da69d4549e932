import gc
import weakref

import mesa
import numpy as np
import pytest

import carma_abm as carma
from tests.helpers import QUICK_FLAGS, ROOT, margin, preset

TEMPLATE = "import carma_abm\n\nclass Mine(carma_abm.Commuter):\n    def choose(self, today):\n        {}\n"


@pytest.mark.long
def test_a_commuter_that_samples_the_policy_gives_the_array_engines_results():
    agents = preset({"behaviour": f"{ROOT}/agents/noisy.py:Exact"}, commuters=150)
    theirs = carma.run(agents, days=2500, burn_in=100, replications=1, progress=False).summary["simulated"]
    ours = carma.run(preset(commuters=150), days=10_000, progress=False).summary["simulated"]
    for measure in ("cost", "queue_delay"):
        assert theirs[measure] == pytest.approx(
            ours[measure], abs=2 * np.hypot(margin(theirs, measure), margin(ours, measure))
        )
    assert theirs["exploitability"] == pytest.approx(ours["exploitability"], abs=5 * theirs["exploitability_error"])


@pytest.mark.long
def test_the_examples_live_among_array_commuters_and_repeat_by_seed():
    scenario = carma.load_scenario(ROOT / "agents/mixed.toml", {"non_adopters": 0.2}, commuters=2000)
    one, two = (carma.run(scenario, days=60, burn_in=200, replications=1, progress=False) for _ in range(2))
    assert one.days.equals(two.days)
    assert set(one.days["total_karma"]) == {10 * len(one.commuters.filter(~one.commuters["type"].str.contains(":")))}
    assert all(
        one.summary["simulated"]["types"][name]["fast_share"] > 0.05 for name in ("myopic", "noisy", "q-learner")
    )


def test_outcomes_add_up_and_agents_belong_to_the_mesa_model(tmp_path):
    learn = "    def learn(self, outcome):\n        self.last = outcome\n"
    (tmp_path / "mine.py").write_text(TEMPLATE.format("return 120, today.karma // 2") + learn)
    model = carma.CarmaModel(commuters=200, seed=1, behaviour=f"{tmp_path}/mine.py:Mine")
    model.step()
    outcomes = [agent.last for agent in model.agents]
    assert all(isinstance(agent, mesa.Agent) for agent in model.agents)
    assert [o.karma for o in outcomes] == model.karma.tolist()
    assert sum(o.paid for o in outcomes) == sum(o.granted for o in outcomes) == 4 * 5
    assert [o.cost for o in outcomes] == pytest.approx([o.morning.vot * o.wait * (6.4 + 16) / 60 for o in outcomes])
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("return 120, today.karma + (today.day == 2 and self.index == 7)", "commuter 7, day 2: bid"),
        ("return 120, 0.5", "commuter 0, day 0: bid 0.5"),
        ("return 121, 0", "commuter 0, day 0: chose departure 121"),
        ("return None", "commuter 0, day 0: returned None"),
        ("return 120, 0 // (3 - today.day)", "commuter 0, day 3: raised ZeroDivisionError"),
    ],
)
def test_a_broken_behaviour_stops_the_run_with_its_class_commuter_and_day(cli, tmp_path, body, said):
    (tmp_path / "mine.py").write_text(TEMPLATE.format(body))
    done = cli("run", "--set", f"behaviour={tmp_path}/mine.py:Mine", "--no-mean-field", *QUICK_FLAGS)
    assert done.status == 2
    assert f"Mine, {said}" in done.err


@pytest.mark.parametrize(
    ("target", "said"),
    [("absent.py:Mine", "no such file"), ("mine.py:Mien", "did you mean 'Mine'"), ("broken.py:Mine", "SyntaxError")],
)
def test_a_missing_file_or_class(cli, tmp_path, target, said):
    (tmp_path / "mine.py").write_text(TEMPLATE.format("return 120, 0"))
    (tmp_path / "broken.py").write_text("class :")
    done = cli("run", "--set", f"behaviour={tmp_path}/{target}")
    assert done.status == 2
    assert said in done.err
