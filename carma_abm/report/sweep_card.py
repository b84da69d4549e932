"""A sweep's card: the span of the answers at its points."""

from functools import partial

import polars as pl

from carma_abm.labels import KEY_TITLES
from carma_abm.report.card import Card, Rows, doubts_in_brief, subject
from carma_abm.report.words.finding import span
from carma_abm.report.words.units import amount_of, counted, joined, money, number, percent, rounded
from carma_abm.results.data import SweepData

_MOST_GROUPS = 8


def _ends(values: pl.Series) -> list[float]:
    return [min(known := values.drop_nulls()), max(known)]


def _what_varies(sweep: SweepData) -> str:
    titles = [KEY_TITLES[key].partition(" (")[0].lower() for key in sweep.keys if key in KEY_TITLES]
    if not titles:
        return ""
    return f", which differ in {joined(titles[:3] + ['more'] * (len(titles[:3]) < len(sweep.keys)))}"


def _finding(sweep: SweepData, points: pl.DataFrame) -> tuple[str, list[str]]:
    gains = _ends(points["answer_gain_minutes"])
    in_minutes = (
        f"the average trip's gain runs {span(gains, partial(amount_of, unit='minute'))} of queueing, or its equal."
    )
    waits = span(_ends(points["answer_gain_parts_waiting"].fill_null(0)), partial(amount_of, unit="minute"))
    real = [f"The real time saved in the queue runs {waits}."] if points["answer_gain_parts_waiting"].count() else []
    if len(tolled := points.filter(pl.col("baseline_daily_revenue") >= 0.5)):
        net = tolled["answer_daily_gain_money"] + tolled["answer_daily_revenue"] - tolled["baseline_daily_revenue"]
        ends = span(_ends(net), lambda amount: money(sweep.scenario, rounded(amount)))
        return f"Net of toll revenue, karma's gain runs {ends} a day.", [f"For commuters, {in_minutes}", *real]
    opening = "helps" if gains[0] > 0 else "does harm" if gains[1] < 0 else "does not always help"
    return f"Karma {opening}: {in_minutes}", real


def _who_gains(sweep: SweepData) -> Rows:
    gain = pl.col("answer_gain_minutes")
    rows = [["Who", "Least gain (min)", "Most (min)", "Worse off in"]]
    groups = sweep.points.drop_nulls(["type", "answer_gain_minutes"]).group_by("type", maintain_order=True)
    spans = groups.agg(least=gain.min(), most=gain.max(), loses=(pl.col("verdict") == "loses").sum(), points=pl.len())
    for label, least, most, loses, points in spans.sort("least", maintain_order=True).head(_MOST_GROUPS).rows():
        rows.append(
            [sweep.groups.short(label), number(least, 2, sign="+"), number(most, 2, sign="+"), f"{loses} of {points}"]
        )
    return rows


def _losing(sweep: SweepData, points: pl.DataFrame) -> str:
    if not (settings := sweep.with_losers()["loses"].sum()):
        return "No group loses."
    shares = points["answer_share_losing"].drop_nulls()
    how_many = f": up to {percent(max(shares))} of commuters" if len(shares) else ""
    return f"Some are worse off in {counted(int(settings), 'setting')}{how_many}."


def sweep_card(sweep: SweepData) -> Card:
    every, scenario = sweep.everyone, sweep.scenario
    points = every.drop_nulls("answer_gain_minutes")
    baseline = "today's lane" if scenario.baseline_name == "today" else "the same road open to all"
    title = f"{subject(sweep.summary['name'])}: {counted(len(every), 'setting')}"
    compared = f"Commuters bid free credits (karma) for a fast lane, compared with {baseline}."
    compared += f" There {'is' if len(every) == 1 else 'are'} {counted(len(every), 'setting')}{_what_varies(sweep)}."
    if points["extra_cost"].count():
        compared += " On some days the road is not the usual one."
    if points.is_empty():
        return Card(title, compared, "No setting has a result.")
    finding, more = _finding(sweep, points)
    trust = "Each comes from a simulation"
    if in_theory := len(points.filter(basis="mean_field")):
        trust = f"Theory gives {in_theory:,} of these figures, where no simulation bore it out"
    if scenario.fitted:
        trust = "Other fits to the road's data could give far more or less"
    if failed := len(every) - len(points):
        trust += f", and {failed:,} of the {len(every):,} {'has' if failed == 1 else 'have'} no result"
    kinds = points["doubt_kinds"].drop_nulls().str.split("; ").explode()
    doubts = doubts_in_brief(kinds.unique(maintain_order=True).head(4))
    return Card(title, compared, finding, more, f"{trust}.", doubts, _losing(sweep, points), _who_gains(sweep))
