"""The answer, in plain sentences."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from carma_abm.analysis.data import RunData, SweepData, value_text
from carma_abm.analysis.fairness import margin_of, verdict_on
from carma_abm.errors import listed
from carma_abm.scenario.model import Scenario

_NAMED = 6


def _against(cost: float, other: float, name: str) -> str:
    if other < 1e-9 or abs(cost / other - 1) < 0.0005:
        return f"{'about the same as' if abs(cost - other) < 0.01 else 'above'} {name} ({other:.3f})"
    return f"{abs(cost / other - 1):.1%} {'above' if cost > other else 'below'} {name} ({other:.3f})"


def _headline(result: RunData) -> list[str]:
    summary, said = result.summary, []
    simulated, theory, grid = summary["simulated"], summary["mean_field"], summary["no_control_on_grid"]
    own = simulated or theory
    others = [(theory, "the mean-field equilibrium")] * bool(simulated) + [(grid, "no control on the same grid")]
    comparisons = " and ".join(_against(own["cost"], block["cost"], name) for block, name in others if block)
    who = f"With {result.scenario.commuters:,} simulated commuters" if simulated else "In the mean-field equilibrium"
    said.append(f"{who}, a trip costs {own['cost']:.3f} on average" + (f", {comparisons}." if comparisons else "."))
    said.append(
        f"The queue delay is {own['queue_delay']:.1f} minutes"
        + (f", against {grid['queue_delay']:.1f} with no control." if grid else ".")
    )
    return said


def _winners(fairness: Mapping[str, Any] | None) -> list[str]:
    if fairness is None or len(fairness["verdict"]) < 2:
        return []
    said = []
    openings = {"gains": "Better off than with no control", "loses": "Worse off", "no change": "No clear change"}
    for verdict, opening in openings.items():
        labels = sorted(
            (t for t, v in fairness["verdict"].items() if v == verdict), key=lambda t: -abs(fairness["gain"][t])
        )
        if labels:
            amounts = [t if verdict == "no change" else f"{t} (by {abs(fairness['gain'][t]):.2f})" for t in labels]
            said.append(f"{opening}: {listed(amounts)}.")
    equity = (
        "Costs are equal across types."
        if fairness["equitable"]
        else f"Costs differ across types by up to {fairness['equity_gap']:.2f}."
    )
    return [" ".join([*said, *["No type loses."] * fairness["weak_pareto"], equity])]


def _nearness(summary: Mapping[str, Any]) -> list[str]:
    said = []
    if theory := summary["mean_field"]:
        said.append(
            f"The equilibrium is certified: exploitability {theory['exploitability']:.2g}, "
            f"limit {theory['tolerance']:.2g}."
        )
    if simulated := summary["simulated"]:
        error = simulated["exploitability_error"]
        margin = "" if error is None else f" (standard error {error:.3f})"
        said.append(
            f"In the simulation, a lone best response would save {simulated['exploitability']:.3f} a day{margin}."
        )
    return [" ".join(said)]


def _caveats(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"The cost of {name}, {block['numerical']['cost']:.3f}, was solved numerically. The paper's formula, "
        f"which {block['caveat']}, gives {block['cost']:.3f}."
        for name, block in (("no control", summary["no_control"]), ("the toll", summary["toll"]))
        if block and block.get("numerical")
    ]


def _shock(entry: Mapping[str, Any]) -> str:
    recovery = "The run ends too soon to see a recovery."
    if entry["days_to_recover"] is not None:
        since = "ended" if "until" in entry else "began"
        recovery = f"Costs were back to normal {entry['days_to_recover']:,} days after it {since}."
    elif entry["days_to_settle"] is not None:
        recovery = (
            f"Costs did not recover: after {entry['days_to_settle']:,} days they stood "
            f"{entry['lasting_extra_cost']:+.2f} from normal."
        )
    return (
        f"The disruption on day {entry['day']} added {entry['extra_cost']:.1f} to each commuter's cost "
        f"over {entry['days_followed']:,} days. {recovery}"
    )


def _design(entry: Mapping[str, Any] | None) -> list[str]:
    if not entry:
        return []
    said = [
        f"This is the best of {entry['evaluations']:,} rules tried ({entry['certified']:,} certified) at which no type "
        f"is worse off: weights {', '.join(map(value_text, entry['weights']))}; cap {entry['cap']}."
    ]
    for name, own in (entry["learners"] or {}).items():
        verdict = "reach it" if own["reaches"] else "do not come within 2% of it"
        said.append(
            f"The {name} learners {verdict}: cost {own['cost']:.3f}, exploitability {own['exploitability']:.2f}."
        )
    return said


def findings(result: RunData) -> list[str]:
    summary = result.summary
    winners = _winners(summary["fairness"]["simulated" if summary["simulated"] else "mean_field"])
    source = summary["policy_source"]
    given = [f"Commuters follow, or start from, the policy in {source}."] * (source not in ("solved", "learned"))
    shocks = map(_shock, summary["disruptions"][:_NAMED])
    opening = [" ".join(_headline(result)), *_design(summary.get("design")), *given]
    return [*opening, *winners, *shocks, *_nearness(summary), *_caveats(summary)]


def sweep_findings(sweep: SweepData) -> list[str]:
    whole = sweep.points.filter(pl.col("type").is_null()).drop_nulls("cost").sort("cost")
    said = [f"{sweep.summary['statuses'].get('ok', 0):,} of {sweep.summary['points']:,} points ran in full."]
    if whole.is_empty():
        return said
    low, high = (", ".join(f"{key} = {value_text(whole[key][i])}" for key in sweep.keys) for i in (0, -1))
    said.append(f"Simulated cost runs from {whole['cost'][0]:.3f} ({low}) to {whole['cost'][-1]:.3f} ({high}).")
    if (base := sweep.summary["base"].get("cost")) is not None:
        said[-1] += f" The base scenario costs {base:.3f}."
    gaps = (whole["cost"] - whole["mean_field_cost"]).drop_nulls().to_list()
    if gaps:
        said.append(f"The simulation differs from the mean field by {min(gaps):+.3f} to {max(gaps):+.3f}.")
    losses: dict[str, list[float]] = {}
    scale = Scenario(**sweep.summary["scenario"]).no_control_cost
    for own in sweep.points.drop_nulls(["type", "cost", "no_control_on_grid_cost"]).iter_rows(named=True):
        gain = own["no_control_on_grid_cost"] - own["cost"]
        if verdict_on(gain, margin_of(scale, own["cost_low"] and [own["cost_low"], own["cost_high"]])) == "loses":
            losses.setdefault(own["type"], []).append(-gain)
    named = [f"{name} (by up to {max(own):.2f}, at {len(own)} of the points)" for name, own in losses.items()]
    return [*said, f"Worse off than with no control on the grid: {listed(named) or 'no type, at any point'}."]
