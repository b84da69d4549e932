"""No control's side: the same experiment with no fast lane, through the same solver and engine."""

from contextlib import suppress
from dataclasses import dataclass

from carma_abm.analysis.side import Side, predicted_side, simulated_side
from carma_abm.analysis.summary import fault_text
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.runs import Run, Runs, play, plays_equilibrium
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Policy
from carma_abm.scenario.classes import own_class
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import ever_has_fast_lane
from carma_abm.scenario.variants import in_equilibrium, on_finite_equilibrium, without_fast_lane
from carma_abm.simulation.settings import Settings

_OWN_CLASSES = (
    "Your own commuters are compared with ones who play the equilibrium with no control, so the gain mixes the "
    "scheme's effect with that of their behaviour."
)
_UNKNOWN_ORIGIN = (
    "The given policy does not say which road it was made for. So it is compared with commuters who have adapted to "
    "this one, though its own may not have."
)


@dataclass(frozen=True)
class Plan:
    """All that a baseline depends on. Points of a sweep often share it."""

    scenario: Scenario
    given: Policy | None
    settings: Settings | None  # None for a prediction
    finite: bool | None
    mean_field: bool
    time_limit: float
    progress: bool
    doubts: tuple[str, ...]


@dataclass(frozen=True)
class Baseline:
    side: Side | None  # None if it could not be solved
    run: Run | None = None
    doubts: tuple[str, ...] = ()


def _usual_departures(experiment: Experiment, given: Policy, one_lane: Scenario) -> Policy | None:
    """No control's policy on the road that the given one was made for."""
    if given.made_for is None:
        return None
    before = Experiment(
        without_fast_lane(in_equilibrium(given.made_for.replace({"scheme": None}))), time_limit=experiment.time_limit
    )
    with suppress(InputError, NotCertifiedError):
        return adapt(before.policy(finite=given.finite), Game(one_lane))
    return None


def no_control_of(experiment: Experiment) -> tuple[Scenario, Policy | None, tuple[str, ...]]:
    """The baseline's scenario, any policy that its commuters are given, and doubts about the comparison."""
    scenario, given = experiment.scenario, experiment.given
    if not ever_has_fast_lane(scenario):
        return scenario, given, ()
    one_lane, doubts = without_fast_lane(scenario), []
    if any(own_class(behaviour) for behaviour in experiment.behaviours):
        doubts.append(_OWN_CLASSES)
    if plays_equilibrium(experiment):
        on_finite = experiment.finite is not None and experiment.prediction is experiment.finite
        return on_finite_equilibrium(one_lane) if on_finite else one_lane, None, ()
    usual = _usual_departures(experiment, given, one_lane) if given else None
    if given and not usual:
        doubts.append(_UNKNOWN_ORIGIN)
    return one_lane, usual, tuple(doubts)


def plan_baseline(experiment: Experiment, runs: Runs) -> Plan:
    """With the same kind of source as karma's side."""
    scenario, given, doubts = no_control_of(experiment)
    settings: Settings | None = None
    finite: bool | None = runs.source == "finite" or None
    if runs.trusted:
        settings = runs.trusted.simulation.settings.in_brief()
        finite = False if runs.options.get("finite") is False else None
    if runs.source == "finite":
        scenario = on_finite_equilibrium(scenario)
    mean_field = runs.options.get("mean_field", True)
    return Plan(scenario, given, settings, finite, mean_field, experiment.time_limit, experiment.progress, doubts)


def baseline_of_run(experiment: Experiment, run: Run, doubts: tuple[str, ...]) -> Baseline:
    """`experiment` is the one with no fast lane. Commuters who were surprised are not meant to be in equilibrium."""
    if run.block["holds"] is False and (plays_equilibrium(experiment) or run.simulation.records[0].adaptive):
        doubts += (f"With no control, commuters are not in equilibrium: {fault_text(run.block, experiment.scenario)}.",)
    return Baseline(simulated_side(experiment.game, run.simulation), run, doubts)


def play_baseline(plan: Plan) -> Baseline:
    experiment = Experiment(plan.scenario, plan.given, plan.time_limit, plan.progress)
    try:
        runs = play(experiment, plan.settings, plan.mean_field, plan.finite)
    except NotCertifiedError as error:
        return Baseline(None, doubts=(f"There is no gain to give, as no control could not be solved: {error}",))
    run = runs.trusted or runs.finite or runs.stated
    if run is None:
        solution = experiment.finite if plan.finite else experiment.solved
        return Baseline(predicted_side(experiment.game, solution or experiment.equilibrium()), doubts=plan.doubts)
    return baseline_of_run(experiment, run, plan.doubts)
