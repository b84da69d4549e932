"""The engine's days against the rules, on arbitrary policies."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.policy.table import Table
from carma_abm.scenario.grid import grant_weights
from carma_abm.simulation.randomness import kinds_of_day
from carma_abm.simulation.state import ByInterval, Total
from tests.helpers import engine_on, random_engine

TRAITS = {"penalties": {"queue": 9, "late": 30}, "travel_chance": 0.6, "alternative_cost": 2.5}


class Progressive(carma.Scheme):
    def tax(self, balance):
        return progressive(balance)


def progressive(balance):
    return balance**2 / (balance + 25)


@st.composite
def scenarios(draw):
    size, average = draw(st.integers(1, 300)), draw(st.integers(1, 8))
    weights = draw(st.lists(st.sampled_from([0, 0.01, 1, 2.5]), min_size=4, max_size=4).filter(any))
    rules = [{}, {"rule": "v-shaped"}, {"rule": "weights", "weights": weights}]
    return carma.Scenario(
        commuters=size,
        non_adopters=draw(st.sampled_from([0, 0.3, 0.9, 1])),
        road={"fast_capacity": draw(st.floats(0, 0.3)) * size / 15, "slow_capacity": size / 100}
        | draw(st.sampled_from([{}, {"capacity_factors": [1, 0.8, 1.3], "queue_loss": 0.1}])),
        scheme=draw(st.sampled_from([None, Progressive])),
        time={"first": 0, "last": 45},
        karma={"average": average, "cap": draw(st.sampled_from([None, average + 1, average + 4, 1000]))}
        | draw(st.sampled_from([{}, {"decay": 0.3}])),
        auction={"payment": draw(st.sampled_from(["own-bid", "threshold", "all-pay"]))},
        redistribution=draw(st.sampled_from(rules))
        | {key: draw(st.sampled_from([1, 0, 2.5])) for key in ("fast_lane", "off_road")},
        types=[
            {"name": "a", "share": 0.6, "desired_arrival": 30} | draw(st.sampled_from([{}, TRAITS])),
            {"name": "b", "share": 0.4, "desired_arrival": 20, "vot": [1, 2, 9], "probabilities": [0.5, 0.3, 0.2]},
        ],
    )


def fair_grants(weights, room, pool):
    """Water-filling by bisection, commuter by commuter."""
    grants = np.zeros(len(room))
    for claim in (weights, 1.0 * (weights == 0)):
        low, high, left = 0.0, 1e7, pool - grants.sum()
        for _ in range(80):
            level = (low + high) / 2
            low, high = (level, high) if np.minimum(claim * level, room).sum() < left else (low, level)
        grants += np.minimum(claim * level, room)
    return grants


def traced_days(engine, days):
    engine.trace(np.arange(engine.scenario.commuters))
    for day in range(days):
        engine.advance(1)
        trace = engine.world.log.traces[day].T
        yield (*trace[:6].astype(int), trace[6])


@given(scenarios(), st.integers(0, 1000))
def test_every_day_obeys_the_rules(scenario, seed):
    engine, cap = random_engine(scenario, seed), scenario.karma.cap or 10**9
    places, times, lanes = scenario.road.fast_capacity * 15, np.array(scenario.departures), scenario.road
    factors = sorted(lanes.capacity_factors or [1])
    kinds_today = iter(kinds_of_day(engine.world.conditions.key, 8, np.full(len(factors), 1 / len(factors))))
    for cohort, vot_state, karma, interval, bid, fast, cost in traced_days(engine, 8):
        adopts, after = engine.world.crowd.holds_karma[cohort] > 0, engine.world.crowd.karma
        assert after.sum() == scenario.karma.average * adopts.sum()
        assert after.min() >= 0
        assert after.max() <= cap
        assert (bid <= karma).all()
        assert not (after | fast)[~adopts].any()
        total = factors[next(kinds_today)] * (lanes.fast_capacity + lanes.slow_capacity)
        road = (total - lanes.fast_capacity) * (1 - lanes.queue_loss)
        queue, wait, paid = 0, np.zeros(len(karma)), bid * (1 if scenario.auction.payment == "all-pay" else fast)
        for t in range(4):
            here = interval == t
            winners, losers = bid[here & (fast == 1)], bid[here & adopts & (fast == 0)]
            assert min(np.floor(places), (here & adopts).sum()) <= len(winners) <= np.ceil(places)
            assert losers.max(initial=0) <= winners.min(initial=10**9)
            if scenario.auction.payment == "threshold":
                paid[here] = fast[here] * losers.max(initial=0)
            queue = max(0, queue + here.sum() - len(winners) - road * 15)
            wait[here & (fast == 0)] = queue / road
        kinds = [engine.cohorts[g].kind for g in cohort]
        late = np.r_[times, 0, 0][interval] + wait - np.array([kind.desired_arrival for kind in kinds])
        alpha, gamma = np.array([(9, 30) if kind.penalties else (6.4, 16) for kind in kinds]).T
        urgency = [engine.cohorts[g].urgency[u] for g, u in zip(cohort, vot_state, strict=True)]
        trip = np.select(
            [interval == 4, interval == 5], [2.5, 0], (alpha * wait + np.maximum(-4 * late, gamma * late)) / 60
        )
        np.testing.assert_allclose(cost, urgency * trip, atol=1e-9)
        assert not fast[interval >= 4].any()
        rule, decay = scenario.redistribution, scenario.karma.decay
        weights = np.r_[grant_weights(scenario), [rule.off_road * grant_weights(scenario).mean()] * 2]
        weights, paid_up = (weights[interval] * np.where(fast, rule.fast_lane, 1))[adopts], (karma - paid)[adopts]
        books = engine.world.log.books[engine.day - 1]
        assert books[Total.PAYMENTS] == paid.sum()
        tax = progressive(paid_up) if scenario.scheme else decay * paid_up
        assert np.floor(tax).sum() <= books[Total.DECAYED] <= np.ceil(tax).sum()
        taxed = bool(tax.any())
        if not taxed or cap > 999:  # or else the room under the cap depends on how each one's tax was rounded
            kept = paid_up - tax
            fair = fair_grants(weights, cap - kept, paid.sum() + books[Total.DECAYED])
            assert np.abs(after[adopts] - kept - fair).max(initial=0) < 1 + taxed + 1e-6 or (
                taxed and after.max() == cap
            )


@given(scenarios(), st.integers(0, 1000), st.integers(2, 5))
def test_splitting_the_crowd_over_threads_changes_nothing(scenario, seed, parts):
    with ThreadPoolExecutor(2) as pool:
        whole, split = random_engine(scenario, seed), random_engine(scenario, seed, pool=pool, parts=parts)
        whole.advance(6)
        split.advance(6)
    np.testing.assert_array_equal(whole.world.crowd.karma, split.world.crowd.karma)
    np.testing.assert_array_equal(whole.world.log.sums, split.world.log.sums)


RULES = [{}, {"karma.cap": 11}, {"redistribution": {"rule": "weights", "weights": [1, 2.7]}}]


@pytest.mark.parametrize("changes", RULES)
def test_lots_favour_no_position_and_round_without_bias(changes):
    """Every day starts afresh. All 70 bid 3 for 9.5 places in one of two intervals."""
    size, days = 70, 6000
    keys = {
        "commuters": size,
        "road.fast_capacity": 9.5 / 15,
        "time": {"first": 0, "last": 15},
        "types": [{"vot": [1]}],
    }
    scenario = carma.Scenario().replace(keys | changes)
    state = np.arange(11).repeat(2)
    table = Table.from_rows(state, np.tile([0, 1], 11), 3 * (state >= 3), np.ones(22), np.full((11, 1), 1 / 11))
    engine = engine_on(scenario, [table], seed=3)
    wins, error = np.zeros((2, size))
    by_interval = np.zeros(2)
    for _ in range(days):
        engine.world.crowd.karma[:] = 10
        engine.advance(1)
        outcome = engine.world.crowd.cell
        won, interval = (outcome & 1).astype(int), engine.world.cells.interval[outcome >> 1]
        grant = np.minimum(
            engine.world.scratch.by_interval[ByInterval.GRANT][interval], (scenario.karma.cap or 99) - 10 + 3 * won
        )
        rounding = engine.world.crowd.karma - (10 - 3 * won) - grant
        wins, error, by_interval = wins + won, error + rounding, by_interval + np.bincount(interval, rounding, 2)
    chance = 19 / size
    assert wins.sum() / days == pytest.approx(19, abs=4 * np.sqrt(0.5 / days))
    assert np.abs(wins - days * chance).max() < 4.2 * np.sqrt(days * chance * (1 - chance))
    assert np.abs(error).max() < 4.2 * np.sqrt(days / 4)
    assert np.abs(by_interval).max() < 4 * np.sqrt(days / 4)


def test_one_commuter_can_hold_all_the_karma_that_the_limit_allows():
    size = 2_000_000
    scenario = carma.Scenario(
        commuters=size,
        road={"fast_capacity": size},
        time={"first": 0, "last": 15},
        karma={"average": 1000},
        redistribution={"rule": "weights", "weights": [0, 1]},
        types=[{"name": "all", "share": 1 - 1 / size, "vot": [1]}, {"name": "one", "share": 1 / size, "vot": [1]}],
    )
    state, even = np.arange(1001), np.full((1001, 1), 1 / 1001)
    tables = [Table.from_rows(state, 0 * state + t, state, np.ones(1001), even) for t in (0, 1)]
    engine = engine_on(scenario, tables, seed=1)
    engine.advance(2)
    assert engine.world.log.books[:2, :2].tolist() == [[2_000_000_000] * 2] * 2
