"""What a report says, and in which order: the card, the answer in detail, the other schemes, and the mean field."""

from dataclasses import dataclass, field

from carma_abm.report import tables
from carma_abm.report.card import Card, Rows, run_card
from carma_abm.report.sweep_card import sweep_card
from carma_abm.report.words import answer, calibration, events, schemes, setting, theory
from carma_abm.report.words.sweep import sweep_doubts, sweep_findings
from carma_abm.results.data import RunData, SweepData

ANSWER, DETAIL = "The answer", "The answer in detail"
GROUPS, EVENTS, SCHEMES = "Who gains", "Over the days", "Other schemes"
WORKINGS, THEORY, SETTING = "How the scheme works here", "Comparison with the mean field", "What was run"
MEASURES = "The answer in figures"
POINTS, FIT, BAD_DAYS = "Point by point", "The fit to the road", "Bad days"


@dataclass(frozen=True)
class Chapter:
    title: str
    text: list[str] = field(default_factory=list)
    tables: list[Rows] = field(default_factory=list)
    note: str = ""  # small print, under the tables


def card_of(result: RunData | SweepData) -> Card:
    return run_card(result) if isinstance(result, RunData) else sweep_card(result)


def doubts_of(result: RunData | SweepData) -> list[str]:
    """In full."""
    return list(dict.fromkeys(result.answer["doubts"])) if isinstance(result, RunData) else sweep_doubts(result)


def in_detail(result: RunData) -> list[str]:
    scenario, found = result.scenario, result.answer
    return [
        *answer.in_both_units(scenario, found),
        *answer.made_of(scenario, found),
        *answer.revenue(scenario, found),
        *answer.longest_wait(found),
        *answer.whole_groups(found),
        *events.no_learning(result),
        *events.lasting_disruption(result),
        *events.convergence(result),
        *events.design_in_brief(result),
        *calibration.in_brief(result),
        *calibration.the_range(result),
    ]


def other_warnings(result: RunData | SweepData) -> list[str]:
    """Those that neither the doubts nor the comparison with the mean field give."""
    if isinstance(result, SweepData):
        return result.warnings
    said = result.warnings_of("unstable", *result.answer["doubt_kinds"])
    return [text for text in result.warnings if text not in said]


def _run_sections(result: RunData) -> list[Chapter]:
    several = len(result.groups.place) > 1
    unstable = result.warnings_of("unstable")
    compared = " ".join([theory.quoted(result), *theory.rejected(result), *theory.finite_size(result)])
    by_scheme = tables.by_scheme(result)
    return [
        Chapter(DETAIL, in_detail(result)),
        Chapter(
            GROUPS,
            [*answer.queueing(result.answer), *events.adoption(result)],
            [tables.by_group(result), *tables.parts_by_group(result)] if several else [],
        ),
        Chapter(
            FIT,
            calibration.account(result),
            [*calibration.alternatives(result), *calibration.left_out_table(result)],
            calibration.left_out_of_range(result),
        ),
        Chapter(
            SCHEMES,
            [*schemes.ranking(result), *schemes.unhelped(result)],
            [*by_scheme, *tables.by_vot(result)],
            f"{schemes.MEANINGS} {schemes.footing(result)}" if by_scheme else "",
        ),
        Chapter(BAD_DAYS, answer.bad_days(result.answer), tables.reliability(result), tables.RELIABILITY_NOTE),
        Chapter(MEASURES, tables=tables.measures(result.scenario, result.answer)),
        Chapter(EVENTS, [*events.launch(result), *events.disruptions(result)]),
        Chapter(
            THEORY,
            [compared, *unstable, *theory.certificates(result), *theory.caveats(result.summary)],
            [tables.overall(result), *tables.by_source(result)],
            theory.glossary(result),
        ),
        Chapter(WORKINGS, events.design(result), tables.commuter_facts(result)),
    ]


def sections_of(result: RunData | SweepData) -> list[Chapter]:
    """After the card."""
    stated = [setting.setting_rows(result.scenario, result.summary["policy_source"])]
    scheme = setting.scheme_in_brief(result.scenario)
    if isinstance(result, RunData):
        return [*_run_sections(result), Chapter(SETTING, [scheme, *setting.particulars(result)], stated)]
    note = (
        "Gain is what the average trip saves against the same road without karma, as minutes of queueing. Cost "
        "counts queueing, tolls, and early or late arrival, over the mean value of time. ± gives a 95% interval."
    )
    return [
        Chapter(POINTS, sweep_findings(result), [tables.sweep_table(result, 500)], note),
        Chapter(THEORY, tables=[tables.sweep_sources(result, 500)]),
        Chapter(SETTING, ["This is the base scenario. Each point changes it as the tables say.", scheme], stated),
    ]
