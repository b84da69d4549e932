"""Whether a simulation bears out the equilibrium that it was meant to show."""

from dataclasses import replace
from typing import Any

from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.simulated import simulated_block
from carma_abm.analysis.summary import Block
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.game import Game
from carma_abm.simulation.replications import Simulation

COST_ROOM, SAVING_ROOM = 0.02, 0.01  # of the `yardstick`


def _worst(excess: dict[str, float]) -> str | None:
    return max(excess, key=excess.__getitem__) if max(excess.values(), default=0.0) > 0 else None


def _faults(yardstick: float, block: Block, prediction: Block, strictly: bool) -> dict[str, Any]:
    """The worst type's cost and saving on a trip, if they are out of bounds beyond sampling error."""
    off, saving = {}, {}
    for label, entry in block["types"].items():
        predicted = prediction["types"][label]["cost"]
        if entry["cost"] is not None and predicted is not None:
            margin = entry["cost_interval"][1] - entry["cost"] if entry["cost_interval"] else 0.0
            off[label] = abs(entry["cost"] - predicted) - margin - COST_ROOM * yardstick
        if entry["saving_per_trip"] is not None:
            margin = 0.0 if strictly else 2 * (entry["saving_per_trip_error"] or 0.0)
            saving[label] = entry["saving_per_trip"] - margin - SAVING_ROOM * yardstick
    faults: dict[str, Any] = {}
    if worst := _worst(off):
        simulated, expected = block["types"][worst]["cost"], prediction["types"][worst]["cost"]
        faults["cost"] = {"type": worst, "simulated": simulated, "expected": expected}
    if worst := _worst(saving):
        simulated, expected = block["types"][worst]["saving_per_trip"], SAVING_ROOM * yardstick
        faults["exploitability"] = {"type": worst, "simulated": simulated, "expected": expected}
    return faults


def judged(
    game: Game, simulation: Simulation, prediction: Solution[Any] | None, yardstick: float, strictly: bool = False
) -> Block:
    """A run with disruptions is judged by the same days without them. `deviation` is from the days that were judged.

    Judged `strictly`, sampling error is no excuse for what a commuter could save.
    """
    block = steady = simulated_block(game, simulation)
    if simulation.undisturbed:
        simulation = replace(simulation, records=simulation.undisturbed, undisturbed=[])
        steady = simulated_block(game, simulation)
    block["deviation"] = {
        "type": steady["exploitability_type"],
        "saving_per_trip": steady["saving_per_trip"],
        "error": steady["saving_per_trip_error"],
        "limit": SAVING_ROOM * yardstick,
    }
    if prediction is None:
        return block | {"holds": None}
    faults = _faults(yardstick, steady, equilibrium_block(prediction), strictly)
    return block | {"holds": not faults, "faults": faults}


def excess(game: Game, simulation: Simulation, prediction: Solution[Any], yardstick: float) -> float:
    """How far a run is from holding, as a multiple of the room allowed. Sampling error counts against it."""
    block = simulated_block(game, simulation, errors=False)
    predicted = equilibrium_block(prediction)["types"]
    pairs = [(entry["cost"], predicted[label]["cost"]) for label, entry in block["types"].items()]
    off = max(abs(cost - theory) for cost, theory in pairs if cost is not None and theory is not None)
    return float(max(off / COST_ROOM, block["saving_per_trip"] / SAVING_ROOM) / yardstick)
