"""Thinks only of today: on an urgent day, bids whatever would have won yesterday."""

import math

from carma_abm import Commuter, Morning


class Myopic(Commuter):
    habit = 0.98  # chance of keeping the usual departure, without which all would switch at once

    def setup(self) -> None:
        self.usual: float | None = None

    def choose(self, today: Morning) -> tuple[float, int]:
        if today.adopts and today.vot == max(self.kind.vot):
            bids = [math.floor(threshold) + 1 for threshold in today.thresholds]
            affordable = [(time, bid) for time, bid in zip(today.departures, bids, strict=True) if bid <= today.karma]
            if affordable:
                return min(affordable, key=lambda option: self.trip_cost(option[0]))
        if self.usual is None:
            self.usual = self.random.choice(today.departures)
        elif self.random.random() > self.habit:
            trips = zip(today.departures, today.waits, strict=True)
            self.usual = min(trips, key=lambda trip: self.trip_cost(*trip))[0]
        return self.usual, 0
