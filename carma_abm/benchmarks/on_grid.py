"""No control on the scenario's own departure grid, with both lanes open to all."""

from carma_abm.mean_field.solver import Equilibrium, find_equilibrium
from carma_abm.scenario.model import Scenario


def no_control_on_grid(scenario: Scenario) -> Equilibrium:
    """The equilibrium of one road with the capacity of both lanes, so that karma has no use."""
    times = scenario.departures
    road = {"fast_capacity": 0, "slow_capacity": scenario.road.fast_capacity + scenario.road.slow_capacity}
    one_lane = scenario.replace({"road": road, "time.first": times[0], "time.last": times[-1], "redistribution": {}})
    # Gains are small differences from this, so it is solved colder than the certificate needs.
    return find_equilibrium(one_lane, test_from=7e-5)
