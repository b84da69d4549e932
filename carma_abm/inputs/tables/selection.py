"""Which rows are kept, and an account of those that are not."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.errors import listed
from carma_abm.inputs.tables.cells import Broken, comparable, decimal_marks, is_not_available, number, text_of
from carma_abm.inputs.tables.column import Column
from carma_abm.inputs.tables.reading import Reading, Span
from carma_abm.inputs.tables.sheet import TOTAL, NoRowsError, Sheet
from carma_abm.inputs.tables.times import read_arrivals


def _among(column: Column, values: Sequence[Any]) -> Flags:
    wanted = set(map(comparable, values))
    return column.where(lambda cell: comparable(cell) in wanted)


def _totals(sheet: Sheet, kept: Flags) -> Flags:
    """A last row labelled as a total that also has a time, such as the mean, is told by its count."""
    last = kept & (kept[::-1].cumsum()[::-1] == 1)
    if {"group", "count"} <= sheet.columns.keys() and kept.sum() > 2:
        counts, label = sheet.columns["count"], sheet.columns["group"].cell(int(last.argmax()))
        if TOTAL.fullmatch(str(label)):
            heads = np.array([n if isinstance(n := comparable(c), float) else 0 for c in counts.distinct])[counts.which]
            return last & np.isclose(2 * heads, heads[kept].sum())
    return last & False


def _within(column: Column, span: Span, reading: Reading, candidates: Flags) -> Flags:
    """An empty cell, or a missing code, is in no range."""
    filled = (
        candidates
        & ~column.where(lambda cell: cell is None or is_not_available(cell))
        & ~_among(column, reading.missing)
    )
    inside = np.zeros(len(filled), bool)
    if filled.any():
        cells = column.only(filled)
        mark = reading.decimal_mark or min(decimal_marks(cells.distinct), default=None)
        values = (
            read_arrivals(cells, reading.time_unit, mark, [])
            if span.of_times
            else cells.values(lambda cell: number(cell, mark))
        )
        inside[filled] = (values >= span.lowest - 1e-9) & (values <= span.highest + 1e-9)
    return inside


def select(sheet: Sheet, reading: Reading, doubts: list[str]) -> tuple[dict[str, Column], str]:
    """The columns of the kept rows, and a sentence on what was left out. Each row counts under its first reason."""
    some = next(iter(sheet.columns.values()))
    asides = sheet.asides | _totals(sheet, ~sheet.asides)
    kept = ~asides
    reasons = {f"as notes or totals (row {listed(map(str, some.rows[asides]), 5)})": int(asides.sum())}

    def leave_out(rows: Flags, reason: str) -> None:
        reasons[reason] = int((kept & rows).sum())
        kept[rows] = False

    for title, column in sorted(sheet.filters.items(), key=lambda item: isinstance(reading.keep[item[0]], Span)):
        wanted, present = reading.keep[title], set(map(comparable, column.distinct))
        name = f"column {title}" if title.isdecimal() else title
        if isinstance(wanted, Span):  # last, so that only rows which are still kept need be readable
            leave_out(~_within(column, wanted, reading, kept), f"whose {name} is not {wanted}")
            continue
        matches = _among(column, wanted)
        broken = (
            kept & column.where(lambda cell: isinstance(cell, Broken)) & ~matches & ~_among(column, reading.missing)
        )
        if broken.any():
            column.only(broken).values(float)
        if absent := [value for value in wanted if comparable(value) not in present]:
            values = listed(dict.fromkeys(text_of(cell) for cell in column.distinct if cell is not None), 12)
            said = f"survey.keep: no row has {title} = {json.dumps(absent[0], default=str)}; that column has {values}"
            if len(absent) == len(wanted):
                raise NoRowsError(f"{column.path}: {said}")
            doubts.append(f"{said}.")
        leave_out(~matches, f"whose {name} is not {' or '.join(map(text_of, wanted))}")
    for name, column in sheet.columns.items() if reading.missing else ():
        if column.title and name != "id":
            leave_out(_among(column, reading.missing), f"with a missing code in {column.title}")
    if reading.table == "survey" and (counts := sheet.columns.get("count")) and counts.title:
        leave_out(blank := kept & counts.where(lambda cell: cell is None), f"with an empty {counts.title}")
        if blank.any():
            doubts.append(
                f"{blank.sum():,} of the rows have an empty {counts.title}, and were left out (row"
                f" {listed(map(str, some.rows[blank]), 5)})."
            )
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    if not kept.any():
        raise NoRowsError(
            f"{some.path}: no row is left, after leaving out {left_out}; check survey.keep and survey.missing"
        )
    origin = f" of sheet {sheet.grid.name!r}" * sheet.named
    account = f"kept {kept.sum():,} of {len(kept):,} rows{origin}" + (f", leaving out {left_out}." if left_out else ".")
    return {name: column if kept.all() else column.only(kept) for name, column in sheet.columns.items()}, account
