"""Proximal steps: each response is drawn towards the one before.

Among N commuters many bids are nearly as good as each other. At a low temperature the equations then
have narrow valleys and many folds, where Newton's method crawls. With habits, choices are made at a
higher temperature, the inertia, from a prior that is the previous policy. Each step is then an easy
problem, and a policy that no longer changes is the equilibrium at the low temperature.
"""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.menu import Menu
from carma_abm.game.game import Problem
from carma_abm.policy.policy import Policy


class Habits:
    """`open_mind` is the least prior weight, so that an action that turns good is soon taken up."""

    def __init__(self, before: Policy, inertia: float, open_mind: float = 1e-4) -> None:
        self.before, self.inertia, self.open_mind = before, inertia, open_mind
        self._known: dict[tuple[object, ...], Floats] = {}

    def penalties(self, problem: Problem, menu: Menu, top: int, temperature: float) -> Floats:
        """As `Costs.habit`. The menu and the karma grid may have changed since."""
        key = problem.cohort.name, top, temperature, menu.bid.tobytes()
        if key not in self._known:
            table = self.before.tables.get(problem.cohort.name) or self.before.tables[problem.cohort.kind.name]
            actions = len(menu.bid)
            place = np.full(
                (max(menu.interval[-1], table.interval.max()) + 1, max(table.bid.max(), menu.bid.max()) + 1), actions
            )
            place[menu.interval, menu.bid] = np.arange(actions)
            chances = np.zeros((table.vots, actions + 1, table.top + 1))
            chances[table.vot_state, place[table.interval, table.bid], table.karma] = table.probability
            chances = chances[
                : None if problem.tells_vots_apart else 1, :-1, np.minimum(np.arange(top * problem.bids + 1), table.top)
            ]
            self._known[key] = np.ascontiguousarray((temperature / self.inertia - 1) * np.log(chances + self.open_mind))
        return self._known[key]
