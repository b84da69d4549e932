"""Sentences that only some runs need: on a launch, learners, disruptions, adoption and a design."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from carma_abm.errors import listed
from carma_abm.inputs.clock import clock_time
from carma_abm.report.words.answer import by_verdict
from carma_abm.report.words.finding import verdict
from carma_abm.report.words.units import amount_of, counted, joined, minutes
from carma_abm.results.compare import margin_of
from carma_abm.results.data import RunData, value_text
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import LEARNERS

_MOST_DISRUPTIONS = 6
_LASTING = 20  # days, from which commuters might adapt
_CHANGES = {
    "fast_capacity": "the fast lane takes {} vehicles a minute",
    "slow_capacity": "the slow lane takes {} vehicles a minute",
    "cap": "the cap is {}",
}
_SHARES = {"capacity_noise": "capacity varies by up to {:.0%}", "non_adopters": "{:.0%} opt out"}


def launch(result: RunData) -> list[str]:
    """Days count from 1."""
    if not (path := result.summary["launch"]):
        return []
    scenario = result.scenario

    def since(entry: Mapping[str, Any], verdict: str | None = None) -> str:
        if verdict == "no change":
            return "with no clear change"
        if (day := entry["days_to_gain"]) is None:
            return "not within these days"
        return f"from day {day + 1:,} on" if day else "from the first day"

    said = [f"These are the first {counted(result.summary['settings']['days'], 'day')}, not the long run."]
    if result.answer["gain"] is not None:
        said.append(
            f"Commuters as a whole are better off for good {since(path)}."
            if path["days_to_gain"] is not None
            else "Within them, commuters as a whole are not yet better off for good."
        )
        groups = [
            f"{result.groups.short(label)} {since(entry, result.answer['types'][label]['verdict'])}"
            for label, entry in path["types"].items()
            if entry["worst_day"] is not None
        ]
        said += [f"By group: {listed(groups)}."] if len(groups) > 1 else []
    means = [
        f"{minutes(scenario, path[f'cost_{n}'])} over the first {n} days"
        for n in (5, 21, 60)
        if path[f"cost_{n}"] is not None
    ]
    said += [f"Delays cost a trip the equal of {joined(means)}."] if means else []
    said.append(f"The worst is day {path['worst_day_number'] + 1:,}, at {minutes(scenario, path['worst_day'])}.")
    if scenario.road.varies:
        said.append("Days also differ by the road's capacity, with karma or without.")
    if not scenario.on_fixed_policies:
        said.append("The pace depends on the settings in [learning], which are not estimates of how fast people learn.")
    return [" ".join(said)]


def no_learning(result: RunData) -> list[str]:
    """A launch on a fixed policy has none of the losses that learning brings."""
    if not result.summary["launch"] or not result.scenario.on_fixed_policies:
        return []
    return [
        "Here everyone knows from the first day when to leave and what to bid. Those who have to learn may lose at"
        ' first: to see that, set behaviour to "day-to-day".'
    ]


def _changes(entry: Mapping[str, Any]) -> str:
    changes = [text.format(value_text(entry[key])) for key, text in _CHANGES.items() if key in entry]
    return joined(changes + [text.format(entry[key]) for key, text in _SHARES.items() if key in entry])


def lasting_disruption(result: RunData) -> list[str]:
    """The measured days are then mostly, or wholly, not those of the road that was described."""
    days = (result.summary["settings"] or {}).get("days", 0)
    lasting = [entry for entry in result.summary["disruptions"] if entry.get("until", days) >= days]
    if not lasting:
        return []
    entry, usual = lasting[0], ""
    if result.schemes is not None and result.answer["baseline"]["name"] == "no control":
        for gain in result.schemes.filter(pl.col("type").is_null(), scheme="karma")["gain_minutes"]:
            outcome = f"{'gains' if gain >= 0 else 'loses'} {amount_of(abs(gain), 'minute')}"
            usual = f" On the usual road, the average trip {outcome} in theory."
    return [
        f"This is not the usual road. From day {entry['day']:,} to the end, which is {1 - entry['day'] / days:.0%} of"
        f" the days, {_changes(entry)}.{usual}"
    ]


def convergence(result: RunData) -> list[str]:
    simulated, scenario = result.summary["simulated"], result.scenario
    if not simulated or result.summary["launch"] or scenario.behaviours.isdisjoint(LEARNERS):
        return []
    if (deviation := simulated["deviation"])["limit"] is None:
        return []
    saving = (
        f"one of them could still save {minutes(scenario, deviation['saving_per_trip'])} a trip by acting otherwise"
    )
    near = deviation["saving_per_trip"] - 2 * (deviation["error"] or 0) <= deviation["limit"]
    if simulated["cycling"]:
        return [f"The learners have not converged: their costs keep swinging, and {saving}."]
    if not near:
        return [f"The learners have not converged: {saving}."]
    if simulated["holds"] is False:
        return [f"The learners have converged, though not on the outcome that theory predicts: at most, {saving}."]
    return [f"The learners have converged: at most, {saving}."]


def _recovery(scenario: Scenario, entry: Mapping[str, Any]) -> str:
    since = "ended" if "until" in entry else "began"

    def after(days: int) -> str:
        return f"{counted(days, 'day')} after it {since}" if days else f"as soon as it {since}"

    low, high = entry["lasting_extra_cost_interval"] or (0, 0)
    if "until" not in entry and entry.get("capacity_noise") and low * high > 0:  # good days would pass for a recovery
        side = "above" if low > 0 else "below"
        return (
            f"The change lasts: costs average {minutes(scenario, abs(entry['lasting_extra_cost']))} a day {side}"
            " normal."
        )
    if (days := entry["days_to_recover"]) is not None:
        return f"Costs were back to normal {after(days)}." if days or "until" in entry else "Costs stayed near normal."
    if (days := entry["days_to_settle"]) is not None:
        lasting = entry["lasting_extra_cost"]
        side = "above" if lasting > 0 else "below"
        return f"The change lasts: costs settled {minutes(scenario, abs(lasting))} a day {side} normal, {after(days)}."
    if entry["followed_to_the_end"]:
        return "The run ends too soon to see a recovery."
    return "The next disruption began before any recovery could be seen."


def _once_adapted(scenario: Scenario, entry: Mapping[str, Any]) -> list[str]:
    adapted = entry["adapted"]
    if not adapted or entry.get("until", entry["day"] + _LASTING) - entry["day"] < _LASTING:
        return []
    when = " once commuters on both sides have adapted to this change"
    return [verdict(scenario, adapted, when), *[by_verdict(adapted["types"])] * (len(adapted["types"]) > 1)]


def _shock(scenario: Scenario, entry: Mapping[str, Any]) -> str:
    span = f"From day {entry['day']:,}" + (f" until day {entry['until']:,}" if "until" in entry else "")
    effect = "cost" if entry["extra_cost"] >= 0 else "saved"
    said = (
        f"{span}, {_changes(entry)}. Under karma that {effect} each commuter"
        f" {minutes(scenario, abs(entry['extra_cost']))} in all, over {counted(entry['days_followed'], 'day')}."
    )
    return " ".join([said, _recovery(scenario, entry), *_once_adapted(scenario, entry)])


def disruptions(result: RunData) -> list[str]:
    entries = result.summary["disruptions"]
    said = [_shock(result.scenario, entry) for entry in entries[:_MOST_DISRUPTIONS]]
    if (more := len(entries) - _MOST_DISRUPTIONS) > 0:
        said.append(f"summary.json has the other {counted(more, 'disruption')}.")
    return said


def adoption(result: RunData) -> list[str]:
    """Said where someone stays out, or would like to."""
    scenario, gains = result.scenario, result.summary["adoption"] or {}

    who = result.groups.short
    margin = 4 * margin_of(result.answer["yardstick"])
    leavers = [
        f"{who(label)} ({minutes(scenario, entry['gain_from_leaving'], label)} a day)"
        for label, entry in gains.items()
        if (entry["gain_from_leaving"] or 0) > margin
    ]
    someone_is_out = scenario.non_adopters or not all(kind.adopts for kind in scenario.types)
    if not gains or not scenario.road.fast * scenario.auction.lane_share or not (leavers or someone_is_out):
        return []
    joining = listed(
        minutes(scenario, entry["gain_from_joining"], label) + (f" ({who(label)})" if len(gains) > 1 else "")
        for label, entry in gains.items()
    )
    leaving = (
        f"Some would gain by leaving: {listed(leavers)}." if leavers else "Nobody who takes part would gain by leaving."
    )
    return [f"In the long run, one more commuter who joined would save each day {joining}. {leaving}"]


def design_in_brief(result: RunData) -> list[str]:
    if not (entry := result.summary.get("design")):
        return []
    said = f"This is the best of {counted(entry['evaluations'], 'rule')} tried for handing the credits back."
    if (plain := entry.get("plain")) and plain["gain"] is not None and result.answer["gain"] is not None:
        gains = [amount_of(answer["gain_minutes"], "minute") for answer in (result.answer, plain)]
        said += f" It gains {gains[0]} a trip, where the plain scheme gains {gains[1]}."
    return [said]


def design(result: RunData) -> list[str]:
    if not (entry := result.summary.get("design")):
        return []
    times = map(clock_time, result.scenario.departures)
    weights = [f"{time} {weight:g}" for time, weight in zip(times, entry["weights"], strict=True)]
    said = [
        f"Of the rules tried, {entry['certified']:,} had a certified equilibrium. The winner leaves no group worse off."
        f" Its grant weights by departure are {', '.join(weights)}."
    ]
    if (winners_weight := entry.get("fast_lane", 1)) != 1:
        said.append(f"Those who win a place get {winners_weight:g} times as much.")
    if (distance := entry.get("above_first_best")) is not None:
        holds = "It holds at this size"
        if not result.answer["holds"]:
            holds = "Like the plain scheme, it does not hold in a simulation of this size"
        said.append(
            f"{holds}. No other known equilibrium is over 2% worse. In theory it falls"
            f" {minutes(result.scenario, distance)} a trip short of the ideal with no queue."
        )
    for name, learner in (entry["learners"] or {}).items():
        outcome = "reach it" if learner["reaches"] else "do not come within 2% of it"
        said.append(
            f"The {name} learners {outcome}: they pay {learner['cost']:.3f}, against {result.answer['cost']:.3f}."
        )
    return said
