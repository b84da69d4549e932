"""Single cells as values. Each function raises ValueError with the fix, rather than guess."""

import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Iterable

from carma_abm.scenario.clock import to_minutes

_YES, _NO = ("yes", "y", "true", "t", "1", "1.0", "1,0"), ("no", "n", "false", "f", "0", "0.0", "0,0")
_DECORATION = re.compile(r"^[$€£¥'] ?| ?[$€£¥]$")
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def tidy(cell: object) -> object:
    """Text without stray spacing, and None for an empty cell."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", ""))
    return " ".join(cell.split()) or None


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that some cell clearly uses as a decimal separator."""
    texts = (cell.strip() for cell in cells if isinstance(cell, str))
    clear = (text for text in texts if _PLAIN.fullmatch(text) and not _THOUSANDS_OR_DECIMAL.fullmatch(text))
    return {mark for text in clear for mark in ".," if mark in text}


def number(cell: object, decimal_mark: str | None) -> float:
    """`decimal_mark` settles what 1,234 or 1.234 means; None refuses both."""
    if isinstance(cell, str):
        text = _DECORATION.sub("", cell)
        if (unclear := _THOUSANDS_OR_DECIMAL.fullmatch(text)) and unclear[1] != decimal_mark:
            raise ValueError(
                f"{cell!r} could be {text.replace(unclear[1], '')} or a number below 1000; "
                "leave out the thousands separator, or write one decimal more or fewer"
            )
        if not unclear and (grouped := _GROUPED.fullmatch(text)):
            text = text.replace(grouped[1], "")
        if _PLAIN.fullmatch(text):
            cell = float(text.replace(",", "."))
    if isinstance(cell, bool) or not isinstance(cell, int | float | decimal.Decimal) or not math.isfinite(cell):
        raise ValueError(f"{cell!r:.60} is not a number; write one, such as 1.5")
    return float(cell)


def positive(cell: object, decimal_mark: str | None) -> float:
    if not 1e-9 <= (value := number(cell, decimal_mark)) <= 1e9:
        raise ValueError(f"{cell!r} is out of range; a value of time must be above 0, and at most 1e9")
    return value


def fraction(cell: object, decimal_mark: str | None) -> float:
    percent = isinstance(cell, str) and cell.endswith("%")
    value = round(number(str(cell)[:-1].strip(), decimal_mark) / 100, 14) if percent else number(cell, decimal_mark)
    if not 0 <= value <= 1:
        raise ValueError(f"{cell!r} is out of range; write a fraction from 0 to 1, or a percentage with %")
    return value


def head_count(cell: object) -> float:
    if (value := number(cell, None)) < 0 or value % 1:
        raise ValueError(f"{cell!r} is not a head count; write a whole number, 0 or more")
    return value


def yes_or_no(cell: object) -> float:
    if (word := str(cell).lower()) not in _YES + _NO:
        raise ValueError(f"{cell!r:.60} is neither yes nor no; write yes, no, 1 or 0")
    return float(word in _YES)


def time_of_day(cell: object) -> float:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds() / 60
    elif isinstance(cell, datetime.datetime | datetime.time):
        cell = cell.hour * 60 + cell.minute + round(cell.second + cell.microsecond / 1e6) / 60
    elif isinstance(cell, str) and not _PLAIN.fullmatch(cell):
        cell = to_minutes(re.sub(r"^\d{4}-\d\d-\d\d[ T]|^'", "", cell))
    else:
        minutes = number(cell, None)
        # 8.30 and 8.5 could be hours, 0.354 a spreadsheet's fraction of a day, and 0830 a clock time.
        if (0 < minutes < 24 and minutes % 1) or re.fullmatch(r"0\d{3}|\d\d?[.,]00", str(cell)):
            raise ValueError(f"{cell!r} could be a clock time, hours or minutes; write a clock time such as 8:30")
    if abs(value := number(cell, ".")) > 10_000:
        raise ValueError(f"{cell!r} is out of range; write a clock time such as 8:30")
    return value


def name(cell: object) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    if len(text) > 150:
        raise ValueError("the name is over 150 characters long; shorten it, and check the row's quotes")
    return text
