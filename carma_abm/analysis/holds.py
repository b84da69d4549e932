"""Whether a simulation bears out the equilibrium that it was meant to show."""

from dataclasses import replace
from typing import Any

from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.simulated import simulated_block
from carma_abm.analysis.summary import Block
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.game import Game
from carma_abm.simulation.replications import Simulation

COST_ROOM, SAVING_ROOM = 0.02, 0.01  # of c*


def _faults(scale: float, block: Block, prediction: Block) -> dict[str, Any]:
    """The worst type's cost and exploitability, if they are out of bounds beyond sampling error."""
    off, saving = {}, {}
    for label, own in block["types"].items():
        if own["cost"] is not None and (predicted := prediction["types"][label]["cost"]) is not None:
            margin = own["cost_interval"][1] - own["cost"] if own["cost_interval"] else 0.0
            off[label] = abs(own["cost"] - predicted) - margin - COST_ROOM * scale
        if own["exploitability"] is not None:
            saving[label] = own["exploitability"] - 2 * (own["exploitability_error"] or 0.0) - SAVING_ROOM * scale
    faults: dict[str, Any] = {}
    for measure, excess in (("cost", off), ("exploitability", saving)):
        if max(excess.values(), default=0.0) > 0:
            label = max(excess, key=excess.__getitem__)
            bound = prediction["types"][label]["cost"] if measure == "cost" else SAVING_ROOM * scale
            faults[measure] = {"type": label, "simulated": block["types"][label][measure], "expected": bound}
    return faults


def judged(game: Game, simulation: Simulation, prediction: Solution[Any] | None) -> Block:
    """A run with disruptions holds if the same days without them do."""
    block = simulated_block(game, simulation)
    steady = replace(simulation, records=simulation.undisturbed or simulation.records, undisturbed=[])
    if prediction is None or not steady.records[0].tables:
        return block | {"holds": None}
    faults = _faults(
        game.scale, simulated_block(game, steady) if simulation.undisturbed else block, equilibrium_block(prediction)
    )
    return block | {"holds": not faults, "faults": faults}
