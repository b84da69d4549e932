"""The two main jobs: solve a scenario, and simulate it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from carma_abm.behaviours.cast import Cast, check_behaviours, needs_equilibrium
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.files.text import StrPath
from carma_abm.machine import use_polars
from carma_abm.mean_field.certificate import examine
from carma_abm.mean_field.solver import TIME_LIMIT, Equilibrium, find_equilibrium
from carma_abm.policy.adapt import adapt
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import Policy
from carma_abm.results.assemble import Simulation, assemble
from carma_abm.results.result import Result
from carma_abm.scenario.cohorts import cohorts_of
from carma_abm.scenario.load import ScenarioSource, load_scenario
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.replications import simulate
from carma_abm.simulation.settings import Settings, settings_for


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise InputError(f"time_limit: use a number of seconds above 0; got {seconds}")
    return float(seconds or TIME_LIMIT)


def given_policy(policy: Policy | StrPath | None, scenario: Scenario) -> Policy | None:
    if policy is None:
        return None
    return adapt(policy if isinstance(policy, Policy) else load_policy(policy), scenario)


def equilibrium_of(
    scenario: Scenario, candidate: Policy | None, time_limit: float | None = None, progress: bool = False
) -> Equilibrium:
    """A `candidate` that passes the certificate here is this scenario's equilibrium, and saves solving."""
    time_limit = checked_time_limit(time_limit)
    if candidate and all(cohort.name in candidate._tables for cohort in cohorts_of(scenario)):
        certificate, market = examine(scenario, candidate)
        if certificate.certified:
            return Equilibrium(candidate, certificate, market)
    return find_equilibrium(scenario, time_limit=time_limit, progress=progress)


@dataclass
class _PolicyOnDemand:
    scenario: Scenario
    equilibrium: Callable[[], Equilibrium]
    known: Policy | None

    def __call__(self) -> Policy:
        self.known = self.known or adapt(self.equilibrium().policy, self.scenario)
        return self.known


def casting(
    scenario: Scenario, equilibrium: Callable[[], Equilibrium], given: Policy | None, seed: int, model: object = None
) -> tuple[Cast, Policy | None]:
    """The behaviours, and the policy whose distribution a stationary start draws from."""
    policy = _PolicyOnDemand(scenario, equilibrium, given)
    start = equilibrium().policy if scenario.karma.start == "stationary" else None
    if needs_equilibrium(scenario):
        policy()
    return Cast(scenario, policy, given, seed, model), start


def compare(
    scenario: Scenario,
    settings: Settings,
    given: Policy | None,
    solver: Callable[[], Equilibrium],
    mean_field: bool,
    progress: bool,
) -> tuple[Equilibrium | None, Simulation, str]:
    """The equilibrium, the simulation, and why there is no equilibrium if that is so."""
    solved, reason = functools.cache(solver), "it was skipped on request."
    needed = scenario.karma.start == "stationary" or (given is None and needs_equilibrium(scenario))
    if needed or mean_field:
        try:
            solved()
        except NotCertifiedError as error:
            if needed:
                raise
            reason = str(error)
    cast, start = casting(scenario, solved, given, settings.seed)
    replicate = functools.partial(simulate, scenario, cast, start=start._tables if start else None, progress=progress)
    plain = settings.model_copy(update={"diagnostics": False, "per_commuter": False, "trace": 0})
    simulation = Simulation(
        settings, replicate(settings), replicate(plain, disrupted=False) if scenario.disruptions else []
    )
    return (solved(), simulation, "") if solved.cache_info().currsize else (None, simulation, reason)


def solve(
    scenario: ScenarioSource = "homogeneous",
    *,
    policy: Policy | StrPath | None = None,
    time_limit: float | None = None,
    progress: bool = True,
) -> Result:
    """The certified mean-field equilibrium of a preset, a TOML file or a `Scenario`, with the benchmarks.

    A `policy` that passes the certificate is taken as it is.
    Raises `NotCertifiedError` if none is found within `time_limit` seconds (300 by default).
    """
    use_polars()
    scenario = load_scenario(scenario)
    return assemble(scenario, equilibrium_of(scenario, given_policy(policy, scenario), time_limit, progress))


def run(
    scenario: ScenarioSource = "homogeneous",
    *,
    days: int | None = None,
    burn_in: int | None = None,
    replications: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    policy: Policy | StrPath | None = None,
    mean_field: bool = True,
    trace: int = 0,
    per_commuter: bool | None = None,
    time_limit: float | None = None,
    progress: bool = True,
) -> Result:
    """Simulate a finite population, and compare it with the mean field.

    By default: 4 replications of 2,000 `days`, after a `burn_in` of 1,000 (18,000 with table
    learners), from `seed` 1, on all cores. `policy` is a `Policy` or a folder to use rather than
    solving; table learners start from it. `trace` keeps every day of that many commuters.
    `per_commuter` keeps each commuter's means; left out, it is on up to a million rows.
    """
    use_polars()
    scenario = load_scenario(scenario)
    counts = {"days": days, "burn_in": burn_in, "replications": replications, "seed": seed, "threads": threads}
    settings = settings_for(scenario, **counts, trace=trace, per_commuter=per_commuter)
    check_behaviours(scenario)
    given = given_policy(policy, scenario)
    solver = functools.partial(equilibrium_of, scenario, given, time_limit, progress)
    equilibrium, simulation, reason = compare(scenario, settings, given, solver, mean_field, progress)
    return assemble(scenario, equilibrium, given, simulation, [f"mean_field is missing: {reason}"] if reason else [])
