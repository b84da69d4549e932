"""One column of a table. Each distinct cell is held, and read, once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm.arrays import Flags, Floats, Ints
from carma_abm.errors import InputError
from carma_abm.inputs.tables.cells import Broken, leave_out, looks_missing, tidy


@dataclass(frozen=True)
class Column:
    path: Path
    label: str  # for messages
    title: str  # as in the file; empty if the value is from reading.defaults
    rows: Ints  # (R,) numbers, as a spreadsheet shows them
    distinct: list[Any]  # tidied, in the order in which they first appear
    which: Ints  # (R,) each row's cell among them

    @classmethod
    def of(cls, path: Path, label: str, title: str, rows: Ints, cells: Iterable[Any]) -> "Column":
        seen: dict[Any, int] = {}
        keys = (cell if type(cell) is str else (type(cell), cell if cell.__hash__ else str(cell)) for cell in cells)
        which = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.int64, len(rows))
        return cls(path, label, title, rows, [tidy(key if type(key) is str else key[1]) for key in seen], which)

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
            return InputError(f"survey.defaults.{self.label}: {problem}")
        return InputError(f"{self.path}: row {self.rows[among.argmax()]}, column {self.label}: {problem}")

    def values(self, read: Callable[[Any], float], blank: float | None = None) -> Floats:
        """`blank` stands in for an empty cell; None makes that an error."""
        values = np.empty(len(self.distinct))
        for index, cell in enumerate(self.distinct):
            try:
                if isinstance(cell, Broken):
                    raise ValueError(
                        f"the cell holds {cell}; mend it, and save the workbook from a spreadsheet program"
                    )
                if cell is None and blank is None:
                    raise ValueError('the cell is empty; fill it in, or leave such rows out with survey.missing = [""]')
                values[index] = blank if cell is None else read(cell)
            except (TypeError, ValueError) as error:
                advice = f". {leave_out(cell)}" if self.title and looks_missing(cell) else ""
                raise self.fault(self.which == index, f"{error}{advice}") from None
        return values[self.which]
