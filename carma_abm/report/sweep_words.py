"""A sweep's answer, in plain sentences."""

import numpy as np
import polars as pl

from carma_abm.analysis.data import SweepData
from carma_abm.analysis.fairness import margin_of, verdict_on
from carma_abm.errors import listed
from carma_abm.labels import shortened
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
    ends = [f"{points[column][i]:.3f} ({sweep.describe(points.row(i, named=True))})" for i in (0, -1)]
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


def _adoption(sweep: SweepData) -> list[str]:
    """A tipping point needs joining to be worth more as more have joined."""
    if sweep.keys != ["non_adopters"] or "gain_from_joining" not in sweep.points.columns:
        return []
    said, margin = [], 10 * margin_of(Scenario(**sweep.summary["scenario"]).no_control_cost)
    parts = sweep.points.drop_nulls(["type", "gain_from_joining"]).sort("non_adopters").partition_by("type")
    for part in parts[:6]:
        gain, out = part["gain_from_joining"].to_numpy(), part["non_adopters"].to_numpy()
        falls = np.flatnonzero(np.diff(gain) < -margin)
        shape = (
            f"It falls as more opt out, from {out[falls[0]]:g} to {out[falls[0] + 1]:g}, so a hassle of "
            f"{gain[falls[0] + 1]:z.2f} to {gain[falls[0]]:z.2f} a day would make a tipping point there."
            if len(falls)
            else "It never falls as more opt out, so these points show no tipping point."
        )
        said.append(
            f"For type {part['type'][0]}, joining saves from {gain.min():z.2f} to {gain.max():z.2f} a day; "
            f"adoption survives any hassle below the first. {shape}"
        )
    return said + [f"The figure and points.csv have the other {len(parts) - 6} types."] * (len(parts) > 6)


def _sampled(sweep: SweepData) -> list[str]:
    if "sample" not in sweep.summary["study"]["file"]:
        return []
    whole, said = sweep.with_losers(), []
    if sweep.sensitivity is not None:
        rows = (
            sweep.sensitivity.filter(pl.col("type").is_null(), measure="cost")
            .drop_nulls("total")
            .sort("total", descending=True)
        )
        ranked = [
            f"{row['key']} {row['total']:.2f} ({row['total_low']:.2f} to {row['total_high']:.2f})"
            for row in rows.to_dicts()
        ]
        said += [f"Keys by their total share of the variance in cost: {', '.join(ranked)}."] * bool(ranked)
    elif len(whole) > 2:
        ranks = whole.select(pl.corr(key, "cost", method="spearman").fill_nan(0) for key in sweep.keys).row(
            0, named=True
        )
        ranked = [f"{key} {ranks[key]:+.2f}" for key in sorted(ranks, key=lambda key: -abs(ranks[key]))]
        said.append(f"Keys by their rank correlation with cost: {', '.join(ranked)}.")
    if len(losing := whole.filter(loses=True)):
        spans = (f"{key} from {losing[key].min():.3g} to {losing[key].max():.3g}" for key in sweep.keys)  # type: ignore[str-bytes-safe]
        said.append(f"Some type loses at {len(losing):,} of {len(whole):,} points, which have {', '.join(spans)}.")
    return said


def sweep_findings(sweep: SweepData) -> list[str]:
    whole = sweep.points.filter(pl.col("type").is_null()).drop_nulls("cost")
    said = [f"{sweep.summary['statuses'].get('ok', 0):,} of {sweep.summary['points']:,} points ran in full."]
    if whole.is_empty():
        return said
    said.append(f"Simulated cost {_range(sweep, whole, 'cost')}.")
    if (base := sweep.summary["base"].get("cost")) is not None:
        values = sweep.summary["study"].get("base")
        which = f", with {shortened(sweep.describe(values), 300)}," if values else ""
        said[-1] += f" The base scenario{which} costs {base:.3f}."
    gaps = (whole["cost"] - whole["mean_field_cost"]).drop_nulls().to_list()
    if gaps:
        said.append(f"The simulation differs from the mean field by {min(gaps):+.3f} to {max(gaps):+.3f}.")
    named = [f"{name} (by up to {max(own):.2f}, at {len(own)} of the points)" for name, own in _losses(sweep).items()]
    losers = f"Worse off than with no control on the grid: {listed(named) or 'no type, at any point'}."
    return [*said, *_trust(sweep, whole), losers, *_adoption(sweep), *_sampled(sweep)]
