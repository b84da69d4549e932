"""Results as terminal text: the card, its doubts and the main tables."""

import textwrap
from collections.abc import Iterable

from carma_abm.labels import printable, told_apart
from carma_abm.report import tables
from carma_abm.report.card import Card, Rows
from carma_abm.report.content import card_of, doubts_of, in_detail
from carma_abm.report.words import answer, calibration, events, schemes, setting, theory
from carma_abm.report.words.sweep import sweep_findings
from carma_abm.results.data import RunData, SweepData

_WIDTH = 100
_MOST_POINTS = 24


def aligned(rows: Rows) -> str:
    others = sum(max(map(len, column)) + 3 for column in list(zip(*rows, strict=True))[1:])
    names = told_apart([row[0] for row in rows[1:]], max(40, _WIDTH - others))
    rows = [rows[0], *([name, *row[1:]] for name, row in zip(names, rows[1:], strict=True))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *rest in rows:
        cells = [first.ljust(widths[0]), *(text.rjust(width) for text, width in zip(rest, widths[1:], strict=True))]
        lines.append(printable("   ".join(cells)).rstrip())
    return "\n".join(lines)


def wrapped(paragraphs: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(printable(line), _WIDTH, break_long_words=False, break_on_hyphens=False)
        for text in paragraphs
        for line in text.split("\n")
    )


def card_text(card: Card, doubts: Iterable[str]) -> str:
    """With its `doubts` in full after it."""
    parts = [
        wrapped([card.title, card.compared]),
        wrapped(filter(None, [card.finding, " ".join([card.trust, *card.more]), card.doubts])),
        "\n".join(filter(None, [wrapped([card.losing]), aligned(card.groups) if card.groups else ""])),
        aligned(card.rivals) if card.rivals else "",
        wrapped(f"Doubt: {text}" for text in doubts),
    ]
    return "\n\n".join(filter(None, parts))


def describe(result: RunData) -> str:
    parts = [card_text(card_of(result), doubts_of(result)), wrapped(in_detail(result))]
    if result.fit is not None:
        parts += [wrapped(calibration.account(result)), *map(aligned, calibration.alternatives(result))]
        return "\n\n".join(filter(None, [*parts, wrapped([calibration.left_out_of_range(result)])]))
    bad_days = answer.bad_days(result.answer) if result.scenario.road.varies else []
    parts.append(wrapped([*bad_days, *events.adoption(result), *events.launch(result), *events.disruptions(result)]))
    if by_scheme := tables.by_scheme(result):
        header, *body = by_scheme[0]
        title = "In theory, over an open road" if result.scenario.has_express_lane else "In theory, after payment"
        parts.append(aligned([[title, *header[1:]], *body]) + "\n" + wrapped(schemes.ranking(result)))
    compared = " ".join([theory.quoted(result), *theory.rejected(result)])
    method = [compared, *theory.certificates(result), *setting.particulars(result)]
    parts.append(aligned(tables.overall(result, benchmarks=False)) + "\n" + wrapped(method))
    return "\n\n".join(part.rstrip() for part in parts if part)


def describe_sweep(sweep: SweepData) -> str:
    table = tables.sweep_table(sweep, _MOST_POINTS if sweep.sensitivity is None else 8)
    return "\n\n".join([card_text(card_of(sweep), doubts_of(sweep)), wrapped(sweep_findings(sweep)), aligned(table)])
