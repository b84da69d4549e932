"""More on the answer, for the chapters after the card."""

from collections.abc import Mapping
from typing import Any

from carma_abm.errors import listed
from carma_abm.labels import Groups, decimals_for, figure
from carma_abm.report.words.units import amount_of, joined, money, rounded, told_apart
from carma_abm.scenario.model import Scenario

Answer = Mapping[str, Any]
_NAMED = 4
_PARTS = {
    "waiting": "time in the queue",
    "timing": "arriving when it suits",
    "payment": "tolls",
    "urgency": "the weight of urgent days",
}


def _worth(scenario: Scenario, time: float, unit: str, in_money: float | None) -> str:
    said = f"the equal of {amount_of(abs(time), unit)} of queueing"
    if in_money is None:
        return said
    if in_money * time >= 0:
        return f"{said}, or {money(scenario, abs(in_money))}"
    return f"{said}, though in money it is a {'loss' if time > 0 else 'gain'} of {money(scenario, abs(in_money))}"


def _a_day(scenario: Scenario, answer: Answer) -> str:
    hours, in_money = rounded(answer["daily_gain_hours"]), answer["daily_gain_money"]
    worth = _worth(scenario, hours, "hour", in_money and rounded(in_money))
    said = f"Each day, all trips together {'gain' if hours > 0 else 'lose'} {worth}"
    if (delay := answer["baseline"].get("daily_delay_hours")) is None:
        return said
    return f"{said}, where they queue for {amount_of(rounded(delay), 'hour')} today"


def _is_against_today(answer: Answer) -> bool:
    return bool(answer["baseline"]["name"] == "today")


def _without(answer: Answer) -> str:
    return "today" if _is_against_today(answer) else "without"


def _has_daily_gain(answer: Answer) -> bool:
    return answer["verdict"] in ("gains", "loses") and answer["daily_gain_hours"] is not None


def in_both_units(scenario: Scenario, answer: Answer) -> list[str]:
    if not _has_daily_gain(answer):
        return []
    before = answer["baseline"]["cost"]
    costs = "delays and tolls cost today" if answer["baseline"]["daily_revenue"] else "delays cost without karma"
    share = f" That is {figure(100 * abs(answer['gain']) / before)}% of what {costs}." if before > 1e-9 else ""
    gain = answer["gain_minutes"]
    a_trip = f"{'gains' if gain > 0 else 'loses'} {_worth(scenario, gain, 'minute', answer['gain_money'])}"
    return [f"The average trip {a_trip}.{share} {_a_day(scenario, answer)}."]


def revenue(scenario: Scenario, answer: Answer) -> list[str]:
    after, before = answer["daily_revenue"], answer["baseline"]["daily_revenue"]
    if None in (after, before) or max(after, before) < 0.5:
        return []
    before, after = (money(scenario, rounded(round(amount, 2))) for amount in (before, after))
    return [f"Toll revenue goes from {before} to {after} a day."]


def made_of(scenario: Scenario, answer: Answer) -> list[str]:
    """The gain is more than the change in the queue, which readers would otherwise take it for."""
    if not _has_daily_gain(answer):
        return []
    parts = answer["gain_parts"]
    decimals = max(decimals_for(answer["gain_minutes"]), 1)
    names = {name: words for name, words in _PARTS.items() if parts[name] or name == "waiting"}
    shown = [f"{parts[name]:+z.{decimals}f} for {words}" for name, words in names.items()]
    said = f"In minutes gained a trip, that is {joined(shown)}."
    if scenario.fitted and scenario.fitted.assumed_urgency and parts["urgency"]:
        said += " Detectors can measure the first. The last rests on an urgency that was assumed, not observed."
    return [said]


def longest_wait(answer: Answer) -> list[str]:
    after, before = answer["peak_wait"], answer["baseline"]["peak_wait"]
    if after is None or before is None or max(after, before) < 0.05:
        return []
    ours, theirs = told_apart(after, before)
    if _is_against_today(answer):
        return [f"At the worst time of day, the general lanes wait {ours} minutes with karma, and {theirs} today."]
    return [
        f"At the worst time of day, the slow lane waits {ours} minutes with karma. Without it, everyone waits {theirs}."
    ]


def queueing(answer: Answer) -> list[str]:
    after, before = answer["wait"], answer["baseline"]["wait"]
    if after is None or before is None:
        return []
    return [f"The average trip waits {after:.1f} minutes with karma, and {before:.1f} {_without(answer)}."]


def bad_days(answer: Answer) -> list[str]:
    before = answer["baseline"]
    if answer["delay_95"] is None or before["delay_95"] is None:
        return []
    return [
        f"One trip in twenty waits over {answer['delay_95']:.1f} minutes with karma, and {before['delay_95']:.1f}"
        f" {_without(answer)}. {answer['late_share']:.1%} of trips are over ten minutes late with karma, and"
        f" {before['late_share']:.1%} {_without(answer)}."
    ]


def by_verdict(entries: Mapping[str, Answer]) -> str:
    said, name = [], Groups(entries).short
    for kind, opening in (("gains", "Better off"), ("loses", "Worse off"), ("no change", "No clear change")):
        labels = [label for label, entry in entries.items() if entry["verdict"] == kind]
        labels.sort(key=lambda label: -abs(entries[label]["gain_minutes"]))
        amounts = [
            name(label) + f" ({amount_of(abs(entries[label]['gain_minutes']), 'minute')})" * (kind != "no change")
            for label in labels
        ]
        said += [f"{opening}: {listed(amounts, _NAMED)}."] if labels else []
    return " ".join(said)


def whole_groups(answer: Answer) -> list[str]:
    """Where groups are split by who takes part, which is how the card has them."""
    whole = {name: entry for name, entry in answer["groups"].items() if entry["verdict"]}
    if len(whole) < 2 or len(answer["groups"]) == len(answer["types"]):
        return []
    return [f"Whole groups, with those who stay out. {by_verdict(whole)}"]
