"""The ways into the fast lane: free vehicles, posted prices and a toll, alone and mixed with all else."""

import functools

import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.equilibrium.finite.equations import FiniteEquations
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.solver import finite_game
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.game import Game
from carma_abm.report.content import card_of

SAME = {"desired_arrival": "8:00", "probabilities": [0.8, 0.2], "taste": 0.5}
EXPRESS = carma.Scenario(
    types=[
        SAME | {"name": "low", "share": 0.6, "vot": [8, 40]},
        SAME | {"name": "high", "share": 0.3, "vot": [24, 120]},
        SAME | {"name": "pool", "share": 0.1, "vot": [12, 60], "access": "free"},
    ],
    road={"fast_capacity": 15, "slow_capacity": 45},
    time={"step": 15, "first": "4:30", "last": "10:00"},
    karma={"cap": 40},
    money={"unit": "$"},
    toll={"prices": {"4:00": 2, "7:00": 30, "8:30": 2}},
)
PILOT = EXPRESS.replace({"auction.lane_share": 0.3})
POSTED = {"auction.payment": "posted", "auction.prices": {"0": 2, "60": 8, "135": 1}}
BRIEF = {"days": 200, "burn_in": 200, "replications": 1, "progress": False}


def solve(scenario, **options):
    return carma.solve(scenario, progress=False, **options)


@pytest.fixture(scope="module")
def pilot():
    return carma.run(PILOT.resized(900), trace=900, **BRIEF)


@pytest.mark.parametrize(
    ("changes", "gains", "revenue", "longest_wait"),
    [  # from a separate implementation
        ({"types.pool.access": "usual"}, [-5.80, 5.33, -1.25], 28_146, None),
        ({}, [-3.76, 1.84, 38.77], 15_261, 60.9),
        ({"toll": None}, [-15.45, -15.45, 38.16], 0, 73.6),
        ({"toll.prices": {"0:00": 1e6}}, [-15.45, -15.45, 38.16], 0, 73.6),  # nobody pays, which leaves carpools only
    ],
)
@pytest.mark.long
def test_todays_lane_against_no_control(changes, gains, revenue, longest_wait):
    answer = solve(EXPRESS.replace({"auction.lane_share": 0, "baseline": "no-control"} | changes)).answer
    assert [entry["gain_minutes"] for entry in answer["types"].values()] == pytest.approx(gains, abs=0.1)
    assert answer["daily_revenue"] == pytest.approx(revenue, rel=0.01, abs=1e-6)
    assert answer["baseline"]["name"] == "no control"
    assert longest_wait is None or answer["peak_wait"] == pytest.approx(longest_wait, abs=0.1)


@pytest.mark.long
def test_a_share_of_0_gains_nothing_and_keeps_the_revenue():
    today = EXPRESS.replace({"auction.lane_share": 0}).resized(900)
    for answer in (solve(today).answer, carma.run(today, **BRIEF).answer):
        assert answer["gain_minutes"] == pytest.approx(0, abs=1e-9)
        assert answer["daily_revenue"] == pytest.approx(answer["baseline"]["daily_revenue"])
        assert answer["daily_revenue"] == pytest.approx(1526, rel=0.1)


@functools.cache
def solved_express():
    return solve(EXPRESS)


@pytest.mark.long
def test_karma_replaces_the_toll_and_the_first_screen_says_what_the_agency_loses():
    result = solved_express()
    answer, schemes = result.answer, result.schemes.filter(pl.col("type").is_null())
    gains = dict(schemes.select("scheme", "gain_minutes").rows())
    assert (answer["baseline"]["name"], answer["daily_revenue"]) == ("today", 0)
    assert answer["gain_minutes"] == pytest.approx(gains["karma"] - gains["today"], abs=1e-6)
    assert sum(answer["gain_parts"].values()) == pytest.approx(answer["gain_minutes"])
    assert answer["gain_parts"]["payment"] > 1
    assert answer["types"]["pool"]["gain_parts"]["payment"] == 0
    assert answer["daily_net_money"] == pytest.approx(answer["daily_gain_money"] - 15_261, abs=150)
    assert card_of(result).finding.startswith("Net of toll revenue, karma ")
    assert card_of(result).finding.endswith("and the agency loses $15,300.")


@pytest.mark.parametrize(
    ("name", "gains", "revenue", "longest_wait"),
    [
        ("lane-filling toll", [2.52, 4.53, 0.18], 15_263, 59.1),
        ("lottery", [3.05, -2.55, 0.18], 0, 60.6),
        ("open lane", [3.76, -1.84, -38.77], 0, 55.5),
    ],
)
def test_the_rivals_are_those_of_an_independent_solver(name, gains, revenue, longest_wait):
    rival = solved_express().answer["rivals"][name]
    assert [entry["gain_minutes"] for entry in rival["types"].values()] == pytest.approx(gains, abs=0.1)
    assert rival["daily_revenue"] == pytest.approx(revenue, rel=0.01, abs=1e-6)
    assert rival["peak_wait"] == pytest.approx(longest_wait, abs=0.1)


def test_half_of_todays_toll_is_that_of_an_independent_solver():
    changes = {"toll.prices": {"4:00": 1, "7:00": 15, "8:30": 1}, "auction.lane_share": 0}
    half, today = solve(EXPRESS.replace(changes)).answer, solved_express().answer["types"]
    gains = [(today[name]["baseline"]["logsum"] - own["logsum"]) * 60 / 6.4 for name, own in half["types"].items()]
    assert gains == pytest.approx([1.74, -0.58, 0.10], abs=0.1)
    assert half["daily_revenue"] == pytest.approx(8946, rel=0.01)


@pytest.mark.parametrize("changes", [{}, {"karma.decay": 0.1}, {"auction.lane_share": 0.3, "non_adopters": 0.5}])
def test_karma_does_not_beat_the_toll_that_fills_the_same_places_in_money(changes):
    answer = solve(EXPRESS.replace({"toll.prices": "lane-filling"} | changes)).answer
    assert answer["rivals"]["lane-filling toll"]["daily_net_money"] == pytest.approx(0, abs=1)
    assert answer["daily_net_money"] < 0.1 * answer["baseline"]["daily_revenue"]


def test_a_simulation_charges_the_prices_of_the_toll_that_fills_the_lane():
    today = EXPRESS.replace({"toll.prices": "lane-filling", "auction.lane_share": 0})
    result = carma.run(today, days=100, burn_in=0, replications=2, finite=False, progress=False)
    assert result.days["revenue"].mean() == pytest.approx(15_263, rel=0.05)


SHUT_AT_EIGHT = {"4:00": 15, "8:00": 0}


@pytest.mark.long
@pytest.mark.parametrize("engine", ["commuters", "counts"])
def test_a_lane_that_is_shut_admits_nobody_then(engine):
    scenario = PILOT.replace({"road.fast_capacity": SHUT_AT_EIGHT, "karma.decay": 0.1})
    result = carma.run(scenario, engine=engine, days=100, burn_in=100, replications=2, progress=False)
    early, late = (result.intervals.filter(pl.col("departure").is_between(*span)) for span in ((420, 465), (480, 600)))
    assert (late["mean_field_fast_lane"].max(), late["simulated_fast_lane"].max()) == pytest.approx((0, 0), abs=1e-6)
    assert early["simulated_fast_lane"].to_numpy() == pytest.approx(early["mean_field_fast_lane"].to_numpy(), rel=0.1)
    assert scenario.resized(900).to_dict()["road"]["fast_capacity"] == {"4:00": 1.5, "8:00": 0}


@pytest.mark.long
def test_a_timetable_that_never_changes_is_one_number():
    answer = solve(EXPRESS.replace({"road.fast_capacity": {"0:00": 15}})).answer
    assert answer["gain_minutes"] == pytest.approx(solved_express().answer["gain_minutes"], abs=0.01)


@pytest.mark.long
def test_more_places_than_today_are_a_part_of_their_own():
    wider = {"toll.prices": "lane-filling", "road.fast_capacity_today": 10, "road.capacity_spread": 0.03}
    answer = solve(EXPRESS.replace(wider)).answer
    today = solve(EXPRESS.replace(wider | {"road.fast_capacity": 10, "road.capacity_spread": 0.03 * 60 / 55})).answer
    assert answer["baseline"]["cost"] == pytest.approx(today["baseline"]["cost"], abs=0.005)
    assert 0 < answer["more_places"]["daily_gain_hours"] < answer["daily_gain_hours"]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"road.fast_capacity": {"15:00": 15, "19:00": 0}}, "road.fast_capacity: every capacity above 0 lies outside"),
        ({"road.fast_capacity": SHUT_AT_EIGHT, "toll.prices": {"8:30": 3}}, "toll.prices: .* shuts the lane"),
        ({"road.slow_capacity": {"4:00": 45, "8:00": 0}}, "road.slow_capacity: the slow lane is never shut"),
        ({"road.fast_capacity": {"4:00": -1}}, "road.fast_capacity: the capacity at"),
    ],
)
def test_a_timetable_that_never_applies_is_refused(changes, said):
    with pytest.raises(carma.InputError, match=said):
        solve(EXPRESS.replace(changes))


@pytest.mark.long
def test_the_unit_of_money_does_not_matter():
    cents = {f"types.{kind.name}.vot": [100 * vot for vot in kind.vot] for kind in PILOT.types}
    cents["toll.prices"] = {"4:00": 200, "7:00": 3000, "8:30": 200}
    in_dollars, in_cents = solve(PILOT).answer, solve(PILOT.replace(cents)).answer
    assert in_cents["gain_minutes"] == pytest.approx(in_dollars["gain_minutes"], abs=0.02)
    assert in_cents["daily_revenue"] == pytest.approx(100 * in_dollars["daily_revenue"], rel=0.005)


def test_karma_is_conserved_and_revenue_is_what_was_paid(pilot):
    assert set(pilot.days["total_karma"]) == {10 * 810}
    toll = pl.when(pl.col("departure").is_between(420, 509)).then(30).otherwise(2)
    paid = pilot.traces.group_by("day").agg(paid=(toll * (pl.col("pays_toll") & (pl.col("lane") == "fast"))).sum())
    assert paid.sort("day")["paid"].to_list() == pytest.approx(pilot.days["revenue"].to_list())
    assert pilot.answer["daily_revenue"] == pytest.approx(paid["paid"].mean())


def test_places_go_to_free_vehicles_then_to_karma_then_to_toll_payers(pilot):
    way = pl.when(type="pool").then(pl.lit("free")).when("pays_toll").then(pl.lit("toll")).otherwise(pl.lit("karma"))
    counts = {
        f"{name}_{what}": ((way == name) & admitted).sum().cast(pl.Int64)
        for name in ("free", "karma", "toll")
        for what, admitted in (("asks", True), ("in", pl.col("lane") == "fast"))
    }
    rows = pilot.traces.group_by("day", "departure").agg(**counts).to_dicts()
    assert max(row["free_asks"] for row in rows) > 23
    for row in rows:
        possible = []
        for places in (22, 23):  # 22.5 an interval
            left = places - (free := min(row["free_asks"], places))
            for share in (np.floor(0.3 * left), np.ceil(0.3 * left)):
                karma = min(row["karma_asks"], share)
                possible.append((free, karma, min(row["toll_asks"], left - karma)))
        assert (row["free_in"], row["karma_in"], row["toll_in"]) in possible


def test_a_pilot_is_saved_and_runs_again(pilot, tmp_path):
    pilot.answer_policy.save(tmp_path)
    loaded = carma.load_policy(tmp_path)
    assert loaded.actions["pays_toll"].any()
    assert loaded.actions.equals(pilot.answer_policy.actions)


@pytest.mark.parametrize("engine", ["commuters", "counts"])
@pytest.mark.long
def test_a_pilot_with_every_trait_is_simulated_as_the_finite_solver_predicts(engine):
    traits = {"non_adopters": 0.4, "types.low.travel_chance": 0.7, "road.capacity_spread": 0.05, "karma.decay": 0.05}
    scenario = PILOT.replace(traits | {"behaviour": "finite-equilibrium", "karma.start": "stationary"}).resized(1800)
    result = carma.run(scenario, days=1500, burn_in=100, replications=1, engine=engine, progress=False)
    low, high = result.answer["cost_interval"]
    assert result.answer["cost"] == pytest.approx(result.summary["finite"]["cost"], abs=high - low + 0.02)
    assert result.answer["holds"]
    parts = [result.answer["types"][label] for label in ("low", "low:non-adopters")]
    assert result.answer["groups"]["low"]["daily_gain_hours"] == pytest.approx(
        sum(p["daily_gain_hours"] for p in parts), rel=1e-3
    )


@pytest.mark.parametrize("changes", [{}, {"auction.payment": "posted", "auction.prices": {"6:00": 3}}])
@pytest.mark.parametrize("finite", [False, True])
def test_the_jacobians_match_finite_differences(changes, finite):
    scenario = PILOT.replace(changes | {"time.step": 30, "road.capacity_spread": 0.08, "non_adopters": 0.3})
    near = find_equilibrium(Game(scenario))
    if finite:
        equations = FiniteEquations(finite_game(scenario))
        unknowns, stage = equations.start(FiniteMarket(equations.game, near.policy.tables), 0.05)
    else:
        equations, stage = Equations(near.game), Stage()
        unknowns = equations.guess_from(near.market)
    unknowns = unknowns + np.random.default_rng(0).uniform(-0.03, -0.01, len(unknowns))

    def at(shift):
        return equations.evaluate(unknowns + shift, 0.05, stage, None)

    numerical = np.array([(at(h).residual - at(-h).residual) / 2e-5 for h in 1e-5 * np.eye(len(unknowns))]).T
    np.testing.assert_allclose(at(0).jacobian, numerical, atol=5e-3, rtol=5e-3)


def test_a_posted_price_of_0_is_the_lottery():
    result = solve(carma.load_scenario("homogeneous", POSTED | {"auction.prices": {"0": 0}}))
    assert result.answer["cost"] == pytest.approx(result.summary["lottery"]["cost"], abs=0.01)


def test_posted_prices_conserve_karma_and_a_large_population_meets_the_mean_field():
    scenario = carma.load_scenario("homogeneous", POSTED | {"karma.start": "stationary"}, commuters=900_000)
    result = carma.run(scenario, engine="counts", finite=False, **BRIEF)
    assert set(result.days["total_karma"]) == {9_000_000}
    assert result.summary["simulated"]["cost"] == pytest.approx(result.summary["mean_field"]["cost"], rel=0.005)


@pytest.mark.long
def test_only_those_who_are_admitted_pay_the_posted_price():
    class Lavish(carma.BatchCommuters):
        def choose(self, today):
            assert today.prices[today.departures.index(90)] == 8
            return 90, today.karma

        def learn(self, outcome):
            assert (outcome.paid == 8 * outcome.fast).all()
            assert not (outcome.fast & (outcome.bid < 8)).any()

    scenario = carma.load_scenario("homogeneous", POSTED | {"behaviour": Lavish}, commuters=500)
    assert carma.run(scenario, **BRIEF).days["payments"].sum() == 200 * 8 * 10


@pytest.mark.long
@pytest.mark.parametrize("behaviour", ["actor-critic", "day-to-day", "pacing"])
@pytest.mark.parametrize("changes", [{}, {"auction.payment": "posted", "auction.prices": {"6:00": 6, "8:30": 1}}])
def test_learners_come_near_the_equilibrium_of_a_pilot(behaviour, changes):
    scenario = PILOT.replace(changes | {"behaviour": behaviour, "learning.start": "no-control"})
    result = carma.run(scenario, days=500, burn_in=6000, replications=1, progress=False)
    predicted = solve(scenario).answer
    assert result.answer["cost"] == pytest.approx(predicted["cost"], rel=0.1)
    assert result.answer["daily_revenue"] == pytest.approx(predicted["daily_revenue"], rel=0.25)


def test_a_player_can_pay_the_toll():
    env = carma.CarmaEnv(PILOT.resized(900), players=1, days=3, type="high")
    (agent,) = env.reset(seed=1)[0]
    first_departure_by_toll = env.action_space(agent).n - len(env.options)
    _, rewards, _, _, infos = env.step({agent: first_departure_by_toll})
    assert (infos[agent]["fast"], infos[agent]["paid"]) == (True, 0)
    by_karma = carma.CarmaEnv(PILOT.resized(900), players=1, days=3, type="high")
    by_karma.reset(seed=1)
    assert by_karma.step({agent: 0})[1][agent] - rewards[agent] == pytest.approx(2 * 6.4 / 43.2, abs=1e-6)


def test_a_population_file_has_free_vehicles_and_the_same_types_under_a_toll(tmp_path):
    rng = np.random.default_rng(1)
    rows = pl.DataFrame({"desired_arrival": 480, "vot": rng.lognormal(3, 0.6, 500), "access": ["free", *[""] * 9] * 50})
    rows.write_csv(tmp_path / "people.csv")
    keys = {"population": str(tmp_path / "people.csv"), "money.unit": "$"}
    plain, tolled = (carma.load_scenario(changes=keys | more) for more in ({}, {"toll.prices": {"0:00": 5}}))
    assert sum(kind.share for kind in plain.types if kind.access == "free") == pytest.approx(0.1)
    assert max(np.std(np.log(kind.vot_spread)) for kind in plain.types) > 0.5
    assert tolled.types == plain.types


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"auction.lane_share": 1.5}, "auction.lane_share"),
        ({"auction.lane_share": -0.1}, "auction.lane_share"),
        ({"money": None}, "money.unit"),
        ({"types.*.access": "free"}, "types.access"),
        ({"auction.payment": "posted"}, "auction.prices"),
        ({"auction.prices": {"7:00": 2}}, "auction.prices"),
        ({"auction.payment": "posted", "auction.prices": {"7:00": 2.5}}, "whole credits"),
    ],
)
def test_bad_input_names_its_key(changes, key):
    with pytest.raises(carma.InputError, match=key):
        PILOT.replace(changes)


def test_bids_that_just_fill_the_lane_leave_a_threshold_of_1():
    class TenBid(carma.BatchCommuters):
        def choose(self, today):
            assert today.day == 0 or today.thresholds[today.departures.index(90)] == 1
            return 90, np.where(today.members < 10, np.minimum(today.karma, 3), 0)

    scenario = carma.load_scenario("homogeneous", {"behaviour": TenBid}, commuters=500)
    assert carma.run(scenario, days=2, burn_in=0, replications=1, progress=False).days["payments"].to_list() == [30, 30]
