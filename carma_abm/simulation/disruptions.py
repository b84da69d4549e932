"""Scheduled changes, and keeping the karma books exact through them.

Total karma is always the average times the number of adopters. Those who leave hand in their
balance, those who join get the average, and balances above a new cap are cut to it. Whatever that
leaves over, or short, is shared evenly among all adopters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.game.cohorts import Cohort, head_counts
from carma_abm.game.grants import NO_CAP
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import conditions_on, road_on
from carma_abm.simulation.setup import lanes_of
from carma_abm.simulation.state import Account, World


def _spread(room: Ints, credits: int, rng: np.random.Generator) -> Ints:
    """Share `credits` out as evenly as each one's `room` allows, the remainder by lot."""
    shares = np.zeros(len(room), np.int32)
    while credits:
        takers = np.flatnonzero(shares < room)
        if credits < len(takers):
            shares[rng.choice(takers, credits, replace=False)] += 1
            break
        more = np.minimum(room[takers] - shares[takers], credits // len(takers))
        shares[takers] += more
        credits -= int(more.sum())
    return shares


def _adopting(world: World) -> np.ndarray[Any, np.dtype[np.bool_]]:
    return np.repeat(world.crowd.holds_karma.astype(bool), np.diff(world.crowd.bounds))


def open_books(world: World) -> None:
    world.scratch.accounts[Account.ADOPTERS] = world.crowd.holds_karma @ np.diff(world.crowd.bounds)
    world.scratch.accounts[Account.RICHEST] = world.crowd.karma.max()


def balance_books(world: World, average: int, rng: np.random.Generator) -> None:
    """Bring every balance within the cap, and the total to exactly the average per adopter."""
    adopting, cap = _adopting(world), world.conditions.cap
    karma = np.minimum(world.crowd.karma[adopting], cap)
    short = average * len(karma) - int(karma.sum())
    karma += _spread(cap - karma, short, rng) if short > 0 else -_spread(karma, -short, rng)
    world.crowd.karma[:] = 0
    world.crowd.karma[adopting] = karma
    open_books(world)


def disrupted(world: World, scenario: Scenario, cohorts: Sequence[Cohort], day: int) -> tuple[World, Ints]:
    """The world with the road and the cap of measured `day`, and the bounds that its cohorts are to have."""
    now = conditions_on(scenario, day)
    road: dict[str, Any] = lanes_of(road_on(scenario, day), np.array(scenario.departures), scenario.time.step) | {
        "capacity_noise": float(now["capacity_noise"])
    }
    cap = now["cap"] if isinstance(now["cap"], int) else NO_CAP
    bounds = np.r_[0, head_counts(scenario, cohorts, now["non_adopters"]).cumsum()]
    return world._replace(conditions=world.conditions._replace(cap=cap, **road)), bounds


def regroup(world: World, bounds: Ints, average: int, rng: np.random.Generator) -> None:
    adopted = _adopting(world)
    world.crowd.bounds[:] = bounds
    world.crowd.karma[_adopting(world) & ~adopted] = average
    balance_books(world, average, rng)
