"""Running a study: every combination of the varied keys, safe to interrupt."""

import contextlib
import itertools
import json
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.api import SweepResult
from carma_abm.behaviours.factory import needs_equilibrium
from carma_abm.errors import InputError
from carma_abm.files.folder import locked
from carma_abm.files.text import StrPath
from carma_abm.game.game import Game
from carma_abm.inputs.code.packing import cannot_be_sent, try_unpacking
from carma_abm.inputs.fields import whole
from carma_abm.machine import use_polars
from carma_abm.pipeline.request import checked_time_limit
from carma_abm.policy.policy import POLICY_FILES
from carma_abm.progress import bar
from carma_abm.scenario.model import Scenario
from carma_abm.studies.again import Again
from carma_abm.studies.store import Store
from carma_abm.studies.study import Plan, mean_field_key, read_study
from carma_abm.studies.tables import BASE, tabulate
from carma_abm.studies.tasks import PointTask, Solved, failure, point_task, scratch_folder, solve_task
from carma_abm.studies.workers import Job, Workers, open_workers


def _crash(error: BaseException) -> str:
    return f"its worker stopped with {type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"


class _Run:
    """Equilibria that points share are solved first. Each is solved as `carma solve` would, so the two agree."""

    def __init__(self, plan: Plan, store: Store, workers: Workers, time_limit: float, progress: bool) -> None:
        self.plan, self.store, self.workers = plan, store, workers
        self.time_limit, self.progress = time_limit, progress
        self.base_key = mean_field_key(plan.base)
        self.shared = {key for key, points in Counter(plan.equilibria).items() if points > 1} | {self.base_key}
        self.pending = {name for name in (BASE, *range(len(plan.equilibria))) if self._is_due(store.read(name))}

    def _is_due(self, point: dict[str, Any] | None) -> bool:
        """A failure may have been a passing fault, and a solve may succeed with more time."""
        if point is None or point["status"] == "failed":
            return True
        cut_short = point["status"] != "ok" or {"time limit", "no baseline"} & set(point["doubt_kinds"])
        return bool(cut_short and point["time_limit"] < self.time_limit)

    def _pending(self) -> Iterator[tuple[object, Scenario, str]]:
        everything = enumerate(zip(self.plan.points(), self.plan.equilibria, strict=True))
        for name, (changes, key) in itertools.chain([(BASE, ({}, self.base_key))], everything):
            if name in self.pending:
                yield name, self.plan.scenario(changes), key

    def _solve(self, scenarios: Iterator[tuple[Scenario, str]]) -> None:
        def jobs() -> Iterator[Job[str]]:
            seen = set()
            for scenario, key in scenarios:
                if key not in seen:
                    known = self.store.read_solved(key) or Solved()
                    if not known.is_whole and known.time_limit < self.time_limit:
                        as_base = key == self.base_key and self.plan.study.policy == "base"
                        yield key, (self.plan.parcel(scenario), self.plan.study.starts, self.time_limit, as_base)
                seen.add(key)

        with bar(self.progress, "solving", None, " equilibria") as solves:
            for key, solved in self.workers.run(solve_task, jobs()):
                self.store.write_solved(key, solved if isinstance(solved, Solved) else Solved(reason=_crash(solved)))
                solves.update()

    def _point_jobs(self, base: Solved) -> Iterator[Job[tuple[object, list[str]]]]:
        plan = self.plan
        surprise = base if plan.study.policy == "base" else Solved(followed=plan.policy) if plan.policy else None
        options = {"settings": plan.settings, "time_limit": self.time_limit}
        options |= plan.study.model_dump(include={"mean_field", "finite", "starts"})
        for name, scenario, key in self._pending():
            solved = self.store.read_solved(key) if key in self.shared else None
            task = PointTask(plan.parcel(scenario), options, plan.study.quotes_finite, solved, surprise)
            yield (name, Game(scenario).labels), (task,)

    def _wanted(self, scenario: Scenario) -> bool:
        return self.plan.study.mean_field or (self.plan.study.policy is None and needs_equilibrium(scenario))

    def finish(self) -> None:
        surprise = [(self.plan.base, self.base_key)] if self.pending and self.plan.study.policy == "base" else []
        shared = (
            (scenario, key) for _, scenario, key in self._pending() if key in self.shared and self._wanted(scenario)
        )
        self._solve(itertools.chain(surprise, shared))
        base = self.store.read_solved(self.base_key) or Solved()
        with bar(self.progress, "sweeping", len(self.pending), " points") as points:
            for (name, labels), outcome in self.workers.run(point_task, self._point_jobs(base)):
                point = outcome if isinstance(outcome, dict) else failure("failed", _crash(outcome))
                self.store.write(name, point | {"labels": labels, "time_limit": self.time_limit})
                points.update()


def _check_classes(plan: Plan, workers: Workers) -> None:
    """That the workers can make the classes which were given in Python, before any point starts."""
    for file, error in workers.run(try_unpacking, ((file, (content,)) for file, content in plan.classes.items())):
        if error:
            raise cannot_be_sent(Path(file).stem, error)


def _holds(folder: Path, fingerprint: str) -> bool:
    """Whether the results in `folder` are this study's own."""
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        return bool(json.loads((folder / "summary.json").read_bytes())["study"]["fingerprint"] == fingerprint)
    return False


def sweep(
    study: StrPath | Mapping[str, Any],
    *,
    out: StrPath | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    threads: int = 1,
    time_limit: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> SweepResult:
    """Run a study, given as a TOML file or a dict of the same keys, which `overrides` may replace.

    With `out`, each finished point is stored there, and the same call goes on where it stopped.
    Points run in `workers` local processes, or on the Dask cluster at `scheduler`, each on `threads` threads.
    """
    use_polars()
    try:
        plan = Plan(read_study(study, overrides or {}), threads := whole(threads, "threads", 1, limits.THREADS))
    except InputError as error:
        named = isinstance(study, Mapping) or str(error).startswith(str(study))
        raise (error if named else InputError(f"{study}: {error}")) from None
    limit, again = checked_time_limit(time_limit), Again(plan)
    copies = [*again.files, *(f"{again.keys['policy']}/{name}" for name in POLICY_FILES if plan.policy)]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(scratch_folder()) if out is None else out)
        if out is not None:
            from carma_abm.report.folder import check_sweep_destination, save_sweep

            check_sweep_destination(folder, plan.base, copies, force=True)
        pool = stack.enter_context(open_workers(workers, scheduler, threads))
        _check_classes(plan, pool)
        stack.enter_context(locked(folder))
        store = Store(folder, plan.fingerprint, force)
        if out is not None:
            check_sweep_destination(folder, plan.base, copies, force or _holds(folder, plan.fingerprint))
        _Run(plan, store, pool, limit, progress).finish()
        result = tabulate(plan, store, again.keys)
        if out is not None:
            save_sweep(result, folder, plan.files, again.files, plan.policy)
            store.finish()
    return result
