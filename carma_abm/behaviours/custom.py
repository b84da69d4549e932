"""Loading users' `Commuter` classes, and seating their agents in the engine's auctions."""

import hashlib
import itertools
import numbers
import sys
import traceback
import types
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mesa
import numpy as np

from carma_abm import limits
from carma_abm.arrays import Ints
from carma_abm.behaviours.commuter import Commuter, Morning, Outcome, TypeContext
from carma_abm.behaviours.pooled import own_weights
from carma_abm.errors import BehaviourError, CarmaError, InputError, suggest
from carma_abm.files.text import decode, read_bytes
from carma_abm.game.options import OFF_ROAD
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.state import ByInterval, World
from carma_abm.simulation.tastes import taste_costs


def _describe(error: BaseException, path: str) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    return f"{type(error).__name__}: {error}" + (f" ({path}, line {lines[-1]})" if lines else "")


def read_source(file: str) -> str:
    try:
        return decode(read_bytes(Path(file), limits.SETTINGS_BYTES), Path(file))
    except InputError as error:
        raise InputError(f"behaviour: {error}") from None


def run_source(file: str, source: str) -> types.ModuleType:
    """Each version of a file is run once."""
    module_name = f"carma_behaviour_{hashlib.sha256((file + source).encode()).hexdigest()[:16]}"
    if module_name not in sys.modules:
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = file
        try:
            exec(compile(source, file, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[module_name]
            raise InputError(f"behaviour: {file} could not be run: {_describe(error, file)}") from error
    return sys.modules[module_name]


def load_class(file: str, name: str, source: str | None = None) -> type[Commuter]:
    classes = {
        key: value
        for key, value in vars(run_source(file, source or read_source(file))).items()
        if isinstance(value, type) and issubclass(value, Commuter) and value is not Commuter
    }
    if name not in classes:
        fix = suggest(name, classes) if classes else "subclass carma_abm.Commuter there"
        raise InputError(f"behaviour: {file} has no Commuter subclass {name!r}; {fix}")
    if classes[name].choose is Commuter.choose:
        raise InputError(f"behaviour: {name} in {file} has no choose method; add one")
    return classes[name]


# Mesa 3.3 keeps an id counter per model in a class attribute, so a model with agents is never freed.
class _WeakCounters(weakref.WeakKeyDictionary[Any, Any]):
    def __getitem__(self, model: Any) -> Any:
        return self.setdefault(model, itertools.count(1))


if hasattr(mesa.Agent, "_ids"):
    Commuter._ids = _WeakCounters()


def seeded_model(model: mesa.Model | None, key: int, stationary: bool) -> mesa.Model:
    """`model`, or a new one, with the random numbers that custom commuters get in the replication with this `key`."""
    model = model or mesa.Model(rng=key)
    model.random.seed(key)
    # A stationary start draws its balances from the key's own stream.
    model.rng = np.random.default_rng(np.random.SeedSequence(key, spawn_key=(0,) * stationary))
    return model


class CustomAgents(Behaviour):
    """Each member has a cell of their own. `agents` is shared by a type's adopters and non-adopters."""

    def __init__(self, context: TypeContext, size: int, model: mesa.Model, agents: dict[int, Commuter]) -> None:
        cohort, (file, name) = context.cohort, context.cohort.kind.behaviour.rsplit(":", 1)
        super().__init__(cohort, *np.zeros((3, size), np.int64))
        self.source = file, read_source(file)
        self._class, self._file = load_class(file, name, self.source[1]), file
        self._context, self._model, self._agents = context, model, agents
        self._departures = context.scenario.departures
        self._intervals = {round(time, 6): t for t, time in enumerate(self._departures)}
        self._choices: list[tuple[Commuter, Morning, int, int]] = []

    def _fault(self, commuter: int, day: int, problem: str) -> BehaviourError:
        return BehaviourError(f"{self._class.__name__}, commuter {commuter}, day {day}: {problem}")

    def _call(self, commuter: int, day: int, method: Callable[..., Any], *arguments: object) -> Any:
        try:
            return method(*arguments)
        except CarmaError as error:
            raise type(error)(str(self._fault(commuter, day, str(error)))) from error
        except (Exception, SystemExit) as error:
            raise self._fault(commuter, day, f"raised {_describe(error, self._file)}") from error

    def _create_agent(self, commuter: int) -> None:
        agent: Any = self._class.__new__(self._class)  # so that a subclass's __init__ can use `kind`
        agent.index, agent._context = commuter, self._context
        agent.__init__(self._model)
        agent.setup()
        self._agents[commuter] = agent

    def enter(self, world: World, index: int, first_cell: int) -> None:
        super().enter(world, index, first_cell)
        members = self.members(world)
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
            raise self._fault(commuter, today.day, f"chose departure {departure!r}; pick one of today.departures")
        if not isinstance(bid, numbers.Real) or not 0 <= float(bid) <= today.karma or float(bid) % 1:
            problem = f"bid {bid!r} while holding {today.karma} karma; bid a whole number from 0 to today.karma"
            raise self._fault(commuter, today.day, problem)
        return interval, int(float(bid))

    def _tastes(self, world: World, day: int, commuters: Ints) -> list[tuple[float, ...]]:
        if not (taste := self.cohort.kind.taste):
            return [()] * len(commuters)
        weights = own_weights(self._context.scenario, self.cohort)
        costs = taste_costs(world, day, commuters[:, None], np.arange(len(weights)), weights, taste)
        return list(map(tuple, (costs * self.cohort.mean_vot).tolist()))

    def choose(self, world: World, day: int) -> None:
        crowd, cohort, kind = world.crowd, self.cohort, self.cohort.kind
        commuters = self._travellers = self.travellers(world, day)
        shown = (ByInterval.THRESHOLD, ByInterval.WAIT, ByInterval.GRANT)
        thresholds, waits, grants = (tuple(world.scratch.by_interval[m, :-OFF_ROAD].tolist()) for m in shown)
        shared = self._departures, thresholds, waits, grants, kind.alternative_cost
        states = (own.tolist() for own in (commuters, crowd.vot_state[commuters], crowd.karma[commuters]))
        self._choices = []
        for commuter, u, karma, tastes in zip(*states, self._tastes(world, day, commuters), strict=True):
            today = Morning(day, cohort.name, cohort.adopts, kind.vot[u], u, karma, *shared, tastes)
            agent = self._agents[commuter]
            interval, bid = self._checked(commuter, today, self._call(commuter, day, agent.choose, today))
            self._choices.append((agent, today, interval, bid))
        own = slice(self.first_cell, self.first_cell + len(self._choices))
        world.cells.interval[own] = [interval for _, _, interval, _ in self._choices]
        world.cells.bid[own] = [bid for _, _, _, bid in self._choices]
        world.cells.urgency[own] = cohort.urgency[crowd.vot_state[commuters]]
        crowd.cell[commuters] = np.arange(own.start, own.stop)

    def learn(self, world: World, day: int) -> None:
        if self._class.learn is Commuter.learn:
            return
        waits, departures = world.scratch.by_interval[ByInterval.WAIT].tolist(), (*self._departures, None)
        outcome = world.crowd.cell[self._travellers]
        costs = world.scratch.cost[outcome] * self.cohort.mean_vot
        columns = (outcome & 1, costs, world.scratch.price[outcome], world.crowd.karma[self._travellers])
        for (agent, today, t, bid), won, cost, paid, karma in zip(
            self._choices, *(c.tolist() for c in columns), strict=True
        ):
            wait, granted = 0.0 if won else waits[t], karma - today.karma + paid
            seen = Outcome(today, departures[t], bid, bool(won), wait, cost, paid, granted, karma)
            self._call(agent.index, day, agent.learn, seen)
