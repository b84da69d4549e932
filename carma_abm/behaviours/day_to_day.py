"""The transport field's usual dynamic: each day a small share re-plan against published conditions."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.pooled import PooledLearner
from carma_abm.behaviours.published import GRANT, THRESHOLD, WAIT, blank_bulletin, update_bulletin
from carma_abm.compiled import kernel
from carma_abm.mean_field.prices import blank_menu, fill_bids
from carma_abm.mean_field.response import OPTIONS, Chooser, plan
from carma_abm.policy.table import Table
from carma_abm.rules.cost import rates, trip_cost
from carma_abm.scenario.cohorts import Cohort
from carma_abm.scenario.grid import departures
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.state import World

_INDIFFERENCE = 0.004  # of c*: plans about this close in cost are all taken up
_LEAST_IMPATIENCE = 1e-3
_BATCH = 0.005  # revisions take effect together once they add up to this share


@kernel
def _revise(chances: Floats, plans: Floats, bid: Ints, intervals: int, share: float) -> None:
    highest = chances.shape[1] // intervals - 1
    for s in range(chances.shape[0]):
        for a in range(chances.shape[1]):
            chances[s, a] = chances[s, a] * (1 - share) if chances[s, a] > 1e-12 else 0.0
        for a in range(plans.shape[1]):
            chances[s, min(bid[a], highest) * intervals + a // OPTIONS] += share * plans[s, a]


class DayToDay(PooledLearner):
    """The type's table is the mixture of the plans that its members hold."""

    def __init__(self, scenario: Scenario, cohort: Cohort, start: Table | None) -> None:
        super().__init__(scenario, cohort, start)
        self._times, self._rates = departures(scenario), rates(scenario.penalties)
        self._temperature = _INDIFFERENCE * scenario.no_control_cost
        self._period = int(np.clip(_BATCH / self.settings.revision_share, 1, 20))
        self._bulletin = blank_bulletin(self.intervals)
        self._value = np.zeros((len(self.chances), 1))
        self._plans = np.empty((len(self.chances), OPTIONS * self.intervals))
        fast_cost = trip_cost(self._times, 0.0, cohort.kind.desired_arrival, *self._rates)
        impatience, unused = max(1 - cohort.kind.discount, _LEAST_IMPATIENCE), np.zeros(0)
        self._who = Chooser(
            cohort.urgency, cohort.chain, fast_cost, unused, unused, impatience, self._temperature, 0.0, unused
        )

    def learn(self, world: World, day: int) -> None:
        bulletin = self._bulletin
        update_bulletin(bulletin, world.scratch.lanes, max(self.settings.smoothing, 1 / (day + 1)))
        if (day + 1) % self._period:
            return
        menu = blank_menu(self.intervals)
        if self.cohort.adopts:
            fill_bids(bulletin[THRESHOLD], bulletin[WAIT], 0.1, False, menu)
            menu.grant[:] = bulletin[GRANT].clip(max=self.top)
        slow_cost = trip_cost(self._times, bulletin[WAIT], self.cohort.kind.desired_arrival, *self._rates)
        plan(menu, self._who._replace(slow_cost=slow_cost), self._value, self._plans, 2)
        share = 1 - (1 - self.settings.revision_share) ** self._period
        _revise(self.chances, self._plans, menu.bid, self.intervals, share)
        self.publish(world)
