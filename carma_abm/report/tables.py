"""The tables that the terminal, the page and LaTeX all show. The first row is the header."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from carma_abm.labels import figure
from carma_abm.report.card import Rows
from carma_abm.report.words.schemes import NAMES
from carma_abm.report.words.units import money, number
from carma_abm.results.data import RunData, SweepData, most_exact, sources, value_text
from carma_abm.results.fairness import fifths_in_units
from carma_abm.results.measures import OF_AN_OUTCOME, OF_THE_GAIN, Measure
from carma_abm.scenario.model import Scenario

GROUP = "Group"  # heads a first column of groups' names
_DECIMALS = {"cost": 3, "queue_delay": 2}
_MEASURES = {"cost": "Cost", "queue_delay": "Queue delay (min)"}
_KARMA = ("simulated", "finite_simulated", "finite", "mean_field")
_TITLES = {
    "finite_simulated": "Finite, simulated",
    "finite": "Finite, predicted",
    "mean_field": "Mean field",
    "no_control_on_grid": "No control, grid",
    "lottery": "Lottery, grid",
    "toll_on_grid": "Toll, grid (before payment)",
    "given_toll": "Given toll (before payment)",
    "first_best": "First best, grid",
    "no_control": "No control, continuous",
    "toll": "Toll, continuous (before payment)",
}
_LAYOUTS = {
    "cost": "{:z.3f}",
    "minutes": "{:z,.2f} min",
    "hours": "{:z,.0f} h",
    "share": "{:.1%}",
    "credits": "{:,.1f}",
}
_SOURCES = {"simulated": "simulated", "finite": "finite", "mean_field": "mean field"}


def _measure(entry: Mapping[str, Any], name: str) -> str:
    return number(entry[name], _DECIMALS[name], entry.get(f"{name}_interval"))


def _titles(result: RunData) -> dict[str, str]:
    """Of the sources that the result has, in order."""
    blocks = sources(result.summary)
    titles = {"simulated": result.run_title("simulated").capitalize()} | _TITLES
    return {name: title for name, title in titles.items() if name in blocks}


def overall(result: RunData, benchmarks: bool = True) -> Rows:
    """Everyone's cost and delay, by source."""
    blocks, kinds = sources(result.summary), result.scenario.types
    shown = [(title, blocks[name]) for name, title in _titles(result).items() if benchmarks or name in _KARMA]
    if (baseline := result.answer["baseline"])["cost_interval"]:
        shown.insert(len(blocks.keys() & _KARMA), (f"{baseline['name'].capitalize()}, simulated", baseline))
    rows = [["Everyone", *_MEASURES.values()]]
    rows += [[title, *(_measure(block, name) for name in _MEASURES)] for title, block in shown]
    more: dict[str, list[str]] = {}
    if any(kind.taste for kind in kinds):
        more["Logsum"] = [number(block.get("logsum")) for _, block in shown]
    if any(kind.travel_chance < 1 or kind.alternative_cost is not None for kind in kinds):
        more["Drive"] = [f"{block['drive_share']:.1%}" if "drive_share" in block else "-" for _, block in shown]
    for title, column in more.items():
        rows = [[*row, cell] for row, cell in zip(rows, [title, *column], strict=True)]
    return rows


def by_source(result: RunData) -> list[Rows]:
    """Each group's cost and delay in each of karma's sources. None if there is one group."""
    blocks, titles = sources(result.summary), _titles(result)
    names = [name for name in (*_KARMA, "no_control_on_grid") if name in blocks]

    def table(measure: str) -> Rows:
        header = [f"{GROUP}: {_MEASURES[measure].lower()}", *(titles[name] for name in names)]
        by_type = [blocks[name]["types"] for name in names]
        return [
            header,
            *([label, *(_measure(one[label], measure) for one in by_type)] for label in result.groups.place),
        ]

    return list(map(table, _MEASURES)) if len(result.groups.place) > 1 else []


def _in_money(result: RunData | SweepData, amount: float | None) -> list[str]:
    """A cell, if the scenario has money."""
    if not result.scenario.money:
        return []
    return ["-" if amount is None else money(result.scenario, amount)]


def _gain_titles(result: RunData) -> list[str]:
    return ["Gain a trip (min)", *(["In money"] if result.scenario.money else [])]


def by_group(result: RunData) -> Rows:
    """The answer."""
    rows = [[GROUP, *_gain_titles(result), "Wait with karma (min)", "Without"]]
    for label, entry in result.answer["types"].items():
        gain = number(entry["gain_minutes"], 2, entry["gain_minutes_interval"], "+")
        waits = (number(side["wait"], 1) for side in (entry, entry["baseline"]))
        rows.append([label, gain, *_in_money(result, entry["gain_money"]), *waits])
    return rows


def measure_text(scenario: Scenario, measure: Measure, entry: Mapping[str, Any]) -> str:
    """With its unit."""
    if (value := measure.value_in(entry)) is None:
        return "-"
    return money(scenario, value) if measure.unit == "money" else _LAYOUTS[measure.unit].format(value)


def measures(scenario: Scenario, answer: Mapping[str, Any]) -> list[Rows]:
    """Every measure of the answer that has a value."""
    gains = [[m.title, measure_text(scenario, m, answer)] for m in OF_THE_GAIN if m.value_in(answer) is not None]
    sides = [
        [m.title, measure_text(scenario, m, answer), measure_text(scenario, m, answer["baseline"])]
        for m in OF_AN_OUTCOME
        if m.value_in(answer) is not None
    ]
    side_by_side = [["Measure", "With karma", "Without"], *sides]
    if not gains:
        return [side_by_side]
    return [[["What karma gains", "Everyone"], *gains], side_by_side]


def parts_by_group(result: RunData) -> list[Rows]:
    """What each group's gain is made of, and its total."""
    shown = [
        m for m in OF_THE_GAIN if m.name.startswith(("daily", "gain_parts")) and m.value_in(result.answer) is not None
    ]
    rows = [
        [label, *(measure_text(result.scenario, measure, entry) for measure in shown)]
        for label, entry in result.answer["types"].items()
    ]
    titles = [measure.title.removeprefix("of which ").capitalize() for measure in shown]
    return [[[GROUP, *titles], *rows]] if shown and len(rows) > 1 else []


RELIABILITY_NOTE = (
    "A long wait is the one that one trip in twenty exceeds. Late is by over ten minutes. On an urgent day, a"
    " commuter's time is worth more to them than on their average day."
)


def _bad_trips(name: str, karma: Mapping[str, Any], baseline: Mapping[str, Any]) -> list[str]:
    sides = karma, baseline
    late = ("-" if side["late_share"] is None else f"{side['late_share']:.1%}" for side in sides)
    return [name, *(number(side["delay_95"], 1) for side in sides), *late]


def reliability(result: RunData) -> list[Rows]:
    """For everyone, and then by group if there are several."""
    answer, titles = result.answer, ["Long wait with karma (min)", "Without", "Late with karma", "Late without"]
    if answer["late_share"] is None:
        return []
    rows = [["Trips", *titles], _bad_trips("All", answer, answer["baseline"])]
    any_urgent = answer["urgent"]["late_share"] is not None
    if any_urgent:
        rows.append(_bad_trips("On urgent days", answer["urgent"], answer["baseline"]["urgent"]))
    tables, types = [rows], answer["types"].items()
    if len(types) > 1:
        tables.append([[GROUP, *titles], *(_bad_trips(label, entry, entry["baseline"]) for label, entry in types)])
    if len(types) > 1 and any_urgent:
        urgent = (_bad_trips(label, entry["urgent"], entry["baseline"]["urgent"]) for label, entry in types)
        tables.append([[f"{GROUP}: on urgent days", *titles], *urgent])
    return tables


def by_scheme(result: RunData) -> list[Rows]:
    """For everyone, and then by group if there are several."""
    if result.schemes is None or result.schemes.is_empty():
        return []
    title = "Scheme, against an open road" if result.scenario.has_express_lane else "Scheme"
    rows = [[title, *_gain_titles(result), "Paid a trip" if result.scenario.money else "Paid a trip (min)"]]
    for scheme in result.schemes.filter(pl.col("type").is_null()).to_dicts():
        paid = _in_money(result, scheme["paid_money"]) or [number(result.scenario.in_minutes(scheme["paid"]), 2)]
        gain = number(scheme["gain_minutes"], 2, sign="+")
        rows.append([NAMES[scheme["scheme"]].capitalize(), gain, *_in_money(result, scheme["gain_money"]), *paid])
    if len(result.groups.place) == 1:
        return [rows]
    tables, typed = [rows], result.schemes.drop_nulls("type")
    titles = [NAMES[name].capitalize() for name in typed["scheme"].unique(maintain_order=True)]
    parts = typed.partition_by("type")
    in_time = [[part["type"][0], *(number(gain, 2, sign="+") for gain in part["gain_minutes"])] for part in parts]
    tables.append([[f"{GROUP}: gain a trip (min)", *titles], *in_time])
    if result.scenario.money:
        in_money = [[part["type"][0], *(_in_money(result, gain)[0] for gain in part["gain_money"])] for part in parts]
        tables.append([[f"{GROUP}: gain a trip in money", *titles], *in_money])
    return tables


def by_vot(result: RunData) -> list[Rows]:
    """Gains a day over no control. None if everyone has the same mean VOT."""
    if not (equity := result.summary["fairness"]["by_vot"]):
        return []
    gains, rows = fifths_in_units(result.scenario, equity).values(), []
    for i, fifth in enumerate(("lowest", "second", "third", "fourth", "highest")):
        cells = [figure(equity["vot"][i], 3), *(number(gain[i], 2, sign="+") for gain in gains)]
        if result.scenario.money:
            cells = [money(result.scenario, amounts[i]) for amounts in (equity["vot"], *gains)]
        rows.append([fifth, *cells])
    title = f"Gain a day{'' if result.scenario.money else ' (min)'}, by fifth of value of time"
    return [[[title, "Mean value of time", "Karma", "Toll, after payment", "Toll, handed back"], *rows]]


def commuter_facts(result: RunData) -> list[Rows]:
    """Of the answer's own source."""
    summary, rows = result.summary, [["Measure", "Value"]]
    spread = (summary["fairness"]["commuters"] if result.answer_run else None) or {}
    if spread.get("karma_gini") is not None:
        rows.append(["Gini coefficient of karma", number(spread["karma_gini"], 2)])
    if spread.get("urgent_without_karma") is not None:
        rows.append(["Urgent days with nothing to bid", f"{spread['urgent_without_karma']:.2%}"])
    for horizon, known in spread.get("cost_spread", {}).items():
        if known:
            middle = f"{known['p5']:.2f} to {known['p95']:.2f}"
            rows.append([f"Mean cost after a {horizon}, 5% to 95% of commuters", middle])
    if result.schemes is None and (toll := summary["toll_on_grid"] or most_exact(summary["toll"])):
        rows.append(["What the toll would take, in units of cost", number(toll["toll_paid"], 2)])
    return [rows] if rows[1:] else []


def _estimate(point: Mapping[str, Any], name: str, decimals: int, sign: str = "", rate: float = 1.0) -> str:
    value, *bounds = (None if point[name + end] is None else rate * point[name + end] for end in ("", "_low", "_high"))
    return number(value, decimals, bounds, sign)


def _listing(sweep: SweepData, most: int, titles: list[str], cells: Callable[[dict[str, Any]], list[str]]) -> Rows:
    whole = sweep.everyone
    rows = [[*sweep.keys, *titles]]
    rows += [[*(value_text(point[key]) for key in sweep.keys), *cells(point)] for point in whole.head(most).to_dicts()]
    if len(whole) > most:
        rows.append([f"{len(whole) - most:,} more", *[""] * (len(rows[0]) - 1)])
    return rows


def sweep_table(sweep: SweepData, most: int) -> Rows:
    """The answer at each point."""
    shocks, in_money = (bool(sweep.everyone[name].count()) for name in ("extra_cost", "answer_gain_money"))

    def cells(point: dict[str, Any]) -> list[str]:
        rate = point["answer_gain_minutes"] / point["answer_gain"] if point["answer_gain"] else 1.0
        row = [_estimate(point, "answer_gain", 2, "+", rate)]
        row += _in_money(sweep, point["answer_gain_money"]) if in_money else []
        row += [_estimate(point, "answer_cost", 3), _estimate(point, "answer_cost_difference", 3, "+")]
        row += [number(point["answer_wait"], 1)]
        row += [number(point["extra_cost"], 1), number(point["days_to_recover"], 0)] if shocks else []
        return [*row, _SOURCES.get(point["basis"], "-") if point["status"] == "ok" else point["status"]]

    titles = ["Gain (min)", *(["In money"] if in_money else []), "Cost", "Minus base", "Wait (min)"]
    return _listing(sweep, most, [*titles, *(["Shock cost", "Days to recover"] if shocks else []), "Source"], cells)


def sweep_sources(sweep: SweepData, most: int) -> Rows:
    """The cost at each point, in each source."""

    def cells(point: dict[str, Any]) -> list[str]:
        holds = {True: "yes", False: "no"}.get(point["holds"], "-")
        theory, finite = number(point["mean_field_cost"]), number(point["finite_simulated_cost"])
        return [theory, _estimate(point, "cost", 3), holds, finite]

    return _listing(sweep, most, ["Mean field", "Simulated as stated", "That holds", "Finite, simulated"], cells)
