"""The three answers: the mean field, its policy among N commuters, and their own equilibrium. And which to trust."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.holds import judged
from carma_abm.analysis.summary import HEADLINES, Basis, Block
from carma_abm.behaviours.factory import check_behaviours
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.warm import engine_compiling
from carma_abm.scenario.fields import plain
from carma_abm.scenario.sections import SOLVED
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.settings import Settings

_UNASKED_ROUTES = 6


@dataclass(frozen=True)
class Answers:
    options: dict[str, Any] = field(default_factory=dict)  # those that were not left at their defaults
    simulation: Simulation | None = None
    simulated: Block | None = None
    finite_simulation: Simulation | None = None
    finite: Block | None = None
    basis: Basis = "mean_field"


def _finite_block(experiment: Experiment, simulated: Block | None, own: Block | None) -> Block | None:
    """With the gap to the mean field split into what finite size costs, and what the simulated behaviour adds."""
    if experiment.finite is None:
        return None
    block, gap = equilibrium_block(experiment.finite), None
    if experiment.solved and simulated and own and not experiment.scenario.disruptions:
        theory, played = equilibrium_block(experiment.solved), own if own["holds"] else block
        gap = {str(m): {"size": played[m] - theory[m], "policy": simulated[m] - played[m]} for m in HEADLINES}
    return block | {"noise": experiment.finite.policy.noise, "simulated": own, "gap": gap}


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
    options: dict[str, Any] = {
        "finite": finite,
        "starts": experiment.starts,
        "mean_field": None if mean_field else False,
    }
    options["launch"] = (settings and settings.launch) or None
    options["engine"] = "counts" if settings and settings.engine == "counts" else None
    options = {name: value for name, value in options.items() if value is not None}
    if settings:
        check_behaviours(experiment.scenario)
    if mean_field:
        with engine_compiling(settings is not None and settings.threads > 1 and settings.engine == "commuters"):
            experiment.try_to_solve()
    if finite is None and settings is None and experiment.has_no_mean_field:
        finite = True
    if finite:
        experiment.finite_equilibrium()
    if settings is None:
        if not finite:
            experiment.equilibrium()
        return Answers(options, finite=_finite_block(experiment, None, None))

    experiment.adopt_given_finite()
    game, simulation = experiment.game, experiment.simulate(settings)
    simulated = judged(game, simulation, None if settings.launch else experiment.prediction)
    in_doubt = plays_equilibrium(experiment) and simulated["holds"] is False
    if in_doubt and finite is None:
        with suppress(NotCertifiedError):
            experiment.finite_equilibrium(_UNASKED_ROUTES)
    again = own = None
    if experiment.finite and not settings.launch:
        twin = experiment.in_finite_equilibrium()
        same = twin.scenario == experiment.scenario and plays_equilibrium(experiment)
        again = simulation if same else twin.simulate(settings.model_copy(update={"trace": 0, "per_commuter": False}))
        own = judged(twin.game, again, experiment.finite)
    basis: Basis = "simulated"
    if in_doubt and own and own["holds"]:
        basis = "finite"
    elif in_doubt and experiment.solved and not experiment.scenario.disruptions:
        basis = "mean_field"
    return Answers(options, simulation, simulated, again, _finite_block(experiment, simulated, own), basis)
