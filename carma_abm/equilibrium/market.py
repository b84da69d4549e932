"""What a policy and its distribution make of a day, among infinitely many commuters or among N."""

from abc import ABC, abstractmethod

from carma_abm.arrays import Floats
from carma_abm.game.cohorts import Cohort
from carma_abm.game.odds import Odds
from carma_abm.policy.table import Table


class Market(ABC):
    @abstractmethod
    def odds(self, cohort: Cohort) -> Odds: ...

    @abstractmethod
    def slow_lane(self, cohort: Cohort, table: Table) -> tuple[Floats, Floats]:
        """The mean wait and queue delay of each of the table's rows, if it ends in the slow lane."""

    def measures(self, cohort: Cohort, table: Table) -> dict[str, float]:
        """The cohort's long-run means."""
        odds, flow, (wait, delay) = self.odds(cohort), table.flow, self.slow_lane(cohort, table)
        slow = flow * (1 - odds.win[table.interval, table.bid])
        return {
            "cost": float(flow @ (cohort.urgency[table.vot_state] * odds.cost[table.interval, table.bid])),
            "queue_delay": float(slow @ delay),
            "wait": float(slow @ wait),
            "fast_share": float((flow - slow).sum()),
            "karma": table.mean_karma,
        }
