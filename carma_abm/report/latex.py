"""Tables for a paper. They need the booktabs package."""

import re

from carma_abm.errors import InputError, suggest
from carma_abm.report import tables
from carma_abm.results.data import RunData, SweepData

_WORDS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
_WORDS |= {"<": "textless", ">": "textgreater", "|": "textbar"}
_ESCAPES = {char: f"\\{word}{{}}" for char, word in _WORDS.items()} | {char: f"\\{char}" for char in "&%$#_{}"}
_ESCAPES |= {"±": r"$\pm$", "[": "{[}", "*": "{*}"}  # those two would join the line break before them


def _cell(text: str) -> str:
    escaped = " ".join(text.split()).translate(str.maketrans(_ESCAPES))
    return re.sub(r"^-(?=\d)", "$-$", escaped)


def _tabular(rows: tables.Rows) -> str:
    header, *body = (" & ".join(map(_cell, row)) + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def run_table(result: RunData, table: str = "sources") -> str:
    """A LaTeX tabular, for booktabs.

    `table` is "sources" for everyone's cost and delay in each source, "groups" for the answer by group, "schemes" for
    karma beside the others, "reliability" for bad days, or "all" for each of those in turn.
    """
    known = {
        "sources": [tables.overall(result)],
        "groups": [tables.by_group(result)],
        "schemes": tables.by_scheme(result),
        "reliability": tables.reliability(result),
    }
    known["all"] = [rows for several in known.values() for rows in several]
    if table not in known:
        raise InputError(f"table: {table!r} is unknown; {suggest(str(table), known)}")
    return "\n".join(map(_tabular, known[table]))


def sweep_table(sweep: SweepData) -> str:
    """The main table as a LaTeX tabular, for booktabs: a row for each point."""
    return _tabular(tables.sweep_table(sweep, len(sweep.points)))
