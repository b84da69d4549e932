"""The baseline's side: the same experiment without karma, through the same solver and engine."""

from contextlib import suppress
from dataclasses import dataclass, replace

from carma_abm.analysis.side import Side, predicted_side, simulated_side
from carma_abm.analysis.summary import fault_text
from carma_abm.equilibrium.adapt import adapt
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.pipeline.doubt import Doubt
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.runs import Run, Runs, play, plays_equilibrium
from carma_abm.policy.policy import Policy
from carma_abm.scenario.classes import own_class
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import in_equilibrium, on_finite_equilibrium, without_karma

_OWN_CLASSES = (
    "Your own commuters are compared with ones who play the equilibrium without karma, so the gain mixes the "
    "scheme's effect with that of their behaviour."
)
_UNKNOWN_ORIGIN = (
    "The given policy does not say which road it was made for. So it is compared with commuters who have adapted to "
    "this one, though its own may not have."
)


@dataclass(frozen=True)
class Baseline:
    side: Side | None  # None if it could not be solved
    run: Run | None = None
    doubts: tuple[Doubt, ...] = ()


def _usual_departures(experiment: Experiment, given: Policy, baseline: Scenario) -> Policy | None:
    """The baseline's policy on the road that the given one was made for."""
    if given.made_for is None:
        return None
    usual = without_karma(in_equilibrium(given.made_for.replace({"scheme": None, "baseline": baseline.baseline})))
    with suppress(InputError, NotCertifiedError):
        before = Experiment.of(Request(usual, time_limit=experiment.request.time_limit))
        return adapt(before.policy(finite=given.finite), Game(baseline))
    return None


def baseline_for(experiment: Experiment) -> tuple[Scenario, Policy | None, list[Doubt]]:
    """The baseline's scenario, any policy that its commuters are given, and doubts about the comparison."""
    scenario, given, doubts = experiment.scenario, experiment.given, []
    if (baseline := without_karma(scenario)) is scenario:
        return scenario, given, []
    if any(own_class(behaviour) for behaviour in experiment.behaviours):
        doubts.append(Doubt("own classes", _OWN_CLASSES))
    if plays_equilibrium(experiment):
        on_finite = experiment.finite is not None and experiment.prediction is experiment.finite
        return on_finite_equilibrium(baseline) if on_finite else baseline, None, []
    usual = _usual_departures(experiment, given, baseline) if given else None
    if given and not usual:
        doubts.append(Doubt("unknown origin", _UNKNOWN_ORIGIN))
    return baseline, usual, doubts


def baseline_request(runs: Runs) -> tuple[Request, list[Doubt]]:
    """With the same kind of source as karma's side."""
    ours, (scenario, given, doubts) = runs.experiment.request, baseline_for(runs.experiment)
    request = Request(scenario, given, mean_field=ours.mean_field, time_limit=ours.time_limit, progress=ours.progress)
    if runs.source == "finite":
        request = replace(request, scenario=on_finite_equilibrium(scenario), finite=True)
    if runs.trusted:
        settings = runs.trusted.simulation.settings.in_brief()
        request = replace(request, settings=settings, finite=False if ours.finite is False else None)
    return request, doubts


def baseline_of_run(experiment: Experiment, run: Run) -> Baseline:
    """`experiment` is the one without karma. Commuters who were surprised are not meant to be in equilibrium."""
    doubts: tuple[Doubt, ...] = ()
    if run.block["holds"] is False and (plays_equilibrium(experiment) or run.simulation.records[0].adaptive):
        fault = fault_text(run.block, experiment.scenario)
        doubts = (Doubt("baseline", f"Without karma, commuters are not in equilibrium: {fault}."),)
    return Baseline(simulated_side(experiment.game, run.simulation), run, doubts)


def play_baseline(request: Request) -> Baseline:
    try:
        runs = play(request)
    except NotCertifiedError as error:
        said = f"There is no gain to give, as the road without karma could not be solved: {error}"
        return Baseline(None, doubts=(Doubt("no baseline", said),))
    experiment = runs.experiment
    if run := runs.trusted or runs.finite or runs.stated:
        return baseline_of_run(experiment, run)
    return Baseline(predicted_side(experiment.game, experiment.finite or experiment.equilibrium()))
