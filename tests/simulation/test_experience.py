import numpy as np
import pytest

import carma_abm as carma
from carma_abm.simulation.state import ByInterval
from tests.helpers import preset, random_engine


def test_a_lone_commuters_odds_allow_for_their_own_presence():
    """Alone on the road, a commuter always wins a whole place, and queues only behind themselves."""
    scenario = carma.Scenario(
        commuters=1, road={"fast_capacity": 1 / 15, "slow_capacity": 1 / 30}, time={"first": 0, "last": 45}
    )
    engine = random_engine(scenario, seed=1)
    engine.advance(20)
    lanes = engine.world.log.by_interval[:20]
    assert not lanes[:, ByInterval.RIVAL_THRESHOLD].any()
    np.testing.assert_allclose(lanes[:, ByInterval.RIVAL_WAIT], 15)


def test_exploitability_vanishes_as_the_population_grows(solved):
    def estimate(commuters):
        scenario = preset({"karma.start": "stationary"}, commuters=commuters)
        block = carma.run(scenario, policy=solved().policy, days=600, burn_in=50, replications=2).summary["simulated"]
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
