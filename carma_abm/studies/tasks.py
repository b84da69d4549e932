"""What a worker does. A task carries all that it needs, and its result depends on nothing else."""

import contextlib
import functools
import pickle
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.equilibrium.mean_field.solver import examine
from carma_abm.equilibrium.others import ONE_START, Equilibria, Starts, find_equilibria
from carma_abm.errors import CarmaError, NotCertifiedError
from carma_abm.files.atomic import write_atomically
from carma_abm.game.game import Game
from carma_abm.inputs.code.loader import remember
from carma_abm.pipeline.answer import answer, baseline_of
from carma_abm.pipeline.assemble import summarise
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import has_no_mean_field, open_lane, with_equilibrium, with_mean_field
from carma_abm.policy.policy import Policy
from carma_abm.results.outcome import Failure, Json, known
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.paths import anchored
from carma_abm.scenario.sections import FINITE
from carma_abm.studies.rows import entries_of

scratch_folder = partial(tempfile.TemporaryDirectory, prefix="carma-", ignore_cleanup_errors=True)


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
        with scratch_folder() as scratch:
            for name, content in self.files.items():
                write_atomically(Path(scratch, name), content)
            yield Scenario(**anchored("", self.keys, Path(scratch))), scratch


def _solve(scenario: Scenario, starts: int | None, time_limit: float, as_base: bool) -> Solved:
    request, followed = Request(scenario, time_limit=time_limit, starts=starts), None
    outcomes = with_mean_field(request, {})
    try:
        if as_base:
            followed = with_equilibrium(request, outcomes, FINITE in scenario.behaviours)[1]
        if as_base and has_no_mean_field(outcomes):
            return Solved(followed=followed, time_limit=time_limit)
        theory = known(outcomes["mean_field"])
    except NotCertifiedError as error:
        return Solved(reason=str(error), time_limit=time_limit)
    policies = tuple(outcome.equilibrium.policy for outcome in (theory, *theory.others))
    return Solved(policies, followed, time_limit=time_limit, starts=Starts(**theory.notes["starts"]))


def solve_task(parcel: Parcel, starts: int | None, time_limit: float, as_base: bool) -> Solved:
    with parcel.opened() as (scenario, _):
        return _solve(scenario, starts, time_limit, as_base)


@dataclass(frozen=True)
class PointTask:
    parcel: Parcel
    options: Json  # of its `Request`
    quotes_finite: bool
    solved: Solved | None  # if several points share this equilibrium
    surprise: Solved | None


def failure(status: str, reason: str) -> dict[str, Any]:
    return {"status": status, "reason": reason}


def _equilibria(solved: Solved | None, game: Game, **options: Any) -> Equilibria:
    if solved and solved.reason:
        raise solved.error()
    found = [examine(game, adapt(policy, game)) for policy in solved.policies] if solved else []
    if solved and found and all(solution.certificate.certified for solution in found):
        return replace(Equilibria.of(*found), starts=solved.starts)
    return find_equilibria(game, **options)


_shared_baseline = functools.lru_cache(maxsize=2)(baseline_of)  # a worker's points often have the same one


def _run(task: PointTask, scenario: Scenario) -> dict[str, Any]:
    if task.surprise and task.surprise.followed is None:
        raise task.surprise.error("the base scenario has no policy: ")
    given = task.surprise.followed if task.surprise else None
    options = dict(task.options)
    if task.quotes_finite and scenario.on_fixed_policies and not given:
        options |= {"finite": True, "quote_finite": True}
    request = Request.checked(scenario, given, solver=partial(_equilibria, task.solved), **options)
    found = answer(request, solve=_shared_baseline)
    summary = summarise(found, {"no_control_on_grid": open_lane(request.scenario, request.time_limit)})
    theory = found.outcomes.get("mean_field")
    is_replaced = found.outcomes.get("finite") and has_no_mean_field(found.outcomes)
    unsolved = theory.error if request.mean_field and isinstance(theory, Failure) and not is_replaced else None
    said_elsewhere = {"note", "unsaved"} | ({"no mean field"} if unsolved or not request.mean_field else set())
    warnings = zip(summary["warnings"], summary["warning_kinds"], strict=True)
    status = failure("not certified", str(unsolved)) if unsolved else {"status": "ok", "reason": None}
    return status | {
        "entries": entries_of(found, summary),
        "doubt_kinds": found.block["doubt_kinds"],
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
