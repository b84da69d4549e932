"""The units of a detector file: from `observed.units`, or from a column's title."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator

from carma_abm.errors import InputError
from carma_abm.inputs.fields import Section

MINUTES_AND_SECONDS, PER_ROW, CENTS = "mm:ss", "per row", "cents"
_HOUR = r"(h|hr|hour)"
_SPELLINGS = {
    "speed": {
        "mph": rf"mph|(mi|miles?) per {_HOUR}",
        "km/h": rf"km?ph|km ?h|(km|kilomet(re|er)s?) per {_HOUR}",
        "m/s": r"mps|m s|(m|met(re|er)s?) per (s|sec|second)",
        "ft/s": r"fps|(ft|feet) per (s|sec|second)",
    },
    "length": {"miles": r"mi|miles?", "km": r"km|kilomet(re|er)s?", "metres": r"m|met(re|er)s?", "feet": r"ft|feet"},
    "travel_time": {
        MINUTES_AND_SECONDS: r"(m?m|min):(ss|sec|s)",
        "seconds": r"s|secs?|seconds?",
        "minutes": r"mins?|minutes?",
        "hours": r"h|hrs?|hours?",
    },
    "count": {
        "per hour": rf"vph|vphpl|hourly|veh {_HOUR}|per {_HOUR}",
        "per minute": r"vpm|per (min|minute)",
        PER_ROW: r"per (row|interval|period)",
    },
    "toll": {CENTS: r"cents?|cts?|c|pence|p", "whole": r"whole|dollars?|usd|euros?|eur|pounds?|gbp"},
}
_KM = {"miles": 1.609344, "km": 1.0, "metres": 0.001, "feet": 0.0003048}
_KM_AN_HOUR = {"mph": _KM["miles"], "km/h": 1.0, "m/s": 3.6, "ft/s": 3600 * _KM["feet"]}
_GOES_WITH = {"mph": "miles", "km/h": "km"}
MINUTES_IN = {"minutes": 1.0, MINUTES_AND_SECONDS: 1.0, "seconds": 1 / 60, "hours": 60.0}


def _spaced(text: str) -> str:
    """TravelTime_km/h is "travel time km per h"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text[:200]).lower().replace("/", " per ").replace("¢", " cents ")
    return " ".join(re.findall(r"[a-z:]+|\d+", text))


def unit_in(text: str, quantity: str) -> str | None:
    """In a title, a number before a unit of time is the rows' interval: "5 min travel time" has no unit."""
    text = _spaced(text)
    if quantity == "count" and (span := re.search(r"\bper (\d+) min", text)) and int(span[1]):
        return f"per {int(span[1])} minutes"
    spellings = _SPELLINGS[quantity].items()
    return next(
        (unit for unit, spelling in spellings if re.search(rf"(?<!\d )(?<![\w:])({spelling})(?![\w:])", text)), None
    )


def _named(quantity: str) -> Any:
    def unit(text: str | None) -> str | None:
        if text is not None and unit_in(text, quantity) is None:
            raise ValueError(f"{text!r} is unknown; use one of: {', '.join(_SPELLINGS[quantity])}")
        return text and unit_in(text, quantity)

    return AfterValidator(unit)


class Units(Section):
    speed: Annotated[str | None, _named("speed")] = None
    length: Annotated[str | None, _named("length")] = None
    travel_time: Annotated[str | None, _named("travel_time")] = None
    count: Annotated[str | None, _named("count")] = None
    toll: Annotated[str | None, _named("toll")] = None

    def of(self, quantity: str, title: str) -> str | None:
        stated, in_title = getattr(self, quantity), unit_in(title, quantity)
        if stated and in_title and stated != in_title:
            raise InputError(
                f'observed.units.{quantity}: it says "{stated}", but the column {title!r} says "{in_title}"; correct'
                " one of those units"
            )
        return stated or in_title


def minutes_per_length_over_speed(length: str | None, speed: str | None) -> float:
    """A unit that is not given goes with the other: miles with mph, and km with km/h. No other pair is that sure."""
    if length and speed:
        return 60 * _KM[length] / _KM_AN_HOUR[speed]
    if (length or speed) not in (None, *_GOES_WITH, *_GOES_WITH.values()):
        known, unknown = ("length", "speed") if length else ("speed", "length")
        raise InputError(
            f"observed.units.{unknown}: the {known} is in {length or speed}, and the {unknown} has no unit; state both"
            ' units, as in units = { speed = "km/h", length = "metres" }'
        )
    return 60.0


def minutes_counted(unit: str | None) -> float | None:
    """The time that a count is for. None if that is the row's own interval."""
    if unit in (None, PER_ROW):
        return None
    return {"per hour": 60.0, "per minute": 1.0}.get(str(unit)) or float(str(unit).split()[1])
