"""Warnings about a simulation, and about how far its equilibrium can be relied on."""

from collections.abc import Sequence

import numpy as np

from carma_abm.analysis.frames import mean_by_interval
from carma_abm.analysis.simulated import by_label, daily_mean, evened_sums
from carma_abm.analysis.statistics import starts_unsettled
from carma_abm.analysis.summary import fault_text
from carma_abm.analysis.window import no_queue_warnings, off_grid_warnings, short_window_warnings
from carma_abm.arrays import Floats
from carma_abm.behaviours.loading import unsaved_warnings
from carma_abm.equilibrium.mean_field.drift import eventual_cost
from carma_abm.equilibrium.mean_field.solver import Equilibrium
from carma_abm.equilibrium.others import Equilibria
from carma_abm.errors import listed
from carma_abm.game.game import Game
from carma_abm.pipeline.doubt import Doubt, of_kind
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.runs import Run, Runs
from carma_abm.scenario.crowding import quiet_road_warnings
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.prices import unused_price_warnings
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.simulation.luck import can_be_weighted
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.settings import Settings
from carma_abm.simulation.state import ByInterval, Sum

_WIDE_GAP = 0.03  # of the mean-field cost
_SPREADING_DAYS = 50  # equal balances take at least this long to spread out


def _frozen_warning(equilibrium: Equilibrium | None, records: Sequence[Record]) -> list[str]:
    """Under a tight cap, a fixed policy may have nobody bid at the average balance, and so never get going."""
    if equilibrium is None or not equilibrium.game.karma_places or equilibrium.market.threshold.max() < 1:
        return []
    if any(record.anyone_paid for record in records):
        return []
    return [
        "Nobody ever paid, so balances never moved, though in the equilibrium they do. "
        'If commuters follow a fixed policy, set karma.start = "stationary".'
    ]


def _burn_in_warning(
    scenario: Scenario, records: Sequence[Record], settings: Settings, start: str, advice: str
) -> list[str]:
    quiet = min((event.day for event in scenario.disruptions), default=settings.days)
    sums = evened_sums(records, settings)[:, :quiet]
    series = [daily_mean(part, Sum.COST) for part in by_label(sums)]
    trading = start == "equal" and records[0].anyone_paid
    hasty = trading and settings.burn_in + settings.days / 100 < _SPREADING_DAYS
    if not hasty and not any(starts_unsettled(values) for values in series if not np.isnan(values).any()):
        return []
    advice = advice or f"Try --burn-in {max(1000, 2 * settings.burn_in + settings.days // 2)}."
    return [f"The burn-in of {settings.burn_in} days was too short: costs had not settled. {advice}"]


def _unsettled_warnings(experiment: Experiment, run: Run, start: str, advice: str) -> list[str]:
    records, settings, said = run.simulation.records, run.simulation.settings, []
    if swing := run.block["cycling"]:
        said.append(
            f"Learning is cycling, not settling: cost swings between {swing['low']:.2f} and {swing['high']:.2f} about "
            f"every {swing['period']:.0f} days. Smaller steps in [learning], such as revision_share, damp this."
        )
    chances, measured = records[0].day_chances, slice(settings.burn_in, None)
    if len(chances) > 1 and not all(can_be_weighted(record.kind_of_day[measured], chances) for record in records):
        said.append(
            f"The road's rarest kind of day comes once in {1 / chances.min():,.0f}, and came up too seldom to be"
            f" counted by its chance. The gain may lie outside its interval. {advice or 'Raise --days.'}"
        )
    if not settings.launch:
        said += _frozen_warning(experiment.solved, records)
        said += _burn_in_warning(experiment.scenario, records, settings, start, advice)
    return said


def _settings_warnings(experiment: Experiment, run: Run, advice: str) -> list[str]:
    settings, more_days, said = run.simulation.settings, advice or "Raise --days.", []
    if settings.launch and not experiment.behaviours.isdisjoint(SOLVED):
        said.append(
            "Commuters on a fixed policy play it from the first day, so they have no habits from before. "
            'To see a real launch, let them learn: set behaviour = "day-to-day".'
        )
    if settings.engine == "counts" and run.simulation.undisturbed:
        said.append("On counts, the undisturbed days do not share their luck with these, so differences are noisier.")
    if late := [event.day for event in experiment.scenario.disruptions if event.day >= settings.days]:
        said.append(f"The disruption on day {late[0]} comes after the last measured day. {more_days}")
    if not run.block["cost_interval"]:
        said.append(f"One measured day gives no confidence interval. {more_days}")
    return said


def _way_out_of_instability(finite: Run | None) -> str:
    if finite is None:
        return "Commuters who know their odds often avoid this: see the finite equilibrium (--finite)."
    if finite.block["holds"]:
        return "Commuters who know their odds avoid this: the finite policy holds."
    return 'To see commuters who react to prices, set behaviour = "day-to-day".'


def _instability_warning(game: Game, equilibrium: Equilibrium, run: Run, finite: Run | None) -> list[str]:
    """For a `run` on the equilibrium's own policy.

    To tell an unstable equilibrium from a small population, an infinite one is let go from the simulated balances.
    """
    theory, simulated, records = equilibrium.cost, run.block["cost"], run.simulation.records
    fixed = game.scenario.behaviours == {"equilibrium"} and not game.scenario.disruptions
    if not fixed or abs(simulated - theory) <= _WIDE_GAP * theory or not records[0].anyone_paid:
        return []
    census, tables = records[0].last_census, equilibrium.policy.tables
    held = {c.name: tables[c.name].held_by(census[g]) for g, c in enumerate(game.cohorts) if c.share > 0}
    cost = eventual_cost(game, held)
    if abs(cost - theory) <= _WIDE_GAP * theory:
        return []
    return [
        "The mean-field policy does not hold when nobody re-plans. From the simulated balances, even an infinite"
        " population "
        f"on this policy goes on to cost {cost:.3f}, not {theory:.3f}, so more commuters will not close the gap. "
        + _way_out_of_instability(finite)
    ]


def _cut_short_warning(equilibria: Equilibria) -> list[str]:
    ran, wanted = equilibria.starts
    if ran == wanted:
        return []
    return [
        f"The time limit cut the search for other equilibria short: {ran} of {wanted} starts ran. One that is far"
        " cheaper may have been missed. Raise --time-limit."
    ]


def _other_equilibria_warning(equilibria: Equilibria) -> list[str]:
    shown = equilibria.chosen.cost
    apart = [other.cost for other in equilibria.others if abs(other.cost - shown) > 0.01 * shown]
    if not apart:
        return []
    which = "the cheapest" if min(apart) > shown else "not the cheapest, though"
    return [
        f"This scenario has more than one mean-field equilibrium. The one shown costs {shown:.3f}, and is "
        f"{which}. Also certified: {listed(f'{cost:.3f}' for cost in apart)}. "
        "Which is reached depends on how the scheme starts."
    ]


def _finite_warnings(experiment: Experiment, runs: Runs) -> list[str]:
    """That the mean-field policy does not hold is a finding. That the finite equilibrium does not is a warning."""
    if runs.finite and runs.finite.block["holds"] is False:
        fault = fault_text(runs.finite.block, experiment.scenario)
        return [f"The finite equilibrium does not hold in its simulation: {fault}. Treat its figures as rough."]
    if runs.source == "finite" and FINITE in experiment.behaviours and experiment.scenario.karma.start == "equal":
        return ['A fixed policy suits only its own balances. For long-run figures, set karma.start = "stationary".']
    return []


def _usual_wait(experiment: Experiment, runs: Runs) -> Floats:
    if experiment.solved:
        return experiment.solved.market.wait
    if runs.stated:
        return mean_by_interval(runs.stated.simulation.records)[ByInterval.WAIT]
    return experiment.finite_equilibrium().market.mean_wait


def warnings_on_the_answer(runs: Runs, advice: str) -> list[Doubt]:
    """Those that are doubts too."""
    experiment, wait = runs.experiment, _usual_wait(runs.experiment, runs)
    scenario = experiment.scenario
    said = of_kind("window", short_window_warnings(experiment.game, wait, experiment.yardstick))
    said += of_kind("quiet road", quiet_road_warnings(scenario) or no_queue_warnings(scenario, wait))
    if experiment.equilibria:
        said += of_kind("other equilibria", _other_equilibria_warning(experiment.equilibria))
        said += of_kind("time limit", _cut_short_warning(experiment.equilibria))
    if runs.trusted:
        start = "stationary" if runs.source == "finite" else scenario.karma.start
        said += of_kind("unsettled", _unsettled_warnings(experiment, runs.trusted, start, advice))
    return said


def _about_the_stated_run(runs: Runs, run: Run, advice: str) -> list[Doubt]:
    experiment, equilibrium, said = runs.experiment, runs.experiment.solved, []
    if not runs.trusted:
        said += of_kind("stated run", _unsettled_warnings(experiment, run, experiment.scenario.karma.start, advice))
    said += of_kind("settings", _settings_warnings(experiment, run, advice))
    said += of_kind("finite", _finite_warnings(experiment, runs))
    if equilibrium and not run.simulation.settings.launch and experiment.given in (None, equilibrium.policy):
        said += of_kind("unstable", _instability_warning(experiment.game, equilibrium, run, runs.finite))
    return said


def warnings_of(runs: Runs, advice: str = "") -> list[Doubt]:
    """`advice` is how to get more days, where that is not by a flag."""
    experiment, scenario = runs.experiment, runs.experiment.scenario
    said = of_kind("note", scenario.notes)
    if experiment.solved is None:
        said.append(
            Doubt("no mean field", f"mean_field is missing: {experiment.failure or 'it was skipped on request.'}")
        )
    if experiment.finite_failure:
        said.append(Doubt("missing", f"finite is missing: {experiment.finite_failure}"))
    said += of_kind(
        "off the grid", off_grid_warnings(scenario) + unused_price_warnings(scenario)
    ) + warnings_on_the_answer(runs, advice)
    said += _about_the_stated_run(runs, runs.stated, advice) if runs.stated else []
    return said + of_kind("unsaved", unsaved_warnings(scenario))
