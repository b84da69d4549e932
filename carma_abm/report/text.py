"""Results as terminal text."""

import textwrap
from collections.abc import Iterable

from carma_abm.analysis.data import RunData, SweepData
from carma_abm.labels import printable, told_apart
from carma_abm.report import tables, words
from carma_abm.report.sweep_words import sweep_findings

_WIDTH = 100


def _aligned(rows: tables.Rows) -> str:
    others = sum(max(map(len, column)) + 3 for column in list(zip(*rows, strict=True))[1:])
    names = told_apart([row[0] for row in rows[1:]], max(24, _WIDTH - others))
    rows = [rows[0], *([name, *row[1:]] for name, row in zip(names, rows[1:], strict=True))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "   ".join(
            text.rjust(width) if i else text.ljust(width)
            for i, (text, width) in enumerate(zip(row, widths, strict=False))
        )
        for row in rows
    )
    return "\n".join(printable(line).rstrip() for line in lines)


def _wrapped(paragraphs: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False) for text in paragraphs
    )


def describe(result: RunData) -> str:
    parts = map(_aligned, [tables.overall(result), *tables.by_type(result), *tables.by_vot(result)])
    return "\n\n".join([*parts, _wrapped(words.findings(result))])


def describe_sweep(sweep: SweepData) -> str:
    table = tables.sweep_table(sweep, 60 if sweep.sensitivity is None else 8)
    return f"{_aligned(table)}\n\n{_wrapped(sweep_findings(sweep))}"
