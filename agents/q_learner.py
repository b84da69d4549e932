"""Learns alone, by tabular Q-learning. Its table is coarse, as one commuter has only one trip a day."""

import numpy as np

from carma_abm import Commuter, Morning, Outcome


class QLearner(Commuter):
    levels = (3, 7, 12, 20)  # balances at which the table's next row starts
    stakes = (0.0, 0.5, 1.0)  # a bid, as a share of the balance
    exploration = 0.05
    slowest_rate = 0.05

    def setup(self) -> None:
        self.cost_to_go = np.zeros(0)  # [VOT state, karma level, departure and stake]
        self.yesterday: tuple[tuple[int, int, int], float] | None = None

    def choose(self, today: Morning) -> tuple[float, int]:
        if not self.cost_to_go.size:
            shape = (len(self.kind.vot), len(self.levels) + 1, len(today.departures) * len(self.stakes))
            self.cost_to_go, self.tries = np.zeros(shape), np.zeros(shape)
        state = today.vot_state, sum(today.karma >= level for level in self.levels)
        values = self.cost_to_go[state]
        if self.yesterday:  # the next state includes this morning's VOT, so the update waits until now
            entry, cost = self.yesterday
            self.tries[entry] += 1
            target = cost + min(self.kind.discount, 0.9) * values.min()
            self.cost_to_go[entry] += max(1 / self.tries[entry], self.slowest_rate) * (target - self.cost_to_go[entry])
        explore = self.random.random() < self.exploration
        action = int(
            self.random.choice(range(len(values)) if explore else np.flatnonzero(values == values.min()).tolist())
        )
        self.entry = (*state, action)
        departure, stake = divmod(action, len(self.stakes))
        return today.departures[departure], int(self.stakes[stake] * today.karma)

    def learn(self, outcome: Outcome) -> None:
        self.yesterday = self.entry, outcome.cost
