"""The bids on the finite solver's menu: in each interval 0, and a window of those whose chance is neither 0 nor 1."""

import numpy as np

from carma_abm.arrays import Floats, Ints

HOPELESS = 2e-5  # as a win chance


class Windows:
    """Arrays are by action, in the order of intervals and then of bids."""

    def __init__(self, lowest: Ints, highest: Ints) -> None:
        self.lowest, self.highest = lowest, highest
        bids = np.arange(highest.max() + 1)
        self.interval, self.bid = np.nonzero((bids == 0) | (bids >= lowest[:, None]) & (bids <= highest[:, None]))
        self.outbid = np.r_[self.bid[1:] > 0, False]  # whether the next action is a higher bid in the same interval
        self._starts = np.flatnonzero(self.bid == 0)
        self._ends = np.r_[self._starts[1:], len(self.bid)][self.interval]

    def __len__(self) -> int:
        return len(self.bid)

    def at_least(self, values: Floats) -> Floats:
        """For each action, the sum over those of its interval that bid as much or more."""
        running = np.concatenate([0 * values[:1], values.cumsum(axis=0)])
        return np.asarray(running[self._ends] - running[:-1])

    def at_most(self) -> Floats:
        """(A, A): 1 where the second action is in the first's interval, and bids as much or less."""
        return np.tril(1.0 * (self.interval == self.interval[:, None]))

    def spread_out(self, demand: Floats, bids: int) -> Floats:
        """By interval and every bid below `bids`. A bid that is not on the menu has the demand of the next that is."""
        table = np.zeros((len(self.lowest), bids))
        table[self.interval, self.bid] = demand
        return np.maximum.accumulate(table[:, ::-1], axis=1)[:, ::-1]
