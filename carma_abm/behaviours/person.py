"""Commuters as Mesa agents. Their state stays in the engine's arrays, and the agents look it up."""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any

import mesa

from carma_abm.errors import CarmaError
from carma_abm.game.cohorts import Cohort
from carma_abm.game.options import HOME
from carma_abm.policy.policy import as_users_bid
from carma_abm.simulation.state import Account, World


class Roll:
    """What is known of each commuter. What they did is of the latest day, and None if they made no trip."""

    world: World
    tells_trips = False  # unless asked for, those names are left free for users' own `hasattr` and `getattr`

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        self.cohorts = cohorts

    def _cohort(self, commuter: int) -> Cohort:
        return self.cohorts[int(self.world.crowd.bounds.searchsorted(commuter, "right")) - 1]

    def karma(self, commuter: int) -> int:
        return int(self.world.crowd.karma[commuter])

    def vot(self, commuter: int) -> float:
        return float(self._cohort(commuter).vot[self.world.crowd.vot_state[commuter]])

    def type(self, commuter: int) -> str:
        return self._cohort(commuter).label

    def trip(self, commuter: int) -> dict[str, Any]:
        crowd, _, cells, conditions, scratch, _ = self.world
        outcome, times = int(crowd.cell[commuter]), conditions.times
        interval = int(cells.interval[outcome >> 1])
        if not scratch.accounts[Account.OCCUPIED] or interval == len(times) + HOME:
            return {}
        return {
            "departure": float(times[interval]) if interval < len(times) else None,
            "bid": int(as_users_bid(cells.access[outcome >> 1], cells.bid[outcome >> 1])),
            "fast": bool(outcome & 1),
            "cost": float(scratch.cost[outcome]),
        }


class _Known:
    """Unlike a property, it gives way to an attribute that a user's subclass sets under the same name."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, person: "Person | None", _: type) -> Any:
        if person is None:
            return self
        if stored := getattr(person._roll, self.name, None):
            return stored(person.index)
        if not person._roll.tells_trips:
            raise AttributeError(
                f"{self.name}: commuters have it only in a CarmaModel with all_agents or agent_reporters"
            )
        return person._roll.trip(person.index).get(self.name)


class Person(mesa.Agent):
    """`karma` is tomorrow's, and the rest of the latest day. `cost` is divided by the mean VOT, as in the results."""

    index: int  # the commuter's number in the results
    _roll: Roll

    karma, vot, type, departure, bid, fast, cost = (_Known() for _ in range(7))

    def remove(self) -> None:
        raise CarmaError(
            "a commuter cannot be removed, as the road and the karma in circulation are set for them all. "
            "Use fewer commuters, a travel_chance, or a disruption in which some opt out"
        )


def seat(model: mesa.Model, roll: Roll, commuter: int) -> None:
    person = Person(model)
    person.index, person._roll = commuter, roll


def tell_trips(person: Person) -> None:
    """Give them, and all on their roll, the attributes of the latest trip."""
    person._roll.tells_trips = True


# Mesa 3.3 keeps an id counter per model in a class attribute, so a model with agents is never freed.
class _WeakCounters(weakref.WeakKeyDictionary[Any, Any]):
    def __getitem__(self, model: Any) -> Any:
        return self.setdefault(model, itertools.count(1))


if hasattr(mesa.Agent, "_ids"):
    Person._ids = _WeakCounters()
