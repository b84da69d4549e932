"""The three answers: the mean field, its policy among N commuters, and their own equilibrium. And which to trust."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.simulated import simulated_block
from carma_abm.analysis.summary import HEADLINES, Basis, Block
from carma_abm.behaviours.factory import check_behaviours
from carma_abm.equilibrium.continuation import Solution
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.experiment import Experiment
from carma_abm.game.game import Game
from carma_abm.scenario.fields import plain
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.settings import Settings

COST_ROOM, SAVING_ROOM = 0.02, 0.01  # of c*: within these, a simulation holds
_UNASKED_ROUTES = 4


@dataclass(frozen=True)
class Answers:
    options: dict[str, Any] = field(default_factory=dict)  # those that were not left at their defaults
    simulation: Simulation | None = None
    simulated: Block | None = None
    finite_simulation: Simulation | None = None
    finite: Block | None = None
    basis: Basis = "mean_field"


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


def _judged(game: Game, simulation: Simulation, prediction: Solution[Any] | None) -> Block:
    """A run with disruptions holds if the same days without them do."""
    block = simulated_block(game, simulation)
    steady = replace(simulation, records=simulation.undisturbed or simulation.records, undisturbed=[])
    if prediction is None or not steady.records[0].tables:
        return block | {"holds": None}
    faults = _faults(
        game.scale, simulated_block(game, steady) if simulation.undisturbed else block, equilibrium_block(prediction)
    )
    return block | {"holds": not faults, "faults": faults}


def _finite_block(experiment: Experiment, simulated: Block | None, own: Block | None) -> Block | None:
    """With the gap to the mean field split into what finite size costs, and what the simulated behaviour adds."""
    if experiment.finite is None:
        return None
    block, gap = equilibrium_block(experiment.finite), None
    if experiment.solved and simulated and own and not experiment.scenario.disruptions:
        theory, played = equilibrium_block(experiment.solved), own if own["holds"] else block
        gap = {str(m): {"size": played[m] - theory[m], "policy": simulated[m] - played[m]} for m in HEADLINES}
    return block | {"simulated": own, "gap": gap}


def plays_equilibrium(experiment: Experiment) -> bool:
    """Whether everyone follows an equilibrium of this very scenario: there is no learner, and no surprise."""
    equilibria = [own.policy for own in (experiment.solved, experiment.finite) if own]
    return experiment.behaviours <= set(SOLVED) and experiment.given in (None, *equilibria)


def answer(
    experiment: Experiment, settings: Settings | None, mean_field: bool = True, finite: bool | None = None
) -> Answers:
    """Solve, and with `settings` simulate. `finite` is None to leave that to whether the mean-field policy holds."""
    if not isinstance(finite := plain(finite), bool | None):
        raise InputError(f"finite: use true or false; got {finite!r:.60}")
    options = {"finite": finite, "starts": experiment.starts, "mean_field": None if mean_field else False}
    options = {name: value for name, value in options.items() if value is not None}
    if settings:
        check_behaviours(experiment.scenario)
    if mean_field:
        experiment.try_to_solve()
    if finite:
        experiment.finite_equilibrium()
    if settings is None:
        if not finite:
            experiment.equilibrium()
        return Answers(options, finite=_finite_block(experiment, None, None))

    experiment.adopt_given_finite()
    game, simulation = experiment.game, experiment.simulate(settings)
    on_finite = FINITE in experiment.behaviours or bool(experiment.given and experiment.given.finite)
    simulated = _judged(game, simulation, (experiment.finite if on_finite else None) or experiment.solved)
    in_doubt = plays_equilibrium(experiment) and simulated["holds"] is False
    if in_doubt and finite is None:
        with suppress(NotCertifiedError):
            experiment.finite_equilibrium(_UNASKED_ROUTES)
    again = own = None
    if experiment.finite:
        twin = experiment.in_finite_equilibrium()
        same = twin.scenario == experiment.scenario and plays_equilibrium(experiment)
        again = simulation if same else twin.simulate(settings.model_copy(update={"trace": 0, "per_commuter": False}))
        own = _judged(twin.game, again, experiment.finite)
    basis: Basis = "simulated"
    if in_doubt and own and own["holds"]:
        basis = "finite"
    elif in_doubt and experiment.solved and not experiment.scenario.disruptions:
        basis = "mean_field"
    return Answers(options, simulation, simulated, again, _finite_block(experiment, simulated, own), basis)
