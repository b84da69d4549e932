"""Proximal steps: each response is drawn towards the one before.

Among N commuters many bids are nearly as good as each other. At a low temperature the equations then
have narrow valleys and many folds, where Newton's method crawls. In a proximal step, choices are made at a
higher temperature, its weight, from a prior that is the previous policy. Each step is then an easy
problem, and a policy that no longer changes is the equilibrium at the low temperature.
"""

from collections.abc import Sequence

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.offer import Layout, requested
from carma_abm.equilibrium.stacked import padded
from carma_abm.game.game import Problem
from carma_abm.policy.policy import Policy


class Proximal:
    """Every action has at least the `least_prior` in the prior, so that an action that turns good is soon taken up."""

    def __init__(self, before: Policy, weight: float, least_prior: float = 1e-4) -> None:
        self.before, self.weight, self.least_prior = before, weight, least_prior
        self._known: dict[tuple[object, ...], Floats] = {}

    def _of(self, problem: Problem, layout: Layout, top: int) -> Floats:
        """The prior weights, by VOT state, action and balance."""
        table, menu = self.before.table_for(problem.cohort), layout.menu
        assert table is not None
        balances = np.minimum(np.arange(top * problem.bids + 1), table.top)
        on_offer = menu.interval, requested(menu), menu.bid
        shape = [max(ours.max(), theirs.max()) + 1 for ours, theirs in zip(on_offer, table.actions(), strict=True)]
        place = np.full(shape, len(menu.bid))  # of each action on the menu
        place[on_offer] = np.arange(len(menu.bid))
        chances = np.zeros((table.vots, len(menu.bid) + 1, table.top + 1))
        chances[table.vot_state, place[table.actions()], table.karma] = table.probability
        states = chances[: None if problem.tells_vots_apart else 1, :, balances]
        return np.asarray(states[:, place[on_offer]] + self.least_prior)

    def penalties(
        self, problems: Sequence[Problem], layout: Layout, tops: tuple[int, ...], temperature: float
    ) -> Floats:
        """Each problem's `Costs.proximal`. The menu and the karma grid may have changed since."""
        if (key := (tops, temperature, layout.menu.bid.tobytes())) not in self._known:
            strength = temperature / self.weight - 1
            priors = (self._of(problem, layout, top) for problem, top in zip(problems, tops, strict=True))
            self._known[key] = padded([strength * np.log(prior) for prior in priors])
        return self._known[key]
