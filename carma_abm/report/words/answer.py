"""The answer: whether karma helps, whom, and how sure that is."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from carma_abm.errors import listed
from carma_abm.labels import NON_ADOPTERS, Groups, decimals_for, figure
from carma_abm.report.words.units import amount_of, counted, joined, minutes, money, rounded
from carma_abm.scenario.model import Scenario

Answer = Mapping[str, Any]
_NAMED = 4
_WIDE = 0.15  # of the gain, as the width of a range
_A_REAL_LOSS = 1.0  # minutes a trip


def _worth(scenario: Scenario, time: float, unit: str, in_money: float | None) -> str:
    said = f"the equal of {amount_of(abs(time), unit)} of queueing"
    if in_money is None:
        return said
    if in_money * time >= 0:
        return f"{said}, or {money(scenario, abs(in_money))}"
    return f"{said}, though in money it is a {'loss' if time > 0 else 'gain'} of {money(scenario, abs(in_money))}"


def _a_trip(scenario: Scenario, answer: Answer) -> str:
    gain = answer["gain_minutes"]
    return (
        f"the average trip {'gains' if gain > 0 else 'loses'} {_worth(scenario, gain, 'minute', answer['gain_money'])}"
    )


def _a_day(scenario: Scenario, answer: Answer) -> str:
    hours, in_money = rounded(answer["daily_gain_hours"]), answer["daily_gain_money"]
    worth = _worth(scenario, hours, "hour", in_money and rounded(in_money))
    said = f"each day, all trips together {'gain' if hours > 0 else 'lose'} {worth}"
    if (delay := answer["baseline"].get("daily_delay_hours")) is None:
        return said
    return f"{said}, where they queue for {amount_of(rounded(delay), 'hour')} today"


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _is_against_today(answer: Answer) -> bool:
    return bool(answer["baseline"]["name"] == "today")


def _without(answer: Answer) -> str:
    return "today" if _is_against_today(answer) else "without"


def _has_daily_gain(answer: Answer) -> bool:
    return answer["verdict"] in ("gains", "loses") and answer["daily_gain_hours"] is not None


def verdict(scenario: Scenario, answer: Answer, when: str = "") -> str:
    """On a fitted road a mean per trip depends on the quiet trips that are counted, so the day's total leads."""
    if answer["gain"] is None:
        return (
            f"Whether karma helps could not be worked out. Under it, a trip costs {minutes(scenario, answer['cost'])}."
        )
    when = " against today's lane" * _is_against_today(answer) + when
    if answer["verdict"] == "no change":
        return f"Karma makes no clear difference{when}."
    if answer["range_steps"] and np.ptp(ends := answer["gain_minutes_range"]) > _WIDE * max(map(abs, ends)):
        steps = " and ".join(f"{step:g}" for step in answer["range_steps"])
        return (
            f"The average trip gains the equal of {figure(ends[0])} to {figure(ends[1])} minutes of queueing{when},"
            f" depending on the model's time step ({steps} minutes were tried)."
        )
    helps = "helps commuters" if answer["baseline"]["daily_revenue"] else "helps"
    opening = f"Karma {helps if answer['verdict'] == 'gains' else 'does harm'}{when}"
    if scenario.fitted and _has_daily_gain(answer):
        return f"{opening}: {_a_day(scenario, answer)}."
    before = answer["baseline"]["cost"]
    costs = "delays and tolls cost today" if answer["baseline"]["daily_revenue"] else "delays cost without it"
    share = f" That is {figure(100 * abs(answer['gain']) / before)}% of what {costs}." if before > 1e-9 else ""
    return f"{opening}: {_a_trip(scenario, answer)}.{share}"


def revenue(scenario: Scenario, answer: Answer) -> list[str]:
    """A toll is a transfer, so what the agency loses is set against what commuters gain."""
    after, before, gain = answer["daily_revenue"], answer["baseline"]["daily_revenue"], answer["daily_gain_money"]
    if gain is None or max(after or 0, before or 0) < 0.5:
        return []

    def amount(value: float) -> str:
        return money(scenario, rounded(abs(value)) if abs(value) >= 0.005 else 0)

    change, total = after - before, gain + after - before
    agency = (
        f"Toll revenue goes from {amount(before)} to {amount(after)} a day, so the agency"
        f" {'gains' if change > 0 else 'loses'} {amount(change)}."
    )
    if answer["verdict"] == "no change":
        return [agency]
    return [
        f"After paying, commuters {'gain' if gain >= 0 else 'lose'} {amount(gain)} a day. {agency}"
        f" Together that is a {'gain' if total >= 0 else 'loss'} of {amount(total)} a day."
    ]


def in_the_other_unit(scenario: Scenario, answer: Answer) -> list[str]:
    """A day's total where the verdict is per trip, and the reverse."""
    if not _has_daily_gain(answer):
        return []
    return [_sentence(_a_trip(scenario, answer) if scenario.fitted else _a_day(scenario, answer))]


def made_of(scenario: Scenario, answer: Answer) -> list[str]:
    """The gain is more than the change in the queue, which readers would otherwise take it for."""
    if not _has_daily_gain(answer):
        return []
    parts, decimals = answer["gain_parts"], max(decimals_for(answer["gain_minutes"]), 1)
    names = {
        "waiting": "time in the queue",
        "timing": "arriving when it suits",
        "payment": "tolls",
        "urgency": "the weight of urgent days",
    }
    shown = [
        f"{parts[name]:+z.{decimals}f} for {words}" for name, words in names.items() if parts[name] or name == "waiting"
    ]
    said = f"In minutes gained a trip, that is {joined(shown)}."
    if scenario.fitted and scenario.fitted.assumed_urgency and parts["urgency"]:
        said += " Detectors can measure the first. The last rests on an urgency that was assumed, not observed."
    return [said]


def longest_wait(answer: Answer) -> list[str]:
    after, before = answer["peak_wait"], answer["baseline"]["peak_wait"]
    if after is None or before is None or max(after, before) < 0.05:
        return []
    if _is_against_today(answer):
        waits = f"{amount_of(after, 'minute')} with karma, and {figure(before)} today"
        return [f"At the worst time of day, the general lanes wait {waits}."]
    return [
        f"At the worst time of day, the slow lane waits {amount_of(after, 'minute')} with karma."
        f" Without it, everyone waits {figure(before)}."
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


def _by_verdict(entries: Mapping[str, Answer], name: Callable[[str], str]) -> str:
    said = []
    for kind, opening in (("gains", "Better off"), ("loses", "Worse off"), ("no change", "No clear change")):
        labels = [label for label, entry in entries.items() if entry["verdict"] == kind]
        labels.sort(key=lambda label: -abs(entries[label]["gain_minutes"]))
        amounts = [
            name(label) + f" ({amount_of(abs(entries[label]['gain_minutes']), 'minute')})" * (kind != "no change")
            for label in labels
        ]
        said += [f"{opening}: {listed(amounts, _NAMED)}."] if labels else []
    return " ".join(said)


def winners(answer: Answer, groups: Groups) -> list[str]:
    """Whole groups first, and then the parts of those that are split by who takes part."""
    whole, types = ({name: e for name, e in answer[key].items() if e["verdict"]} for key in ("groups", "types"))
    if len(types) < 2:
        return []
    parts = {label: entry for label, entry in types.items() if whole.get(label.removesuffix(NON_ADOPTERS)) != entry}

    def part(label: str) -> str:
        stays_out, group = label.endswith(NON_ADOPTERS), label.removesuffix(NON_ADOPTERS)
        if not stays_out and group + NON_ADOPTERS not in types:
            return groups.short(label)
        whose = f" in {groups.short(group)}" * (len(whole) != 1)
        return f"those{whose} who {'stay out' if stays_out else 'take part'}"

    said = [_by_verdict(whole, groups.short)] if len(whole) > 1 else []
    if parts:
        said.append("Within groups: " * bool(said) + _by_verdict(parts, part))
    if not any(entry["verdict"] == "loses" for entry in types.values()):
        lowest = min((entry["gain_minutes_interval"] or [0])[0] for entry in types.values())
        said[-1] += " No group loses." if lowest > -_A_REAL_LOSS else " A loss for some group is not ruled out."
    return said


def certainty(answer: Answer, settings: Mapping[str, int] | None) -> str:
    if answer["source"] == "mean_field":
        return "This is worked out in theory, for a very large population in the long run."
    if settings is None:
        return "This is worked out in theory, for this many commuters in the long run."
    times = {1: "", 2: ", twice"}.get(settings["replications"], f", {settings['replications']:,} times")
    said = f"This comes from simulating {counted(settings['days'], 'day')}{times}."
    low, high = answer["gain_minutes_interval"] or (0, 0)
    if high > low:
        decimals = decimals_for(high - low, 1) + 1
        ends = f"{low:z.{decimals}f} and {high:z.{decimals}f}"
        said += f" Allowing for luck, the gain is between {ends} minutes a trip (95% sure)."
    return said
