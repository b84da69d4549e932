"""Proximal steps: each response is drawn towards the one before.

Among N commuters many bids are nearly as good as each other. At a low temperature the equations then
have narrow valleys and many folds, where Newton's method crawls. With habits, choices are made at a
higher temperature, the inertia, from a prior that is the previous policy. Each step is then an easy
problem, and a policy that no longer changes is the equilibrium at the low temperature.
"""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.population import Demand
from carma_abm.equilibrium.response import Menu

_OPEN_MIND = 1e-4  # the least prior weight, so that an action that turns good is soon taken up


class Habits:
    def __init__(self, before: Demand, top: int, inertia: float) -> None:
        self.before, self.top, self.inertia = before, top, inertia
        self._known: dict[tuple[object, ...], Floats] = {}

    def penalties(self, index: int, menu: Menu, top: int, temperature: float) -> Floats:
        """For one problem, as `Chooser.habit`. The menu and the karma grid may have changed since."""
        key = index, top, temperature, menu.bid.tobytes()
        if key not in self._known:
            old, (first, action, chance) = self.before.menu, self.before.responses[index].choices
            states, actions = len(first) - 1, len(menu.bid)
            place = np.full((menu.interval[-1] + 1, max(old.bid.max(), menu.bid.max()) + 1), actions)
            place[menu.interval, menu.bid] = np.arange(actions)
            chances = np.zeros((states, actions + 1))
            chances[np.arange(states).repeat(np.diff(first)), place[old.interval, old.bid][action]] = chance
            if states > self.top:  # the others have no karma
                chances = chances.reshape(self.top + 1, -1, actions + 1)[np.minimum(np.arange(top + 1), self.top)]
            else:
                chances = chances[None]
            surprise = -np.log(chances[..., :-1].transpose(1, 2, 0) + _OPEN_MIND)
            self._known[key] = np.ascontiguousarray((1 - temperature / self.inertia) * surprise)
        return self._known[key]
