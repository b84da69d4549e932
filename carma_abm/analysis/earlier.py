"""The answer in results that were stored before there was one. It is pieced together from what they do hold."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from carma_abm.analysis.fairness import margin_of, verdict_on, welfare_of
from carma_abm.analysis.summary import HEADLINES, sources
from carma_abm.scenario.model import Scenario

EARLIER_DOUBT = (
    "These results are from an earlier version, which compared with an infinite population that had adapted to the "
    "road. Run the scenario again to compare like with like."
)


def _entry(scenario: Scenario, karma: Mapping[str, Any], baseline: Mapping[str, Any] | None) -> dict[str, Any]:
    baseline = baseline or dict.fromkeys(HEADLINES)
    before, after = welfare_of(baseline), welfare_of(karma)
    gain = None if before is None or after is None else before - after
    bounds = karma.get("cost_interval") if gain is not None else None
    bounds = bounds and [gain + end - karma["cost"] for end in bounds]
    return {
        **karma,
        "logsum": after,
        "baseline": {**baseline, "logsum": before},
        "gain": gain,
        "gain_interval": bounds,
        "gain_minutes": scenario.in_minutes(gain),
        "gain_money": None,
        "verdict": None if gain is None else verdict_on(gain, margin_of(scenario.no_control_cost, bounds)),
    }


def earlier_answer(scenario: Scenario, summary: Mapping[str, Any]) -> dict[str, Any]:
    blocks = sources(summary)
    source = summary["fairness"].get("basis") or ("simulated" if summary["simulated"] else "mean_field")
    source = source if source in blocks else "finite"
    block = blocks.get("finite_simulated", blocks["finite"]) if source == "finite" else blocks[source]
    baseline = blocks.get("no_control_disrupted") or blocks.get("no_control_on_grid")
    types = {
        label: _entry(scenario, measures, baseline["types"][label] if baseline else None)
        for label, measures in block["types"].items()
    }
    more = {"source": source, "types": types, "yardstick": scenario.no_control_cost, "doubts": [EARLIER_DOUBT]}
    return _entry(scenario, block, baseline) | more


def with_earlier_answers(points: pl.DataFrame, scenario: Scenario) -> pl.DataFrame:
    """A sweep's points, with the `answer_` columns that its report reads."""
    if "answer_cost" in points.columns:
        return points
    nothing = pl.lit(None, pl.Float64)
    if "basis" not in points.columns:  # the first release judged every point as simulated
        gain = pl.col("no_control_on_grid_cost") - pl.col("cost")
        margin = margin_of(scenario.no_control_cost) + (pl.col("cost_high") - pl.col("cost")).fill_null(0)
        loses = pl.when(pl.col("type").is_not_null() & (gain < -margin)).then(pl.lit("loses"))
        finite = {f"finite_simulated_{name}": nothing for name in HEADLINES}
        points = points.with_columns(basis=pl.lit("simulated"), gain=gain, verdict=loses, holds=None, **finite)
    simulated, columns = pl.col("basis") == "simulated", {"answer_gain": pl.col("gain")}
    for name in HEADLINES:
        other = pl.when(basis="finite").then(f"finite_simulated_{name}").otherwise(f"mean_field_{name}")
        columns[f"answer_{name}"] = pl.when(simulated).then(name).otherwise(other)
        for end in ("_low", "_high", "_difference", "_difference_low", "_difference_high"):
            columns[f"answer_{name}{end}"] = pl.when(simulated).then(name + end)
            columns[f"answer_gain{end}"] = nothing
    minutes = scenario.in_minutes(pl.col("gain"))
    return points.with_columns(**columns, answer_gain_minutes=minutes, answer_gain_money=nothing)
