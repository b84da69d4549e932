"""Seating users' `Commuter` agents in the engine's auctions."""

import numbers
from collections.abc import Callable
from typing import Any

import mesa
import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.commuter import Commuter, Morning, Outcome, TypeContext, commuter_class
from carma_abm.behaviours.person import Roll
from carma_abm.errors import BehaviourError, CarmaError
from carma_abm.game.access import KARMA, TOLL
from carma_abm.game.options import OFF_ROAD
from carma_abm.inputs.code.loader import describe_error, names_a_class, read_source
from carma_abm.policy.policy import PAY_TOLL, as_request
from carma_abm.simulation.behaviour import Behaviour, taste_costs
from carma_abm.simulation.state import ByInterval, World

_SHOWN = [ByInterval.THRESHOLD, ByInterval.WAIT, ByInterval.GRANT]


def seeded_model(model: mesa.Model | None, key: int, stationary: bool) -> mesa.Model:
    """`model`, or a new one, with the random numbers that custom commuters get in the replication with this `key`."""
    model = model or mesa.Model(rng=key)
    model.random.seed(key)
    # A stationary start draws its balances from the key's own stream.
    model.rng = np.random.default_rng(np.random.SeedSequence(key, spawn_key=(0,) * stationary))
    return model


class Custom(Behaviour):
    """A user's class. Its cohort has as many cells as members, and what they stand for is written each day."""

    def __init__(self, context: TypeContext, size: int) -> None:
        cohort = context.cohort
        file, name = cohort.kind.behaviour.rsplit(":", 1)
        super().__init__(cohort, *np.zeros((4, size), np.int64))
        self.source = None if names_a_class(file) else (file, read_source(file))
        self._class = commuter_class(file, name, self.source and self.source[1])
        self._file = file if self.source else getattr(getattr(self._class.choose, "__code__", None), "co_filename", "")
        game = context.game
        self._context, self._departures = context, game.scenario.departures
        self._lowest_bid = PAY_TOLL if game.route(cohort)[TOLL] == TOLL else 0
        credits, tolls = game.gates.credits[KARMA, :-OFF_ROAD].tolist(), game.gates.money[TOLL, :-OFF_ROAD].tolist()
        self._max_bid = game.rules.max_bid
        prices = credits * bool(game.scenario.auction.prices)
        self._posted = tuple(prices), tuple(tolls * bool(self._lowest_bid)), self._max_bid

    def _fault(self, commuter: int | None, day: int, problem: str) -> BehaviourError:
        who = f"type {self.cohort.kind.name!r}" if commuter is None else f"commuter {commuter}"
        return BehaviourError(f"{self._class.__name__}, {who}, day {day}: {problem}")

    def _call(self, commuter: int | None, day: int, method: Callable[..., Any], *arguments: object) -> Any:
        try:
            return method(*arguments)
        except CarmaError as error:
            raise type(error)(str(self._fault(commuter, day, str(error)))) from error
        except (Exception, SystemExit) as error:
            raise self._fault(commuter, day, f"raised {describe_error(error, self._file)}") from error

    def _wrong_departure(self, commuter: int, day: int, departure: object) -> BehaviourError:
        return self._fault(commuter, day, f"chose departure {departure!r}; pick one of today.departures")

    def _wrong_bid(self, commuter: int, day: int, bid: object, karma: int) -> BehaviourError:
        problem = f"bid {bid!r} while holding {karma} karma; bid a whole number from 0 to today.karma"
        if self._context.game.scenario.auction.max_bid:
            problem += f", and at most today.max_bid ({self._max_bid})"
        if self._lowest_bid:
            problem += ", or PAY_TOLL"
        return self._fault(commuter, day, problem)

    def _bulletin(self, world: World) -> tuple[Any, ...]:
        """The fields of `Morning` that are the same for all, from `departures` on."""
        thresholds, waits, grants = world.scratch.by_interval[_SHOWN, :-OFF_ROAD]
        prices = (tuple(row.tolist()) for row in (thresholds, waits, self.cohort.kind.grant_weight * grants))
        return self._departures, *prices, self.cohort.kind.alternative_cost

    def _tastes(self, world: World, day: int, commuters: Ints) -> Floats:
        """By commuter and option, in the unit of VOT. With no taste there are no options."""
        if not (taste := self.cohort.kind.taste):
            return np.zeros((len(commuters), 0))
        weights = self._context.option_weights
        return (
            taste_costs(world, day, commuters[:, None], np.arange(len(weights)), weights, taste) * self.cohort.mean_vot
        )


class CustomAgents(Custom):
    """`agents` is shared by a type's adopters and non-adopters."""

    def __init__(
        self, context: TypeContext, size: int, model: mesa.Model, agents: dict[int, Commuter], roll: Roll
    ) -> None:
        super().__init__(context, size)
        self._model, self._agents, self._roll = model, agents, roll
        self._intervals = {round(time, 6): t for t, time in enumerate(self._departures)}
        self._choices: list[tuple[Commuter, Morning, int, int]] = []

    def _create_agent(self, commuter: int) -> None:
        agent: Any = self._class.__new__(self._class)  # so that a subclass's __init__ can use `kind`
        agent.index = commuter
        agent._context = self._context
        agent._roll = self._roll
        agent.__init__(self._model)
        agent.setup()
        self._agents[commuter] = agent

    def enter(self, world: World, index: int, first_cell: int) -> None:
        super().enter(world, index, first_cell)
        members, self._roll.world = self.members(world), world
        for commuter in range(members.start, members.stop):
            self._call(commuter, 0, self._create_agent, commuter)

    def _checked(self, commuter: int, today: Morning, choice: Any) -> tuple[int, int]:
        try:
            departure, bid = choice
        except (TypeError, ValueError):
            raise self._fault(commuter, today.day, f"returned {choice!r}; return (departure, bid)") from None
        if departure is None and today.alternative_cost is not None and bid == 0:
            return len(self._departures), 0
        interval = self._intervals.get(round(float(departure), 6)) if isinstance(departure, numbers.Real) else None
        if interval is None:
            raise self._wrong_departure(commuter, today.day, departure)
        highest_bid = min(today.karma, self._max_bid)
        if not isinstance(bid, numbers.Real) or not self._lowest_bid <= float(bid) <= highest_bid or float(bid) % 1:
            raise self._wrong_bid(commuter, today.day, bid, today.karma)
        return interval, int(float(bid))

    def choose(self, world: World, day: int) -> None:
        crowd = world.crowd
        cohort = self.cohort
        vots = cohort.vot.tolist()
        commuters = self._travellers = self.travellers(world, day)
        shared = self._bulletin(world)
        tastes_of = map(tuple, self._tastes(world, day, commuters).tolist())
        states = (column.tolist() for column in (commuters, crowd.vot_state[commuters], crowd.karma[commuters]))
        self._choices = []
        for commuter, u, karma, tastes in zip(*states, tastes_of, strict=True):
            known: Any = cohort.holds_karma, vots[u], u, karma, *shared, tastes, None, *self._posted
            today = Morning(day, cohort.name, *known)
            agent = self._agents[commuter]
            interval, bid = self._checked(commuter, today, self._call(commuter, day, agent.choose, today))
            self._choices.append((agent, today, interval, bid))
        places = slice(self.first_cell, self.first_cell + len(self._choices))
        world.cells.interval[places] = [interval for _, _, interval, _ in self._choices]
        world.cells.access[places], world.cells.bid[places] = as_request(np.array([bid for *_, bid in self._choices]))
        world.cells.urgency[places] = cohort.urgency[crowd.vot_state[commuters]]
        crowd.cell[commuters] = np.arange(places.start, places.stop)

    def learn(self, world: World, day: int) -> None:
        if self._class.learn is Commuter.learn:
            return
        waits = world.scratch.by_interval[ByInterval.WAIT].tolist()
        departures = (*self._departures, None)
        outcome = world.crowd.cell[self._travellers]
        costs = world.scratch.cost[outcome] * self.cohort.mean_vot
        columns = (outcome & 1, costs, world.scratch.price[outcome], world.crowd.karma[self._travellers])
        for (agent, today, t, bid), won, cost, paid, karma in zip(
            self._choices, *(c.tolist() for c in columns), strict=True
        ):
            wait = 0.0 if won else waits[t]
            granted = karma - today.karma + paid
            seen = Outcome(today, departures[t], bid, bool(won), wait, cost, paid, granted, karma)
            self._call(agent.index, day, agent.learn, seen)
