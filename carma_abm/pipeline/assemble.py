"""The one way that an answer is summed up. docs/results.md says what each key of the summary means."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from carma_abm.equilibrium.threads import with_another
from carma_abm.game.game import Game
from carma_abm.inputs.code.loader import own_class
from carma_abm.pipeline.answer import Answer, full_answer
from carma_abm.pipeline.cautions import warnings_of, why_missing
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.rivals import rivals_of, schemes_frame, with_rivals
from carma_abm.pipeline.solving import Outcomes
from carma_abm.pipeline.variants import adapted_answers, with_range_of_steps
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.results import frames
from carma_abm.results.adoption import adoption_gains
from carma_abm.results.compare import block_of, compare, tests_across
from carma_abm.results.data import RunData
from carma_abm.results.fairness import across_commuters, by_vot, census_of, rows_frame
from carma_abm.results.launch import launch_block, launch_frame
from carma_abm.results.measures import HEADLINES, OF_ANY_SOURCE, Gain
from carma_abm.results.outcome import Failure, Json, Lanes, Outcome, known
from carma_abm.results.shocks import shock_entries
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.version import FORMAT, __version__

_DELAY_ERROR = 2  # commuters trade waiting against being early at little cost, so it is known less well
_RIVALS = ("no_control", "toll", "no_control_on_grid", "toll_on_grid", "lottery", "first_best")


def _policy_source(request: Request, outcomes: Outcomes) -> str:
    if request.given:
        return request.given.source
    return "learned" if "simulated" in outcomes and request.scenario.behaviours.isdisjoint(SOLVED) else "solved"


def _policy_in_force(request: Request, outcomes: Outcomes) -> Policy | None:
    """The given one, or else that of the mean field, or of the finite equilibrium that stands in for it."""
    if request.given:
        return request.given
    solved = outcomes.get("mean_field")
    if not solved and "equilibrium" in request.scenario.behaviours:
        solved = outcomes.get("finite")
    return solved.equilibrium.policy if solved else None


def _tables_at_the_end(game: Game, policy: Policy | None, first: Record) -> dict[str, Table]:
    """Learners have tables of their own by then, and users' classes have none."""
    tables = dict(policy.tables) if policy else {}
    for cohort, table, census in zip(game.cohorts, first.tables, census_of([first]), strict=True):
        behaviour = cohort.kind.behaviour
        if table is not None and behaviour != "equilibrium" and cohort.kind.share:
            tables[cohort.name] = table if behaviour == FINITE else table.held_by(census)
    for cohort in game.present:
        if own_class(cohort.kind.behaviour):
            tables.pop(cohort.name, None)
    return tables


def _policy_followed(request: Request, outcomes: Outcomes) -> Policy | None:
    """The given or solved policy, with the tables that others had at the end of the first replication."""
    scenario, given = request.scenario, request.given
    policy = _policy_in_force(request, outcomes)
    source = _policy_source(request, outcomes)
    run = outcomes.get("simulated")
    if not (run and run.simulation):
        return policy and replace(policy, source=source)

    tables = _tables_at_the_end(request.game, policy, run.simulation.records[0])
    if not tables:
        return None
    finite = outcomes.get("finite")
    if scenario.behaviours == {FINITE} and finite and not (given and given.finite):
        policy = finite.equilibrium.policy
    fixed = policy if scenario.on_fixed_policies else None
    return Policy(
        scenario.departures,
        request.game.step,
        tables,
        source,
        noise=fixed.noise if fixed else 0.0,
        made_for=given.made_for if given and not scenario.behaviours.isdisjoint(SOLVED) else scenario,
        method=fixed.method if fixed and len(scenario.behaviours) == 1 else None,
        tolls=policy.tolls if policy else None,
    )


def _split(theory: float, finite: float, simulated: float, error: float) -> Json:
    """A gap that is within the solvers' `error` has no parts."""
    parts = {"size": finite - theory, "policy": simulated - finite}
    return {"total": simulated - theory, "error": error} | (
        parts if abs(simulated - theory) > error else dict.fromkeys(parts)
    )


def _blocks(request: Request, outcomes: Outcomes) -> dict[str, Json | None]:
    """The gap to the mean field is split into what finite size costs, and what the simulated behaviour adds."""
    blocks = {source: block_of(outcome) for source, outcome in outcomes.items() if outcome}
    theory, run, finite, finite_run = map(blocks.get, ("mean_field", "simulated", "finite", "finite_simulated"))
    if theory:
        theory["others"] = list(map(block_of, known(outcomes["mean_field"]).others))
    if finite:
        finite |= {"simulated": finite_run, "gap": None}
    if finite and theory and not request.scenario.disruptions:
        played = finite_run if finite_run and finite_run["holds"] else finite
        error = theory["tolerance"] + finite["tolerance"]
        errors = {"cost": error, "queue_delay": request.scenario.in_minutes(error) * _DELAY_ERROR}
        finite["gap"] = {m: _split(theory[m], played[m], (run or played)[m], errors[m]) for m in HEADLINES}
    gap = {m: run[m] - theory[m] for m in HEADLINES} if run and theory else None
    return {"mean_field": theory, "simulated": run, "finite": finite, "gap": gap}


def _rival_block(rival: Outcome | Failure | None) -> Json | None:
    """Its cost leaves out any toll."""
    if not rival:
        return None
    numerical = {"numerical": _rival_block(next(iter(rival.others), None))} if "caveat" in rival.notes else {}
    return block_of(rival.before_payment) | numerical


def _karma_in_theory(found: Answer) -> Outcome | None:
    """To set beside the rivals. Failing the mean field it is the answer's, if that is for usual days."""
    return found.outcomes.get("mean_field") or (found.karma if found.request.is_for_usual_days else None)


def _tested(scheme: Outcome | Failure | None, baseline: Outcome | Failure | None, yardstick: float) -> Json | None:
    if not (scheme and baseline):
        return None
    return tests_across(compare(scheme, baseline, yardstick, OF_ANY_SOURCE))


def _tests_of_karma(found: Answer, no_control: Outcome | Failure) -> Json:
    """The answer's own source is tested on the answer's gains. Another simulation is held against the same baseline."""
    outcomes, block = found.outcomes, found.block
    baseline = found.baseline if _baseline_days(found) else no_control
    pairs = {
        "mean_field": (outcomes.get("mean_field"), no_control),
        "simulated": (outcomes.get("simulated"), baseline),
        "finite": (outcomes.get("finite_simulated") or outcomes.get("finite"), baseline),
    }
    tests = dict.fromkeys(pairs)
    for source, (scheme, against) in pairs.items():
        if found.baseline and source == block["source"]:
            tests[source] = tests_across(block)
        elif block["baseline"]["name"] != "today":
            tests[source] = _tested(scheme, against, block["yardstick"])
    return tests


def _exact(rival: Outcome | Failure | None) -> Outcome | None:
    """Before payment. Where the closed form has a caveat, it is the numerical solution."""
    if not rival:
        return None
    return (rival.others or [rival])[0].before_payment


def _fairness(found: Answer, rivals: Outcomes) -> Json:
    yardstick = found.block["yardstick"]
    no_control, toll = rivals["no_control_on_grid"], rivals.get("toll_on_grid")
    karma = _karma_in_theory(found)
    equity = by_vot(karma, Gain(toll, no_control), yardstick) if karma and toll and no_control else None

    tests = _tests_of_karma(found, no_control)
    for name, untolled in (("toll", "no_control"), ("toll_on_grid", "no_control_on_grid")):
        tests[name] = gains = _tested(_exact(rivals.get(name)), _exact(rivals.get(untolled)), yardstick)
        if gains and equity and equity["unhelped_by_toll"] > 0:  # a type can gain while its poorest gain nothing
            gains["strong_pareto"] = False

    run = found.karma if found.karma.simulation else found.outcomes.get("simulated")
    spread = across_commuters(run.game, run.simulation.records) if run and run.simulation else None
    return tests | {"by_vot": equity, "basis": found.block["source"], "commuters": spread}


def _baseline_days(found: Answer) -> Simulation | None:
    return found.baseline.simulation if found.baseline else None


def summarise(found: Answer, rivals: Outcomes) -> Json:
    """The `rivals` have at least no control on the grid."""
    request = found.request
    outcomes = found.outcomes
    scenario = request.scenario
    settings = request.settings
    warnings = warnings_of(request, outcomes) + why_missing(rivals)
    solved = (found.block["source"] != "finite" and outcomes.get("mean_field")) or outcomes.get("finite")
    days, launch = found.karma.simulation, None
    if days and days.settings.launch:
        launch = launch_block(request.game, days, _baseline_days(found), found.block["yardstick"])
    return {
        "format": FORMAT,
        "version": __version__,
        "name": scenario.name,
        "seed": settings.seed if settings else None,
        "settings": settings.model_dump(include={"days", "burn_in", "replications", "trace"}) if settings else None,
        "options": request.options,
        "answer": found.block,
        "scenario": scenario.to_dict(),
        "policy_source": _policy_source(request, outcomes),
        **_blocks(request, outcomes),
        **{name: _rival_block(rivals.get(name)) for name in _RIVALS},
        "fairness": _fairness(found, rivals),
        "adoption": adoption_gains(solved.equilibrium) if solved else None,
        "launch": launch,
        "disruptions": shock_entries(scenario, days) if days else [],
        "warnings": [doubt.text for doubt in warnings],
        "warning_kinds": [doubt.kind for doubt in warnings],
    }


def _daily_tables(game: Game, simulation: Simulation) -> dict[str, pl.DataFrame | None]:
    records, settings = simulation.records, simulation.settings
    return {
        "days": frames.days_frame(simulation),
        "days_by_type": frames.days_by_type(game, simulation),
        "commuters": frames.commuters_frame(game, records) if settings.per_commuter else None,
        "traces": frames.traces_frame(game, records) if settings.trace else None,
    }


def _simulated_tables(found: Answer) -> dict[str, Any]:
    game = found.request.game
    stated = found.outcomes.get("simulated")
    trusted = found.karma.simulation
    if not (stated and (simulation := stated.simulation)):
        return {}
    tables = _daily_tables(game, simulation)
    if simulation.settings.launch:
        tables["launch"] = launch_frame(game, simulation, _baseline_days(found))
    if simulation.records[0].curve:
        tables["learning"] = frames.learning_frame(simulation.records)
    if trusted and trusted is not simulation:
        tables |= {f"stated_{name}": tables[name] for name in ("days", "commuters", "traces")}
        tables |= _daily_tables(game, trusted)
    return tables


def _profiles(found: Answer, toll: Outcome | Failure) -> list[pl.Series]:
    """By interval: the baseline's wait and vehicles, the toll that fills the lane, and both sides' bands of waits."""
    ours = found.karma.lanes
    theirs = found.baseline.lanes if found.baseline else Lanes._make(np.nan * part for part in ours)
    tolls = toll.equilibrium.policy.tolls if toll else None
    columns = {"no_control_wait": theirs.wait, "no_control_vehicles": theirs.slow}
    columns["toll"] = np.nan * ours.wait if tolls is None else tolls
    for name, lanes in (("answer", ours), ("no_control", theirs)):
        columns[f"{name}_wait_low"], columns[f"{name}_wait_high"] = lanes.band
    return [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]


def _add_adapted(request: Request, summary: Json) -> None:
    entries = summary["disruptions"]
    adapted, missing = adapted_answers(request, [entry["day"] for entry in entries] if request.mean_field else [])
    for entry, readapted in itertools.zip_longest(entries, adapted):
        entry["adapted"] = readapted
    summary["warnings"] += missing
    summary["warning_kinds"] += ["missing"] * len(missing)


def analyse(request: Request) -> RunData:
    """The summary, with the tables and policies."""
    found, rivals = with_another(lambda: with_range_of_steps(full_answer(request)), lambda: rivals_of(request))
    found = with_rivals(found, rivals)
    game = request.game
    outcomes = found.outcomes
    summary = summarise(found, rivals)
    _add_adapted(request, summary)
    theory, finite = outcomes.get("mean_field"), outcomes.get("finite")
    toll, no_control = rivals["toll_on_grid"], rivals["no_control_on_grid"]
    runs = {"simulated": outcomes.get("simulated"), "finite": outcomes.get("finite_simulated")}
    records = {name: run.simulation.records if run and run.simulation else [] for name, run in runs.items()}
    equilibrium = theory.solution if theory else None
    over_no_control = Gain(toll, no_control) if toll and no_control else None
    return RunData(
        scenario=request.scenario,
        summary=summary,
        policy=_policy_followed(request, outcomes),
        intervals=frames.intervals_frame(game, equilibrium, records).with_columns(_profiles(found, toll)),
        karma=frames.karma_frame(game, equilibrium, records),
        rows=rows_frame(game, found.karma, found.baseline, over_no_control, found.block["yardstick"]),
        schemes=schemes_frame(_karma_in_theory(found), rivals),
        finite_policy=finite.equilibrium.policy if finite else None,
        other_policies=tuple(other.equilibrium.policy for other in theory.others) if theory else (),
        given_policy=request.given,
        simulated=found.karma if found.karma.simulation else outcomes.get("simulated") or None,
        **_simulated_tables(found),
    )
