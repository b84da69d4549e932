"""The card that opens every page: the same parts, in the same order, made from the answer alone.

    what is compared with what
    the finding, how far to trust it, and any doubts in brief
    who gains and who loses
    karma beside its rivals

It is for a reader who knows none of our keys or terms. The chapters after it have the rest.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from carma_abm.labels import Groups, shortened
from carma_abm.report.words import finding
from carma_abm.report.words.units import counted, joined, money, number, percent, rounded
from carma_abm.results.data import RunData
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.schedule import change_days, conditions_on, usual_conditions

Rows = list[list[str]]  # the first is the header
Answer = Mapping[str, Any]
_NO_NAMES = ("scenario", "study", "again")  # of the files in a results folder
_MOST_GROUPS = 8
_VERDICTS = {"gains": "better off", "loses": "worse off", "no change": "no clear change"}
_RIVALS = {
    "lane-filling toll": "A toll that fills the lane",
    "lottery": "A lottery",
    "open lane": "The lane open to all",
}
_DOUBTS = {  # by kind
    "baseline": "commuters without karma have not settled",
    "drained karma": "a few hold nearly all the credits",
    "earlier": "an earlier version made these results",
    "empty lane": "the fast lane is nearly empty",
    "fit": "the fit to the road is in question",
    "gain": "the gain is small beside its error",
    "grid": "the model's time step may sway the gain",
    "no baseline": "the road without karma could not be worked out",
    "no places": "karma has no places to give out",
    "not simulated": "these are the numbers of rational commuters, not of the behaviour that was stated",
    "other equilibria": "commuters could settle in another way",
    "other rivals": "some commuters would adapt to the others",
    "own classes": "the gain mixes karma with your own commuters' behaviour",
    "places": "real traffic would come back",
    "quiet road": "hardly anybody queues",
    **dict.fromkeys(("saving", "source"), "commuters could still do better by acting otherwise"),
    "spread": "the days needed are too low, as real days were not observed",
    "time limit": "the search was cut short",
    "unsettled": "the simulation has not settled",
    "unsolved": "some could not be solved",
    "window": "the hours studied cut the rush short",
}


@dataclass(frozen=True)
class Card:
    title: str
    compared: str
    finding: str
    more: list[str] = field(default_factory=list)  # what must be read with the finding
    trust: str = ""
    doubts: str = ""
    losing: str = ""
    groups: Rows = field(default_factory=list)
    rivals: Rows = field(default_factory=list)


def subject(name: str | None) -> str:
    return f"Karma on “{shortened(name, 60)}”" if name and name not in _NO_NAMES else "Karma"


def doubts_in_brief(kinds: Iterable[str]) -> str:
    said = list(dict.fromkeys(_DOUBTS.get(kind, "there is a further reason below") for kind in kinds))
    return f"Doubt{'s' * (len(said) > 1)}: {'; '.join(said)}." if said else ""


def what_is_compared(scenario: Scenario) -> str:
    road, share = scenario.road, scenario.auction.lane_share
    able = sum(kind.share for kind in scenario.types if kind.access != "free")
    whom = "commuters outside carpools" if scenario.has_free_vehicles else "commuters"
    who = f"{percent(scenario.adopting / able)} of {whom}" if scenario.adopting < able - 1e-9 else "Commuters"
    lane = f"a fast lane ({percent(road.fast / road.capacity)} of the road)" if road.fast else "a fast lane, if any"
    lane = "the express lane" if scenario.has_express_lane else lane
    places = f"{percent(share)} of {lane}" if share < 1 else lane
    baseline = "the same road open to all"
    if scenario.baseline_name == "today":
        baseline = "today's tolled lane" if scenario.toll else "today's carpool lane"
    how = "pay" if scenario.auction.prices else "bid"
    return f"{who} {how} free credits (karma) for {places}, compared with {baseline}."


def _change(key: str, now: Any, usual: Any) -> str:
    if key in ("fast_capacity", "slow_capacity"):
        lane = f"the {key.partition('_')[0]} lane was"
        if isinstance(now, tuple) or isinstance(usual, tuple):
            return f"{lane} changed" if now else f"{lane} shut"
        return f"{lane} {'shut' if not now else 'narrower' if now < usual else 'wider'}"
    words = {"capacity_noise": "its capacity varied more", "cap": "credits had another limit"}
    return words.get(key) or f"{percent(now)} stayed out"


def _unusual_days(scenario: Scenario, days: int) -> str:
    usual = usual_conditions(scenario)
    unusual = 0
    changes = dict[str, None]()
    starts = [day for day in change_days(scenario) if day < days]
    for day, length in zip(starts, np.diff([*starts, days]), strict=True):
        now = conditions_on(scenario, day)
        changed = [_change(key, now[key], usual[key]) for key in usual if now[key] != usual[key]]
        unusual = unusual + length * bool(changed)
        changes = changes | dict.fromkeys(changed)
    return f" On {unusual:,} of the {days:,} days, {joined(list(changes)[:3], 'or')}." if unusual else ""


def _gain_cell(entry: Answer) -> str:
    return number(entry["gain_minutes"], 2, entry.get("gain_minutes_interval"), "+")


def _who_gains(scenario: Scenario, answer: Answer) -> Rows:
    """Those who lose most come first where not all can be shown."""
    names = Groups(answer["types"])
    types = {label: e for label, e in answer["types"].items() if e["verdict"]}
    shown = set(sorted(types, key=lambda label: types[label]["gain_minutes"])[:_MOST_GROUPS])
    rows = [["Who", "Commuters", "Gain a trip (min)", *["In money"] * bool(scenario.money), "Outcome"]]
    for label, entry in types.items():
        if label in shown:
            amount = entry["gain_money"]
            in_money = ["-" if amount is None else money(scenario, round(amount, 2))] if scenario.money else []
            heads = number(entry["commuters"], 0)
            rows.append([names.short(label), heads, _gain_cell(entry), *in_money, _VERDICTS[entry["verdict"]]])
    if more := [entry for label, entry in types.items() if label not in shown]:
        heads = number(sum(entry["commuters"] or 0 for entry in more) or None, 0)
        rows.append([f"{len(more):,} more, who do better", heads, *[""] * (len(rows[0]) - 2)])
    return rows if types else []


def _losing(answer: Answer) -> str:
    if (share := answer["share_losing"]) is None:
        return ""
    if share:
        return f"{percent(share)} of commuters are in a group that is worse off."
    lowest = min((entry["gain_minutes_interval"] or [0])[0] for entry in answer["types"].values())
    return "No group loses." if lowest > -finding.A_REAL_LOSS else "A loss for some group is not ruled out."


def _beside_its_rivals(scenario: Scenario, answer: Answer) -> Rows:
    rivals = {_RIVALS[name]: entry for name, entry in (answer["rivals"] or {}).items()}
    if answer["baseline"]["name"] != "today":  # the open lane is then the baseline
        rivals.pop(_RIVALS["open lane"], None)
    if not (rivals and scenario.road.fast and answer["gain"] is not None):
        return []

    def cells(entry: Answer) -> list[str]:
        gain = number(entry["gain_minutes"], 2, sign="+")
        gain = number(rounded(entry["daily_gain_hours"]), 0, sign="+") if scenario.fitted else gain
        tolls = number(-entry["gain_parts"]["payment"], 2)
        net = money(scenario, rounded(entry["daily_net_money"])) if scenario.money else tolls
        return [gain, net, percent(entry["share_losing"])]

    gain_title = "Gain a day (hours)" if scenario.fitted else "Gain a trip (min)"
    net_title = "With revenue, a day" if scenario.money else "Tolls paid (min)"
    rows = [[name, *cells(entry)] for name, entry in {"Karma": answer, **rivals}.items()]
    return [["Scheme", gain_title, net_title, "Worse off"], *rows]


def answer_card(
    scenario: Scenario, answer: Answer, settings: Mapping[str, int] | None, name: str = "", more: Sequence[str] = ()
) -> Card:
    """`settings` are those of the simulation, if there was one."""
    days = settings["days"] if settings and answer["source"] != "mean_field" else 0
    return Card(
        title=f"{subject(name)}: {counted(scenario.commuters, 'commuter')}",
        compared=what_is_compared(scenario) + _unusual_days(scenario, days),
        finding=finding.verdict(scenario, answer, " over these days" * bool(days and scenario.disruptions)),
        more=[*more, *finding.what_a_rival_gives(answer), *finding.real_minutes(scenario, answer)],
        trust=finding.trust(scenario, answer, settings),
        doubts=doubts_in_brief(answer["doubt_kinds"]),
        losing=_losing(answer),
        groups=_who_gains(scenario, answer),
        rivals=_beside_its_rivals(scenario, answer),
    )


def run_card(result: RunData) -> Card:
    summary, more = result.summary, list[str]()
    if summary["launch"]:
        more = [f"These are its first {counted(summary['settings']['days'], 'day')}.", *finding.early_losses(result)]
    if missing := summary.get("calibration", {}).get("missing_from_range"):
        more.append(f"The range may be much wider: {counted(len(missing), 'other fit')} could not be solved.")
    return answer_card(result.scenario, result.answer, summary["settings"], summary["name"], more)
