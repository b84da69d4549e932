"""Karma's side: the mean field, its policy among N commuters, and their own equilibrium. And which of them to trust."""

from dataclasses import dataclass
from typing import Any

from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.holds import judged
from carma_abm.analysis.side import Side, predicted_side, simulated_side
from carma_abm.analysis.summary import HEADLINES, Basis, Block
from carma_abm.behaviours.factory import check_behaviours
from carma_abm.equilibrium.continuation import Solution
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.warm import engine_compiling
from carma_abm.scenario.sections import SOLVED
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.settings import USUAL_DAYS, Settings


@dataclass(frozen=True)
class Run:
    """A simulation, summed up and judged."""

    simulation: Simulation
    block: Block

    @classmethod
    def of(cls, experiment: Experiment, settings: Settings, prediction: Any) -> "Run":
        """A short run excuses much as sampling error. So one of a mean-field policy gets no such excuse, where the
        finite equilibrium can take its place.
        """
        simulation, request = experiment.simulate(settings), experiment.request
        replaceable = request.finite is not False and experiment.behaviours == {"equilibrium"} and not experiment.given
        strictly = replaceable and settings.days < USUAL_DAYS
        return cls(simulation, judged(experiment.game, simulation, prediction, experiment.yardstick, strictly))


@dataclass(frozen=True)
class Runs:
    experiment: Experiment  # with all that was solved for them
    stated: Run | None = None  # of the scenario as it is written
    finite: Run | None = None  # with everyone on the finite equilibrium
    source: Basis = "mean_field"

    @property
    def trusted(self) -> Run | None:
        """The one that the answer rests on. None if that is a prediction."""
        return {"simulated": self.stated, "finite": self.finite}.get(self.source)

    @property
    def solution(self) -> Solution[Any]:
        """The prediction of that source."""
        return self.experiment.finite_equilibrium() if self.source == "finite" else self.experiment.equilibrium()

    def side(self) -> Side:
        game = self.experiment.game
        return simulated_side(game, self.trusted.simulation) if self.trusted else predicted_side(game, self.solution)


def finite_block(runs: Runs) -> Block | None:
    """With the gap to the mean field split into what finite size costs, and what the simulated behaviour adds."""
    experiment = runs.experiment
    if experiment.finite is None:
        return None
    block, gap = equilibrium_block(experiment.finite), None
    finite_run = runs.finite.block if runs.finite else None
    if experiment.solved and runs.stated and finite_run and not experiment.scenario.disruptions:
        theory, played = equilibrium_block(experiment.solved), finite_run if finite_run["holds"] else block
        gap = {str(m): {"size": played[m] - theory[m], "policy": runs.stated.block[m] - played[m]} for m in HEADLINES}
    return block | {"noise": experiment.finite.policy.noise, "simulated": finite_run, "gap": gap}


def plays_equilibrium(experiment: Experiment) -> bool:
    """Whether everyone follows an equilibrium of this very scenario: there is no learner, and no surprise."""
    equilibria = [solution.policy for solution in (experiment.solved, experiment.finite) if solution]
    return experiment.behaviours <= set(SOLVED) and experiment.given in (None, *equilibria)


def _in_doubt(experiment: Experiment, stated: Run) -> bool:
    return plays_equilibrium(experiment) and stated.block["holds"] is False


def source_of(experiment: Experiment, stated: Run, finite: Run | None) -> Basis:
    """A simulation that holds, or else the mean field. That knows nothing of disruptions, which need a simulation."""
    if not _in_doubt(experiment, stated):
        return "simulated"
    if finite and finite.block["holds"]:
        return "finite"
    if experiment.solved and not experiment.scenario.disruptions:
        return "mean_field"
    return "finite" if finite else "simulated"


def _finite_run(experiment: Experiment, stated: Run, settings: Settings) -> Run:
    twin = experiment.in_finite_equilibrium()
    if twin.scenario == experiment.scenario and plays_equilibrium(experiment):
        return Run(stated.simulation, judged(twin.game, stated.simulation, experiment.finite, experiment.yardstick))
    return Run.of(twin, settings if _in_doubt(experiment, stated) else settings.in_brief(), experiment.finite)


def simulated(experiment: Experiment, settings: Settings) -> Runs:
    experiment = experiment.with_given_finite().ready()
    stated = Run.of(experiment, settings, None if settings.launch else experiment.prediction)
    if _in_doubt(experiment, stated) and experiment.request.finite is None:
        experiment = experiment.with_finite()
    finite_run = _finite_run(experiment, stated, settings) if experiment.finite and not settings.launch else None
    return Runs(experiment, stated, finite_run, source_of(experiment, stated, finite_run))


def play(request: Request) -> Runs:
    """Solve, and simulate if that is wanted.

    With no simulation, a mean field that cannot be found is an error, unless `or_finite` or there may well be none.
    """
    experiment, settings = Experiment.of(request), request.settings
    if settings:
        check_behaviours(request.scenario)
    if request.mean_field or not (settings or request.finite):
        with engine_compiling(settings is not None and settings.threads > 1 and settings.engine == "commuters"):
            experiment = experiment.with_mean_field()
    may_fall_back = (
        request.finite is None and not settings and (request.or_finite or experiment.game.rules.follows_rivals)
    )
    if request.finite or (may_fall_back and experiment.has_no_mean_field):
        experiment = experiment.with_finite()
        experiment.finite_equilibrium()
    if settings:
        return simulated(experiment, settings)
    if not experiment.finite:
        experiment.equilibrium()
    return Runs(experiment, source="mean_field" if experiment.solved else "finite")
