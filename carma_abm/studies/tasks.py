"""What a worker does. A task carries all that it needs, and its result depends on nothing else."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from carma_abm.api import compare, equilibrium_of, given_policy
from carma_abm.errors import CarmaError, NotCertifiedError
from carma_abm.files.atomic import write_atomically
from carma_abm.mean_field.solver import Equilibrium, Hint, find_equilibrium
from carma_abm.policy.policy import Policy
from carma_abm.results.assemble import Simulation
from carma_abm.results.blocks import grid_block, mean_field_block
from carma_abm.results.instability import instability_warning
from carma_abm.results.simulated import HEADLINES, burn_in_warning, cycling, daily_series, frozen_warning, measured_sums
from carma_abm.results.statistics import components
from carma_abm.results.window import off_grid_warnings, short_window_warnings
from carma_abm.scenario.load import anchored
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.settings import Settings


@dataclass(frozen=True)
class Solved:
    """An equilibrium's policy and hint, or the reason why there is none."""

    policy: Policy | None = None
    hint: Hint | None = None
    reason: str = ""
    time_limit: float = 0.0  # that the solver gave up under; 0 if it never got to finish

    def error(self, opening: str = "") -> CarmaError:
        return (NotCertifiedError if self.time_limit else CarmaError)(opening + self.reason)


def solve_task(scenario: Scenario, hint: Hint | None, time_limit: float) -> Solved:
    try:
        equilibrium = find_equilibrium(scenario, hint=hint, time_limit=time_limit)
    except NotCertifiedError as error:
        return Solved(reason=str(error), time_limit=time_limit)
    return Solved(equilibrium.policy, equilibrium.hint)


@dataclass(frozen=True)
class PointTask:
    keys: dict[str, Any]  # the scenario, whose behaviours name `files`
    files: dict[str, bytes]
    settings: Settings
    mean_field: bool
    time_limit: float
    hint: Hint | None
    solved: Solved | None  # if several points share this equilibrium
    surprise: Solved | None


def failure(status: str, reason: str) -> dict[str, Any]:
    return {"status": status, "reason": reason}


def _equilibrium(task: PointTask, scenario: Scenario) -> Equilibrium:
    if task.solved is None:
        return find_equilibrium(scenario, hint=task.hint, time_limit=task.time_limit)
    if task.solved.policy is None:
        raise task.solved.error()
    return equilibrium_of(scenario, given_policy(task.solved.policy, scenario), task.time_limit)


def _report(
    scenario: Scenario, equilibrium: Equilibrium | None, simulation: Simulation, surprised: bool
) -> dict[str, Any]:
    """Simulated measures are `components`: first for the whole population, then by reported type."""
    records, settings = simulation.records, simulation.settings
    sums = measured_sums(records, settings)
    series = [daily_series(part) for part in (sums.sum(axis=2), *sums.transpose(2, 0, 1, 3))]
    warnings = off_grid_warnings(scenario) + burn_in_warning(scenario, records, settings)
    warnings += short_window_warnings(scenario, equilibrium.market.wait) if equilibrium else []
    warnings += frozen_warning(equilibrium, records)
    theory = mean_field_block(scenario, equilibrium) if equilibrium else None
    if equilibrium and theory and not surprised:
        warnings += instability_warning(scenario, equilibrium, records, theory["cost"], float(series[0]["cost"].mean()))
    learns = any(kind.behaviour != "equilibrium" for kind in scenario.types)
    if learns and cycling(simulation.undisturbed or records, settings):
        warnings.append("Learning is cycling, not settling.")
    steady = not scenario.disruptions
    return {
        "simulated": [{name: components(own[name], steady).tolist() for name in HEADLINES if own} for own in series],
        "mean_field": theory,
        "no_control_on_grid": grid_block(scenario, warnings),
        "disruptions": simulation.shocks(scenario),
        "warnings": warnings,
    }


def _run(task: PointTask, scenario: Scenario) -> dict[str, Any]:
    if task.surprise and task.surprise.policy is None:
        raise task.surprise.error("the base scenario has no policy: ")
    given = given_policy(task.surprise.policy if task.surprise else None, scenario)
    equilibrium, simulation, reason = compare(
        scenario, task.settings, given, lambda: _equilibrium(task, scenario), task.mean_field, progress=False
    )
    status = failure("not certified", reason) if reason and task.mean_field else {"status": "ok", "reason": None}
    return status | _report(scenario, equilibrium, simulation, given is not None)


def point_task(task: PointTask) -> dict[str, Any]:
    """One point's result, as plain JSON data."""
    with tempfile.TemporaryDirectory(prefix="carma-") as scratch:
        for name, content in task.files.items():
            write_atomically(Path(scratch, name), content)
        try:
            return _run(task, Scenario(**anchored("", task.keys, Path(scratch))))
        except CarmaError as error:
            status = "not certified" if isinstance(error, NotCertifiedError) else "failed"
            return failure(status, str(error).replace(scratch, "."))
