"""What a policy and its distribution make of a day, among infinitely many commuters or among N."""

from abc import ABC, abstractmethod

from carma_abm.arrays import Floats
from carma_abm.game.cohorts import Cohort
from carma_abm.game.odds import Odds
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table


class Market(ABC):
    @abstractmethod
    def odds(self, cohort: Cohort) -> Odds: ...

    @abstractmethod
    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        """The mean wait and queue delay of those who end in the slow lane. They broadcast to (T, B)."""

    def measures(self, cohort: Cohort, table: Table) -> dict[str, float]:
        """The cohort's long-run means. All but the last two are over trips."""
        odds, flow, (wait, delay) = self.odds(cohort), table.flow, self.slow_lane(cohort)
        driving = table.demand((len(odds.win), odds.win.shape[1]))[:-OFF_ROAD]
        slow = driving * (1 - odds.win[:-OFF_ROAD])
        cost = float(flow @ (cohort.urgency[table.vot_state] * odds.cost[table.interval, table.bid]))
        return {
            "cost": cost,
            "queue_delay": float((slow * delay).sum()),
            "wait": float((slow * wait).sum()),
            "fast_share": float((driving - slow).sum()),
            "logsum": cost + float(flow @ table.taste_terms(odds.weights, cohort.kind.taste)),
            "drive_share": cohort.kind.travel_chance * float(driving.sum()),
            "karma": table.mean_karma,
        }
