"""A sweep's answer, in plain sentences."""

from typing import Any

import numpy as np
import polars as pl

from carma_abm.errors import listed
from carma_abm.labels import figure, shortened
from carma_abm.report.words.units import amount_of, minutes, money, rounded
from carma_abm.results.compare import margin_of
from carma_abm.results.data import SweepData

_WIDEST_INTERVAL = 0.75  # of a share, beyond which it settles nothing


def _gain(sweep: SweepData, point: dict[str, Any]) -> str:
    in_money = "" if point["answer_gain_money"] is None else f" or {money(sweep.scenario, point['answer_gain_money'])}"
    return f"{amount_of(point['answer_gain_minutes'], 'minute', 3)}{in_money} ({sweep.describe(point)})"


def _finding(sweep: SweepData) -> str:
    points = sweep.everyone.drop_nulls("answer_gain_minutes").sort("answer_gain_minutes")
    if points.is_empty():
        return "No point has a gain to report."
    lowest, highest = (points.row(end, named=True) for end in (0, -1))
    opening = "Counted as time in the queue, karma's gain on the average trip"
    if len(points) == 1:
        return f"{opening} is {_gain(sweep, lowest)}."
    harm = " Below 0, karma does harm." if lowest["answer_gain_minutes"] < -0.005 else ""
    return f"{opening} runs from {_gain(sweep, lowest)} to {_gain(sweep, highest)}.{harm}"


def _against_the_base(sweep: SweepData) -> list[str]:
    base = sweep.summary["base"]
    values = sweep.summary["study"]["base"]
    if (cost := base.get("answer_cost")) is None:
        return []
    which = f", with {shortened(sweep.describe(values), 300)}," if values else ""
    said = f"In the base scenario{which} a trip costs {cost:.3f}"
    if base.get("answer_gain_minutes") is not None:
        said += f", and karma gains {figure(base['answer_gain_minutes'], 3)} minutes"
    differences = sweep.everyone.drop_nulls("answer_cost_difference").sort("answer_cost_difference")
    ends = [
        f"{abs(point['answer_cost_difference']):.3f} {word} with {sweep.describe(point)}"
        for end, sign, word in ((0, -1, "less"), (-1, 1, "more"))
        if len(differences) and sign * (point := differences.row(end, named=True))["answer_cost_difference"] >= 0.0005
    ]
    return [f"{said}." + (f" A trip costs up to {', and up to '.join(ends)}." if ends else "")]


def _losers(sweep: SweepData) -> str:
    losses = sweep.points.drop_nulls("type").filter(verdict="loses").partition_by("type")
    named = [
        f"{sweep.groups.short(part['type'][0])} (by up to {figure(-min(part['answer_gain_minutes']))} minutes, at"
        f" {len(part)} of the points)"
        for part in losses
    ]
    where = "at any point that has a result" if _without_a_result(sweep) else "at any point"
    return f"Worse off than without karma: {listed(named)}." if named else f"No group loses, {where}."


def _without_a_result(sweep: SweepData) -> list[str]:
    failed = sweep.everyone.filter(pl.col("answer_gain_minutes").is_null())
    if failed.is_empty():
        return []
    first = failed.row(0, named=True)
    reason = shortened((first["reason"] or first.get("doubts") or "it has no baseline").rstrip("."), 400)
    return [
        f"{len(failed):,} of {len(sweep.everyone):,} points {'has' if len(failed) == 1 else 'have'} no result. At"
        f" {sweep.describe(first)}: {reason}."
    ]


def _revenue(sweep: SweepData) -> list[str]:
    points = sweep.everyone.filter(pl.col("baseline_daily_revenue") >= 0.5)
    if points.is_empty():
        return []
    lost = points["baseline_daily_revenue"] - points["answer_daily_revenue"]
    lost_span, net_span = (
        " to ".join(money(sweep.scenario, rounded(end)) for end in (min(values), max(values)))
        for values in (lost, points["answer_daily_gain_money"] - lost)
    )
    return [
        f"These gains are against today's lane, after payment. The toll revenue lost runs from {lost_span} a day."
        f" Commuters' gain, less that, runs from {net_span}."
    ]


def _trust(sweep: SweepData) -> list[str]:
    whole, said = sweep.everyone, []
    if finite := len(whole.filter(basis="finite")):
        said.append(
            f"At {finite} of the points the mean-field policy does not hold, and the answer is the finite equilibrium."
        )
    if fallen := len(whole.filter(basis="mean_field")):
        said.append(f"At {fallen} of the points no simulation holds, and the answer is the mean field.")
    gaps = (whole["answer_cost"] - whole["mean_field_cost"]).drop_nulls().to_list()
    if any(abs(gap) >= 0.0005 for gap in gaps):
        said.append(f"The answer's cost differs from the mean field's by {min(gaps):+z.3f} to {max(gaps):+z.3f}.")
    return [" ".join(said)] if said else []


def sweep_doubts(sweep: SweepData) -> list[str]:
    """Those of the first point that has any, which the others' are usually like."""
    if (doubted := sweep.everyone.drop_nulls("doubts")).is_empty():
        return []
    first = doubted.row(0, named=True)
    more = len(doubted) - 1
    others = f" There are doubts about {more:,} more of the points, which points.csv lists." if more else ""
    return [f"At {sweep.describe(first)}: {first['doubts']}{others}"]


def _adoption(sweep: SweepData) -> list[str]:
    """A tipping point needs joining to be worth more as more have joined."""
    if sweep.keys != ["non_adopters"]:
        return []
    said, margin = [], 10 * margin_of(sweep.everyone["no_control_on_grid_cost"].mean() or 0.0)  # type: ignore[arg-type]
    scenario = sweep.scenario
    parts = sweep.points.drop_nulls(["type", "gain_from_joining"]).sort("non_adopters").partition_by("type")
    for part in parts[:6]:
        gain, out = part["gain_from_joining"].to_numpy(), part["non_adopters"].to_numpy()
        falls = np.flatnonzero(np.diff(gain) < -margin)
        shape = (
            f"It falls as more opt out, from {out[falls[0]]:g} to {out[falls[0] + 1]:g}, so a hassle of"
            f" {minutes(scenario, gain[falls[0] + 1])} to {minutes(scenario, gain[falls[0]])} a day would make a"
            " tipping point there."
            if len(falls)
            else "It never falls as more opt out, so these points show no tipping point."
        )
        said.append(
            f"For {sweep.groups.short(part['type'][0])}, joining saves from {minutes(scenario, gain.min())} to "
            f"{minutes(scenario, gain.max())} a day; "
            f"adoption survives any hassle below the first. {shape}"
        )
    if len(parts) > 6:
        said.append(f"The figure and points.csv have the other {len(parts) - 6} groups.")
    return said


def _by_variance(indices: pl.DataFrame, measure: str, name: str) -> list[str]:
    rows = indices.filter(pl.col("type").is_null(), measure=measure).drop_nulls("total").sort("total", descending=True)
    if rows.is_empty():
        return []
    is_possible = rows["total"] <= 1
    is_narrow = rows["total_high"] - rows["total_low"] <= _WIDEST_INTERVAL
    if not (is_possible & is_narrow).fill_null(False).all():
        return [f"The sample is too small to tell how much each key matters for {name}. Raise sample.points."]
    shares = [f"{r['key']} {r['total']:.2f} ({r['total_low']:.2f} to {r['total_high']:.2f})" for r in rows.to_dicts()]
    overlap = (rows["total_high"][1:] > rows["total_low"][:-1]).any()
    caution = " Where intervals overlap, the order is not settled." if overlap else ""
    return [f"Keys by their total share of the variance in {name}: {', '.join(shares)}.{caution}"]


def _sampled(sweep: SweepData) -> list[str]:
    if "sample" not in sweep.summary["study"]["file"]:
        return []
    whole, said = sweep.with_losers(), []
    if (indices := sweep.sensitivity) is not None:
        said += _by_variance(indices, "answer_gain", "the gain") + _by_variance(indices, "answer_cost", "cost")
    elif len(whole) > 2:
        correlations = (pl.corr(key, "answer_gain", method="spearman").fill_nan(0).fill_null(0) for key in sweep.keys)
        ranks = whole.select(correlations).row(0, named=True)
        ranked = [f"{key} {ranks[key]:+.2f}" for key in sorted(ranks, key=lambda key: -abs(ranks[key]))]
        said.append(f"Keys by their rank correlation with the gain: {', '.join(ranked)}.")
    if len(losing := whole.filter(loses=True)):
        spans = (f"{key} from {figure(min(losing[key]), 3)} to {figure(max(losing[key]), 3)}" for key in sweep.keys)
        said.append(f"Some group loses at {len(losing):,} of {len(whole):,} points, which have {', '.join(spans)}.")
    return said


def sweep_findings(sweep: SweepData) -> list[str]:
    """Points with no result come first, and then the finding."""
    ran = f"{sweep.summary['statuses'].get('ok', 0):,} of {sweep.summary['points']:,} points ran in full."
    if not sweep.everyone["cost"].count():
        return [ran, *_without_a_result(sweep)]
    gains = [_finding(sweep), *_revenue(sweep), _losers(sweep), *_against_the_base(sweep)]
    return [*_without_a_result(sweep), *gains, *_adoption(sweep), *_sampled(sweep), *_trust(sweep), ran]
