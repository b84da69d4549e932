"""The tables that the terminal and the page both show. The first row is the header."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from carma_abm.analysis.data import RunData, SweepData, value_text
from carma_abm.analysis.summary import most_exact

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


def comparison(result: RunData) -> dict[str, Rows]:
    """One table for cost and one for delay, with the sources side by side."""
    summary = result.summary
    sources = {
        "Simulated (95%)": summary["simulated"],
        "Mean field": summary["mean_field"],
        "No control, grid": summary["no_control_on_grid"],
        "No control": most_exact(summary["no_control"]),
        "Toll": most_exact(summary["toll"]),
    }
    blocks = {title: block for title, block in sources.items() if block}
    labels = list(next(iter(blocks.values()))["types"])
    rows = [None, *labels] if len(labels) > 1 else [None]
    return {
        title: [[title, *blocks]]
        + [[label or "everyone", *(_measure(block, label, name) for block in blocks.values())] for label in rows]
        for name, title in (("cost", "Cost"), ("queue_delay", "Queue delay (min)"))
    }


def commuter_facts(result: RunData) -> Rows:
    summary = result.summary
    own, spread = summary["simulated"] or summary["mean_field"], summary["fairness"]["commuters"] or {}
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
    if toll := most_exact(summary["toll"]):
        rows.append(["Money that the toll would take, in units of cost", _number(toll["toll_paid"], 2)])
    return rows


def sweep_table(sweep: SweepData, most: int) -> Rows:
    whole = sweep.points.filter(pl.col("type").is_null())
    shocks = bool(whole["extra_cost"].count())
    titles = [
        "Cost (95%)",
        "Mean field",
        "Minus base (95%)",
        "Delay (min)",
        *["Shock cost", "Days to recover"] * shocks,
    ]
    rows = [[*sweep.keys, *titles, "Status"]]
    for point in whole.head(most).iter_rows(named=True):
        cost, difference, delay = (
            _number(point[name], digits, (point[f"{name}_low"], point[f"{name}_high"]), sign)
            for name, digits, sign in (("cost", 3, ""), ("cost_difference", 3, "+"), ("queue_delay", 2, ""))
        )
        shock = [_number(point["extra_cost"], 1), _number(point["days_to_recover"], 0)] * shocks
        keys = [value_text(point[key]) for key in sweep.keys]
        rows.append([*keys, cost, _number(point["mean_field_cost"]), difference, delay, *shock, point["status"]])
    if len(whole) > most:
        rows.append([f"{len(whole) - most:,} more", *[""] * (len(rows[0]) - 1)])
    return rows
