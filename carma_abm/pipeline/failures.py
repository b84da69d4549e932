"""The ways in which a scheme fails, each with its cure."""

import math
from collections.abc import Iterator

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.errors import listed
from carma_abm.game.counted import Sum
from carma_abm.inputs.clock import clock_time
from carma_abm.labels import NON_ADOPTERS, figure
from carma_abm.results.outcome import Outcome
from carma_abm.scenario.default_rule import DECAY
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import SOLVED

_IDLE = 0.01  # of their balance a day: those who spend less do not use their karma
_MOST = 0.75  # of all karma
_CHEAP = 1.0  # credits for a place. Below this, bids cannot tell urgent days from usual ones.
_NEARLY_EMPTY = 0.6  # of the fast lane's places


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
    sides = [f"before {clock_time(min(arrivals))}"] * (min(times) < min(arrivals))
    sides += [f"after {clock_time(max(arrivals))}"] * (max(times) > max(arrivals))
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
