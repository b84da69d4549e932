"""One column of a table. Each distinct cell is held, and read, once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.errors import InputError
from carma_abm.inputs.tables.cells import Broken, UnclearError, comparable, looks_missing, number, text_of, tidy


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
