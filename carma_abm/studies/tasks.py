"""What a worker does. A task carries all that it needs, and its result depends on nothing else."""

import pickle
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from carma_abm.analysis.simulated import daily_series, measured_sums
from carma_abm.analysis.statistics import components
from carma_abm.analysis.summary import HEADLINES, sources
from carma_abm.behaviours.loading import unsaved_warnings
from carma_abm.equilibrium.mean_field.solver import examine
from carma_abm.equilibrium.others import Equilibria, find_equilibria
from carma_abm.errors import CarmaError, NotCertifiedError
from carma_abm.files.atomic import write_atomically
from carma_abm.game.game import Game
from carma_abm.pipeline.answers import answer
from carma_abm.pipeline.assemble import summarise
from carma_abm.pipeline.prepare import Experiment
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Policy
from carma_abm.scenario.classes import remember
from carma_abm.scenario.load import anchored
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import FINITE
from carma_abm.simulation.settings import Settings


@dataclass(frozen=True)
class Solved:
    """The policies of a scenario's equilibria, in the order that they were found; or the reason why there is none."""

    policies: tuple[Policy, ...] = ()
    followed: Policy | None = None  # in that scenario, if it serves as the base of a surprise
    reason: str = ""
    time_limit: float = 0.0  # that the solver gave up under; 0 if it never got to finish

    def error(self, opening: str = "") -> CarmaError:
        return (NotCertifiedError if self.time_limit else CarmaError)(opening + self.reason)


def solve_task(scenario: Scenario, starts: int | None, time_limit: float, as_base: bool) -> Solved:
    experiment = Experiment(scenario, time_limit=time_limit, starts=starts)
    try:
        if not (as_base and experiment.has_no_mean_field):
            experiment.equilibrium()
        policies = tuple(own.policy for own in experiment.equilibria.found) if experiment.equilibria else ()
        solution = (
            experiment.finite_equilibrium()
            if as_base and (FINITE in experiment.behaviours or experiment.has_no_mean_field)
            else experiment.equilibrium()
        )
    except NotCertifiedError as error:
        return Solved(reason=str(error), time_limit=time_limit)
    return Solved(policies, solution.policy if as_base else None)


@dataclass(frozen=True)
class PointTask:
    keys: dict[str, Any]  # the scenario, whose behaviours name `files`
    files: dict[str, bytes]
    classes: dict[str, bytes]  # see `packed`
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
    return (
        Equilibria.of(*known)
        if known and all(own.certificate.certified for own in known)
        else find_equilibria(game, **options)
    )


def _run(task: PointTask, scenario: Scenario) -> dict[str, Any]:
    """Simulated measures are `components`: first for the whole population, then by reported type."""
    if task.surprise and task.surprise.followed is None:
        raise task.surprise.error("the base scenario has no policy: ")
    given = task.surprise.followed if task.surprise else None
    experiment = Experiment(
        scenario, given, task.time_limit, starts=task.starts, solver=partial(_equilibria, task.solved)
    )
    answers = answer(experiment, task.settings, task.mean_field, task.finite)
    summary = summarise(experiment, answers)
    sums = measured_sums(answers.simulation.records if answers.simulation else [], task.settings)
    trusted = sources(summary).get("finite_simulated" if answers.basis == "finite" else answers.basis)
    baseline = summary["no_control_disrupted"] or summary["no_control_on_grid"]
    series = [daily_series(part) for part in (sums.sum(axis=2), *sums.transpose(2, 0, 1, 3))]
    steady, unsolved = not (scenario.disruptions or task.settings.launch), task.mean_field and experiment.failure
    if experiment.game.pays_threshold and experiment.finite:
        unsolved = None  # the finite equilibrium takes its place
    unsaved = unsaved_warnings(scenario)  # left to the driver, as a worker never has the source
    return (failure("not certified", str(unsolved)) if unsolved else {"status": "ok", "reason": None}) | {
        "simulated": [{name: components(own[name], steady).tolist() for name in HEADLINES if own} for own in series],
        "mean_field": summary["mean_field"],
        "no_control_on_grid": summary["no_control_on_grid"],
        "no_control_disrupted": summary["no_control_disrupted"],
        "finite": summary["finite"],
        "finite_simulated": answers.finite and answers.finite["simulated"],
        "holds": answers.simulated and answers.simulated["holds"],
        "basis": answers.basis,
        "gain": baseline["cost"] - trusted["cost"] if trusted and baseline else None,
        "adoption": summary["adoption"],
        "launch": summary["launch"],
        "gains": summary["fairness"][answers.basis],
        "disruptions": summary["disruptions"],
        "warnings": [
            text
            for text in summary["warnings"][len(scenario.notes) :]
            if (not (unsolved or not task.mean_field) or not text.startswith("mean_field ")) and text not in unsaved
        ],
    }


def point_task(task: PointTask) -> dict[str, Any]:
    """One point's result, as plain JSON data."""
    for file, content in task.classes.items():
        remember(file, pickle.loads(content))
    with tempfile.TemporaryDirectory(prefix="carma-") as scratch:
        for name, content in task.files.items():
            write_atomically(Path(scratch, name), content)
        try:
            return _run(task, Scenario(**anchored("", task.keys, Path(scratch))))
        except CarmaError as error:
            status = "not certified" if isinstance(error, NotCertifiedError) else "failed"
            return failure(status, str(error).replace(scratch, "."))
