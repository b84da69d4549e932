"""The finite solver's stand-in for the win chances: one curve, which is cheap to differentiate."""

from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.finite.win import place_left, whole_places


class Wins(NamedTuple):
    chance: Floats  # psi
    by_matching: Floats  # its slope in the demand that matches or beats the bid
    by_beating: Floats  # and in the demand that beats it


class Room(NamedTuple):
    """How the auction of an interval, or of each action, differs from the curve's."""

    full: Floats  # the demand that fills it, on days when it has a place
    stretch: Floats  # the noise there, over the curve's
    open: Floats  # the chance of a place, over the curve's

    def at(self, index: Any) -> "Room":
        return Room._make(field[index] for field in self)


class WinCurve:
    """F(D): the chance of a place if on average D of N - 1 like rivals come first. D counts in `unit` vehicles."""

    def __init__(self, rivals: int, places: float) -> None:
        self.unit = max(places, 1.0)
        self.full = places / self.unit
        self.spread = np.sqrt(max(1 - places / max(rivals, 1), 0.01) / self.unit)  # of the demand there
        reach = 10 * np.sqrt(self.unit)
        ahead = np.linspace(max(0, places - reach), places + reach + 10, 4000)
        self._nodes = ahead / self.unit
        self._chance = np.sum([odds * place_left(rivals, ahead, whole) for whole, odds in whole_places(places)], 0)
        self._area = np.r_[0, np.cumsum(np.diff(self._nodes) * (self._chance[1:] + self._chance[:-1]) / 2)]

    def at(self, demand: Floats, room: Room) -> tuple[Floats, Floats]:
        """F, moved and widened to suit the `room`; and its integral."""
        x = self.full + (demand - room.full) / room.stretch
        chance = np.interp(x, self._nodes, self._chance)
        node = (self._nodes.searchsorted(x) - 1).clip(min=0)
        area = self._area[node] + (x - self._nodes[node]) * (self._chance[node] + chance) / 2
        return room.open * chance, room.open * room.stretch * area

    def wins(self, matching: Floats, beating: Floats, room: Room) -> Wins:
        """psi = the integral of F from `beating` to `matching`, over their difference."""
        least = 2e-3 * self.spread
        pad = np.where(abs(matching - beating) < least, least, 0)  # so that it never divides by 0
        last, area_to_last = self.at(matching + pad, room)
        first, area_to_first = self.at(beating - pad, room)
        tied = matching - beating + 2 * pad
        win = (area_to_last - area_to_first) / tied
        return Wins(win.clip(0, 1), (last - win) / tied, (win - first) / tied)
