"""The tables that the terminal and the page both show. The first row is the header."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from carma_abm.analysis.data import RunData, SweepData, value_text
from carma_abm.analysis.summary import Block, basis_of, most_exact, sources

Rows = list[list[str]]
_DIGITS = {"cost": 3, "queue_delay": 2}


def _number(value: float | None, digits: int = 3, bounds: Sequence[float | None] | None = None, sign: str = "") -> str:
    if value is None:
        return "-"
    margin = "" if not bounds or bounds[1] is None else f" ± {bounds[1] - value:.{digits}f}"
    return f"{value:{sign}z.{digits}f}{margin}"


def _measure(block: Mapping[str, Any], label: str | None, name: str) -> str:
    own = block if label is None else block["types"][label]
    return _number(own[name], _DIGITS[name], own.get(f"{name}_interval"))


_TITLES = {
    "simulated": "Simulated",
    "finite_simulated": "Finite, simulated",
    "finite": "Finite, predicted",
    "mean_field": "Mean field",
    "no_control_disrupted": "No control, disrupted",
    "no_control_on_grid": "No control, grid",
    "lottery": "Lottery, grid",
    "toll_on_grid": "Toll, grid (before payment)",
    "first_best": "First best, grid",
    "no_control": "No control, continuous",
    "toll": "Toll, continuous (before payment)",
}
_GAIN_FROM = {"mean_field": " (mean field)", "finite": " (finite)"}  # where it is not the simulation
_MEASURES = {"cost": "Cost", "queue_delay": "Queue delay (min)"}
_SHORT = {
    "finite_simulated": "Finite",
    "finite": "Finite",
    "no_control_disrupted": "No control",
    "no_control_on_grid": "No control",
}


def overall(result: RunData) -> Rows:
    """Everyone's cost and delay, by source."""
    blocks = sources(result.summary)
    shown = [name for name in _TITLES if name in blocks]
    rows = [
        [title, *(_measure(blocks[name], None, m) for m in _MEASURES)]
        for name, title in _TITLES.items()
        if name in blocks
    ]
    header, kinds = ["Everyone", *_MEASURES.values()], result.scenario.types
    if any(kind.taste for kind in kinds):
        header.append("Logsum")
        rows = [[*row, _number(blocks[name].get("logsum"))] for row, name in zip(rows, shown, strict=True)]
    if any(kind.travel_chance < 1 or kind.alternative_cost is not None for kind in kinds):
        header.append("Drive")
        rows = [[*row, f"{blocks[name]['drive_share']:.1%}"] for row, name in zip(rows, shown, strict=True)]
    return [header, *rows]


def by_type(result: RunData) -> list[Rows]:
    """A table for cost, with the gains that the verdicts rest on, and one for delay. None if there is one type."""
    blocks = sources(result.summary)
    columns: dict[str, Block] = {}
    for name in _TITLES:
        if name in blocks and name not in ("no_control", "toll", "lottery", "toll_on_grid", "first_best"):
            columns.setdefault(_SHORT.get(name, _TITLES[name]), blocks[name])
    labels = list(next(iter(blocks.values()))["types"])
    if len(labels) == 1:
        return []
    cost, delay = (
        [[title, *columns], *([label, *(_measure(own, label, name) for own in columns.values())] for label in labels)]
        for name, title in _MEASURES.items()
    )
    if gains := result.summary["fairness"][basis_of(result.summary)]:
        title = "Gain" + _GAIN_FROM.get(basis_of(result.summary), "") * ("simulated" in blocks)
        cost = [[*cost[0], title], *([*row, _number(gains["gain"][row[0]], sign="+")] for row in cost[1:])]
    return [cost, delay]


def by_vot(result: RunData) -> list[Rows]:
    """Gains a day over no control, in the unit of the VOT. None if everyone has the same mean VOT."""
    if not (equity := result.summary["fairness"].get("by_vot")):
        return []
    titles = {"karma": "Karma", "toll": "Toll, after payment", "toll_handed_back": "Toll, handed back"}
    rows = [
        [fifth, f"{equity['vot'][i]:.3g}", *(_number(equity[name][i], 2, sign="+") for name in titles)]
        for i, fifth in enumerate(("lowest", "second", "third", "fourth", "highest"))
    ]
    return [[["Gain a day, by fifth of VOT", "Mean VOT", *titles.values()], *rows]]


def commuter_facts(result: RunData) -> Rows:
    summary = result.summary
    own, spread = (
        summary["simulated"] or summary["mean_field"] or summary["finite"],
        summary["fairness"]["commuters"] or {},
    )
    rows = [["Measure", "Value"], ["Plain mean wait, not interpolated (min)", _number(own["wait"], 1)]]
    rows.append(["Trips in the fast lane", f"{own['fast_share']:.1%}"])
    if spread.get("karma_gini") is not None:
        rows.append(["Gini coefficient of karma", _number(spread["karma_gini"], 2)])
    if spread.get("urgent_without_karma") is not None:
        rows.append(["Urgent days with nothing to bid", f"{spread['urgent_without_karma']:.2%}"])
    for horizon, known in spread.get("cost_spread", {}).items():
        if known:
            rows.append(
                [f"Mean cost after a {horizon}, 5% to 95% of commuters", f"{known['p5']:.2f} to {known['p95']:.2f}"]
            )
    if toll := summary.get("toll_on_grid") or most_exact(summary["toll"]):
        rows.append(["Money that the toll would take, in units of cost", _number(toll["toll_paid"], 2)])
    return rows


def sweep_table(sweep: SweepData, most: int) -> Rows:
    whole = sweep.points.filter(pl.col("type").is_null())
    shocks = bool(whole["extra_cost"].count())
    finite = "finite_simulated_cost" in whole.columns and bool(whole["finite_simulated_cost"].count())
    titles = ["Cost (95%)", *["Holds", "Finite"] * finite, "Mean field", "Minus base (95%)", "Delay (min)", "Gain"]
    rows = [[*sweep.keys, *titles, *["Shock cost", "Days to recover"] * shocks, "Status"]]
    for point in whole.head(most).iter_rows(named=True):
        cost, difference, delay = (
            _number(point[name], digits, (point[f"{name}_low"], point[f"{name}_high"]), sign)
            for name, digits, sign in (("cost", 3, ""), ("cost_difference", 3, "+"), ("queue_delay", 2, ""))
        )
        shock = [_number(point["extra_cost"], 1), _number(point["days_to_recover"], 0)] * shocks
        keys = [value_text(point[key]) for key in sweep.keys]
        trust = (
            [{True: "yes", False: "no"}.get(point["holds"], "-"), _number(point["finite_simulated_cost"])]
            if finite
            else []
        )
        theory, gain = _number(point["mean_field_cost"]), _number(point.get("gain"), sign="+")
        gain += _GAIN_FROM.get(point.get("basis", ""), "")
        rows.append([*keys, cost, *trust, theory, difference, delay, gain, *shock, point["status"]])
    if len(whole) > most:
        rows.append([f"{len(whole) - most:,} more", *[""] * (len(rows[0]) - 1)])
    return rows
