"""What a run and a sweep yield. The public `Result` and `SweepResult` add saving and showing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from carma_abm.labels import Groups
from carma_abm.policy.policy import Policy
from carma_abm.results.outcome import Json, Outcome
from carma_abm.scenario.model import Scenario

BLOCKS = ("simulated", "mean_field", "no_control_on_grid", "no_control", "toll")  # in every summary
RANGED = ("daily_gain_hours", "daily_gain_money", "daily_net_money", "gain_minutes")
RANGES = (*(f"{name}_range" for name in RANGED), "range_steps")  # of the answer


def most_exact(block: Json | None) -> Json | None:
    """Where the paper's formula for a benchmark is only approximate, the numerical solution."""
    return (block.get("numerical") or block) if block else None


def sources(summary: Mapping[str, Any]) -> dict[str, Json]:
    """The blocks that a summary has, each at its most exact."""
    blocks = {name: summary[name] for name in BLOCKS}
    finite = summary["finite"]
    blocks |= {"finite": finite, "finite_simulated": finite and finite["simulated"]}
    blocks |= {name: summary.get(name) for name in ("toll_on_grid", "given_toll", "lottery", "first_best")}
    return {name: exact for name, block in blocks.items() if (exact := most_exact(block))}


def _with_types(block: Json) -> list[tuple[str | None, Mapping[str, Any]]]:
    return [(None, block), *block["types"].items()]


def _with_bounds(entry: Mapping[str, Any], measure: str) -> list[float | None]:
    return [entry[measure], *(entry.get(f"{measure}_interval") or (None, None))]


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    scenario: Scenario
    summary: dict[str, Any]
    policy: Policy | None
    intervals: pl.DataFrame
    karma: pl.DataFrame
    days: pl.DataFrame | None = None
    days_by_type: pl.DataFrame | None = None
    commuters: pl.DataFrame | None = None
    traces: pl.DataFrame | None = None
    learning: pl.DataFrame | None = None
    design: pl.DataFrame | None = None
    launch: pl.DataFrame | None = None
    rows: pl.DataFrame | None = None
    finite_policy: Policy | None = None
    other_policies: tuple[Policy, ...] = ()  # of summary["mean_field"]["others"]
    given_policy: Policy | None = None
    schemes: pl.DataFrame | None = None
    stated_days: pl.DataFrame | None = None  # these three are kept where the answer rests on another run
    stated_commuters: pl.DataFrame | None = None
    stated_traces: pl.DataFrame | None = None
    fit: pl.DataFrame | None = None  # these three are a calibration's
    observations: pl.DataFrame | None = None
    study: dict[str, Any] | None = None  # the keys of study.toml
    simulated: Outcome | None = None  # that `days` are of. It is not stored.

    @property
    def answer(self) -> dict[str, Any]:
        """The one result to quote."""
        return dict(self.summary["answer"])

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.answer["types"])

    @property
    def answer_policy(self) -> Policy | None:
        """The one that the answer's commuters follow."""
        return self.finite_policy if self.answer["source"] == "finite" else self.policy

    @property
    def answer_run(self) -> str | None:
        """ "simulated" or "finite", if the answer rests on a simulation whose days are kept."""
        source = str(self.answer["source"])
        return None if self.days is None or source == "mean_field" else source

    def days_of(self, run: str) -> pl.DataFrame | None:
        """Of the "simulated" run, which is the scenario as stated, or of the "finite" one."""
        if run == "finite":
            return self.days if self.answer_run == run else None
        return self.days if self.stated_days is None else self.stated_days

    def run_title(self, run: str) -> str:
        """A run that is not the answer goes by its own name."""
        if run == self.answer["source"]:
            return "simulated"
        if run == "finite":
            return "finite equilibrium, simulated"
        on_finite = bool(self.policy and self.policy.finite)
        return "from the stated start, simulated" if on_finite else "mean-field policy, simulated"

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def warnings_of(self, *kinds: str) -> list[str]:
        return [text for text, kind in zip(self.warnings, self.summary["warning_kinds"], strict=True) if kind in kinds]

    @property
    def comparison(self) -> pl.DataFrame:
        """Cost and queue delay by source and type, with each benchmark at its most exact. A null type is everyone."""
        rows = [
            [source, label, *_with_bounds(entry, "cost"), *_with_bounds(entry, "queue_delay")]
            for source, block in sources(self.summary).items()
            for label, entry in _with_types(block)
        ]
        numbers = [f"{measure}{end}" for measure in ("cost", "queue_delay") for end in ("", "_low", "_high")]
        schema = {"source": pl.String, "type": pl.String} | dict.fromkeys(numbers, pl.Float64)
        return pl.DataFrame(rows, schema=schema, orient="row")


def value_text(value: Any) -> str:
    """A varied key's value, as tables and figures show it."""
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def describe_point(keys: Sequence[str], point: Mapping[str, Any]) -> str:
    stated = {key: value_text(point[key]) for key in keys if point.get(key) is not None}
    parts = [f"“{text}”" if key == "name" else f"{key} = {text}" for key, text in stated.items()]
    return ", ".join(parts) or "as the base"


@dataclass(frozen=True, eq=False, repr=False)
class SweepData:
    summary: dict[str, Any]
    results: pl.DataFrame
    points: pl.DataFrame
    sensitivity: pl.DataFrame | None = None

    @property
    def keys(self) -> list[str]:
        """The varied keys, each of which is a column in both frames."""
        return list(self.summary["study"]["keys"])

    @property
    def is_grid(self) -> bool:
        """Whether the points are every combination of some values, and not a list or a sample."""
        return not {"points", "sample"} & self.summary["study"]["file"].keys()

    def describe(self, point: Mapping[str, Any]) -> str:
        """The keys that a row of either frame sets."""
        return describe_point(self.keys, point)

    @cached_property
    def scenario(self) -> Scenario:
        """The base."""
        return Scenario(**self.summary["scenario"])

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.points["type"].drop_nulls())

    @property
    def everyone(self) -> pl.DataFrame:
        """The whole population's row of each point."""
        return self.points.filter(pl.col("type").is_null())

    def with_losers(self) -> pl.DataFrame:
        """The whole population's row of each point that ran, and in `loses` whether some type does there."""
        loses = self.points.drop_nulls("type").filter(verdict="loses")["point"].implode()
        return self.everyone.drop_nulls("cost").with_columns(loses=pl.col("point").is_in(loses))

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])
