"""The card's sentences: whether karma helps, by how much, and how sure that is."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from carma_abm.labels import decimals_for, figure
from carma_abm.report.words.units import amount_of, counted, minutes, money, percent, rounded, told_apart
from carma_abm.results.compare import margin_of
from carma_abm.results.data import RunData
from carma_abm.scenario.model import Scenario

Answer = Mapping[str, Any]
A_REAL_LOSS = 1.0  # minutes a trip
_WIDE = 0.15  # of the gain, as the width of a range that takes its place
_LITTLE = 0.05  # of the gain


def _has_toll(answer: Answer) -> bool:
    return max(answer["daily_revenue"] or 0, answer["baseline"]["daily_revenue"] or 0) >= 0.5


def _leading(scenario: Scenario, answer: Answer) -> tuple[str, Callable[[float], str]]:
    """The measure that leads, and how an amount of it reads.

    A toll is a transfer. And on a fitted road, a mean per trip depends on how many quiet trips are counted.
    """
    if _has_toll(answer) and answer["daily_net_money"] is not None:
        return "daily_net_money", lambda amount: money(scenario, rounded(amount))
    if scenario.fitted and answer["daily_gain_hours"] is not None:
        return "daily_gain_hours", lambda hours: amount_of(rounded(hours), "hour")
    return "gain_minutes", partial(amount_of, unit="minute")


def span(ends: Sequence[float], shown: Callable[[float], str]) -> str:
    low, high = ends
    if low >= 0:
        return f"from {shown(low)} to {shown(high)}"
    return f"from a loss of {shown(-low)} to a {'gain' if high >= 0 else 'loss'} of {shown(abs(high))}"


def _gains(amount: float, one: bool = False) -> str:
    return ("gain" if amount >= 0 else "lose") + "s" * one


def _net_of_revenue(answer: Answer, shown: Callable[[float], str], when: str) -> str:
    net, ours = answer["daily_net_money"], answer["daily_gain_money"]
    return (
        f"Net of toll revenue, karma {_gains(net, True)} {shown(abs(net))} a day{when}: commuters {_gains(ours)}"
        f" {shown(abs(ours))}, and the agency {_gains(net - ours, True)} {shown(abs(net - ours))}."
    )


def verdict(scenario: Scenario, answer: Answer, when: str = "") -> str:
    if answer["gain"] is None:
        return "Whether karma helps could not be worked out."
    lead, shown = _leading(scenario, answer)
    gain = answer[lead]
    ends = answer[f"{lead}_range"] or answer["gain_minutes_range"] or (0, 0)
    if lead == "daily_net_money" and (answer["verdict"] != "no change" or abs(gain) >= 0.5):
        return _net_of_revenue(answer, shown, when)
    if answer["verdict"] == "no change":
        return f"Karma makes no clear difference{when}."
    opening = "may help or do harm" if ends[0] < 0 < ends[1] else "helps" if gain > 0 else "does harm"
    equal = f"the equal of {shown(abs(gain))} of queueing"
    if lead == "daily_gain_hours":
        return f"Karma {opening}{when}: all trips together {_gains(gain)} {equal} a day."
    if answer["range_steps"] and ends[1] - ends[0] > _WIDE * max(map(abs, ends)):
        return f"Karma {opening}{when}: the average trip gains {span(ends, shown)} of queueing, or its equal."
    in_money = answer["gain_money"]
    worth = f", or {money(scenario, abs(in_money))}" if in_money and in_money * gain > 0 else ""
    worth = f", though in money it {_gains(in_money, True)}" if in_money and in_money * gain < 0 else worth
    return f"Karma {opening}{when}: the average trip {_gains(gain, True)} {equal}{worth}."


def trust(scenario: Scenario, answer: Answer, settings: Mapping[str, int] | None) -> str:
    """On a fitted road, what the data cannot tell matters far more than a simulation's error."""
    if answer["gain"] is None:
        return ""
    lead, shown = _leading(scenario, answer)
    if scenario.fitted and answer[f"{lead}_range"]:
        return f"Other fits to the same data give {span(answer[f'{lead}_range'], shown)}."
    if scenario.fitted:
        cause = "is only for the scenario as it was fitted" if scenario.fitted.ranges else "was skipped"
        return f"The range over other fits {cause}, so this could be far off."
    if answer["range_steps"]:
        ends = span(answer["gain_minutes_range"], partial(amount_of, unit="minute"))
        return f"Depending on the model's time step, a trip gains {ends}."
    if answer["source"] == "mean_field" or settings is None:
        size = "a very large population" if answer["source"] == "mean_field" else "this many commuters"
        return f"This is worked out in theory, for {size}."
    low, high = answer["gain_minutes_interval"] or (0, 0)
    said = f"This comes from simulating {counted(settings['days'], 'day')}"
    if high <= low:
        return f"{said}."
    decimals = decimals_for(high - low, 1) + (high - low >= 0.1)
    return f"{said}: {low:z.{decimals}f} to {high:z.{decimals}f} minutes a trip (95% sure)."


def what_a_rival_gives(answer: Answer) -> list[str]:
    """Beside a toll, much of the gain may need no karma."""
    rivals, hours = answer["rivals"], answer["daily_gain_hours"]
    if not rivals or answer["baseline"]["name"] != "today" or answer["verdict"] != "gains":
        return []
    if (more := answer["more_places"]) and more["daily_gain_hours"] > 0:
        of_them = f"{figure(rounded(more['daily_gain_hours']))} of commuters' {figure(rounded(hours))} hours a day"
        return [f"Filling places that are empty today gives {of_them}, with no karma."]
    name = max(rivals, key=lambda name: rivals[name]["daily_gain_hours"])
    rival = {"lane-filling toll": "A toll that fills the lane", "lottery": "A lottery"}.get(name, "Opening the lane")
    if (share := rivals[name]["daily_gain_hours"] / hours) < _LITTLE:
        return ["No rival scheme gives commuters even a twentieth of karma's gain."]
    part = f"{percent(share)} of karma's gain" if share < 1 else "as much as karma, or more"
    return [f"{rival} gives commuters {part}."]


def real_minutes(scenario: Scenario, answer: Answer) -> list[str]:
    """Readers would otherwise take the whole gain for time in the queue."""
    sides, parts = (answer["baseline"], answer), answer["gain_parts"]
    if answer["verdict"] not in ("gains", "loses") or None in (sides[0]["wait"], sides[1]["wait"]):
        return []
    name, unit = "wait", "minutes a trip"
    if scenario.fitted and sides[0]["daily_delay_hours"] is not None:
        name, unit = "daily_delay_hours", "hours a day"
    before, after = told_apart(sides[0][name], sides[1][name])
    change = f"stays at {before}" if before == after else f"goes from {before} to {after}"
    urgency = parts["urgency"] and abs(parts["urgency"]) > _LITTLE * abs(answer["gain_minutes"])
    return [f"Real time in the queue {change} {unit}{'; the gain counts urgent days for more' * bool(urgency)}."]


def early_losses(result: RunData) -> list[str]:
    """A launch's mean gain would hide them."""
    path = result.summary["launch"]
    if (worst := path["worst_week_gain"]) is None or worst > -margin_of(result.answer["yardstick"]):
        return []
    made_up = path["days_to_make_up"]
    balance = "not made up within them" if made_up is None else f"made up by day {made_up + 1:,}"
    return [f"In the worst week a trip loses {minutes(result.scenario, -worst)}, which is {balance}."]
