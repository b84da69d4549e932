"""Bidders who follow a rule of thumb. Each leaves when the equilibrium's commuters would, and differs in the bid."""

from typing import Any

import numpy as np

from carma_abm import BatchCommuters, Morning


class _Bidder(BatchCommuters):
    def bids(self, today: Morning) -> Any:
        raise NotImplementedError

    def choose(self, today: Morning) -> tuple[Any, Any]:
        departures, _ = self.sample_policy(today)
        bids = np.minimum(self.bids(today), np.minimum(today.karma, today.max_bid))
        return departures, np.where(np.isnan(departures), 0, bids)


class Truthful(_Bidder):
    """Bids a credit for each multiple of their lowest value of time."""

    def bids(self, today: Morning) -> Any:
        vots = np.array(self.kind.vot)
        return np.round(vots[today.vot_state] / vots.min())


class AllIn(_Bidder):
    """Bids all that they hold, every day."""

    def bids(self, today: Morning) -> Any:
        return today.karma


class Random(_Bidder):
    """Makes any bid that they can afford, each as often."""

    def bids(self, today: Morning) -> Any:
        return self.rng.integers(0, today.karma + 1)
