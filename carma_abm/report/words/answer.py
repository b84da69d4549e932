"""The answer: whether karma helps, whom, and how sure that is."""

from collections.abc import Mapping
from typing import Any

from carma_abm.analysis.gain import in_minutes
from carma_abm.errors import listed
from carma_abm.labels import Groups, decimals_for, figure
from carma_abm.report.words.units import counted, minutes, money
from carma_abm.scenario.model import Scenario

Answer = Mapping[str, Any]
_NAMED = 4


def verdict(scenario: Scenario, answer: Answer, when: str = "") -> str:
    gain, before = answer["gain"], answer["baseline"]
    if gain is None:
        return (
            f"Whether karma helps could not be worked out. Under it, a trip queues for {figure(answer['queue_delay'])}"
            " minutes."
        )
    if answer["verdict"] == "no change":
        return f"Karma makes no clear difference{when}."
    worth = f"{minutes(scenario, abs(gain))} of queueing"
    if answer["gain_money"] is not None:
        in_money = money(scenario, abs(answer["gain_money"]))
        agrees = answer["gain_money"] * gain >= 0
        worth += (
            f", or {in_money}"
            if agrees
            else f", though in money it is a {'loss' if gain > 0 else 'gain'} of {in_money}"
        )
    share = (
        f" That is {figure(100 * abs(gain) / before['cost'])}% of what delays cost without it."
        if before["cost"] > 1e-9
        else ""
    )
    if gain > 0:
        return f"Karma helps{when}: the average trip gains the equal of {worth}.{share}"
    return f"Karma does harm{when}: the average trip loses the equal of {worth}.{share}"


def queueing(answer: Answer) -> list[str]:
    """The gain is more than the change in the queue, which readers would otherwise take it for."""
    after, before = answer["queue_delay"], answer["baseline"]["queue_delay"]
    if before is None or answer["verdict"] == "no change":
        return []
    return [
        f"The average wait is {after:.1f} minutes with karma and {before:.1f} without. The result also counts arriving "
        "early or late, and weighs time more on days when it is urgent."
    ]


def bad_days(answer: Answer) -> list[str]:
    before = answer["baseline"]
    if answer.get("delay_95") is None or before.get("delay_95") is None:
        return []
    return [
        f"One trip in twenty waits over {answer['delay_95']:.1f} minutes with karma, and {before['delay_95']:.1f}"
        f" without. {answer['late_share']:.1%} of trips are over ten minutes late with karma, and"
        f" {before['late_share']:.1%} without."
    ]


def winners(scenario: Scenario, answer: Answer, groups: Groups) -> list[str]:
    types = {label: entry for label, entry in answer["types"].items() if entry["verdict"]}
    if len(types) < 2:
        return []
    said = []
    for kind, opening in (("gains", "Better off"), ("loses", "Worse off"), ("no change", "No clear change")):
        labels = sorted(
            (label for label, entry in types.items() if entry["verdict"] == kind),
            key=lambda label: -abs(types[label]["gain"]),
        )
        amounts = [
            groups.short(label) + ("" if kind == "no change" else f" ({minutes(scenario, abs(types[label]['gain']))})")
            for label in labels
        ]
        if labels:
            said.append(f"{opening}: {listed(amounts, _NAMED)}.")
        elif kind == "loses":
            said.append("No group loses.")
    return [" ".join(said)]


def certainty(scenario: Scenario, answer: Answer, settings: Mapping[str, int] | None) -> str:
    if answer["source"] == "mean_field":
        return "This is worked out in theory, for a very large population in the long run."
    if settings is None:
        return "This is worked out in theory, for this many commuters in the long run."
    times = {1: "", 2: ", twice"}.get(settings["replications"], f", {settings['replications']:,} times")
    said = f"This comes from simulating {counted(settings['days'], 'day')}{times}."
    if answer["gain_interval"] and answer["gain_interval"][1] > answer["gain_interval"][0]:
        low, high = (in_minutes(scenario, end) for end in answer["gain_interval"])
        decimals = decimals_for(high - low, 1) + 1
        said += (
            f" Allowing for luck, the gain is between {low:z.{decimals}f} and {high:z.{decimals}f} minutes (95% sure)."
        )
    return said
