"""Which figures a result gets."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import polars as pl

import carma_abm.plots as plots
from carma_abm import limits
from carma_abm.analysis.data import RunData, SweepData
from carma_abm.game.cohorts import cohorts_of
from carma_abm.plots.sweeps import slices, varied
from carma_abm.report.rendering import Picture, picture_of, side_by_side

_MOST_POLICIES, _MOST_SLICES, _MOST_RANGES = 4, 8, limits.SAMPLED_KEYS
_DRAWN_FROM = {
    "days": ["days"],
    "launch": ["launch", "launch-by-type"],
    "commuters": ["spread"],
    "traces": ["traces"],
    "learning": ["learning", "exploitability"],
}
_VIEWS = ("", "-difference", "-heat-map", "-by-type", *(f"-by-type-{n + 1}" for n in range(1, _MOST_SLICES)))
SWEEP_FIGURES = (
    "extra-cost",
    "days-to-recover",
    "adoption",
    "sensitivity",
    "points",
    *(f"range-{n + 1}" for n in range(_MOST_RANGES)),
    *(m + view for m in ("cost", "queue-delay") for view in _VIEWS),
)
Choice = tuple[str, str, str, Callable[..., Any]]


def _policies(result: RunData) -> Iterator[Choice]:
    known = result.policy.tables if result.policy else {}
    bidders = sorted((c for c in cohorts_of(result.scenario) if c.adopts and c.name in known), key=lambda c: -c.share)
    states = [(c, u) for c in bidders for u in dict.fromkeys((int(c.urgency.argmax()), int(c.urgency.argmin())))]
    states = states if len(states) <= _MOST_POLICIES else [(c, int(c.urgency.argmax())) for c in bidders]
    for number, (cohort, u) in enumerate(states[:_MOST_POLICIES], 1):
        plot = functools.partial(plots.plot_policy, type=cohort.name, vot_state=u)
        who, vot = result.scenario.describe(cohort.name), cohort.kind.vot[u]
        only = f" Only the {_MOST_POLICIES} largest of {len(states)} types are drawn." * (len(states) > _MOST_POLICIES)
        yield "The policy", f"policy-{number}", f"When {who} leave and what they bid, at VOT {vot:.3g}.{only}", plot


def run_figures(tables: Collection[str]) -> list[str]:
    """The names of all the figures that a result with these optional tables may get."""
    names = ["departures", "waits", "thresholds", "grants", "karma", "fairness", "gap", "equity"]
    names += [f"policy-{number + 1}" for number in range(_MOST_POLICIES)]
    return names + [name for table in tables for name in _DRAWN_FROM.get(table, ())]


def _of_run(result: RunData) -> Iterator[Choice]:
    if result.launch is not None and result.summary["no_control_on_grid"]:
        yield "Launch", "launch", "Everyone, day by day. Below 0 is a gain.", plots.plot_launch
        if result.launch["type"].n_unique() > 2:
            yield (
                "Launch",
                "launch-by-type",
                "Each type, against its own cost with no control.",
                functools.partial(plots.plot_launch, by_type=True),
            )
    if ((result.summary.get("finite") or {}).get("gap") or {}).get("cost", {}).get("policy"):
        yield "The gap to the mean field", "gap", "The two bars add up to the simulation's gap.", plots.plot_gap
    road, prices = "Departures and queues", "Thresholds and grants"
    yield road, "departures", "Vehicles that enter each lane.", plots.plot_departures
    yield road, "waits", "The wait in the slow lane. The fast lane has none.", plots.plot_waits
    yield prices, "thresholds", "The bid that it takes to enter the fast lane.", plots.plot_thresholds
    yield prices, "grants", "The karma that is handed back, by departure.", plots.plot_grants
    yield from _policies(result)
    if len(result.karma):
        yield "Karma", "karma", "The karma that adopters hold in the morning.", plots.plot_karma
    if result.traces is not None:
        yield (
            "Karma",
            "traces",
            "Up to four traced commuters, on the first 60 days. Dots are days in the fast lane.",
            plots.plot_traces,
        )
    yield (
        "Fairness",
        "fairness",
        "Each type's cost. The band runs from its cost with no control.",
        plots.plot_fairness,
    )
    if result.summary["fairness"].get("by_vot"):
        yield "Fairness", "equity", "Who gains, in money, over no control on the same grid.", plots.plot_equity
    if any((result.summary["fairness"]["commuters"] or {}).get("cost_spread", {}).values()):
        yield ("Fairness", "spread", "How much single commuters' costs differ, by luck and by type.", plots.plot_spread)
    if result.learning is not None:
        yield "Learning", "learning", "Cost as commuters learn.", plots.plot_learning
        yield ("Learning", "exploitability", "What a lone best response would still save.", plots.plot_exploitability)
    if result.days is not None:
        yield "Day by day", "days", "Cost on the measured days, averaged over replications.", plots.plot_days


def _shocks(sweep: SweepData) -> Iterator[Choice]:
    for measure, caption in (
        ("extra_cost", "What the first disruption cost a commuter, summed over days."),
        ("days_to_recover", "Days from its end until cost is back to normal. A missing point never got there."),
    ):
        if sweep.points[measure].is_not_null().any():
            plot = functools.partial(plots.plot_sweep_shocks, measure=measure)
            yield "Disruptions", measure.replace("_", "-"), caption, plot


def _of_points(sweep: SweepData) -> Iterator[Choice]:
    if "sample" not in sweep.summary["study"]["file"]:
        yield "Cost", "points", "Each point of the study, with 95% intervals.", plots.plot_points
        return
    if sweep.sensitivity is not None and sweep.sensitivity.filter(measure="cost")["total"].count():
        yield (
            "Which keys matter",
            "sensitivity",
            "Sobol' indices of the simulated cost, with 95% intervals.",
            plots.plot_sensitivity,
        )
    for number, key in enumerate(sweep.keys, 1):
        yield (
            "Across the ranges",
            f"range-{number}",
            f"Every point, against {key}.",
            functools.partial(plots.plot_range, key=key),
        )


def _by_type(sweep: SweepData) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    every = slices(sweep) * (sweep.points["type"].n_unique() > 2)
    only = f" Only {_MOST_SLICES} of {len(every)} such figures are drawn; points.csv has all." * (
        len(every) > _MOST_SLICES
    )
    for number, at in enumerate(every[:_MOST_SLICES], 1):
        caption = f"By type{f', at {sweep.describe(at)}' * bool(at)}.{only}"
        yield "-by-type" + f"-{number}" * (number > 1), caption, functools.partial(plots.plot_sweep_types, at=at)


def _of_sweep(sweep: SweepData) -> Iterator[Choice]:
    if not sweep.is_grid:
        yield from _of_points(sweep)
        return
    yield from _shocks(sweep)
    if "non_adopters" in varied(sweep) and sweep.points.get_column("gain_from_joining", default=pl.Series([])).count():
        yield (
            "Adoption",
            "adoption",
            "The scheme survives a daily hassle up to the gain from joining.",
            plots.plot_adoption,
        )
    for measure, title in (("cost", "Cost"), ("queue_delay", "Queue delay")):
        choices = [
            ("", "The whole population, with 95% intervals.", plots.plot_sweep),
            ("-difference", "The paired difference from the base scenario.", plots.plot_differences),
            *[("-heat-map", "The first two keys.", plots.plot_heat_map)] * (len(varied(sweep)) > 1),
            *_by_type(sweep),
        ]
        for suffix, caption, plot in choices:
            yield title, measure.replace("_", "-") + suffix, caption, functools.partial(plot, measure=measure)


def pictures(result: RunData | SweepData, most: int | None = None) -> list[Picture]:
    choices = itertools.islice(_of_run(result) if isinstance(result, RunData) else _of_sweep(result), most)
    return [
        picture_of(section, name, caption, functools.partial(plot, result)) for section, name, caption, plot in choices
    ]


def overview(result: RunData | SweepData) -> bytes:
    """The main figures side by side, as PNG."""
    panels: list[Callable[..., Any]] = [plots.plot_departures, plots.plot_waits, plots.plot_karma]
    if isinstance(result, SweepData):
        second = plots.plot_sweep_types if result.points["type"].n_unique() > 2 else plots.plot_differences
        panels = [plots.plot_sweep, plots.plot_heat_map if len(varied(result)) > 1 else second]
        if not result.is_grid:
            panels = [plot for _, _, _, plot in _of_points(result)][:2]
        elif shocks := list(_shocks(result)):
            panels = [plot for _, _, _, plot in shocks]
    return side_by_side([functools.partial(plot, result) for plot in panels])
