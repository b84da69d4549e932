"""What was run."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from carma_abm.errors import listed
from carma_abm.inputs.clock import clock_time
from carma_abm.inputs.code.loader import own_class
from carma_abm.labels import figure
from carma_abm.report.words.units import counted, joined, money, percent
from carma_abm.results.data import RunData
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import BEST_RESPONSE, FINITE, LEARNERS

_BEHAVIOURS = {
    "equilibrium": "make the best choices that they can, given what the others do",
    FINITE: "make the best choices that they can, allowing for crowded and quiet days",
    BEST_RESPONSE: "make the best choices that they can, given what the other groups really do",
    "actor-critic": "learn by trial and error (actor-critic)",
    "day-to-day": "adjust their plans to published conditions (day-to-day)",
    "pacing": "pace their spending to match their grants (pacing)",
}
_PAYMENTS = {
    "own-bid": "Winners pay what they bid",
    "threshold": "Winners pay the highest losing bid",
    "all-pay": "Everyone pays what they bid, win or lose",
    "posted": "Nobody bids. Those who are admitted pay the posted price",
}


def _class_name(behaviour: str) -> str | None:
    return custom[1] if (custom := own_class(behaviour)) else None


def _marks(result: RunData) -> Iterator[str]:
    """What sets this run apart from the plain scheme."""
    scenario, summary = result.scenario, result.summary
    if scenario.non_adopters or not all(kind.adopts for kind in scenario.types):
        yield f"{percent(scenario.adopting)} taking part"
    if scenario.auction.lane_share < 1:
        yield f"a pilot on {percent(scenario.auction.lane_share)} of the places"
    if scenario.karma.cap:
        yield f"cap {scenario.karma.cap}"
    if scenario.karma.decay:
        yield f"decay {scenario.karma.decay:g}"
    if (payment := scenario.auction.payment) != "own-bid":
        yield {"threshold": "threshold payment", "posted": "posted prices"}.get(payment, payment)
    if scenario.scheme:
        yield f"the rule {_class_name(scenario.scheme)}"
    if scenario.road.varies:
        yield "capacity that varies"
    if (rule := scenario.redistribution.rule) != "uniform":
        yield f"{'designed' if summary.get('design') else rule.replace('weights', 'weighted')} grants"
    for behaviour in sorted(scenario.behaviours):
        if behaviour in LEARNERS or _class_name(behaviour):
            yield f"{_class_name(behaviour) or behaviour} commuters"
    if scenario.disruptions:
        yield counted(len(scenario.disruptions), "disruption")
    if summary["launch"]:
        yield f"the first {counted(summary['settings']['days'], 'day')}"
    if summary["policy_source"] not in ("solved", "learned"):
        yield "on a given policy"
    if not summary["simulated"]:
        yield "in theory"


def particulars(result: RunData) -> list[str]:
    marks = list(_marks(result))
    return [f"What sets this run apart: {', '.join(marks)}."] if marks else []


def scheme_in_brief(scenario: Scenario) -> str:
    road = scenario.road
    varying = ", more on some days and less on others" if road.varies else ""
    bottleneck = f"The road takes {figure(road.capacity * float(np.dot(*road.days())))} vehicles a minute{varying}."
    if not road.fast_capacity:
        return f"{bottleneck} Karma lets commuters bid credits for a fast lane, and this road normally has none."
    decay = f", as is {100 * scenario.karma.decay:g}% of every balance" if scenario.karma.decay else ""
    lane = f"{percent(road.fast / road.capacity)} of it is a fast lane with no queue"
    how = "pay a posted price in" if scenario.auction.prices else "bid"
    rule = f"Commuters {how} credits for it each day, and what they pay is handed back to all{decay}."
    if not scenario.has_express_lane and scenario.auction.lane_share == 1:
        return f"{bottleneck} Under karma, {lane}. {rule} No money changes hands."
    return f"{bottleneck} {_express_lane(scenario, lane)} {rule}"


def _express_lane(scenario: Scenario, lane: str) -> str:
    free = sum(kind.share for kind in scenario.types if kind.access == "free")
    users = ["toll payers"] if scenario.toll else []
    if free:
        users.append(f"the {percent(free)} who go free")
    today = f"Today {lane}, for {joined(users)}." if users else f"Under karma, {lane}."
    share = scenario.auction.lane_share
    places = f"{percent(share) if share < 1 else 'all'} of the places{' that free vehicles leave' * bool(free)}"
    toll = (", and the toll stays for the rest" if share < 1 else ", in place of the toll") * bool(scenario.toll)
    against = (
        " It is compared with an open road, not with today's." if users and scenario.baseline == "no-control" else ""
    )
    return f"{today} Karma takes {places}{toll}.{against}"


def _span(values: Iterable[str]) -> str:
    first, *rest = values
    return first if not rest or rest[-1] == first else f"{first} to {rest[-1]}"


def _rules(scenario: Scenario) -> str:
    karma, grants = scenario.karma, scenario.redistribution
    said = [f"{karma.average} credits each on average, with {f'a cap of {karma.cap}' if karma.cap else 'no cap'}"]
    if scenario.scheme:
        said.append(
            f"The class {_class_name(scenario.scheme)} sets what is paid or taxed. Where it does not, these hold"
        )
    said.append(_PAYMENTS[scenario.auction.payment])
    if karma.decay:
        said.append(f"{100 * karma.decay:g}% of each balance goes back to the pool each day")
    said.append("Grants are equal" if grants.rule == "uniform" else f"Grants depend on the departure ({grants.rule})")
    if grants.fast_lane != 1:
        said.append(f"Winners' grants count {grants.fast_lane:g} times")
    if grants.off_road != 1:
        said.append(f"Grants off the road count {grants.off_road:g} times")
    return ". ".join(said) + "."


def _road(scenario: Scenario) -> str:
    road = scenario.road
    times = scenario.departures
    factors = road.days()[0]
    said = [f"{figure(road.fast)} vehicles a minute in the fast lane, and {figure(road.slow)} in the slow one"]
    if road.has_timetable:
        said = [f"By a timetable, at most {said[0]}"]
    if road.fast_capacity_today is not None:
        said.append("Today the fast lane carries fewer")
    if road.varies:
        said.append(
            f"The total varies from day to day, from {factors[0]:.0%} to {factors[-1]:.0%} of that, and the slow lane"
            " takes the whole change. Commuters know the chances, but not today's luck"
        )
    elif factors[0] != 1:
        said.append(f"The total is {factors[0]:.0%} of that, and the slow lane takes the whole change")
    if road.queue_loss:
        said.append(f"Lanes that are open to all lose {100 * road.queue_loss:g}% to stop-and-go traffic")
    how = "at any minute, with the queue counted every" if scenario.time.leeway else "every"
    said.append(
        f"Departures {how} {scenario.time.step:g} minutes from {clock_time(times[0])} to {clock_time(times[-1])}"
    )
    return ". ".join(said) + "."


def _commuters(scenario: Scenario) -> str:
    arrivals = sorted(kind.desired_arrival for kind in scenario.types if kind.share)
    said = f"{scenario.commuters:,}, who want to arrive at {_span(map(clock_time, arrivals))}"
    said += f". {percent(scenario.adopting)} take part"
    traits = {
        "days off": any(kind.travel_chance < 1 for kind in scenario.types),
        "another way to travel": any(kind.alternative_cost is not None for kind in scenario.types),
        "likings that change from day to day": any(kind.taste for kind in scenario.types),
    }
    held = [name for name, some in traits.items() if some]
    return said + (f". The model allows for {joined(held)}." if held else ".")


def setting_rows(scenario: Scenario, policy_source: str) -> list[list[str]]:
    penalties = scenario.penalties
    behaviours = [
        _BEHAVIOURS.get(name) or f"follow the class {_class_name(name)}" for name in sorted(scenario.behaviours)
    ]
    behaviour = f"They {behaviours[0]}." if len(behaviours) == 1 else f"Some {'; some '.join(behaviours)}."
    if policy_source not in ("solved", "learned"):
        behaviour += f" They follow, or start from, the policy that was in {Path(policy_source).name or policy_source}."
    costs = f"An hour costs {penalties.queue:g} in the queue, {penalties.early:g} early and {penalties.late:g} late."
    rows = [
        ["Road", _road(scenario)],
        ["Commuters", _commuters(scenario)],
        ["Behaviour", behaviour],
        ["Rules", _rules(scenario)],
        ["Penalties", costs + " Some groups have their own." * any(kind.penalties for kind in scenario.types)],
    ]
    if scenario.toll and scenario.toll.timetable:
        prices = (f"{money(scenario, price)} from {clock_time(time)}" for time, price in scenario.toll.timetable)
        rows.append(["Today's toll", listed(prices, 12) + "."])
    elif scenario.toll:
        rows.append(["Today's toll", "At each time, the lowest at which nobody is turned away."])
    if scenario.auction.prices:
        posted = (f"{counted(int(price), 'credit')} from {clock_time(time)}" for time, price in scenario.auction.prices)
        rows.append(["Posted prices", listed(posted, 12) + "."])
    return [["Part", "As it was run"], *rows]
