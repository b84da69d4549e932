"""Own penalties, days off, an alternative and tastes: the known answers, and the solvers against the engine."""

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.equilibrium.analytic.first_best import first_best
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.policy.table import Table
from carma_abm.scenario.variants import tolled
from tests.helpers import QUICK, engine_on, margin, no_control, preset

WIDE = {"time.first": -240, "time.last": 300}
TRAITS = {
    "penalties": {"penalties": {"queue": 9, "early": 2, "late": 30}},
    "days off": {"travel_chance": 0.6},
    "alternative": {"alternative_cost": 4},
    "taste": {"taste": 0.7},
}
EVERY = {key: value for trait in TRAITS.values() for key, value in trait.items()}


def mixed(traits, commuters=9000, **changes):
    kinds = [{"name": "plain", "share": 0.5}, {"name": "own", "share": 0.5} | traits]
    return carma.Scenario(types=kinds, non_adopters=0.2, karma={"cap": 25}).replace(changes).resized(commuters)


def solve(changes):
    return carma.solve(preset(changes), progress=False).summary


def costs(block):
    return [own["cost"] for own in block["types"].values()]


def test_own_queue_penalties_with_no_control():
    kinds = [{"name": str(q), "share": 0.5, "vot": 1, "penalties": {"queue": q}} for q in (6.4, 12.8)]
    assert costs(solve({"types": kinds, "karma.cap": 30})["no_control"]) == pytest.approx([6, 8], abs=0.02)


def test_days_off_and_an_alternative_with_no_control():
    assert solve({"types.all.travel_chance": 0.8})["no_control"]["cost"] == pytest.approx(6.4, abs=0.02)
    summary = solve({"types.all.alternative_cost": 6})
    assert summary["no_control"]["cost"] == pytest.approx(6, abs=0.02)
    assert 9000 * summary["no_control"]["drive_share"] == pytest.approx(6750, abs=20)
    assert summary["no_control_on_grid"]["cost"] == pytest.approx(6, abs=0.02)


@pytest.mark.parametrize(
    ("taste", "expected"), [(2, (5.657, 5.764, 5.825)), (1, (6.435, 6.565, 6.647)), (0.5, (6.901, 7.144, 7.252))]
)
@pytest.mark.long
def test_tastes_with_no_control(taste, expected):
    changes = WIDE | {"types": [{"vot": 1, "taste": taste}], "karma.cap": 20}
    summary = solve(changes)
    fine = no_control(preset(changes | {"time.step": 5}))
    found = summary["no_control_on_grid"]["cost"], fine.cost, summary["no_control"]["cost"]
    assert found == pytest.approx(expected, abs=0.02)


def test_the_toll_on_the_grid_the_lottery_and_the_first_best(solved):
    summary = solved().summary
    assert [summary[name]["cost"] for name in ("toll_on_grid", "first_best")] == pytest.approx([5.60, 2.25], abs=0.005)
    assert summary["toll_on_grid"]["cost"] < summary["lottery"]["cost"]
    assert first_best(Game(preset({"time.step": 1})), 300)[0, Sum.COST] == pytest.approx(2.4, abs=0.02)
    cheap_early = solve({"penalties.early": 2, "time.first": -30})
    assert [cheap_early[name]["cost"] for name in ("mean_field", "toll_on_grid")] == pytest.approx([2.92] * 2, abs=0.02)


def test_the_lottery_is_what_commuters_meet_who_cannot_bid():
    scenario = preset({"types": [{"vot": 1}]}, commuters=90_000)
    lottery = find_equilibrium(Game(tolled(scenario, {"0:00": 0})))
    [table] = lottery.policy.tables.values()
    chances = np.bincount(table.interval, table.flow)
    engine = engine_on(scenario, [Table.without_bids(chances[:, None], np.ones(1), 10)], seed=1)
    engine.advance(200)
    assert engine.world.log.sums[:200, 0, Sum.COST].mean() / 90_000 == pytest.approx(lottery.cost, abs=0.03)


def test_own_penalties_in_the_finite_equilibrium():
    kinds = [{"name": str(e), "share": 0.5, "penalties": {"early": e, "late": n}} for e, n in ((4, 32), (2, 8))]
    scenario = preset({"types": kinds, "karma.cap": 40, "time.first": -30, "time.last": 180})
    finite = carma.solve(scenario, finite=True, progress=False).summary["finite"]
    assert costs(finite) == pytest.approx([4.846, 2.791], abs=0.02)


@pytest.mark.parametrize("toll", [{}, {"toll.prices": "lane-filling", "money.unit": "$", "auction.lane_share": 0.5}])
def test_the_jacobian_matches_finite_differences(toll):
    equations = Equations(Game(mixed(EVERY, **{"karma.cap": 14, "time.first": 0, "time.last": 150} | toll)))
    guess = equations.first_guess()
    x = guess + np.random.default_rng(0).uniform(0.1, 1, len(guess))

    def at(unknowns):
        return equations.evaluate(unknowns, 0.05, Stage(), None)

    numerical = np.array([(at(x + h).residual - at(x - h).residual) / 2e-5 for h in 1e-5 * np.eye(len(x))]).T
    np.testing.assert_allclose(at(x).jacobian, numerical, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("traits", [*TRAITS.values(), EVERY], ids=[*TRAITS, "all"])
@pytest.mark.long
def test_the_finite_equilibrium_predicts_its_simulation(traits):
    scenario = mixed(traits, 3000, **{"behaviour": "finite-equilibrium", "karma.start": "stationary"})
    finite = carma.run(scenario, days=1500, burn_in=100, replications=2, progress=False).summary["finite"]
    assert finite["simulated"]["holds"]
    for label, own in finite["simulated"]["types"].items():
        for name in ("cost", "logsum", "drive_share"):
            assert own[name] == pytest.approx(finite["types"][label][name], abs=0.02 + 2 * margin(own))


@pytest.mark.long
def test_a_policy_with_an_alternative_is_saved_and_carried_to_a_wider_window(tmp_path):
    scenario = mixed(EVERY, 400, **{"time.first": -30, "time.last": 165})
    first = carma.run(scenario, trace=400, **QUICK)
    first.save(tmp_path)
    assert first.policy.actions["departure"].has_nulls()
    assert set(first.traces["lane"]) == {"slow", "fast", "alternative", "none"}
    trips = first.traces.filter(pl.col("lane") != "none", type="own")
    assert len(trips) / len(first.traces.filter(type="own")) == pytest.approx(0.6, abs=0.01)
    assert (trips["cost"] / 2).mean() == pytest.approx(first.summary["simulated"]["types"]["own"]["cost"])
    assert carma.run(scenario, policy=tmp_path, **QUICK).days.equals(first.days)
    wider = carma.run(scenario.replace({"time.last": 195}), policy=tmp_path, mean_field=False, **QUICK)
    assert wider.days["drive_share"].mean() == pytest.approx(first.days["drive_share"].mean(), abs=0.01)
    with pytest.raises(carma.InputError, match="alternative_cost"):
        carma.run(scenario.replace({"types.own.alternative_cost": "none"}), policy=tmp_path)


@pytest.mark.parametrize(("behaviour", "room"), [("actor-critic", 0.15), ("day-to-day", 0.15), ("pacing", 0.3)])
@pytest.mark.long
def test_learners_with_every_trait_come_near_the_equilibrium(behaviour, room):
    scenario = carma.Scenario(
        types=[EVERY | {"travel_chance": 0.9, "behaviour": behaviour}], karma={"cap": 25}
    ).resized(2000)
    summary = carma.run(scenario, burn_in=8000, days=1000, replications=1, progress=False).summary
    for name, scale in (("logsum", 1), ("drive_share", 0.2)):
        assert summary["simulated"][name] == pytest.approx(summary["mean_field"][name], abs=room * scale)
    assert summary["simulated"]["exploitability"] < room


def test_custom_commuters_who_follow_their_tastes_choose_by_the_logit(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import carma_abm\nclass Free(carma_abm.Commuter):\n    def choose(self, today):\n"
        "        costs = [*map(self.trip_cost, today.departures), today.alternative_cost]\n"
        "        scores = [today.vot * cost + taste for cost, taste in zip(costs, today.tastes)]\n"
        "        return (*today.departures, None)[scores.index(min(scores))], 0\n"
    )
    kind = {"vot": 3, "taste": 2, "alternative_cost": 1, "travel_chance": 0.5, "behaviour": f"{tmp_path}/mine.py:Free"}
    scenario = preset({"types": [kind], "commuters": 100})
    block = carma.run(scenario, mean_field=False, **QUICK).summary["simulated"]
    late = np.arange(0, 151, 15) - 120
    road = (np.exp(-np.maximum(-4 * late, 16 * late) / 60 / 2) / 4).sum()
    assert block["drive_share"] == pytest.approx(0.5 * road / (road + np.exp(-1 / 2)), abs=0.015)
    assert block["logsum"] == pytest.approx(-2 * np.log(road + np.exp(-1 / 2)), abs=0.1)


@pytest.mark.parametrize(
    ("key", "value"),
    [("travel_chance", 1.2), ("travel_chance", 0), ("taste", -1), ("alternative_cost", -1), ("penalties.early", 7)],
)
def test_bad_traits_are_refused_by_key(key, value):
    with pytest.raises(carma.InputError, match=key.partition(".")[0]):
        preset({f"types.all.{key}": value})
