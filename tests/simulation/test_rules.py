"""The engine's days against the rules, on arbitrary policies."""

from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.scenario.grid import grant_weights
from carma_abm.simulation.randomness import kinds_of_day
from carma_abm.simulation.state import ByInterval, Total, Trace
from tests.helpers import bidding, engine_on, random_engine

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
        yield (*trace[[*range(Trace.PAYS_TOLL), Trace.FAST]].astype(int), trace[Trace.COST])


Day = namedtuple("Day", "cohort vot_state karma interval bid fast cost")


def check_admission(scenario, day, adopts):
    places = scenario.road.fast_capacity * 15
    assert (day.bid <= day.karma).all()
    assert not day.fast[~adopts | (day.interval >= 4)].any()
    for t in range(4):
        bidders = (day.interval == t) & adopts
        winners, losers = day.bid[bidders & (day.fast == 1)], day.bid[bidders & (day.fast == 0)]
        assert min(np.floor(places), bidders.sum()) <= len(winners) <= np.ceil(places)
        assert losers.max(initial=0) <= winners.min(initial=10**9)


def payments(scenario, day, adopts):
    if scenario.auction.payment != "threshold":
        return day.bid * (1 if scenario.auction.payment == "all-pay" else day.fast)
    highest_losing = [day.bid[(day.interval == t) & adopts & (day.fast == 0)].max(initial=0) for t in range(6)]
    return day.fast * np.array(highest_losing)[day.interval]


def waits(road, factor, day):
    capacity = (factor * (road.fast_capacity + road.slow_capacity) - road.fast_capacity) * (1 - road.queue_loss)
    queue, wait = 0, np.zeros(len(day.bid))
    for t in range(4):
        queueing = (day.interval == t) & (day.fast == 0)
        queue = max(0, queue + queueing.sum() - capacity * 15)
        wait[queueing] = queue / capacity
    return wait


def costs(engine, day, wait):
    kinds = [engine.cohorts[g].kind for g in day.cohort]
    late = np.r_[engine.scenario.departures, 0, 0][day.interval] + wait - [kind.desired_arrival for kind in kinds]
    alpha, gamma = np.array([(9, 30) if kind.penalties else (6.4, 16) for kind in kinds]).T
    on_the_road = (alpha * wait + np.maximum(-4 * late, gamma * late)) / 60
    urgency = [engine.cohorts[g].urgency[u] for g, u in zip(day.cohort, day.vot_state, strict=True)]
    return urgency * np.select([day.interval == 4, day.interval == 5], [2.5, 0], on_the_road)


def check_the_books(engine, day, adopts, paid):
    scenario, after, books = engine.scenario, engine.world.crowd.karma, engine.world.log.books[engine.day - 1]
    rule, cap = scenario.redistribution, scenario.karma.cap or 10**9
    assert after.sum() == scenario.karma.average * adopts.sum()
    assert 0 <= after.min() <= after.max() <= cap
    assert not after[~adopts].any()
    assert books[Total.PAYMENTS] == paid.sum()

    paid_up = (day.karma - paid)[adopts]
    tax = progressive(paid_up) if scenario.scheme else scenario.karma.decay * paid_up
    assert np.floor(tax).sum() <= books[Total.DECAYED] <= np.ceil(tax).sum()

    taxed, kept = bool(tax.any()), paid_up - tax
    if not taxed or cap > 999:  # or else the room under the cap depends on how each one's tax was rounded
        by_option = np.r_[grant_weights(scenario), [rule.off_road * grant_weights(scenario).mean()] * 2]
        weights = (by_option[day.interval] * np.where(day.fast, rule.fast_lane, 1))[adopts]
        fair = fair_grants(weights, cap - kept, paid.sum() + books[Total.DECAYED])
        error = np.abs(after[adopts] - kept - fair).max(initial=0)
        assert error < 1 + taxed + 1e-6 or (taxed and after.max() == cap)


@given(scenarios(), st.integers(0, 1000))
def test_every_day_obeys_the_rules(scenario, seed):
    engine, factors = random_engine(scenario, seed), sorted(scenario.road.capacity_factors or [1])
    kinds = kinds_of_day(engine.world.conditions.key, 8, np.full(len(factors), 1 / len(factors)))
    for kind, day in zip(kinds, map(Day._make, traced_days(engine, 8)), strict=True):
        adopts = engine.world.crowd.holds_karma[day.cohort] > 0
        check_admission(scenario, day, adopts)
        np.testing.assert_allclose(day.cost, costs(engine, day, waits(scenario.road, factors[kind], day)), atol=1e-9)
        check_the_books(engine, day, adopts, payments(scenario, day, adopts))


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
    table = bidding(state, np.tile([0, 1], 11), 3 * (state >= 3), np.ones(22), np.full((11, 1), 1 / 11))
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
    tables = [bidding(state, 0 * state + t, state, np.ones(1001), even) for t in (0, 1)]
    engine = engine_on(scenario, tables, seed=1)
    engine.advance(2)
    assert engine.world.log.books[:2, :2].tolist() == [[2_000_000_000] * 2] * 2
