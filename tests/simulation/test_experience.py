import numpy as np
import pytest

import carma_abm as carma
from carma_abm.game.counted import Sum
from carma_abm.simulation.experience import _odds, experience_of, merged
from carma_abm.simulation.setup import LOGGED_DAYS
from carma_abm.simulation.state import ByInterval
from tests.helpers import bidding, engine_on, preset, random_engine


def test_a_lone_commuters_odds_allow_for_their_own_presence():
    """Alone on the road, a commuter always wins a whole place, and queues only behind themselves."""
    scenario = carma.Scenario(
        commuters=1, road={"fast_capacity": 1 / 15, "slow_capacity": 1 / 30}, time={"first": 0, "last": 45}
    )
    engine = random_engine(scenario, seed=1)
    engine.advance(20)
    lanes = engine.world.log.by_interval[:20, :, :-2]
    assert not lanes[:, ByInterval.RIVAL_THRESHOLD].any()
    np.testing.assert_allclose(lanes[:, ByInterval.RIVAL_WAIT], 15)


@pytest.mark.long
def test_exploitability_vanishes_as_the_population_grows(solved):
    def estimate(commuters):
        scenario = preset({"karma.start": "stationary"}, commuters=commuters)
        block = carma.run(scenario, policy=solved().policy, days=600, burn_in=50, replications=2, finite=False).summary[
            "simulated"
        ]
        return block["exploitability"], block["exploitability_error"]

    (small, small_error), (large, _) = estimate(900), estimate(200_000)
    assert 0 < 10 * small_error < small
    assert large < 0.02


def test_it_matches_the_mean_fields_own_for_a_policy_that_is_not_an_equilibrium(solved):
    """Other VOTs change nobody's actions, so the mean-field certificate gives the limit."""
    scenario, policy = preset({"types.all.vot": [1, 1.5]}, commuters=200_000), solved().policy
    block = carma.run(scenario, policy=policy, days=300, burn_in=300, replications=1, mean_field=False).summary[
        "simulated"
    ]
    assert block["exploitability"] == pytest.approx(carma.certify(scenario, policy).exploitability, abs=0.02)
    assert block["exploitability"] > 0.1


@pytest.mark.parametrize("places", [2, 0.7])
def test_the_recorded_odds_are_those_of_a_real_deviator(places):
    """One commuter of twelve is made to play each action in turn. Rivals often fill the lane exactly."""
    kinds = [{"name": "rest", "share": 11 / 12, "vot": 1}, {"name": "one", "share": 1 / 12, "vot": 1}]
    road = {"fast_capacity": places / 15, "slow_capacity": 0.2}
    scenario = carma.Scenario(commuters=12, road=road, time={"first": 105, "last": 120}, types=kinds)
    days, even = 5000, np.full((11, 1), 1 / 11)
    state = np.arange(11).repeat(4)
    usual = bidding(state, np.tile([0, 0, 1, 1], 11), np.tile([0, 5], 22) * (state >= 5), np.tile([3.0, 1], 22), even)

    def play(table):
        engine, seen, own = engine_on(scenario, [usual, table], seed=2), [], []
        for day in range(days):
            engine.world.crowd.karma[:] = 10
            engine.advance(1)
            row = day % LOGGED_DAYS
            own.append(engine.world.log.sums[row, 1, [Sum.FAST, Sum.COST]])
            if row == LOGGED_DAYS - 1:
                seen.append(experience_of(engine.game, engine.world, slice(None), np.ones((2, 1, 1)), np.ones(512)))
        return engine.game, merged(seen)[0], np.array(own)

    game, seen, _ = play(usual)
    odds = _odds(seen, game, game.cohorts[1], 7)
    for interval, bid in ((0, 0), (0, 1), (1, 5), (1, 6)):
        karma = np.arange(11)
        own = play(bidding(karma, 0 * karma + interval, np.minimum(karma, bid), np.ones(11), even))[2]
        recorded = odds.win[interval, bid], odds.cost[interval, bid]
        assert (np.abs(own.mean(axis=0) - recorded) <= 6 * own.std(axis=0) / np.sqrt(days) + 1e-12).all()
