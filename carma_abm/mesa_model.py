"""CARMA as a Mesa model, on the same engine as `run`."""

import functools
import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mesa
import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.behaviours.custom import Custom
from carma_abm.behaviours.person import Roll, seat, tell_trips
from carma_abm.errors import InputError
from carma_abm.files.text import StrPath
from carma_abm.game.options import OFF_ROAD
from carma_abm.inputs.code.loader import run_source
from carma_abm.inputs.fields import whole
from carma_abm.pipeline.request import stepwise_request
from carma_abm.pipeline.simulating import Engines
from carma_abm.policy.policy import Policy
from carma_abm.results.frames import INTERVAL_COLUMNS, daily_columns
from carma_abm.scenario.load import ScenarioSource, load_scenario
from carma_abm.scenario.overrides import checked_changes
from carma_abm.simulation.setup import LOGGED_DAYS

_COLLECTED = ("day", "cost", "queue_delay", "wait", "fast_share", "total_karma", "max_karma", "payments", "drive_share")


def _seed(seed: Any, rng: Any) -> int:
    if seed is not None and rng is not None:
        raise InputError("seed, rng: they are the same thing; give one")
    given = rng if seed is None else seed
    if given is None or isinstance(given, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | list):
        return int(np.random.default_rng(given).integers(2**63))
    return whole(given, "seed", 0, 2**63 - 1)


def _attribute(name: str, agent: mesa.Agent) -> Any:
    return getattr(agent, name, None)


def _with_arguments(function: Callable[..., Any], arguments: Sequence[Any], agent: mesa.Agent) -> Any:
    return function(agent, *arguments)


def _picklable(reporter: Any) -> Any:
    """Mesa would wrap a name or a list in a closure."""
    if isinstance(reporter, str):
        return functools.partial(_attribute, reporter)
    return functools.partial(_with_arguments, *reporter) if isinstance(reporter, list) else reporter


class _Collector(mesa.DataCollector):
    """`batch_run` puts the model's and the agents' columns in one row. There an agent's `cost` is `agent_cost`."""

    def __init__(self, today: dict[str, float], agent_reporters: Mapping[str, Any]) -> None:
        self._own_names = {f"agent_{name}": name for name in agent_reporters if name in _COLLECTED}
        of_agents = {
            f"agent_{name}" if name in _COLLECTED else name: _picklable(reporter)
            for name, reporter in agent_reporters.items()
        }
        # A function with its arguments is the one kind of reporter that every Mesa calls in the same way.
        super().__init__({name: [dict.get, [today, name]] for name in _COLLECTED}, of_agents or None)

    def collect(self, model: mesa.Model) -> None:
        super().collect(model)
        # Until Mesa kept the steps at which it collected, batch_run looked agents up by the number of the model's row.
        if self.agent_reporters and not hasattr(self, "_collection_steps"):
            self._agent_records[len(self.model_vars["day"]) - 1] = self._agent_records.pop(model.steps)

    def get_agent_vars_dataframe(self) -> Any:
        return super().get_agent_vars_dataframe().rename(columns=self._own_names)


class _SignatureForBatches:
    """From Mesa 3.4, `batch_run` overwrites `seed` if the model's signature has it, and `rng` if it does not.

    It tells the model nothing of what it dropped. So the signature that it sees names whichever its caller did not use.
    """

    def __get__(self, _: object, model: type) -> inspect.Signature:
        _, *parameters = inspect.signature(model.__init__).parameters.values()  # type: ignore[misc]
        callers = (
            frame for frame, _ in traceback.walk_stack(inspect.currentframe()) if frame.f_code.co_name == "batch_run"
        )
        if any("rng" in frame.f_locals.get("parameters", ()) for frame in callers) and all(
            p.name != "seed" for p in parameters
        ):
            parameters.append(inspect.Parameter("seed", inspect.Parameter.KEYWORD_ONLY, default=None))
        return inspect.Signature(sorted(parameters, key=lambda parameter: parameter.kind))


class CarmaModel(mesa.Model):
    """One replication. `step()` is one day, and adds that day's row to `datacollector`.

    A `seed`, or `rng`, gives the days of `run(..., seed=seed, burn_in=0)`; with neither, a fresh one is
    drawn. `changes` and other keywords override scenario keys, as in
    `CarmaModel(non_adopters=0.5, **{"karma.cap": 20})`.

    `agents` has the custom commuters or, with `all_agents`, everyone. Each has an `index`, and their `karma`, `vot`,
    `type`, `departure`, `bid`, `fast` and `cost`. `agent_reporters` go to the `datacollector`.
    """

    __signature__ = _SignatureForBatches()

    def __init__(
        self,
        scenario: ScenarioSource = "homogeneous",
        *,
        rng: int | None = None,
        commuters: int | None = None,
        policy: Policy | StrPath | None = None,
        changes: Mapping[str, Any] | None = None,
        all_agents: bool = False,
        agent_reporters: Mapping[str, Any] | None = None,
        **more_changes: Any,
    ) -> None:
        seed = _seed(more_changes.pop("seed", None), rng)
        given = {"scenario": scenario, "changes": changes, "agent_reporters": agent_reporters}
        for key, value in given.items():
            if isinstance(value, tuple if key == "scenario" else str):
                raise InputError(f'{key}: batch_run loops over each value, so put yours in a list: "{key}": [{key}]')
        changes = {**checked_changes(changes), **more_changes}
        resolved = load_scenario(scenario, changes, commuters=commuters)
        limits.check(resolved.commuters * bool(all_agents), limits.AGENTS, "commuters", "agents")
        engines = Engines(stepwise_request(resolved, policy), {})
        super().__init__(rng=seed)
        self._engine = engines(seed, model=self)
        if all_agents:
            self._seat_the_rest()
        if agent_reporters and not self.agents:
            raise InputError("agent_reporters: the model has no agents to report on; add all_agents=True")
        for agent in self.agents if all_agents or agent_reporters else ():
            tell_trips(agent)
        self._today: dict[str, float] = {}
        self.datacollector = _Collector(self._today, agent_reporters or {})

    def _seat_the_rest(self) -> None:
        roll = Roll(self._engine.cohorts)
        seated = {agent.index for agent in self.agents}
        roll.world = self._engine.world
        for commuter in range(self._engine.scenario.commuters):
            if commuter not in seated:
                seat(self, roll, commuter)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process must run the custom commuters' files before it can find their classes."""
        sources = [
            behaviour.source
            for behaviour in self._engine.behaviours
            if isinstance(behaviour, Custom) and behaviour.source
        ]
        return _blank, (type(self), sources), vars(self)

    @property
    def day(self) -> int:
        """Days run so far."""
        return self._engine.day

    @property
    def karma(self) -> np.ndarray[Any, np.dtype[Any]]:
        """A copy of every commuter's balance."""
        return self._engine.world.crowd.karma.copy()

    @property
    def intervals(self) -> pl.DataFrame:
        """The latest day by departure interval: lane use, wait, threshold bid and grant."""
        world = self._engine.world
        columns = {name: world.scratch.by_interval[lane, :-OFF_ROAD].copy() for name, lane in INTERVAL_COLUMNS.items()}
        return pl.DataFrame({"departure": world.conditions.times} | columns)

    def step(self) -> None:
        row, log = self.day % LOGGED_DAYS, self._engine.world.log
        self._engine.advance(1)
        measures = daily_columns(log.sums[row].sum(axis=0), log.books[row])
        self._today |= {"day": self.day - 1} | {name: value.item() for name, value in measures.items()}
        self.datacollector.collect(self)


def _blank(kind: type[CarmaModel], sources: list[tuple[str, str]]) -> CarmaModel:
    for file, source in sources:
        run_source(file, source)
    return kind.__new__(kind)
