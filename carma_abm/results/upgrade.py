"""Results of earlier formats, in the present one. All other code knows one layout.

Three releases wrote format 1, each with more keys than the last. Nothing that they stored is dropped, and what they
did not measure is None.
"""

import contextlib
import copy
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from carma_abm.errors import InputError
from carma_abm.labels import NON_ADOPTERS
from carma_abm.results.compare import margin_of, verdict_on
from carma_abm.results.data import RANGES, sources
from carma_abm.results.measures import HEADLINES, OF_AN_OUTCOME, OF_THE_GAIN, Measure
from carma_abm.results.outcome import Json
from carma_abm.scenario.load import upgraded_scenario
from carma_abm.scenario.model import Scenario
from carma_abm.version import FORMAT

Frames = dict[str, pl.DataFrame]
_DAILY = ("days", "commuters", "traces")
RENAMED_TABLES = tuple(f"finite_{name}" for name in _DAILY)
_UNLIKE = (
    "These results are from an earlier version, which compared with an infinite population that had adapted to the "
    "road. Run the scenario again to compare like with like."
)


_LATER_KEYS = ("finite", "toll_on_grid", "lottery", "first_best", "answer", "adoption", "launch")


def welfare_of(measures: Mapping[str, Any]) -> Any:
    """The logsum. A block that has none is of commuters with no taste, for whom it is the cost."""
    return measures.get("logsum", measures["cost"])


def _pieced_entry(scenario: Scenario, karma: Mapping[str, Any], baseline: Mapping[str, Any] | None) -> Json:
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
        "verdict": None if gain is None else verdict_on(gain, margin_of(scenario.no_control_cost, bounds)),
    }


def _pieced_answer(scenario: Scenario, summary: Json) -> Json:
    """For results from before there was one."""
    blocks = sources(summary)
    source = summary["fairness"]["basis"] or ("simulated" if summary["simulated"] else "mean_field")
    source = source if source in blocks else "finite"
    block = blocks.get("finite_simulated", blocks["finite"]) if source == "finite" else blocks[source]
    baseline = summary.get("no_control_disrupted") or blocks.get("no_control_on_grid")
    types = {
        label: _pieced_entry(scenario, measures, baseline["types"][label] if baseline else None)
        for label, measures in block["types"].items()
    }
    more = {"source": source, "types": types, "yardstick": scenario.no_control_cost, "doubts": [_UNLIKE]}
    return copy.deepcopy({"holds": None} | _pieced_entry(scenario, block, baseline) | more)


def _fill(entry: Json, measures: list[Measure]) -> None:
    for measure in measures:
        outer, _, name = measure.name.rpartition(".")
        (entry.setdefault(outer, {}) if outer else entry).setdefault(name, None)
    for name in HEADLINES:
        entry.setdefault(f"{name}_interval", None)


def _with_every_measure(answer: Json) -> None:
    for entry in (answer, *answer["types"].values(), *answer["groups"].values()):
        _fill(entry, [*OF_THE_GAIN, *OF_AN_OUTCOME])
        _fill(entry["baseline"], OF_AN_OUTCOME)
        entry |= {name: entry.get(name) for name in ("commuters", "share_losing")}
        revenues = entry["daily_revenue"], entry["baseline"]["daily_revenue"]
        if None not in (entry["daily_gain_money"], *revenues):
            entry["daily_net_money"] = entry["daily_gain_money"] + revenues[0] - revenues[1]
    for name in (*RANGES, "rivals", "more_places"):
        answer.setdefault(name, None)


def _answers(summary: Json) -> list[Json]:
    return list(filter(None, (summary["answer"], *(entry["adapted"] for entry in summary["disruptions"]))))


def _complete(scenario: Scenario, answer: Json) -> None:
    for entry in (answer, *answer["types"].values()):
        bounds = entry["gain_interval"]
        entry["gain_minutes_interval"] = bounds and list(map(scenario.in_minutes, bounds))
    answer["baseline"]["name"] = "no control"
    answer["doubt_kinds"] = ["earlier"] * len(answer["doubts"])
    split = any(label.endswith(NON_ADOPTERS) for label in answer["types"])
    answer["groups"] = {} if split else answer["types"]


def _complete_simulation(block: Json) -> None:
    """At first only the saving a day was kept, over all days."""
    saving = {"type": block.get("exploitability_type"), "saving_per_trip": block["exploitability"]}
    block.setdefault("deviation", saving | {"error": block["exploitability_error"], "limit": None})
    block.setdefault("holds", None)


def _kind_of(warning: str, summary: Json) -> str:
    if warning.startswith("The mean-field policy does not hold"):
        return "unstable"
    return "earlier" if warning in summary["answer"]["doubts"] else "note"


def _restamped(stored: Json) -> Json:
    return (
        {"name": ""} | stored | {"format": FORMAT, "scenario": upgraded_scenario(stored["scenario"], stored["format"])}
    )


def _from_format_1(summary: Json, scenario: Scenario) -> None:
    summary["fairness"] = dict.fromkeys(("finite", "toll_on_grid", "basis", "by_vot")) | summary["fairness"]
    finite_run = summary["finite"] and summary["finite"].setdefault("simulated", None)
    for block in filter(None, (summary["simulated"], finite_run)):
        _complete_simulation(block)
    if summary["mean_field"]:
        summary["mean_field"].setdefault("others", [])
    summary["answer"] = summary["answer"] or _pieced_answer(scenario, summary)
    for entry in summary["disruptions"]:
        entry.setdefault("followed_to_the_end", True)
        entry.setdefault("adapted", None)
    for answer in _answers(summary):
        _complete(scenario, answer)
    if launch := summary["launch"]:
        summary["launch"] = dict.fromkeys(("worst_week_gain", "worst_week_first_day", "days_to_make_up")) | launch
    if fit := summary.get("calibration"):
        unknown = dict.fromkeys(("daily_gain_hours_range", "daily_gain_money_range", "first", "last", "express"))
        summary["calibration"] = unknown | {"left_out": [], "missing_from_range": []} | fit
    summary["warning_kinds"] = [_kind_of(warning, summary) for warning in summary["warnings"]]


def upgraded_summary(stored: Json, scenario: Scenario) -> Json:
    summary: Json = dict.fromkeys(_LATER_KEYS) | {"options": {}} | _restamped(copy.deepcopy(stored))
    if stored["format"] == 1:
        _from_format_1(summary, scenario)
    for answer in _answers(summary):
        _with_every_measure(answer)
    if fit := summary.get("calibration"):
        fit.setdefault("daily_net_money_range", None)
        summary["answer"] |= {name: fit[name] for name in fit.keys() & RANGES}
    return summary


def _check_days(folder: Path, days: pl.DataFrame, summary: Json) -> None:
    """The first release kept no checksums, but its days must give its summary's means."""
    with contextlib.suppress(LookupError, TypeError, pl.exceptions.PolarsError):
        if all(math.isclose(days[m].to_numpy().mean(), summary["simulated"][m], abs_tol=1e-9) for m in HEADLINES):
            return
    raise InputError(f"{folder / 'days.parquet'}: damaged, as it disagrees with summary.json; run the scenario again")


def _with_daily_gains(launch: pl.DataFrame, answer: Json) -> pl.DataFrame:
    """Only costs were kept, and held against no control's long-run one."""
    before = {label: entry["baseline"]["cost"] for label, entry in answer["types"].items()}
    zero = pl.col("type").replace_strict(before, default=answer["baseline"]["cost"], return_dtype=pl.Float64)
    return launch.with_columns(
        gain=zero - pl.col("cost"), gain_low=zero - pl.col("cost_high"), gain_high=zero - pl.col("cost_low")
    )


def upgraded_tables(folder: Path, frames: Frames, summary: Json) -> Frames:
    """In format 1, `days` and its kin were those of the scenario as stated, even where the answer was another run."""
    if "days" in frames and "drive_share" not in frames["days"].columns:
        _check_days(folder, frames["days"], summary)
    if "launch" in frames and "gain" not in frames["launch"].columns:
        frames = frames | {"launch": _with_daily_gains(frames["launch"], summary["answer"])}
    if summary["answer"]["source"] != "finite":
        return frames
    names = {name: f"stated_{name}" for name in _DAILY} | dict(zip(RENAMED_TABLES, _DAILY, strict=True))
    return {names.get(name, name): frame for name, frame in frames.items()}


def _with_pieced_answers(points: pl.DataFrame, scenario: Scenario) -> pl.DataFrame:
    nothing = pl.lit(None, pl.Float64)
    if "basis" not in points.columns:  # the first release judged every point as simulated
        gain = pl.col("no_control_on_grid_cost") - pl.col("cost")
        margin = margin_of(scenario.no_control_cost) + (pl.col("cost_high") - pl.col("cost")).fill_null(0)
        loses = pl.when(pl.col("type").is_not_null() & (gain < -margin)).then(pl.lit("loses"))
        unknown = {f"finite_simulated_{name}": nothing for name in HEADLINES} | {"gain_from_joining": nothing}
        points = points.with_columns(basis=pl.lit("simulated"), gain=gain, verdict=loses, holds=None, **unknown)
    simulated = pl.col("basis") == "simulated"
    columns = {"answer_gain": pl.col("gain")}
    for name in HEADLINES:
        other = pl.when(basis="finite").then(f"finite_simulated_{name}").otherwise(f"mean_field_{name}")
        columns[f"answer_{name}"] = pl.when(simulated).then(name).otherwise(other)
        for end in ("_low", "_high", "_difference", "_difference_low", "_difference_high"):
            columns[f"answer_{name}{end}"] = pl.when(simulated).then(name + end)
            columns[f"answer_gain{end}"] = nothing
    minutes = scenario.in_minutes(pl.col("gain"))
    return points.with_columns(**columns, answer_gain_minutes=minutes, doubts=pl.lit(_UNLIKE))


def upgraded_sweep(stored: Json, frames: Frames) -> tuple[Json, Frames]:
    summary = _restamped(copy.deepcopy(stored))
    points = frames["points"]
    summary["study"] = {"keys": list(summary["study"]["vary"]), "base": {}} | summary["study"]
    summary["base"] = {"answer_cost": summary["base"].get("cost"), "answer_gain_minutes": None} | summary["base"]
    if "answer_cost" not in points.columns:
        points = _with_pieced_answers(points, Scenario(**summary["scenario"]))
    measures = [m.column("answer") for m in [*OF_THE_GAIN, *OF_AN_OUTCOME]] + ["answer_share_losing"]
    measures += [m.column("baseline") for m in OF_AN_OUTCOME]
    unmeasured = [pl.lit(None, pl.Float64).alias(name) for name in measures if name not in points.columns]
    points = points.with_columns(*unmeasured, doubt_kinds=pl.when(pl.col("doubts").is_not_null()).then(pl.lit("other")))
    if "sensitivity" in frames and "answer_cost" not in frames["sensitivity"]["measure"]:
        answers = frames["sensitivity"].filter(pl.col("measure").is_in(["cost", "gain"]))
        answers = answers.with_columns(measure="answer_" + pl.col("measure"))
        frames = frames | {"sensitivity": pl.concat([frames["sensitivity"], answers])}
    return summary, frames | {"points": points}
