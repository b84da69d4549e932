"""Why not to rely on an answer, in plain sentences. Where a scheme fails, they give its cure."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.errors import listed
from carma_abm.game.counted import Sum
from carma_abm.inputs.clock import clock_time
from carma_abm.labels import NON_ADOPTERS, figure
from carma_abm.pipeline.cautions import Doubt, of_kind, warnings_on_the_answer
from carma_abm.pipeline.outcomes import pick, plays_equilibrium
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import Outcomes
from carma_abm.results.compare import margin_of
from carma_abm.results.holds import fault_text
from carma_abm.results.outcome import Outcome, known
from carma_abm.scenario.default_rule import DECAY
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import ever_has_fast_lane
from carma_abm.scenario.sections import FINITE, SOLVED
from carma_abm.scenario.variants import without_karma

_IDLE = 0.01  # of their balance a day: those who spend less do not use their karma
_MOST = 0.75  # of all karma
_CHEAP = 1.0  # credits for a place. Below this, bids cannot tell urgent days from usual ones.
_NEARLY_EMPTY = 0.6  # of the fast lane's places
_MUCH = 0.25  # of the gain


def _who(karma: Outcome, idle: Flags) -> str:
    """By group where whole groups are idle, and otherwise by when they travel."""
    cohorts = karma.game.cohorts
    spending = [cohort for g, cohort in enumerate(cohorts) if karma.karma[g] and not idle[g]]
    holding = [cohort for g, cohort in enumerate(cohorts) if idle[g]]
    groups = dict.fromkeys(cohort.label for cohort in holding)
    arrivals = [cohort.kind.desired_arrival for cohort in spending]
    if not arrivals:
        return "commuters"
    if groups.keys().isdisjoint(cohort.label for cohort in spending):
        return f"the group{'s' * (len(groups) > 1)} {listed(groups, 4)}"
    times = [cohort.kind.desired_arrival for cohort in holding]
    sides = [f"before {clock_time(min(arrivals))}"] if min(times) < min(arrivals) else []
    if max(times) > max(arrivals):
        sides += [f"after {clock_time(max(arrivals))}"]
    if any(min(arrivals) < time < max(arrivals) for time in times):
        sides.append("in the quiet hours between")
    return f"those who travel off the peak ({', or '.join(sides)})" if sides else "those who seldom travel"


def drained_karma(karma: Outcome, use: float | None) -> Iterator[str]:
    """Places are scarce and yet nearly free, because the karma lies with people who have no use for it."""
    lanes, scenario = karma.lanes, karma.game.scenario
    if use is None or use < _NEARLY_EMPTY or not karma.karma.any() or not karma.game.has_auction:
        return
    idle = karma.sums[:, Sum.CREDITS_PAID] < _IDLE * karma.karma
    held = karma.karma[idle].sum() / karma.karma.sum()
    price = np.average(lanes.credits, weights=lanes.filled * lanes.wait)
    if held > _MOST and price < _CHEAP and not idle[karma.karma > 0].all():
        decay = DECAY if scenario.karma.decay < DECAY else min(2 * scenario.karma.decay, 1)
        yield (
            f"Karma has drained to people who never spend it: {_who(karma, idle)} hold {held:.0%} of it. The others"
            " have too little to bid, so places go nearly by lot, and the gain says little of what karma could do."
            f" Decay cures this: set karma.decay = {decay:g}."
        )


def empty_fast_lane(scenario: Scenario, use: float | None) -> Iterator[str]:
    if use is None or use >= _NEARLY_EMPTY:
        return
    share = scenario.road.fast / scenario.road.capacity
    said = f"The fast lane is nearly empty: {use:.0%} of its places are filled while the slow lane queues"
    if scenario.auction.lane_share < 1:
        rest = "few pay the toll for the rest" if scenario.toll else "with no toll, the rest stay empty"
        yield f"{said}. Karma has {100 * scenario.auction.lane_share:g}% of the places that are left, and {rest}."
        return
    if not (adopting := scenario.adopting) or not share or scenario.auction.prices:
        cure = " Lower auction.prices where it is empty." if scenario.auction.prices else ""
        yield f"{said}. Its capacity is lost to everyone else.{cure}"
        return
    # Places must be scarce to be worth a bid, so those who take part get the share that everyone would have had.
    width = min(use * share, adopting * min(share, 0.2))
    width = round(width, 1 - math.floor(math.log10(width))) if width else 0.0
    cause = f", as only {figure(100 * adopting, 1)}% of commuters take part" if adopting < 0.9995 else ""
    yield (
        f"{said}{cause}. Its capacity is lost to everyone else. The lane should be about {100 * width:g}% of the"
        f" road, and not {figure(100 * share, 1)}%: set road.fast_share = {width:g}."
    )


def other_rivals(scenario: Scenario, run: Outcome) -> Iterator[str]:
    """A solved policy assumes that everyone else is rational too."""
    rational = dict.fromkeys(kind.group or kind.name for kind in scenario.present_types if kind.behaviour in SOLVED)
    others = dict.fromkeys(kind.group or kind.name for kind in scenario.present_types if kind.behaviour not in SOLVED)
    types = run.notes["types"]
    savings = {
        label: scenario.in_minutes(entry["saving_per_trip"], label)
        for label, entry in types.items()
        if label.removesuffix(NON_ADOPTERS) in rational
        and (entry["saving_per_trip"] or 0) - 2 * (entry["saving_per_trip_error"] or 0)
        > run.notes["deviation"]["limit"]
    }
    if others and savings:
        worst = max(savings, key=savings.__getitem__)
        yield (
            f"The rational commuters ({listed(savings, 4)}) keep a policy that was made for other rivals: it takes"
            f" everyone to be rational, and {listed(others, 4)} behave otherwise. They could save up to"
            f" {figure(savings[worst])} minutes a trip, so real people would adapt, and every gain would change."
            f' To let them, set types.{worst.removesuffix(NON_ADOPTERS)}.behaviour = "best-response".'
        )


def _about_the_source(request: Request, outcomes: Outcomes, karma: Outcome) -> Iterator[str]:
    scenario = request.scenario
    size = f"{request.scenario.commuters:,}"
    if karma.simulation:
        if karma.notes["holds"] is False:
            who = "The simulated commuters are not in equilibrium"
            if request.given and not plays_equilibrium(request, outcomes):
                who = "Commuters keep to the plans that they were given, and would in time change them"
            yield f"{who}: {fault_text(karma.notes, scenario)}."
    elif tried := outcomes.get("finite_simulated") or outcomes.get("simulated"):
        cure = f" To solve for this many, use --finite or the behaviour {FINITE}." if "finite" not in outcomes else ""
        yield (
            f"This is the theory's answer for a very large population. A simulation of {size} commuters did not bear it"
            f" out: {fault_text(tried.notes, scenario)}.{cure}"
        )
    elif karma is outcomes.get("finite"):
        yield f"This is the prediction for {size} commuters, and no simulation has confirmed it."


def _not_their_behaviour(scenario: Scenario, karma: Outcome) -> Iterator[str]:
    others = dict.fromkeys(kind.group or kind.name for kind in scenario.present_types if kind.behaviour not in SOLVED)
    if others and not karma.simulation:
        yield (
            f"These are the numbers of rational commuters, and not of {listed(others, 4)} with the behaviour that is"
            " stated. Only a simulation has that: use carma run."
        )


def _about_the_gain(scenario: Scenario, karma: Outcome, block: Mapping[str, Any]) -> Iterator[Doubt]:
    gain = block["gain"]
    if gain is None:
        return
    if not ever_has_fast_lane(scenario):
        yield Doubt("no places", "There is no fast lane, so there is nothing to gain: the gain is 0.")
        return
    if without_karma(scenario) is scenario:
        yield Doubt("no places", "Karma has none of the lane's places, so this is today's road: the gain is 0.")
        return
    if block["verdict"] == "no change":
        margin = figure(scenario.in_minutes(margin_of(block["yardstick"], block["gain_interval"])))
        yield Doubt(
            "gain", f"The gain's interval includes 0: anything under {margin} minutes a trip is within the error."
        )
    saving = karma.notes.get("deviation", karma.notes)["saving_per_trip"] or 0.0
    if saving > max(_MUCH * abs(gain), margin_of(block["yardstick"])):
        minutes = figure(scenario.in_minutes(saving))
        opening = f"A commuter could save {minutes} minutes a trip by acting otherwise, which"
        if "exploitability" in karma.notes.get("faults", {}):  # the source's doubt gives it
            opening = "What a commuter could save"
        yield Doubt(
            "saving",
            f"{opening} is over a quarter of the {'gain' if gain >= 0 else 'loss'}."
            " If many acted otherwise, it could change by as much.",
        )


def _about_the_grid(scenario: Scenario, block: Mapping[str, Any]) -> Iterator[str]:
    """On the grid nobody can leave a little early, so each short wait also makes them late."""
    if scenario.time.leeway:
        return
    step = scenario.time.step
    if scenario.fitted:
        yield (
            f"This road was fitted with departures only every {step:g} minutes, which can make the gain up to three"
            ' times too high. Fit it again with carma calibrate, whose default is time.leave = "any-minute".'
        )
        return
    is_timing = block["verdict"] == "gains" and block["gain_parts"]["timing"] > block["gain_minutes"] / 2
    if is_timing and block["baseline"]["wait"] < step:
        yield (
            f"Most of the gain is better timing, but the usual wait is shorter than the {step:g} minutes between"
            " departures. Real commuters would avoid that lateness by leaving a little earlier, so the gain is"
            ' probably too high. Set time.leave = "any-minute", or a shorter time.step.'
        )


def doubts_about(request: Request, outcomes: Outcomes, block: Mapping[str, Any], advice: str = "") -> list[Doubt]:
    """`block` has the gain. `advice` is how to get more days, where that is not by a flag."""
    scenario = request.scenario
    karma = known(outcomes[pick(request, outcomes)])
    use = block["fast_lane_use"]
    return [
        *of_kind("not simulated", _not_their_behaviour(scenario, karma)),
        *of_kind("drained karma", drained_karma(karma, use)),
        *of_kind("empty lane", empty_fast_lane(scenario, use)),
        *of_kind("source", _about_the_source(request, outcomes, karma)),
        *of_kind("other rivals", other_rivals(scenario, karma) if karma.simulation else ()),
        *_about_the_gain(scenario, karma, block),
        *of_kind("grid", _about_the_grid(scenario, block)),
        *warnings_on_the_answer(request, outcomes, advice),
        *of_kind("fit", scenario.fitted.doubts if scenario.fitted else ()),
    ]
