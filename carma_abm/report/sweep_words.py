"""A sweep's answer, in plain sentences."""

import polars as pl

from carma_abm.analysis.data import SweepData, value_text
from carma_abm.analysis.fairness import margin_of, verdict_on
from carma_abm.errors import listed
from carma_abm.scenario.model import Scenario


def _losses(sweep: SweepData) -> dict[str, list[float]]:
    """The first release stored no verdicts, and judged every point as simulated."""
    losses: dict[str, list[float]] = {}
    scale = Scenario(**sweep.summary["scenario"]).no_control_cost
    for own in sweep.points.drop_nulls(["type", "cost"]).iter_rows(named=True):
        if "verdict" not in own and own["no_control_on_grid_cost"] is not None:
            own["gain"] = own["no_control_on_grid_cost"] - own["cost"]
            own["verdict"] = verdict_on(
                own["gain"], margin_of(scale, own["cost_low"] and [own["cost_low"], own["cost_high"]])
            )
        if own.get("verdict") == "loses":
            losses.setdefault(own["type"], []).append(-own["gain"])
    return losses


def _range(sweep: SweepData, points: pl.DataFrame, column: str) -> str:
    points = points.drop_nulls(column).sort(column)
    ends = [
        f"{points[column][i]:.3f} ({', '.join(f'{key} = {value_text(points[key][i])}' for key in sweep.keys)})"
        for i in (0, -1)
    ]
    return f"runs from {ends[0]} to {ends[1]}" if len(points) > 1 else f"is {ends[0]}"


def _trust(sweep: SweepData, whole: pl.DataFrame) -> list[str]:
    if "basis" not in whole.columns:
        return []
    said, finite = [], whole.filter(basis="finite")
    if len(finite):
        said.append(
            f"At {len(finite)} of the points the simulated policy does not hold, and the finite equilibrium is the "
            f"prediction. Its simulated cost {_range(sweep, finite, 'finite_simulated_cost')}."
        )
    if fallen := len(whole.filter(basis="mean_field")):
        said.append(f"At {fallen} of the points no simulation holds, so verdicts there rest on the mean field.")
    return said


def sweep_findings(sweep: SweepData) -> list[str]:
    whole = sweep.points.filter(pl.col("type").is_null()).drop_nulls("cost")
    said = [f"{sweep.summary['statuses'].get('ok', 0):,} of {sweep.summary['points']:,} points ran in full."]
    if whole.is_empty():
        return said
    said.append(f"Simulated cost {_range(sweep, whole, 'cost')}.")
    if (base := sweep.summary["base"].get("cost")) is not None:
        said[-1] += f" The base scenario costs {base:.3f}."
    gaps = (whole["cost"] - whole["mean_field_cost"]).drop_nulls().to_list()
    if gaps:
        said.append(f"The simulation differs from the mean field by {min(gaps):+.3f} to {max(gaps):+.3f}.")
    named = [f"{name} (by up to {max(own):.2f}, at {len(own)} of the points)" for name, own in _losses(sweep).items()]
    losers = f"Worse off than with no control on the grid: {listed(named) or 'no type, at any point'}."
    return [*said, *_trust(sweep, whole), losers]
