"""The base classes for users' own commuters, and what they get to see."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.person import Person
from carma_abm.behaviours.pooled import own_weights
from carma_abm.errors import InputError
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.grants import NO_CAP
from carma_abm.inputs.code.loader import load_class, names_a_class
from carma_abm.policy.policy import Policy
from carma_abm.scenario.sections import CommuterType


@dataclass(frozen=True, slots=True)
class Morning:
    """What a commuter knows when choosing. The prices are yesterday's, by interval, and 0 on day 0.

    For `BatchCommuters`, the fields of type `Any` are arrays, with an entry for each member who travels today.
    """

    day: int  # from 0, burn-in included
    type: str  # their name in a policy; a single commuter's ends in ":non-adopters" if they have opted out
    adopts: Any
    vot: Any
    vot_state: Any
    karma: Any
    departures: tuple[float, ...]  # minutes
    thresholds: tuple[float, ...]  # bid b won with chance clip(b + 1 - threshold, 0, 1)
    waits: tuple[float, ...]  # minutes in the slow lane
    grants: tuple[float, ...]
    alternative_cost: float | None = None  # at a VOT of 1, if there is an alternative
    tastes: Any = ()  # today's added cost of each departure, and last the alternative; in VOT's unit
    members: Any = None  # in a batch, each one's place in the type: from 0 to `size` - 1
    prices: tuple[int, ...] = ()  # today's, if they are posted: a bid of as much asks for a place
    tolls: tuple[float, ...] = ()  # today's, if there are any: a bid of PAY_TOLL asks for a tolled place
    max_bid: int = NO_CAP  # see auction.max_bid


@dataclass(frozen=True, slots=True)
class Outcome:
    """How the day went. For `BatchCommuters`, all but the `morning` are arrays."""

    morning: Morning
    departure: Any  # minutes; for the alternative None, or NaN in an array
    bid: Any
    fast: Any
    wait: Any  # minutes
    cost: Any  # at today's VOT, not normalised
    paid: Any
    granted: Any  # less what decayed
    karma: Any  # tomorrow's


@dataclass(frozen=True)
class TypeContext:
    """What all the commuters of a cohort share."""

    game: Game
    cohort: Cohort
    policy: Callable[[], Policy]

    @cached_property
    def named(self) -> dict[str, Cohort]:
        return {cohort.name: cohort for cohort in self.game.cohorts}

    @cached_property
    def option_weights(self) -> Floats:
        return own_weights(self.game, self.cohort)


class _OfAType:
    _context: TypeContext

    @property
    def kind(self) -> CommuterType:
        """The entry in the scenario's [[types]]."""
        return self._context.cohort.kind

    @property
    def policy(self) -> Policy:
        """The policy given with `--policy`, or else the mean-field equilibrium's."""
        return self._context.policy()

    def trip_cost(self, departure: Any, wait: Any = 0.0) -> Any:
        """The cost of a trip at a VOT of 1, at the best minute for that wait if any minute will do. Arrays work too."""
        return self._context.cohort.trip.cost(departure, wait)

    def _sampled(self, cohort: Cohort, vot_state: Ints, karma: Ints, tastes: Floats, draws: Floats) -> tuple[Any, Any]:
        if not self.kind.taste:
            return self.policy.sample(cohort.name, vot_state, karma, draws)
        table = self.policy.tables[cohort.name]
        likings = -tastes / (self.kind.taste * cohort.mean_vot) - np.log(self._context.option_weights)
        rows = table.rows_liked(np.minimum(karma, table.top) * table.vots + vot_state, likings, draws)
        return self.policy.choices(table, rows)

    def setup(self) -> None:
        """Called once, before the first day."""

    def learn(self, outcome: Outcome) -> None:
        """Called at the end of each day."""


class Commuter(_OfAType, Person):
    """A Mesa agent. Subclass this and write `choose`; `setup` and `learn` are optional.

    Take random numbers from `self.random` or `self.rng`, which the run's seed fixes.
    """

    def choose(self, today: Morning) -> tuple[Any, int]:
        """Return a departure from `today.departures` and a whole bid from 0 to `today.karma`.

        (None, 0) takes the alternative. Neither this nor `learn` is called on a day with no trip.
        """
        raise NotImplementedError

    def sample_policy(self, today: Morning) -> tuple[Any, int]:
        """A departure and a bid drawn from `policy`, as `choose` returns them. They follow the day's tastes."""
        if not self.kind.taste:
            return self.policy.sample(today.type, today.vot_state, today.karma, self.random.random())
        as_a_batch = (np.array([own]) for own in (today.vot_state, today.karma, today.tastes, self.random.random()))
        [departure], [bid] = self._sampled(self._context.named[today.type], *as_a_batch)
        return None if np.isnan(departure) else float(departure), int(bid)


class BatchCommuters(_OfAType):
    """Decides for a whole type, with arrays. Subclass this and write `choose`; `setup` and `learn` are optional.

    Take random numbers from `self.rng`, which the run's seed fixes.
    """

    size: int  # of the type
    rng: np.random.Generator
    _travelling: list[tuple[Cohort, slice]]  # today's members, by cohort

    def choose(self, today: Morning) -> tuple[Any, Any]:
        """Return the departures and the whole bids of `today.members`. One number stands for them all.

        A departure of NaN, with a bid of 0, takes the alternative.
        """
        raise NotImplementedError

    def sample_policy(self, today: Morning) -> tuple[Any, Any]:
        """Departures and bids drawn from `policy`, as `choose` returns them. They follow the day's tastes."""
        departures = np.empty(len(today.karma))
        bids = np.empty(len(today.karma), np.int64)
        draws = self.rng.random(len(bids))
        for cohort, members in self._travelling:
            known = today.vot_state[members], today.karma[members], today.tastes[members]
            departures[members], bids[members] = self._sampled(cohort, *known, draws[members])
        return departures, bids


def commuter_class(file: str, name: str, source: str | None = None) -> Any:
    """A user's subclass of either."""
    bases = Commuter, BatchCommuters
    kind = load_class("behaviour", file, name, bases, source)
    if kind.choose in (base.choose for base in bases):
        where = "" if names_a_class(file) else f" in {file}"
        raise InputError(f"behaviour: {name}{where} has no choose method; add one")
    return kind
