"""Each smoothed or compiled form of a rule, against the rule itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.game.auction import real_threshold, threshold_bid, win_chance
from carma_abm.game.cost import Trip, compiled_trip_cost
from carma_abm.game.game import Game
from carma_abm.game.grants import compiled_landing, compiled_rounded, fill_grants, grants_at, landing, rounded
from carma_abm.game.rules import Rules, charge

TRIP = Trip(120.0, 6.4, 4.0, 16.0)


@given(st.floats(0, 150), st.floats(0, 90), st.floats(0.01, 10))
def test_the_forms_of_a_trips_cost_agree(departure, wait, minutes):
    exact, (smooth, derivative) = TRIP.cost(departure, wait), TRIP.smoothed_cost(departure, np.array(wait), minutes)
    assert compiled_trip_cost(departure, wait, *TRIP[:4]) == exact
    assert -1e-9 <= smooth - exact <= (20 / 60 * minutes / 4 if abs(departure + wait - 120) < minutes else 0) + 1e-9
    assert derivative == pytest.approx(
        (TRIP.smoothed_cost(departure, wait + 1e-7, minutes)[0] - smooth) / 1e-7, abs=1e-4
    )


@given(st.integers(0, 20), st.floats(0, 9))
def test_a_grant_is_rounded_without_bias_up_to_the_cap(karma, grant):
    low, high, up = landing(karma, grant, 20)
    assert compiled_landing(karma, grant, 20) == (low, high, up)
    assert low + up * (high - low) == pytest.approx(min(karma + grant, 20))
    whole, more = rounded(grant)
    assert compiled_rounded(grant) == (whole, more)
    assert whole + more == pytest.approx(grant)


@pytest.mark.parametrize(("payment", "due"), [("own-bid", [0, 5]), ("threshold", [0, 3]), ("all-pay", [5, 5])])
def test_the_forms_of_a_payment_agree(payment, due):
    rules = Rules(carma.Scenario(auction={"payment": payment}))
    assert rules.known_payments(np.array([5]), 3).ravel().tolist() == due
    assert [charge(rules.tariff(6, 0), 5, won, 3.0) for won in range(2)] == due
    outright = 1.0 * (np.arange(6) > 3)  # the highest losing bid is always 3
    assert rules.mean_payments(outright, outright)[:, 5] == pytest.approx(due)


def test_the_smoothed_road_is_the_exact_one_and_has_its_derivatives():
    road = Game(carma.Scenario(road={"capacity_factors": [1, 0.8, 1.1], "queue_loss": 0.05})).road
    inflow = np.random.default_rng(0).uniform(0.02, 0.12, len(road.times))
    np.testing.assert_allclose(road.smoothed(road.backlogs(inflow, 1e-9), 1e-9).wait, road.waits(inflow)[0], atol=1e-6)
    backlog = road.backlogs(inflow, 0.1)
    steps = 1e-6 * np.eye(len(inflow))
    numerical = [(road.smoothed(backlog + h, 0.1).wait - road.smoothed(backlog - h, 0.1).wait) / 2e-6 for h in steps]
    np.testing.assert_allclose(road.smoothed(backlog, 0.1).wait_derivatives, np.transpose(numerical), atol=1e-4)


@pytest.mark.parametrize("level", [0.7, 6.0, 25.0])
def test_the_solvers_grants_are_those_that_use_up_their_pool(level):
    weights, holders, cap = np.array([1, 0.5, 0]), np.random.default_rng(1).random((3, 11)), 10
    offered, found = grants_at(level, weights, cap)[0], np.empty(3)
    pool = (holders * np.minimum(offered[:, None], cap - np.arange(11))).sum()
    fill_grants(holders, weights, cap, pool, found)
    np.testing.assert_allclose(found, offered)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.integers(0, 12))
def test_win_chances_at_the_threshold_fill_the_lane(demand, places):
    bid, left = threshold_bid(np.array(demand, float), float(places))
    threshold = real_threshold(bid, left, float(demand[bid]))
    winners = sum(heads * win_chance(own, threshold) for own, heads in enumerate(demand))
    assert winners == pytest.approx(min(places, sum(demand)))
