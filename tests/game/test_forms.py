"""Each smoothed or compiled form of a rule, against the rule itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from carma_abm.game.auction import compiled_payment, payment, real_threshold, threshold_bid, win_chance
from carma_abm.game.cost import Trip, compiled_trip_cost
from carma_abm.game.grants import compiled_decayed, compiled_landing, decayed, fill_grants, grants_at, landing

TRIP = Trip(120.0, 6.4, 4.0, 16.0)


@given(st.floats(0, 150), st.floats(0, 90), st.floats(0.01, 10))
def test_the_forms_of_a_trips_cost_agree(departure, wait, minutes):
    exact, (smooth, slope) = TRIP.cost(departure, wait), TRIP.smoothed_cost(departure, np.array(wait), minutes)
    assert compiled_trip_cost(departure, wait, *TRIP) == exact
    assert -1e-9 <= smooth - exact <= (20 / 60 * minutes / 4 if abs(departure + wait - 120) < minutes else 0) + 1e-9
    assert slope == pytest.approx((TRIP.smoothed_cost(departure, wait + 1e-7, minutes)[0] - smooth) / 1e-7, abs=1e-4)


@given(st.integers(0, 20), st.floats(0, 9))
def test_a_grant_is_rounded_without_bias_up_to_the_cap(karma, grant):
    low, high, up = landing(karma, grant, 20)
    assert compiled_landing(karma, grant, 20) == (low, high, up)
    assert low + up * (high - low) == pytest.approx(min(karma + grant, 20))
    assert [compiled_payment(rule, karma, 3) for rule in (False, True)] == [payment(False, karma, 3), min(karma, 3)]
    lost, more = decayed(karma, grant / 9)
    assert compiled_decayed(karma, grant / 9) == (lost, more)
    assert lost + more == pytest.approx(karma * grant / 9)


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
