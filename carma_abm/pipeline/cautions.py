"""Warnings about a simulation, and about how far its equilibrium can be relied on."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.mean_field.drift import eventual_cost
from carma_abm.errors import listed
from carma_abm.game.cost import Trip
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.inputs.code.loader import unsaved_warnings
from carma_abm.pipeline.outcomes import pick
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import Outcomes, yardstick
from carma_abm.results.holds import fault_text
from carma_abm.results.outcome import Failure, Outcome, known
from carma_abm.results.statistics import daily_mean, starts_unsettled
from carma_abm.scenario.crowding import quiet_road_warnings
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.prices import unused_price_warnings
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.strata import can_be_weighted

_WORTH_MENTIONING = 0.02  # of the yardstick
_WIDE_GAP = 0.03  # of the mean-field cost
_SPREADING_DAYS = 50  # equal balances take at least this long to spread out


def off_grid_warnings(scenario: Scenario) -> list[str]:
    step, first = scenario.time.step, scenario.departures[0]
    arrivals = sorted({kind.desired_arrival for kind in scenario.types if kind.share > 0})
    between = [time for time in arrivals if abs((time - first) / step - round((time - first) / step)) > 1e-6]
    if not between or scenario.time.leeway:
        return []
    listed = ", ".join(f"{time:g}" for time in between[:5]) + (" and more" if len(between) > 5 else "")
    return [
        f"desired_arrival {listed} lies between grid points, which alone moves the result. "
        "Align it with the grid, or use a shorter time.step."
    ]


def short_window_warnings(game: Game, wait: Floats, yardstick: float) -> list[str]:
    """The window cuts the rush short if, at these waits, someone would do clearly better outside it."""
    times = game.times
    step = game.step
    trips = Trip(*np.array([c.trip for c in game.present]).T[:, :, None])
    inside = trips.cost(times, wait).min(axis=1, keepdims=True)
    taste, alternative = np.array([(c.kind.taste, c.alternative_cost) for c in game.present]).T[:, :, None]
    inside = np.minimum(inside, alternative) + 4 * taste  # with a taste, some take an option that is dearer by this
    outside = {"time.first": (times[0] - step, 0.0), "time.last": (times[-1] + step, max(0.0, wait[-1] - step))}
    margin = _WORTH_MENTIONING * yardstick
    keys = [key for key, trip in outside.items() if (trips.cost(*trip) < inside - margin).any()]
    if wait[-1] > step and "time.last" not in keys:
        keys.append("time.last")
    if not keys:
        return []
    return [
        f"The window from {times[0]:g} to {times[-1]:g} cuts the rush short: some commuters would rather leave "
        f"outside it. Move {' and '.join(keys)} outwards."
    ]


def no_queue_warnings(scenario: Scenario, wait: Floats) -> list[str]:
    """A capacity per hour, read as one per minute, is the usual cause."""
    if wait.max() > 1e-3 * scenario.time.step:
        return []
    if all(kind.taste or kind.alternative_cost is not None for kind in scenario.types):
        cause = "Tastes or the alternative keep the road free, or else it is too wide: capacities are per minute."
        return [f"Nobody queues, so karma has nothing to improve. {cause}"]
    capacity = scenario.road.capacity
    return [
        f"Nobody queues, so karma has nothing to improve: the road takes {capacity * scenario.time.step:,.0f} vehicles "
        f"in each time.step, for {scenario.commuters:,} commuters. Capacities are in vehicles per minute; "
        "if yours are per hour, divide them by 60."
    ]


class Doubt(NamedTuple):
    """Or a lesser warning. It is put into words where it arises, and told apart from others only by its kind."""

    kind: str
    text: str


def of_kind(kind: str, texts: Iterable[str]) -> list[Doubt]:
    return [Doubt(kind, text) for text in texts]


def _burn_in_is_short(scenario: Scenario, simulation: Simulation) -> bool:
    settings = simulation.settings
    quiet = min((event.day for event in scenario.disruptions), default=settings.days)
    sums = simulation.evened_sums()[:, :quiet]
    series = [daily_mean(part, Sum.COST) for part in (sums.sum(axis=2), *np.moveaxis(sums, 2, 0))]
    trading = scenario.karma.start == "equal" and simulation.records[0].anyone_paid
    hasty = trading and settings.burn_in + settings.days / 100 < _SPREADING_DAYS
    return hasty or any(starts_unsettled(values) for values in series if not np.isnan(values).any())


def _unsettled(run: Outcome, theory: Outcome | Failure | None, advice: str) -> Iterator[str]:
    assert run.simulation
    records, settings, scenario = run.simulation.records, run.simulation.settings, run.game.scenario
    if swing := run.notes["cycling"]:
        yield (
            f"Learning is cycling, not settling: cost swings between {swing['low']:.2f} and {swing['high']:.2f} about "
            f"every {swing['period']:.0f} days. Smaller steps in [learning], such as revision_share, damp this."
        )
    chances = records[0].day_chances
    measured = slice(settings.burn_in, None)
    if len(chances) > 1 and not all(can_be_weighted(record.kind_of_day[measured], chances) for record in records):
        yield (
            f"The road's rarest kind of day comes once in {1 / chances.min():,.0f}, and came up too seldom to be"
            f" counted by its chance. The gain may lie outside its interval. {advice or 'Raise --days.'}"
        )
    if settings.launch:
        return
    # Under a tight cap, a fixed policy may have nobody bid at the average balance, and so never get going.
    should_pay = theory and theory.game.karma_places and theory.equilibrium.market.threshold.max() >= 1
    if should_pay and not any(record.anyone_paid for record in records):
        yield (
            "Nobody ever paid, so balances never moved, though in the equilibrium they do. "
            'If commuters follow a fixed policy, set karma.start = "stationary".'
        )
    if _burn_in_is_short(scenario, run.simulation):
        advice = advice or f"Try --burn-in {max(1000, 2 * settings.burn_in + settings.days // 2)}."
        yield f"The burn-in of {settings.burn_in} days was too short: costs had not settled. {advice}"


def _about_the_settings(scenario: Scenario, simulation: Simulation, advice: str) -> Iterator[str]:
    settings, more_days = simulation.settings, advice or "Raise --days."
    if settings.launch and not scenario.behaviours.isdisjoint(SOLVED):
        yield (
            "Commuters on a fixed policy play it from the first day, so they have no habits from before. "
            'To see a real launch, let them learn: set behaviour = "day-to-day".'
        )
    if settings.engine == "counts" and simulation.undisturbed:
        yield "On counts, the undisturbed days do not share their luck with these, so differences are noisier."
    if late := [event.day for event in scenario.disruptions if event.day >= settings.days]:
        yield f"The disruption on day {late[0]} comes after the last measured day. {more_days}"
    if settings.days * settings.replications == 1:
        yield f"One measured day gives no confidence interval. {more_days}"


def _instability(theory: Outcome, run: Outcome, finite: Outcome | Failure | None) -> Iterator[str]:
    """For a `run` on the equilibrium's own policy.

    To tell an unstable equilibrium from a small population, an infinite one is let go from the simulated balances.
    """
    assert run.simulation
    game = theory.game
    cost = theory.equilibrium.cost
    record = run.simulation.records[0]
    fixed = game.scenario.behaviours == {"equilibrium"} and not game.scenario.disruptions
    if not fixed or abs(run.per_trip(Sum.COST)[0] - cost) <= _WIDE_GAP * cost or not record.anyone_paid:
        return
    tables = theory.equilibrium.policy.tables
    held = {c.name: tables[c.name].held_by(record.last_census[g]) for g, c in enumerate(game.cohorts) if c.share > 0}
    if abs((eventual := eventual_cost(run.game, held)) - cost) <= _WIDE_GAP * cost:
        return
    way_out = "Commuters who know their odds often avoid this: see the finite equilibrium (--finite)."
    if finite:
        way_out = 'To see commuters who react to prices, set behaviour = "day-to-day".'
        way_out = (
            "Commuters who know their odds avoid this: the finite policy holds." if finite.notes["holds"] else way_out
        )
    yield (
        "The mean-field policy does not hold when nobody re-plans. From the simulated balances, even an infinite"
        f" population on this policy goes on to cost {eventual:.3f}, not {cost:.3f}, so more commuters will not close"
        f" the gap. {way_out}"
    )


def _about_the_search(theory: Outcome) -> Iterator[Doubt]:
    shown, starts = theory.equilibrium.cost, theory.notes["starts"]
    if apart := [cost for other in theory.others if abs((cost := other.equilibrium.cost) - shown) > 0.01 * shown]:
        which = "the cheapest" if min(apart) > shown else "not the cheapest, though"
        yield Doubt(
            "other equilibria",
            f"This scenario has more than one mean-field equilibrium. The one shown costs {shown:.3f}, and is "
            f"{which}. Also certified: {listed(f'{cost:.3f}' for cost in apart)}. "
            "Which is reached depends on how the scheme starts.",
        )
    if starts["ran"] < starts["wanted"]:
        yield Doubt(
            "time limit",
            f"The time limit cut the search for other equilibria short: {starts['ran']} of {starts['wanted']} starts"
            " ran. One that is far cheaper may have been missed. Raise --time-limit.",
        )


def _about_the_finite(scenario: Scenario, finite: Outcome | Failure | None, source: str) -> Iterator[str]:
    """That the mean-field policy does not hold is a finding. That the finite equilibrium does not is a warning."""
    if finite and finite.notes["holds"] is False:
        fault = fault_text(finite.notes, scenario)
        yield f"The finite equilibrium does not hold in its simulation: {fault}. Treat its figures as rough."
    elif source == "finite_simulated" and FINITE in scenario.behaviours and scenario.karma.start == "equal":
        yield 'A fixed policy suits only its own balances. For long-run figures, set karma.start = "stationary".'


def warnings_on_the_answer(request: Request, outcomes: Outcomes, advice: str) -> list[Doubt]:
    """Those that are doubts too."""
    theory = outcomes.get("mean_field")
    picked = known(outcomes[pick(request, outcomes)])
    wait = (theory or outcomes.get("simulated") or picked).lanes.wait
    said = of_kind("window", short_window_warnings(request.game, wait, yardstick(request)))
    said += of_kind("quiet road", quiet_road_warnings(request.scenario) or no_queue_warnings(request.scenario, wait))
    said += _about_the_search(theory) if theory else ()
    return said + of_kind("unsettled", _unsettled(picked, theory, advice) if picked.simulation else ())


def _about_the_stated_run(request: Request, outcomes: Outcomes, run: Outcome, advice: str) -> list[Doubt]:
    assert run.simulation
    source = pick(request, outcomes)
    theory = outcomes.get("mean_field")
    finite = outcomes.get("finite_simulated")
    said = of_kind("stated run", _unsettled(run, theory, advice) if source == "mean_field" else ())
    said += of_kind("settings", _about_the_settings(request.scenario, run.simulation, advice))
    said += of_kind("finite", _about_the_finite(request.scenario, finite, source))
    if theory and not run.simulation.settings.launch and request.given in (None, theory.equilibrium.policy):
        said += of_kind("unstable", _instability(theory, run, finite))
    return said


def why_missing(outcomes: Outcomes) -> list[Doubt]:
    failed = {name: outcome.error for name, outcome in outcomes.items() if isinstance(outcome, Failure)}
    kinds = {"mean_field": "no mean field"}
    return [Doubt(kinds.get(name, "missing"), f"{name} is missing: {error}") for name, error in failed.items()]


def warnings_of(request: Request, outcomes: Outcomes, advice: str = "") -> list[Doubt]:
    """`advice` is how to get more days, where that is not by a flag."""
    scenario = request.scenario
    said = of_kind("note", scenario.notes) + why_missing(outcomes)
    if "mean_field" not in outcomes:
        said.append(Doubt("no mean field", "mean_field is missing: it was skipped on request."))
    said += of_kind("off the grid", off_grid_warnings(scenario) + unused_price_warnings(scenario))
    said += warnings_on_the_answer(request, outcomes, advice)
    if run := outcomes.get("simulated"):
        said += _about_the_stated_run(request, outcomes, run, advice)
    return said + of_kind("unsaved", unsaved_warnings(scenario.to_dict()))
