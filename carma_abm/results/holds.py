"""Whether a simulation bears out the equilibrium that it was meant to show."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, or_none
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.labels import figure
from carma_abm.results.compare import block_of
from carma_abm.results.outcome import Json, Outcome, simulated
from carma_abm.results.statistics import cycle, daily_mean
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import BEST_RESPONSE
from carma_abm.simulation.experience import Experience, merged, savings
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation

COST_ROOM, SAVING_ROOM = 0.02, 0.01  # of the yardstick


def _jackknife(game: Game, record: Record, batches: Sequence[list[Experience]], cohorts: list[int]) -> Floats:
    """The sampling variance of these cohorts' exploitability, from leaving out one batch at a time."""
    if len(batches) < 2:
        return np.full(len(game.cohorts), np.nan)
    rest = (itertools.chain(*batches[:skipped], *batches[skipped + 1 :]) for skipped in range(len(batches)))
    return (len(batches) - 1) * np.var([savings(others, game, record.tables, cohorts) for others in rest], axis=0)  # type: ignore[no-any-return]


def _savings_by_type(game: Game, records: Sequence[Record], errors: bool = True) -> dict[str, Json]:
    """By reported type, the exploitability of the cohort that could save most on a trip.

    Learners end each replication with a policy of their own, and others are pooled over the replications.
    """
    runs = [(record, record.batches) for record in records]
    if not records[0].adaptive:
        pooled = [merged(itertools.chain(*batches)) for batches in zip(*(r.batches for r in records), strict=True)]
        runs = [(records[0], pooled)]
    values = [savings(itertools.chain(*batches), game, record.tables) for record, batches in runs]
    daily = np.maximum(np.mean(values, axis=0), 0.0)
    travel = np.array([cohort.kind.travel_chance for cohort in game.cohorts])
    per_trip = daily / travel
    rising = np.argsort(np.nan_to_num(per_trip, nan=-np.inf))
    worst = {game.cohorts[g].label: int(g) for g in rising}  # the last of each label stays

    variances = [_jackknife(game, record, batches if errors else [], list(worst.values())) for record, batches in runs]
    variance = np.mean(variances, axis=0) / len(runs)
    if len(runs) > 1:
        variance = np.fmax(variance, np.var(values, axis=0, ddof=1) / len(runs))
    error = np.where(np.isnan(daily), np.nan, np.sqrt(variance))
    columns = {
        "exploitability": daily,
        "exploitability_error": error,
        "saving_per_trip": per_trip,
        "saving_per_trip_error": error / travel,
    }
    return {label: {name: or_none(column[g]) for name, column in columns.items()} for label, g in worst.items()}


def _could_save_most(types: Mapping[str, Json]) -> str:
    return max(types, key=lambda label: -1 if (saving := types[label]["saving_per_trip"]) is None else saving)


def _examined(outcome: Outcome, errors: bool = True) -> Outcome:
    """With what a best response would save. Without `errors` that gets none, which saves a jackknife."""
    assert outcome.simulation
    records, settings = outcome.simulation.records, outcome.simulation.settings
    types = _savings_by_type(outcome.game, records, errors)
    worst = _could_save_most(types)
    notes = types[worst] | {"exploitability_type": worst, "cycling": None}
    if records[0].adaptive and not settings.launch:  # the widest cycle in any replication's cost
        cycles = map(cycle, daily_mean(outcome.simulation.usual.measured_sums().sum(axis=2), Sum.COST))
        notes["cycling"] = max(filter(None, cycles), key=lambda found: found["high"] - found["low"], default=None)
    heads = zip(outcome.game.labels, outcome.days[0, 0, :, Sum.COMMUTERS], strict=True)
    return replace(
        outcome, notes=notes | {"types": {label: types[label] | {"commuters": int(n)} for label, n in heads}}
    )


def _worst(excess: dict[str, float]) -> str | None:
    return max(excess, key=excess.__getitem__) if max(excess.values(), default=0.0) > 0 else None


def _faults(yardstick: float, run: Json, prediction: Json, strictly: bool) -> Json:
    """The worst type's cost and saving on a trip, if they are out of bounds beyond sampling error."""
    off, saving, faults = {}, {}, {}
    for label, entry in run.items():
        if entry["cost"] is not None and prediction[label]["cost"] is not None:
            margin = entry["cost_interval"][1] - entry["cost"] if entry["cost_interval"] else 0.0
            off[label] = abs(entry["cost"] - prediction[label]["cost"]) - margin - COST_ROOM * yardstick
        if entry["saving_per_trip"] is not None:
            margin = 0.0 if strictly else 2 * (entry["saving_per_trip_error"] or 0.0)
            saving[label] = entry["saving_per_trip"] - margin - SAVING_ROOM * yardstick
    if worst := _worst(off):
        faults["cost"] = {"type": worst, "simulated": run[worst]["cost"], "expected": prediction[worst]["cost"]}
    if worst := _worst(saving):
        limit = SAVING_ROOM * yardstick
        faults["exploitability"] = {"type": worst, "simulated": run[worst]["saving_per_trip"], "expected": limit}
    return faults


def judged(
    game: Game, simulation: Simulation, prediction: Outcome | None, yardstick: float, strictly: bool = False
) -> Outcome:
    """A run with disruptions is judged by the same days without them. `deviation` is from the days that were judged.

    Judged `strictly`, sampling error is no excuse for what a commuter could save. Where some types best respond to
    the others, only they are judged, and only by that.
    """
    outcome = _examined(simulated(game, simulation))
    steady = block_of(_examined(simulated(game, simulation.usual)) if simulation.undisturbed else outcome)
    responders = {cohort.label for cohort in game.present if cohort.kind.behaviour == BEST_RESPONSE}
    types = {label: entry for label, entry in steady["types"].items() if label in responders or not responders}
    worst = _could_save_most(types)
    deviation = {"type": worst, "saving_per_trip": types[worst]["saving_per_trip"]}
    deviation |= {"error": types[worst]["saving_per_trip_error"], "limit": SAVING_ROOM * yardstick}
    verdict: Json = {"holds": None}
    if prediction or responders:
        expected = block_of(prediction)["types"] if prediction and not responders else types
        faults = _faults(yardstick, types, expected, strictly)
        verdict = {"holds": not faults, "faults": faults}
    return replace(outcome, notes={**outcome.notes, "deviation": deviation, **verdict})


def excess(game: Game, simulation: Simulation, prediction: Outcome, yardstick: float) -> float:
    """How far a run is from holding, as a multiple of the room allowed. Sampling error counts against it."""
    run = _examined(simulated(game, simulation), errors=False)
    seen, foreseen = (
        dict(zip(outcome.game.labels, outcome.per_trip(Sum.COST)[1:], strict=False)) for outcome in (run, prediction)
    )
    off = np.nanmax([abs(cost - foreseen[label]) for label, cost in seen.items()])
    return float(max(off / COST_ROOM, run.notes["saving_per_trip"] / SAVING_ROOM) / yardstick)


def fault_text(block: Mapping[str, Any], scenario: Scenario) -> str:
    """Why a simulation does not hold."""
    faults, said = block["faults"], []

    def who(fault: Mapping[str, Any]) -> str:
        return "a commuter" if len(block["types"]) == 1 else f"a commuter in the group {fault['type']}"

    if cost := faults.get("cost"):
        excess = scenario.in_minutes(cost["simulated"] - cost["expected"], cost["type"])
        said.append(
            f"{who(cost)} pays {figure(abs(excess))} minutes a trip {'more' if excess > 0 else 'less'} than predicted"
        )
    if deviation := faults.get("exploitability"):
        saving, limit = (
            figure(scenario.in_minutes(deviation[name], deviation["type"])) for name in ("simulated", "expected")
        )
        subject = "" if cost and cost["type"] == deviation["type"] else f"{who(deviation)} "
        said.append(f"{subject}could save {saving} minutes a trip by acting otherwise (the limit is {limit})")
    return ", and ".join(said)
