"""What a worker does. A task carries all that it needs, and its result depends on nothing else."""

import contextlib
import functools
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from carma_abm.analysis.gain import paired_gain
from carma_abm.analysis.side import Parts, simulated_side
from carma_abm.analysis.summary import HEADLINES
from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.mean_field.solver import examine
from carma_abm.equilibrium.others import ONE_START, Equilibria, Starts, find_equilibria
from carma_abm.equilibrium.stepping import one_time_limit
from carma_abm.errors import CarmaError, NotCertifiedError
from carma_abm.files.atomic import write_atomically
from carma_abm.game.game import Game
from carma_abm.pipeline.answer import Answer, answer
from carma_abm.pipeline.assemble import summarise
from carma_abm.pipeline.baseline import play_baseline
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.runs import play
from carma_abm.policy.policy import Policy
from carma_abm.scenario.classes import remember
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.paths import anchored
from carma_abm.scenario.sections import FINITE
from carma_abm.simulation.settings import Settings


@dataclass(frozen=True)
class Solved:
    """The policies of a scenario's equilibria, in the order that they were found; or the reason why there is none."""

    policies: tuple[Policy, ...] = ()
    followed: Policy | None = None  # in that scenario, if it serves as the base of a surprise
    reason: str = ""
    time_limit: float = 0.0  # that the solver worked under; 0 if it never got to finish
    starts: Starts = ONE_START

    @property
    def is_whole(self) -> bool:
        return bool(self.policies or self.followed) and self.starts.ran == self.starts.wanted

    def error(self, opening: str = "") -> CarmaError:
        return (NotCertifiedError if self.time_limit else CarmaError)(opening + self.reason)


@dataclass(frozen=True)
class Parcel:
    """A scenario with all the user's code that it names, for a worker that may be on another machine."""

    keys: dict[str, Any]  # its own classes are named by their place in `files`
    files: dict[str, bytes]
    classes: dict[str, bytes]  # see `packed`

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[Scenario, str]]:
        """The scenario, and the folder that its files are in for now."""
        for file, content in self.classes.items():
            remember(file, pickle.loads(content))
        with tempfile.TemporaryDirectory(prefix="carma-", ignore_cleanup_errors=True) as scratch:
            for name, content in self.files.items():
                write_atomically(Path(scratch, name), content)
            yield Scenario(**anchored("", self.keys, Path(scratch))), scratch


def solve_task(parcel: Parcel, starts: int | None, time_limit: float, as_base: bool) -> Solved:
    with parcel.opened() as (scenario, _):
        return _solve(scenario, starts, time_limit, as_base)


def _solve(scenario: Scenario, starts: int | None, time_limit: float, as_base: bool) -> Solved:
    experiment = Experiment.of(Request(scenario, time_limit=time_limit, starts=starts)).with_mean_field()
    try:
        if not (as_base and experiment.has_no_mean_field):
            experiment.equilibrium()
        policies = tuple(solution.policy for solution in experiment.equilibria.found) if experiment.equilibria else ()
        on_finite = as_base and (FINITE in experiment.behaviours or experiment.has_no_mean_field)
        solution = experiment.with_finite().finite_equilibrium() if on_finite else experiment.equilibrium()
    except NotCertifiedError as error:
        return Solved(reason=str(error), time_limit=time_limit)
    searched = experiment.equilibria.starts if experiment.equilibria else ONE_START
    return Solved(policies, solution.policy if as_base else None, time_limit=time_limit, starts=searched)


@dataclass(frozen=True)
class PointTask:
    parcel: Parcel
    settings: Settings
    mean_field: bool
    time_limit: float
    finite: bool | None
    starts: int | None
    solved: Solved | None  # if several points share this equilibrium
    surprise: Solved | None


def failure(status: str, reason: str) -> dict[str, Any]:
    return {"status": status, "reason": reason}


def _equilibria(solved: Solved | None, game: Game, **options: Any) -> Equilibria:
    if solved and solved.reason:
        raise solved.error()
    known = [examine(game, adapt(policy, game)) for policy in solved.policies] if solved else []
    if solved and known and all(solution.certificate.certified for solution in known):
        return replace(Equilibria.of(*known), starts=solved.starts)
    return find_equilibria(game, **options)


_shared_baseline = functools.lru_cache(maxsize=2)(play_baseline)  # a worker's points often have the same one


def _listed(parts: Iterable[Parts]) -> list[dict[str, Any]]:
    return [{name: values.tolist() for name, values in measures.items()} for measures in parts]


def _answer_parts(found: Answer) -> Iterator[Parts]:
    for number, karma in enumerate(found.karma.of_types):
        gain = paired_gain(karma, found.baseline.side.parts[number]) if found.baseline.side else None
        yield {f"answer_{name}": karma[name] for name in HEADLINES if karma} | (
            {} if gain is None else {"answer_gain": gain}
        )


def _run(task: PointTask, scenario: Scenario) -> dict[str, Any]:
    """`simulated` and `answer_parts` hold `components`: first for the whole population, then by reported type."""
    if task.surprise and task.surprise.followed is None:
        raise task.surprise.error("the base scenario has no policy: ")
    given = task.surprise.followed if task.surprise else None
    options: dict[str, Any] = {"settings": task.settings, "mean_field": task.mean_field, "finite": task.finite}
    solver = partial(_equilibria, task.solved)
    runs = play(
        Request.checked(scenario, given, starts=task.starts, time_limit=task.time_limit, solver=solver, **options)
    )
    experiment, summary = runs.experiment, summarise(found := answer(runs, _shared_baseline))
    stated = simulated_side(experiment.game, runs.stated.simulation).of_types if runs.stated else []
    unsolved = task.mean_field and experiment.failure
    if experiment.finite and unsolved and experiment.has_no_mean_field:
        unsolved = None  # the finite equilibrium takes its place
    said_elsewhere = {"note", "unsaved"} | ({"no mean field"} if unsolved or not task.mean_field else set())
    warnings = zip(summary["warnings"], summary["warning_kinds"], strict=True)
    return (failure("not certified", str(unsolved)) if unsolved else {"status": "ok", "reason": None}) | {
        "simulated": _listed({name: measures[name] for name in HEADLINES if measures} for measures in stated),
        "answer": found.block,
        "answer_parts": _listed(_answer_parts(found)),
        "mean_field": summary["mean_field"],
        "no_control_on_grid": summary["no_control_on_grid"],
        "finite": summary["finite"],
        "finite_simulated": runs.finite and runs.finite.block,
        "holds": runs.stated and runs.stated.block["holds"],
        "basis": runs.source,
        "adoption": summary["adoption"],
        "launch": summary["launch"],
        "disruptions": summary["disruptions"],
        "warnings": [text for text, kind in warnings if kind not in said_elsewhere],
    }


def point_task(task: PointTask) -> dict[str, Any]:
    """One point's result, as plain JSON data."""
    with one_time_limit(), task.parcel.opened() as (scenario, scratch):
        try:
            return _run(task, scenario)
        except CarmaError as error:
            status = "not certified" if isinstance(error, NotCertifiedError) else "failed"
            return failure(status, str(error).replace(scratch, "."))
