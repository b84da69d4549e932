"""Times of day. The model counts minutes; people write clock times."""

import datetime
import re

from carma_abm.files.text import WrittenFloat

_CLOCK = re.compile(r"(\d{1,2})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?\s?m\.?)?", re.I)
_CLOCK_OR_DECIMAL = re.compile(r"([01]?\d|2[0-3])[.,]([0-5]\d)")


def to_minutes(value: object) -> object:
    """Minutes after midnight for a clock time, which may run on past 24:00. Anything else is left as it is."""
    if isinstance(value, datetime.time):
        return value.hour * 60 + value.minute + value.second / 60
    text = value.spelling if isinstance(value, WrittenFloat) else value
    if not isinstance(text, str):
        return value
    text = text.strip()
    if unclear := _CLOCK_OR_DECIMAL.fullmatch(text):
        raise ValueError(
            f'{text} could be a clock time or a number of minutes; write "{unclear[1]}:{unclear[2]}" '
            "for the clock time, or minutes without the second decimal"
        )
    if re.fullmatch(r"[-+]?[\d_]+(\.\d+)?(e[-+]?\d+)?", text, re.I):
        return float(text)
    match = _CLOCK.fullmatch(text)
    if match:
        hour = int(match[1])
        minute = int(match[2] or 0)
        second = float((match[3] or "0").replace(",", "."))
        if minute < 60 and second < 60 and (1 <= hour <= 12 if match[4] else hour < 48):
            if match[4]:
                hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
            return hour * 60 + minute + second / 60
    raise ValueError(f'{text!r} is not a time; write minutes (450) or a clock time ("07:30")')


def clock_time(minutes: float) -> str:
    """`minutes` as h:mm, which runs on past 24:00. A time before midnight is the day before's."""
    whole = round(minutes)
    hours, rest = divmod(whole % 1440 if whole < 0 else whole, 60)
    return f"{hours}:{rest:02d}"


def time_text(minutes: float) -> str:
    """Text that `to_minutes` reads back: a clock time, if there is one."""
    if minutes % 1 == 0 and 0 <= minutes < 48 * 60:
        return clock_time(minutes)
    return f"{minutes:.9f}"
