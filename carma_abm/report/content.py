"""What a report says, and in which order: the answer, the other schemes, and then the mean field."""

from dataclasses import dataclass, field

from carma_abm.report import tables
from carma_abm.report.tables import Rows
from carma_abm.report.words import answer, calibration, events, schemes, setting, theory
from carma_abm.report.words.sweep import sweep_doubts, sweep_findings
from carma_abm.report.words.units import joined
from carma_abm.results.data import RunData, SweepData

ANSWER = "The answer"
GROUPS, EVENTS, SCHEMES = "Who gains", "Over the days", "Other schemes"
WORKINGS, THEORY, SETTING = "How the scheme works here", "Comparison with the mean field", "What was run"
MEASURES = "The answer in figures"
POINTS, FIT, BAD_DAYS = "Point by point", "The fit to the road", "Bad days"


@dataclass(frozen=True)
class Opening:
    """The first screen."""

    title: str
    scheme: str
    verdict: str
    findings: list[str]
    doubts: list[str]


@dataclass(frozen=True)
class Chapter:
    title: str
    text: list[str] = field(default_factory=list)
    tables: list[Rows] = field(default_factory=list)
    note: str = ""  # small print, under the tables


def opening_of(result: RunData | SweepData) -> Opening:
    scenario = result.scenario
    if isinstance(result, SweepData):
        first, *rest = sweep_findings(result)
        keys = [key for key in result.keys if key != "name"]
        varied = (
            f" as {joined(keys)} change{'s' * (len(keys) == 1)}" if keys else f", in {len(result.everyone)} variants"
        )
        title = setting.subject(result.summary["name"]) + varied
        base = f"The points start from this. {setting.scheme_in_brief(scenario)}"
        return Opening(title, base, first, rest, sweep_doubts(result))
    found, summary = result.answer, result.summary
    when = " over these days" if summary["launch"] or summary["disruptions"] else ""
    findings = [
        *calibration.as_fitted(result),
        *answer.revenue(scenario, found),
        *events.early_losses(result),
        *events.no_learning(result),
        *events.lasting_disruption(result),
        *filter(None, [" ".join([*answer.in_the_other_unit(scenario, found), *answer.made_of(scenario, found)])]),
        *schemes.open_road(result),
        *answer.longest_wait(found),
        *answer.winners(found, result.groups),
        *calibration.in_brief(result),
        *events.design_in_brief(result),
        *events.convergence(result),
        answer.certainty(found, summary["settings"]),
    ]
    return Opening(
        setting.title(result),
        setting.scheme_in_brief(scenario),
        calibration.range_verdict(result) or answer.verdict(scenario, found, when),
        findings,
        list(dict.fromkeys(found["doubts"])),
    )


def other_warnings(result: RunData | SweepData) -> list[str]:
    """Those that neither the doubts nor the comparison with the mean field give."""
    if isinstance(result, SweepData):
        return result.warnings
    said = result.warnings_of("unstable", *result.answer["doubt_kinds"])
    return [text for text in result.warnings if text not in said]


def _run_sections(result: RunData) -> list[Chapter]:
    summary, several = result.summary, len(result.groups.place) > 1
    unstable = result.warnings_of("unstable")
    compared = " ".join([theory.quoted(result), *theory.rejected(result), *theory.finite_size(result)])
    by_scheme = tables.by_scheme(result)
    return [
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
            [compared, *unstable, *theory.certificates(result), *theory.caveats(summary)],
            [tables.overall(result), *tables.by_source(result)],
            theory.glossary(result),
        ),
        Chapter(WORKINGS, events.design(result), [tables.commuter_facts(result)]),
    ]


def sections_of(result: RunData | SweepData) -> list[Chapter]:
    """After the opening."""
    stated = Chapter(SETTING, tables=[setting.setting_rows(result.scenario, result.summary["policy_source"])])
    if isinstance(result, RunData):
        return [*_run_sections(result), stated]
    note = (
        "Gain is what the average trip saves against the same road without karma, as minutes of queueing. Cost "
        "counts queueing, tolls, and early or late arrival, over the mean value of time. ± gives a 95% interval."
    )
    return [
        Chapter(POINTS, tables=[tables.sweep_table(result, 500)], note=note),
        Chapter(THEORY, tables=[tables.sweep_sources(result, 500)]),
        Chapter(SETTING, ["This is the base scenario. Each point changes it as the tables say."], stated.tables),
    ]
