"""The dashboard's settings, and the scenario that they make."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.files.systems import command_line
from carma_abm.inputs.clock import time_text
from carma_abm.scenario.load import load_scenario
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.overrides import parse_assignment
from carma_abm.scenario.sections import BEHAVIOURS, FINITE
from carma_abm.scenario.variants import window_of

TITLES = {
    "commuters": "Commuters",
    "adoption": "Adoption (%)",
    "behaviour": "Behaviour",
    "karma.average": "Average karma",
    "karma.cap": "Karma cap",
    "karma.decay": "Decay a day",
    "auction.payment": "Winners pay",
    "auction.prices": "Posted prices",
    "auction.lane_share": "Karma's share of the lane (%)",
    "redistribution.rule": "Grants",
    "redistribution.fast_lane": "Winners' grant weight",
    "fast_share": "Fast lane (% of the road)",
    "road.capacity_spread": "Daily spread of capacity (%)",
    "road.queue_loss": "Capacity lost in a queue (%)",
    "time.first": "First departure",
    "time.last": "Last departure",
}
MENUS = {
    "behaviour": BEHAVIOURS,
    "auction.payment": ("own-bid", "threshold", "all-pay", "posted"),
    "redistribution.rule": ("uniform", "v-shaped"),
}
_AUTO = "auto"  # an end of the window that follows from the demand
_FIELD_OF = {"non_adopters": "adoption", "road.fast_share": "fast_share"}  # for the keys that have another name here
_ELSEWHERE = re.compile(r"--\w|\[learning\]|\b(karma|time|types|road|auction|observed)\.[a-z]")
_MOST_COMMUTERS = 10_000_000


def _able(scenario: Scenario) -> float:
    return sum(kind.share for kind in scenario.types if kind.takes_part)


def settings_of(scenario: Scenario) -> dict[str, str]:
    behaviours = {Path(kind.behaviour).name for kind in scenario.types}
    road = scenario.road
    values = (
        scenario.commuters,
        f"{100 * _able(scenario) * (1 - scenario.non_adopters):.4g}",
        behaviours.pop() if len(behaviours) == 1 else "by type",
        scenario.karma.average,
        scenario.karma.cap or "none",
        f"{scenario.karma.decay:g}",
        scenario.auction.payment,
        ", ".join(f"{time_text(time)} {price:g}" for time, price in scenario.auction.prices or ()),
        f"{100 * scenario.auction.lane_share:.4g}",
        scenario.redistribution.rule,
        f"{scenario.redistribution.fast_lane:g}",
        f"{100 * road.fast / road.capacity:.4g}",
        "by factors" if road.capacity_factors else f"{100 * road.capacity_spread:.4g}",
        f"{100 * road.queue_loss:.4g}",
        *(_AUTO if end is None else time_text(end) for end in (scenario.time.first, scenario.time.last)),
    )
    return dict(zip(TITLES, map(str, values), strict=True))


def in_page_words(text: str) -> str:
    """A message, with the scenario's keys named as the page's fields."""
    titles = TITLES | {key: TITLES[field] for key, field in _FIELD_OF.items()}
    keys = sorted((key for key in titles if "." in key or "_" in key), key=len, reverse=True)
    text = re.sub(r"^commuters:", "Commuters:", text.replace("auction: prices:", "auction.prices:"))
    return re.sub(rf"\b({'|'.join(map(re.escape, keys))})\b", lambda match: f"“{titles[match[1]]}”", text)


def for_this_page(warning: str) -> str:
    """Without advice on flags or keys that the page lacks."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", in_page_words(warning))
    return " ".join([first, *(sentence for sentence in others if not _ELSEWHERE.search(sentence))])


def _share(key: str, text: str) -> float:
    """Only some can be 100%."""
    try:
        percent = float(text.rstrip("% "))
    except ValueError:
        percent = -1
    may_be_all = key in ("adoption", "auction.lane_share")
    if not (0 <= percent < 100 or (percent == 100 and may_be_all)):
        raise InputError(f"{TITLES[key]}: write a number from 0 to {'' if may_be_all else 'under '}100; got {text!r}")
    return round(percent / 100, 12)


def _check_against_its_control(key: str, text: str) -> None:
    """Anything can be sent in a page's name. A menu takes its own items, and a field a number, a time or a word."""
    if key not in TITLES:
        raise InputError(f"{key!r:.60} is not one of the dashboard's settings")
    if key in MENUS and text not in MENUS[key]:
        raise InputError(f"{TITLES[key]}: choose one of {', '.join(MENUS[key])}")
    if not re.fullmatch(r"[\w .,:%+-]*", text) or len(text) > (400 if key == "auction.prices" else 40):
        raise InputError(f"{TITLES[key]}: write a number; got {text!r:.60}")


def _timetable(text: str, base: Scenario) -> dict[str, float]:
    with suppress(ValueError):
        return {time: float(price) for time, price in (entry.split() for entry in text.split(","))}
    times = base.departures
    example = f"{time_text(times[0])} 2, {time_text(times[len(times) // 2])} 5"
    raise InputError(f"auction.prices: write each time and its credits, such as {example}")


def _as_flag(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{time}" = {price:g}' for time, price in value.items()) + "}"
    return str(value).lower()


def field_at_fault(message: str) -> str:
    """The first that a message in the page's words names; empty if there is none."""
    return min(
        (key for key, title in TITLES.items() if title in message),
        key=lambda key: message.index(TITLES[key]),
        default="",
    )


def _changes(base: Scenario, key: str, text: str) -> dict[str, Any]:
    if key == "adoption":  # those whom the scenario marks as non-adopters are the first to stay out
        if (share := _share(key, text)) > _able(base) + 1e-9 or not _able(base):
            return {"types.*.adopts": True, "non_adopters": round(1 - share, 12)}
        return {"non_adopters": max(0.0, round(1 - share / _able(base), 12))}
    if key == "fast_share":
        return {"road.fast_share": _share(key, text)}
    if key == "auction.prices":
        return {"auction.payment": "posted", key: _timetable(text, base)} if text else {key: None}
    if key == "auction.payment" and text != "posted":
        return {key: text, "auction.prices": None}
    if key in ("road.capacity_spread", "road.queue_loss", "auction.lane_share"):
        return {key: _share(key, text)}
    if key in ("time.first", "time.last"):
        return {key: text or _AUTO}
    changes = dict([parse_assignment(f"{key}={text or 'none'}")])
    return changes | ({"karma.start": "stationary"} if text == FINITE else {})


@dataclass(frozen=True)
class Setting:
    """A scenario, with how it came about."""

    scenario: Scenario
    name: str
    command: str  # that runs it


@dataclass(frozen=True)
class Choices:
    source: str
    typed: Mapping[str, str] = field(default_factory=dict)  # by the keys of TITLES, in the order of the edits

    def setting(self, base: Scenario) -> Setting:
        """`base` is the source's scenario. What is typed as it stands there is left out, unless that would undo it."""
        stated = settings_of(base)
        typed = {key: text.strip() for key, text in self.typed.items()}
        last = next((key for key in reversed(typed) if key in ("auction.payment", "auction.prices")), None)
        if last == "auction.payment" and typed[last] != "posted":  # which ends posted prices, even faulty ones
            typed.pop("auction.prices", None)
        changed = {key: text for key, text in typed.items() if text != stated.get(key)}
        shown = settings_of((setting := self._with(base, changed)).scenario)
        undone = {key for key in typed.keys() - changed if shown[key] != typed[key]}
        return self._with(base, {key: typed[key] for key in typed if key in {*changed, *undone}}) if undone else setting

    def _with(self, base: Scenario, typed: Mapping[str, str]) -> Setting:
        """Where two clash, the later wins."""
        stated = settings_of(base)
        changes = dict[str, Any]()
        size = None
        for key, text in typed.items():
            _check_against_its_control(key, text)
            if key != "commuters":
                changes |= _changes(base, key, text)
            elif (digits := text.replace(",", "")).isdecimal() and len(digits) <= 20 and int(digits):
                size = int(digits)
            else:
                raise InputError(f"Commuters: write a whole number above 0, such as 9000; got {text!r}")
        if changes.get("auction.payment") == "posted" and not changes.get("auction.prices", base.auction.prices):
            _timetable("", base)
        if not base.auction.prices and not changes.get("auction.prices"):
            changes.pop("auction.prices", None)
        limits.check(size or base.commuters, _MOST_COMMUTERS, "Commuters", "commuters in the dashboard")
        if changes.get("redistribution.rule") == "v-shaped":  # which needs a window that is stated
            window = window_of(load_scenario(base, changes | {"redistribution.rule": "uniform"}, commuters=size))
            changes |= {key: time for key, time in window.items() if changes.get(key, stated[key]) == _AUTO}
        flags = [part for key, value in changes.items() for part in ("--set", f"{key}={_as_flag(value)}")]
        if size:
            flags += ["--commuters", str(size)]
        command = command_line(["carma", "run", self.source, *flags])
        name = ", ".join(
            [Path(self.source).name, *(f"{TITLES[key].lower()} {text or 'none'}" for key, text in typed.items())]
        )
        return Setting(load_scenario(base, changes, commuters=size), name, command)
