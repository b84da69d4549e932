"""Results as terminal text: the page's opening and its main tables, on about one screen."""

import textwrap
from collections.abc import Iterable

from carma_abm.labels import Groups, printable, told_apart
from carma_abm.report import tables
from carma_abm.report.content import Opening, opening_of
from carma_abm.report.words import answer, calibration, events, schemes, theory
from carma_abm.results.data import RunData, SweepData

_WIDTH = 100
_MOST_GROUPS, _MOST_POINTS = 8, 24


def _aligned(rows: tables.Rows) -> str:
    others = sum(max(map(len, column)) + 3 for column in list(zip(*rows, strict=True))[1:])
    names = told_apart([row[0] for row in rows[1:]], max(40, _WIDTH - others))
    rows = [rows[0], *([name, *row[1:]] for name, row in zip(names, rows[1:], strict=True))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *rest in rows:
        cells = [first.ljust(widths[0]), *(text.rjust(width) for text, width in zip(rest, widths[1:], strict=True))]
        lines.append(printable("   ".join(cells)).rstrip())
    return "\n".join(lines)


def _wrapped(paragraphs: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(printable(line), _WIDTH, break_long_words=False, break_on_hyphens=False)
        for text in paragraphs
        for line in text.split("\n")
    )


def _opening(opening: Opening) -> str:
    doubts = [f"Doubt: {text}" for text in opening.doubts]
    return _wrapped([opening.title, opening.scheme]) + "\n\n" + _wrapped([opening.verdict, *opening.findings, *doubts])


def _by_group(rows: tables.Rows, groups: Groups) -> str:
    header, *body = rows
    shown = [[groups.short(label), *cells] for label, *cells in body[:_MOST_GROUPS]]
    more = f"\nThe report has the other {len(body) - len(shown)} groups." if len(body) > len(shown) else ""
    return _aligned([header, *shown]) + more


def describe(result: RunData) -> str:
    parts = [_opening(opening_of(result))]
    if len(result.groups.place) > 1:
        parts.append(_by_group(tables.by_group(result), result.groups))
    if result.fit is not None:
        parts += [_wrapped(calibration.account(result)), *map(_aligned, calibration.alternatives(result))]
        return "\n\n".join(filter(None, [*parts, _wrapped([calibration.left_out_of_range(result)])]))
    bad_days = answer.bad_days(result.answer) if result.scenario.road.varies else []
    parts.append(_wrapped([*bad_days, *events.adoption(result), *events.launch(result), *events.disruptions(result)]))
    if by_scheme := tables.by_scheme(result):
        header, *body = by_scheme[0]
        parts.append(
            _aligned(
                [
                    [
                        "In theory, over an open road"
                        if result.scenario.has_express_lane
                        else "In theory, after payment",
                        *header[1:],
                    ],
                    *body,
                ]
            )
            + "\n"
            + _wrapped(schemes.ranking(result))
        )
    compared = " ".join([theory.quoted(result), *theory.rejected(result)])
    parts.append(
        _aligned(tables.overall(result, benchmarks=False)) + "\n" + _wrapped([compared, *theory.certificates(result)])
    )
    return "\n\n".join(part.rstrip() for part in parts if part)


def describe_sweep(sweep: SweepData) -> str:
    table = tables.sweep_table(sweep, _MOST_POINTS if sweep.sensitivity is None else 8)
    return f"{_opening(opening_of(sweep))}\n\n{_aligned(table)}"
