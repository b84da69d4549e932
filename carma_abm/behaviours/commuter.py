"""The base class for users' own commuters, and what they get to see."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mesa

from carma_abm.game.cohorts import Cohort
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import CommuterType


@dataclass(frozen=True, slots=True)
class Morning:
    """What a commuter knows when choosing. The prices are yesterday's, by interval, and 0 on day 0."""

    day: int  # from 0, burn-in included
    type: str  # their name in a policy; it ends in ":non-adopters" if they have opted out
    adopts: bool
    vot: float
    vot_state: int
    karma: int
    departures: tuple[float, ...]  # minutes
    thresholds: tuple[float, ...]  # bid b won with chance clip(b + 1 - threshold, 0, 1)
    waits: tuple[float, ...]  # minutes in the slow lane
    grants: tuple[float, ...]
    alternative_cost: float | None = None  # at a VOT of 1, if there is an alternative
    tastes: tuple[float, ...] = ()  # today's added cost of each departure, and last the alternative; in VOT's unit


@dataclass(frozen=True, slots=True)
class Outcome:
    """How the day went."""

    morning: Morning
    departure: Any  # minutes, or None for the alternative
    bid: int
    fast: bool
    wait: float  # minutes
    cost: float  # at today's VOT, not normalised
    paid: int
    granted: int  # less what decayed
    karma: int  # tomorrow's


@dataclass(frozen=True)
class TypeContext:
    """What all the commuters of a type share."""

    scenario: Scenario
    cohort: Cohort
    policy: Callable[[], Policy]


class Commuter(mesa.Agent):
    """Subclass this and write `choose`; `setup` and `learn` are optional.

    Take random numbers from `self.random` or `self.rng`, which the run's seed fixes.
    """

    index: int  # the commuter's number in the results
    _context: TypeContext

    @property
    def kind(self) -> CommuterType:
        """The commuter's entry in the scenario's [[types]]."""
        return self._context.cohort.kind

    @property
    def policy(self) -> Policy:
        """The policy given with `--policy`, or else the mean-field equilibrium's."""
        return self._context.policy()

    def trip_cost(self, departure: float, wait: float = 0.0) -> float:
        """The cost of a trip at a VOT of 1. Arrays work too."""
        return self._context.cohort.trip.cost(departure, wait)  # type: ignore[no-any-return]

    def setup(self) -> None:
        """Called once, before the first day."""

    def choose(self, today: Morning) -> tuple[Any, int]:
        """Return a departure from `today.departures` and a whole bid from 0 to `today.karma`.

        (None, 0) takes the alternative. Neither this nor `learn` is called on a day with no trip.
        """
        raise NotImplementedError

    def learn(self, outcome: Outcome) -> None:
        """Called at the end of each day."""
