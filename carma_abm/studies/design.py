"""Searching the grant weights, and optionally the rest of the scheme, for the lowest system cost."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import polars as pl

from carma_abm.api import Result, run
from carma_abm.arrays import Floats
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.inputs.fields import whole
from carma_abm.machine import use_polars
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import mean_field, yardstick
from carma_abm.progress import bar
from carma_abm.results.compare import compare, tests_across
from carma_abm.results.measures import OF_ANY_SOURCE
from carma_abm.results.outcome import Outcome, known, predicted
from carma_abm.scenario.grid import grant_weights
from carma_abm.scenario.load import ScenarioSource, load_scenario
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import window_of, without_karma
from carma_abm.simulation.settings import settings_for
from carma_abm.studies.workers import Workers, open_workers

_GENERATION, _RULES = 16, 2400
_HIGHEST_CAP = 12  # times the average karma; the top tenth of the range stands for no cap
_HIGHEST_DECAY, _HIGHEST_FAST_LANE = 0.5, 4.0
_FIRST_GENES = {"cap": 0.95, "decay": 0.3, "fast_lane": 0.55}  # close to the plain scheme
_SETTLED = 0.0008  # of c*, between a generation's best rule and its middle one
_WORSE = 0.02  # another equilibrium may cost this fraction more than the winner
_REACHED = 0.02  # learners reach a cost if they come within this fraction of it
_HISTORY: dict[str, Any] = {
    "weights": pl.List(pl.Float64),
    "cap": pl.Int64,
    "decay": pl.Float64,
    "fast_lane": pl.Float64,
    "cost": pl.Float64,
    "logsum": pl.Float64,
    "worst_gain": pl.Float64,
    "admissible": pl.Boolean,
    "rejected": pl.String,
}


@functools.lru_cache(maxsize=1)
def _baseline(scenario: Scenario) -> tuple[Outcome, float]:
    """With the yardstick."""
    return known(mean_field(request := Request(scenario))), yardstick(request)


def _assess(scenario: Scenario) -> dict[str, Any]:
    """Solved from cold, as `carma solve` would, so that the winner can be reproduced from its file."""
    entry: dict[str, Any] = {
        "weights": list(scenario.redistribution.weights or ()),
        "cap": scenario.karma.cap,
        "admissible": False,
    }
    entry |= {"decay": scenario.karma.decay, "fast_lane": scenario.redistribution.fast_lane}
    try:
        outcome = predicted(find_equilibrium(Game(scenario), restarts=0, time_limit=60))
    except NotCertifiedError:
        return entry
    block = compare(outcome, *_baseline(without_karma(scenario)), OF_ANY_SOURCE)
    worst = min(kind["gain"] for kind in block["types"].values() if kind["gain"] is not None)
    verdict = {"worst_gain": worst, "admissible": tests_across(block)["weak_pareto"]}
    return entry | {"cost": block["cost"], "logsum": block["logsum"]} | verdict


def _with_rule(scenario: Scenario, rule: Mapping[str, Any]) -> Scenario:
    """`rule` has `weights`, and may have `cap`, `decay` and `fast_lane`."""
    weights = (np.array(rule["weights"]) / max(rule["weights"])).round(4).tolist()
    old = scenario.redistribution
    grants = {
        "rule": "weights",
        "weights": weights,
        "off_road": old.off_road,
        "fast_lane": rule.get("fast_lane", old.fast_lane),
    }
    karma = {f"karma.{key}": rule[key] for key in ("cap", "decay") if key in rule}
    return scenario.replace({"redistribution": grants} | karma | window_of(scenario))


def _decoded(scenario: Scenario, searched: list[str], genes: Floats) -> Scenario:
    """Genes lie in [0, 1]: one per weight, then one for each key that is `searched`."""
    intervals, average = len(scenario.departures), scenario.karma.average
    decoders: dict[str, Callable[[float], float | None]] = {
        "cap": lambda gene: None if gene > 0.9 else math.ceil(average * _HIGHEST_CAP ** (gene / 0.9) + 1e-6),
        "decay": lambda gene: round(_HIGHEST_DECAY * gene**2, 3),
        "fast_lane": lambda gene: round(_HIGHEST_FAST_LANE * gene**2, 3),
    }
    rule = {key: decoders[key](gene) for key, gene in zip(searched, genes[intervals:].tolist(), strict=True)}
    return _with_rule(scenario, rule | {"weights": genes[:intervals] ** 2 + 1e-9})


def _score(entry: Mapping[str, Any], scale: float) -> float:
    if "cost" not in entry:
        return 100 * scale
    return float(entry["logsum"] + (0 if entry["admissible"] else 0.01 * scale - 10 * entry["worst_gain"]))


def _search(
    scenario: Scenario,
    searched: list[str],
    evaluations: int,
    minutes: float,
    seed: int,
    workers: Workers,
    progress: bool,
) -> list[dict[str, Any]]:
    """CMA-ES from a V shape. The scenario's own rule is tried first.

    Whole bids make the cost rugged, so once a generation's rules cost much the same, it starts again from the best.
    """
    from cmaes import CMA

    deadline = time.monotonic() + 60 * minutes
    rng = np.random.default_rng(seed)
    start = np.r_[
        0.25 + 0.6 * np.abs(np.linspace(-1, 1, len(scenario.departures))), [_FIRST_GENES[key] for key in searched]
    ]
    history = [_assess(_with_rule(scenario, {"weights": grant_weights(scenario)}))]
    strategy, spread, least = None, 0.15, math.inf
    with bar(progress, "designing", evaluations, " rules") as rules:
        while len(history) < evaluations and time.monotonic() < deadline and len(start) > 1:
            if strategy is None:
                bounds = np.tile([0.0, 1.0], (len(start), 1))
                strategy = CMA(start, spread, bounds, seed=int(rng.integers(2**31)), population_size=_GENERATION)
            genes = [strategy.ask() for _ in range(min(_GENERATION, evaluations - len(history)))]
            found = dict(workers.run(_assess, enumerate((_decoded(scenario, searched, g),) for g in genes)))
            entries = [found[i] if isinstance(found[i], dict) else {"admissible": False} for i in range(len(genes))]
            history += entries
            if len(genes) == _GENERATION:
                scores = [_score(entry, scenario.no_control_cost) for entry in entries]
                strategy.tell(list(zip(genes, scores, strict=True)))
                if min(scores) < least:
                    start = genes[int(np.argmin(scores))]
                    spread = 0.06
                    least = min(scores)
                if np.median(scores) - min(scores) < _SETTLED * scenario.no_control_cost:
                    strategy = None
            best = min((entry["cost"] for entry in history if entry["admissible"]), default=math.nan)
            rules.set_postfix_str(f"best cost {best:.3f}", False)
            rules.update(len(genes))
    return history


def _objection(result: Result, must_hold: bool) -> str | None:
    """What speaks against a rule, once it has been run at the scenario's own size."""
    theory, answer = result.summary["mean_field"], result.answer
    if must_hold and not answer["holds"]:
        return "no simulation of it holds"
    if any(other["cost"] > (1 + _WORSE) * theory["cost"] for other in theory["others"]):
        return "it has another equilibrium that is over 2% worse"
    loses = any(entry["verdict"] == "loses" for entry in answer["types"].values())
    return "a type loses at this size" if loses else None


def _confirmed(
    scenario: Scenario, history: list[dict[str, Any]], must_hold: bool, **options: Any
) -> tuple[dict[str, Any], Result]:
    """The cheapest rules are much alike, so after each objection the search goes twice as far down the list."""
    ranked = sorted((entry for entry in history if entry["admissible"]), key=lambda entry: entry["logsum"])
    for rank in sorted({min(2**step - 1, len(ranked) - 1) for step in range(len(ranked).bit_length() + 1)} - {-1}):
        entry = ranked[rank]
        result = run(_with_rule(scenario, entry), starts=3, time_limit=60, **options)
        if not (objection := _objection(result, must_hold)):
            entry |= {name: result.summary["mean_field"][name] for name in ("cost", "logsum")}
            return entry, result
        entry |= {"admissible": False, "rejected": objection}
    objections = dict.fromkeys(entry["rejected"] for entry in ranked if "rejected" in entry)
    problem = "none has a certified equilibrium in which no type is worse off than without karma"
    if objections:
        problem = f"each of the best was turned down, because {' or '.join(objections)}"
    raise NotCertifiedError(f"of the {len(history)} rules tried, {problem}. Try --search-cap, or more --evaluations")


def _learners(winner: Scenario, target: float, seed: int, progress: bool) -> dict[str, Any]:
    found = {}
    for learner in ("day-to-day", "actor-critic"):
        learning = winner.replace({"behaviour": learner, "karma.start": "equal", "disruptions": []})
        block = run(learning, replications=1, seed=seed, mean_field=False, per_commuter=False, progress=progress)
        simulated = block.summary["simulated"]
        found[learner] = {name: simulated[name] for name in ("cost", "cost_interval", "exploitability", "cycling")}
        found[learner]["reaches"] = simulated["cost"] <= target * (1 + _REACHED)
    return found


def _plain_answer(scenario: Scenario, **options: Any) -> dict[str, Any] | None:
    """Under the scenario's own rule, on the same days as the winner. None if that rule has no equilibrium."""
    try:
        return run(scenario, per_commuter=False, time_limit=60, **options).answer
    except NotCertifiedError:
        return None


def design(
    scenario: ScenarioSource = "homogeneous",
    *,
    search_cap: bool = False,
    search_decay: bool = False,
    search_fast_lane: bool = False,
    evaluations: int | None = None,
    minutes: float = 18.0,
    learners: bool = True,
    days: int | None = None,
    burn_in: int | None = None,
    replications: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Result:
    """The certified rule with the lowest cost at which no type is worse off than without karma.

    It must have no other known equilibrium over 2% worse, and hold at the scenario's size if the plain scheme does.
    The search stops after `evaluations` rules (2,400, and 800 for each further key) or `minutes`. The result is a
    run of the winning scenario; `summary["design"]` says how it was found and whether `learners` reach it.
    """
    use_polars()
    scenario = load_scenario(scenario).replace({"behaviour": "equilibrium"})
    searched = list(itertools.compress(_FIRST_GENES, (search_cap, search_decay, search_fast_lane)))
    evaluations = _RULES + _RULES // 3 * len(searched) if evaluations is None else whole(evaluations, "evaluations", 1)
    if not minutes > 0:
        raise InputError(f"minutes: use a number above 0; got {minutes}")
    counts: dict[str, Any] = {"days": days, "burn_in": burn_in, "replications": replications, "threads": threads}
    seed = settings_for(scenario, seed=seed, **counts).seed
    with open_workers(workers, scheduler) as pool:
        history = _search(scenario, searched, evaluations, minutes, seed, pool, progress)
    plain = _plain_answer(scenario, seed=seed, progress=progress, **counts)
    must_hold = plain is None or bool(plain["holds"])
    best, result = _confirmed(scenario, history, must_hold, seed=seed, progress=progress, **counts)
    first_best, target = result.summary["first_best"], result.answer["cost"]
    result.summary["design"] = {
        "evaluations": len(history),
        "certified": sum("cost" in entry for entry in history),
        "starting_cost": history[0].get("cost"),
        "plain": plain,
        "weights": best["weights"],
        "cap": best["cap"] or "none",
        "decay": best["decay"],
        "fast_lane": best["fast_lane"],
        "above_first_best": first_best and best["cost"] - first_best["cost"],
        "learners": _learners(result.scenario, target, seed, progress) if learners else None,
    }
    return dataclasses.replace(result, design=pl.DataFrame(history, _HISTORY))
