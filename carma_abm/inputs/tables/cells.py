"""Single cells as values, and a column of them. Each reading raises ValueError with the fix, rather than guess."""

import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.errors import InputError

_YES, _NO = ("yes", "y", "true", "t", "1", "1.0", "1,0"), ("no", "n", "false", "f", "0", "0.0", "0,0")
_DECORATION = re.compile(r"^[$€£¥'] ?| ?[$€£¥]$")
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


class UnclearError(ValueError):
    """Its arguments are the problem, and the key of the `Reading` that would settle it."""


class Broken(str):
    """A workbook's error, such as #REF!."""


class ClockNumber(float):
    """830, in a cell formatted to show 0830 or 8:30."""


class Percentage(float):
    """0.2, in a cell formatted to show 20%."""


class StatedMark(str):
    """A decimal mark that is beyond doubt."""


def tidy(cell: object) -> object:
    """Text without stray spacing, and None for an empty cell."""
    if not isinstance(cell, str) or isinstance(cell, Broken):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", ""))
    return " ".join(cell.split()) or None


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that some cell clearly uses as a decimal separator."""
    marks = set()
    for text in (_DECORATION.sub("", cell).rstrip("% ") for cell in cells if isinstance(cell, str)):
        if not _THOUSANDS_OR_DECIMAL.fullmatch(text):
            grouped = _GROUPED.fullmatch(text)
            if grouped and grouped[1] in ".,":
                marks |= {".", ","} - {grouped[1]}
            elif grouped or _PLAIN.fullmatch(text):
                marks |= {".", ","} & set(text)
    return marks


def number(cell: object, decimal_mark: str | None) -> float:
    """1.234 is a decimal if that is the file's `decimal_mark`, and thousands only if another was stated."""
    if isinstance(cell, str):
        text = _DECORATION.sub("", cell)
        unclear, grouped = _THOUSANDS_OR_DECIMAL.fullmatch(text), _GROUPED.fullmatch(text)
        if unclear and unclear[1] != decimal_mark and not isinstance(decimal_mark, StatedMark):
            problem = f"{cell!r} could be {text.replace(unclear[1], '')} or a number below 1000"
            raise UnclearError(f"{problem}; leave out the thousands separator, or set", 'decimal_mark to "." or ","')
        if grouped and not (unclear and unclear[1] == decimal_mark):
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


def fraction(cell: object, decimal_mark: str | None, in_percent: bool = False) -> float:
    """With `in_percent`, the header says that a plain number is a percentage."""
    signed = isinstance(cell, str) and cell.endswith("%")
    value = number(str(cell)[:-1].strip() if signed else cell, decimal_mark)
    if signed or (in_percent and not isinstance(cell, Percentage)):
        value = round(value / 100, 14)
    if not 0 <= value <= 1:
        raise ValueError(f"{cell!r} is out of range; write a fraction from 0 to 1, or a percentage with %")
    return value


def head_count(cell: object, decimal_mark: str | None) -> float:
    if (value := number(cell, decimal_mark)) < 0:
        raise ValueError(f"{cell!r} is not a head count; write a number, 0 or more")
    return round(value, 9)  # a formula's 630.0000000000001 is 630


def yes_or_no(cell: object) -> float:
    if (word := str(cell).lower()) not in _YES + _NO:
        raise ValueError(f"{cell!r:.60} is neither yes nor no; write yes, no, 1 or 0")
    return float(word in _YES)


def is_free(cell: object) -> float:
    if (word := str(cell).lower()) not in ("free", "usual"):
        raise ValueError(f"{cell!r:.60} is no kind of access; write free for carpools and buses, and otherwise usual")
    return float(word == "free")


def text_of(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def name(cell: object) -> str:
    if len(text := text_of(cell)) > 150:
        raise ValueError("the name is over 150 characters long; shorten it, and check the row's quotes")
    return text


def comparable(cell: object) -> float | str:
    """Equal for cells that a person would call the same: 6 and "6.0", or "Work" and "work "."""
    if isinstance(cell, datetime.time):
        cell = f"{cell:%H:%M:%S}"
    if isinstance(cell, int | float | decimal.Decimal) and not isinstance(cell, bool):
        return float(cell)
    text = str(tidy(cell) or "" if isinstance(cell, str | None) else cell).casefold().removeprefix("'")
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    return re.sub(r"^0?(\d+:\d\d)(:00)?$", r"\1", text)


def is_not_available(cell: object) -> bool:
    """How R, pandas and databases write an empty cell."""
    return type(cell) is str and cell.casefold() in ("na", "n/a", "nan", "null", "none", "<na>", "\\n", "-", ".")


def looks_missing(cell: object) -> bool:
    """Whether surveys commonly use this to say that they have no answer."""
    value = comparable(cell)
    if isinstance(value, float):
        return value < 0 or bool(re.fullmatch(r"99+[6-9]|888+", text_of(value)))
    return is_not_available(cell) or value in ("99:99", "#n/a")


def distinct_cells(cells: Sequence[Any]) -> tuple[list[Any], Ints]:
    """The last two fields of a `Column`."""
    seen: dict[Any, int] = {}
    keys = (cell if type(cell) is str else (type(cell), cell if cell.__hash__ else str(cell)) for cell in cells)
    which = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.int64, len(cells))
    return [tidy(key if type(key) is str else key[1]) for key in seen], which


@dataclass(frozen=True)
class Column:
    path: Path
    table: str  # that says how to read it
    label: str  # for messages
    title: str  # as in the file; empty if the value is from reading.defaults
    rows: Ints  # (R,) numbers, as a spreadsheet shows them
    distinct: list[Any]  # tidied, in the order in which they first appear
    which: Ints  # (R,) each row's cell among them

    def cell(self, index: int) -> Any:
        return self.distinct[self.which[index]]

    def only(self, kept: Flags) -> "Column":
        used, first, which = np.unique(self.which[kept], return_index=True, return_inverse=True)
        order = first.argsort()
        distinct = [self.distinct[cell] for cell in used[order]]
        return replace(self, rows=self.rows[kept], distinct=distinct, which=order.argsort()[which])

    def where(self, holds: Callable[[Any], object]) -> Flags:
        return np.array([bool(holds(cell)) for cell in self.distinct], bool)[self.which]

    def fault(self, among: Flags, problem: object) -> InputError:
        """At the first of these rows."""
        if not self.title:
            return InputError(f"{self.table}.defaults.{self.label}: {problem}")
        return InputError(f"{self.path}: row {self.rows[among.argmax()]}, column {self.label}: {problem}")

    def leave_out(self, cell: object) -> str:
        code = text_of(value) if isinstance(value := comparable(cell), float) else f'"{cell}"'
        return f"If it marks a missing value, leave such rows out with {self.table}.missing = [{code}]."

    def _value(self, cell: Any, read: Callable[[Any], float], blank: float | None) -> float:
        if isinstance(cell, Broken):
            raise ValueError(f"the cell holds {cell}; mend it, and save the workbook from a spreadsheet program")
        if cell is not None:
            return read(cell)
        if blank is None:
            raise UnclearError("the cell is empty; fill it in, or leave such rows out with", 'missing = [""]')
        return blank

    def values(self, read: Callable[[Any], float], blank: float | None = None) -> Floats:
        """`blank` stands in for an empty cell; None makes that an error."""
        values = np.empty(len(self.distinct))
        for index, cell in enumerate(self.distinct):
            try:
                values[index] = self._value(cell, read, blank)
            except (TypeError, ValueError) as error:
                problem = f" {self.table}.".join(error.args) if isinstance(error, UnclearError) else error
                advice = f". {self.leave_out(cell)}" if self.title and looks_missing(cell) else ""
                raise self.fault(self.which == index, f"{problem}{advice}") from None
        return values[self.which]

    def numbers(self, mark: str | None) -> Floats:
        return self.values(lambda cell: number(cell, mark))
