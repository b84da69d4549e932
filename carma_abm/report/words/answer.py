"""The answer: whether karma helps, whom, and how sure that is."""

from collections.abc import Mapping
from typing import Any

from carma_abm.errors import listed
from carma_abm.labels import Groups, decimals_for, figure
from carma_abm.report.words.units import amount_of, counted, joined, minutes, money, rounded
from carma_abm.scenario.model import Scenario

Answer = Mapping[str, Any]
_NAMED = 4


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
    return f"each day, all trips together {'gain' if hours > 0 else 'lose'} {worth}"


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _has_daily_gain(answer: Answer) -> bool:
    return answer["verdict"] in ("gains", "loses") and answer.get("daily_gain_hours") is not None


def verdict(scenario: Scenario, answer: Answer, when: str = "") -> str:
    """On a fitted road a mean per trip depends on the quiet trips that are counted, so the day's total leads."""
    if answer["gain"] is None:
        return (
            f"Whether karma helps could not be worked out. Under it, a trip costs {minutes(scenario, answer['cost'])}."
        )
    if answer["verdict"] == "no change":
        return f"Karma makes no clear difference{when}."
    opening = f"Karma {'helps' if answer['verdict'] == 'gains' else 'does harm'}{when}"
    if scenario.fitted:
        return f"{opening}: {_a_day(scenario, answer)}."
    before = answer["baseline"]["cost"]
    share = (
        f" That is {figure(100 * abs(answer['gain']) / before)}% of what delays cost without it."
        if before > 1e-9
        else ""
    )
    return f"{opening}: {_a_trip(scenario, answer)}.{share}"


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
    names = {"waiting": "time in the queue", "timing": "arriving when it suits", "urgency": "the weight of urgent days"}
    shown = [
        f"{parts[name]:+z.{decimals}f} for {words}" for name, words in names.items() if parts[name] or name == "waiting"
    ]
    said = f"In minutes gained a trip, that is {joined(shown)}."
    if scenario.fitted and scenario.fitted.assumed_urgency and parts["urgency"]:
        said += " Detectors can measure the first. The last rests on an urgency that was assumed, not observed."
    return [said]


def longest_wait(answer: Answer) -> list[str]:
    after, before = answer.get("peak_wait"), answer["baseline"].get("peak_wait")
    if after is None or before is None or max(after, before) < 0.05:
        return []
    return [
        f"At the worst time of day, the slow lane waits {amount_of(after, 'minute')} with karma."
        f" Without it, everyone waits {figure(before)}."
    ]


def queueing(answer: Answer) -> list[str]:
    after, before = answer.get("wait"), answer["baseline"].get("wait")
    if after is None or before is None:
        return []
    return [f"The average trip waits {after:.1f} minutes with karma, and {before:.1f} without."]


def bad_days(answer: Answer) -> list[str]:
    before = answer["baseline"]
    if answer.get("delay_95") is None or before.get("delay_95") is None:
        return []
    return [
        f"One trip in twenty waits over {answer['delay_95']:.1f} minutes with karma, and {before['delay_95']:.1f}"
        f" without. {answer['late_share']:.1%} of trips are over ten minutes late with karma, and"
        f" {before['late_share']:.1%} without."
    ]


def winners(answer: Answer, groups: Groups) -> list[str]:
    types = {label: entry for label, entry in answer["types"].items() if entry["verdict"]}
    if len(types) < 2:
        return []
    said = []
    for kind, opening in (("gains", "Better off"), ("loses", "Worse off"), ("no change", "No clear change")):
        labels = sorted(
            (label for label, entry in types.items() if entry["verdict"] == kind),
            key=lambda label: -abs(types[label]["gain_minutes"]),
        )
        amounts = [
            groups.short(label)
            + ("" if kind == "no change" else f" ({amount_of(abs(types[label]['gain_minutes']), 'minute')})")
            for label in labels
        ]
        if labels:
            said.append(f"{opening}: {listed(amounts, _NAMED)}.")
        elif kind == "loses":
            said.append("No group loses.")
    return [" ".join(said)]


def certainty(answer: Answer, settings: Mapping[str, int] | None) -> str:
    if answer["source"] == "mean_field":
        return "This is worked out in theory, for a very large population in the long run."
    if settings is None:
        return "This is worked out in theory, for this many commuters in the long run."
    times = {1: "", 2: ", twice"}.get(settings["replications"], f", {settings['replications']:,} times")
    said = f"This comes from simulating {counted(settings['days'], 'day')}{times}."
    low, high = answer.get("gain_minutes_interval") or (0, 0)
    if high > low:
        decimals = decimals_for(high - low, 1) + 1
        said += f" Allowing for luck, the gain is between {low:z.{decimals}f} and {high:z.{decimals}f} minutes a trip"
        " (95% sure)."
    return said
