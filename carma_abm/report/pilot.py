"""What is said of pilots: a card for the one to choose, or else for the best, and a row for each."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from carma_abm.errors import InputError
from carma_abm.files.atomic import write_atomically
from carma_abm.files.folder import check_free, locked, our_files, recover, replacing
from carma_abm.files.tables import write_parquet
from carma_abm.report.card import Card, Rows, answer_card, doubts_in_brief, subject
from carma_abm.report.content import ANSWER, Chapter
from carma_abm.report.text import aligned, card_text, wrapped
from carma_abm.report.words.units import amount_of, counted, money, number, percent, rounded
from carma_abm.results.pilots import PilotData, pilot_scenario
from carma_abm.version import __version__

_FILES = ("pilots.parquet", "report.html")


def _size(data: PilotData, row: int) -> tuple[float, float]:
    return data.pilots["places_percent"][row] / 100, data.pilots["commuters_percent"][row] / 100


def _shown(data: PilotData) -> int | None:
    """The row of the chosen one, or else of the best."""
    lead = data.pilots["daily_net_money" if data.scenario.toll else "daily_gain_hours"]
    chosen = data.choice()[0]
    return lead.arg_max() if chosen is None else chosen


def pilot_card(data: PilotData) -> Card:
    title = f"{subject(data.name)}: {counted(len(data.pilots), 'pilot')}"
    chosen, reason = data.choice()
    if (row := _shown(data)) is None or (answer := data.answers[row]) is None:
        return Card(title, "Pilots of karma, compared with today's lane.", "None of them could be solved.")
    card = answer_card(pilot_scenario(data.scenario, *_size(data, row)), answer, None)
    finding = f"None of these pilots is worth it: {reason}. The best of them is shown."
    if chosen is not None:
        days = counted(int(data.pilots["days_needed"][row]), "day")
        finding = f"Choose this pilot: it is the smallest that is worth it, and it needs {days}."
    kinds = list(answer["doubt_kinds"])
    if data.doubts:
        kinds.append("spread")
    if None in data.answers:
        kinds.append("unsolved")
    trust = "This is theory, for one fit to the road, and could be far off." if data.scenario.fitted else card.trust
    return replace(card, title=title, finding=finding, more=[card.finding], trust=trust, doubts=doubts_in_brief(kinds))


def _doubts(data: PilotData) -> list[str]:
    """Each once. Those that differ only in their figures are given as for the first pilot that has them."""
    rows_of: dict[str, list[tuple[int, str]]] = {}
    for row, (answer, said) in enumerate(zip(data.answers, data.pilots["doubts"], strict=True)):
        for doubt in answer["doubts"] if answer else [said]:
            rows_of.setdefault(re.sub(r"[\d.,]+", "", doubt), []).append((row, doubt))
    doubts = list(data.doubts)
    for (row, doubt), *others in rows_of.values():
        if len(others) + 1 < len(data.pilots) or any(other != doubt for _, other in others):
            places, commuters = map(percent, _size(data, row))
            alike = f", and likewise in {len(others):,} more" if others else ""
            doubt = f"With {places} of the places and {commuters} of commuters{alike}: {doubt}"
        doubts.append(doubt)
    return doubts


def _table(data: PilotData) -> Rows:
    has_toll = data.scenario.toll is not None
    titles = ["Places", "Commuters", "Gain (h)", "Lottery (h)", "Worse off", *["Revenue lost", "Net"] * has_toll]
    rows = [[*titles, "Days needed"]]
    for pilot in data.pilots.to_dicts():
        cells = [f"{pilot['places_percent']:g}%", f"{pilot['commuters_percent']:g}%"]
        if pilot["daily_gain_hours"] is not None:
            cells += [number(pilot[name], 1, sign="+") for name in ("daily_gain_hours", "lottery_daily_gain_hours")]
            cells.append(percent(pilot["share_losing"]))
            cells += [money(data.scenario, rounded(pilot[n])) for n in ("revenue_lost", "daily_net_money") if has_toll]
            cells.append(number(pilot["days_needed"], 0) if pilot["days_needed"] else "never")
        rows.append(cells + ["-"] * (len(rows[0]) - len(cells)))
    return rows


def _chapter(data: PilotData) -> Chapter:
    note = (
        "Places are a share of those that free vehicles leave, and commuters a share of those who do not go free. Gains"
        " and revenue are a day's, and gains are in hours of queueing or their equal. The lottery has the same places."
        " The days needed are those in which a trial would detect the change in the mean wait four times in five,"
        f" against as many days before. That wait varies by {amount_of(data.spread, 'minute')} from day to day."
    )
    return Chapter("Each pilot", tables=[_table(data)], note=note)


def describe_pilots(data: PilotData) -> str:
    chapter = _chapter(data)
    return "\n\n".join(
        [card_text(pilot_card(data), _doubts(data)), aligned(chapter.tables[0]), wrapped([chapter.note])]
    )


def pilots_html(data: PilotData) -> str:
    from carma_abm.plots.people import gain_bars  # matplotlib is slow to import
    from carma_abm.report.page import templates
    from carma_abm.report.rendering import picture_of

    pictures, command = [], ""
    if (row := _shown(data)) is not None:
        caption = "The difference that this pilot makes to the average trip."
        pictures = [picture_of(ANSWER, "gain", caption, partial(gain_bars, data.answers[row] or {}))]
        places, commuters = _size(data, row)
        command = f"carma run SCENARIO --set auction.lane_share={places:g} --set non_adopters={1 - commuters:g}"
    content = {"card": pilot_card(data), "doubts": _doubts(data), "first_pictures": pictures, "command": command}
    nothing = {"warnings": list[str](), "marks": dict[str, str](), "files": dict[str, str]()}
    page = templates().get_template("report.html")
    return page.render(content | nothing, sections=[(_chapter(data), [])], version=__version__, is_a_pilot=True)


def check_pilot_destination(folder: Path, force: bool) -> None:
    recover(folder)
    check_free(folder, _FILES, ours := our_files(folder))
    if "summary.json" in ours:
        raise InputError(f"--out {folder}: it holds other results, which would be lost; name another folder")
    if ours and not force:
        raise InputError(f"--out {folder}: it already holds {min(ours)}; add --force to replace it, or name another")


def save_pilots(data: PilotData, folder: Path, force: bool) -> None:
    with locked(folder), replacing(folder) as staging:
        check_pilot_destination(folder, force)
        write_parquet(staging / _FILES[0], data.pilots)
        write_atomically(staging / _FILES[1], pilots_html(data))
