"""Which figures a result gets."""

import itertools
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import polars as pl

import carma_abm.plots as plots
from carma_abm import limits
from carma_abm.game.cohorts import cohorts_of
from carma_abm.labels import figure
from carma_abm.plots.gap import has_sizes
from carma_abm.plots.style import has
from carma_abm.plots.sweeps import slices, varied
from carma_abm.report.content import ANSWER, BAD_DAYS, DETAIL, EVENTS, FIT, GROUPS, POINTS, SCHEMES, THEORY, WORKINGS
from carma_abm.report.rendering import Picture, picture_of, side_by_side
from carma_abm.results.data import RunData, SweepData

_MOST_POLICIES, _MOST_SLICES, _MOST_RANGES = 4, 8, limits.SAMPLED_KEYS
_DRAWN_FROM = {
    "days": ["days", "stated-departures", "stated-waits", "stated-karma"],
    "launch": ["launch", "launch-by-type"],
    "commuters": ["spread"],
    "traces": ["traces"],
    "fit": ["fit", "fit-counts", "fit-express", "fit-toll"],
    "observations": ["observations"],
    "learning": ["learning", "exploitability"],
}
_VIEWS = ("", "-difference", "-heat-map", "-by-type", *(f"-by-type-{n + 1}" for n in range(1, _MOST_SLICES)))
_OF_ANY_RUN = (
    *("gain", "answer", "fairness", "equity", "tolls", "bad-days", "costs", "gap"),
    *("departures", "waits", "thresholds", "grants", "karma"),
    *(f"policy-{n + 1}" for n in range(_MOST_POLICIES)),
)
SWEEP_FIGURES = (
    *("extra-cost", "days-to-recover", "adoption", "sensitivity", "sensitivity-gain", "points", "sources", "gap"),
    *(f"range-{n + 1}" for n in range(_MOST_RANGES)),
    *(measure + view for measure in ("gain", "cost", "queue-delay") for view in _VIEWS),
)
Choice = tuple[str, str, str, Callable[..., Any]]


def _policies(result: RunData) -> Iterator[Choice]:
    known = result.answer_policy.tables if result.answer_policy else {}
    bidders = sorted(
        (c for c in cohorts_of(result.scenario) if c.holds_karma and c.name in known), key=lambda c: -c.share
    )
    states = [(c, u) for c in bidders for u in dict.fromkeys((int(c.urgency.argmax()), int(c.urgency.argmin())))]
    states = states if len(states) <= _MOST_POLICIES else [(c, int(c.urgency.argmax())) for c in bidders]
    only = (
        f" Only the {_MOST_POLICIES} largest of {len(states)} types are drawn." if len(states) > _MOST_POLICIES else ""
    )
    for number, (cohort, u) in enumerate(states[:_MOST_POLICIES], 1):
        caption = (
            f"When commuters of type {result.scenario.describe(cohort.name)} leave and what they bid, at a value of "
            f"time of {figure(cohort.kind.vot[u])}. A dot's area is its chance.{only}"
        )
        yield WORKINGS, f"policy-{number}", caption, partial(plots.plot_policy, type=cohort.name, vot_state=u)


def run_figures(tables: Collection[str]) -> list[str]:
    """The names of all the figures that a result with these optional tables may get."""
    return [*_OF_ANY_RUN, *(name for table in tables for name in _DRAWN_FROM.get(table, ()))]


def _over_the_days(result: RunData) -> Iterator[Choice]:
    if result.launch is not None and result.answer["gain"] is not None:
        yield EVENTS, "launch", "What the average trip gains, day by day.", plots.plot_launch
        if len(result.groups.place) > 1:
            yield EVENTS, "launch-by-type", "The same for each group.", partial(plots.plot_launch, by_type=True)
    if result.learning is not None:
        yield EVENTS, "learning", "Cost as commuters learn.", plots.plot_learning
        caption = "What one commuter could still save by acting otherwise."
        yield EVENTS, "exploitability", caption, plots.plot_exploitability
    if result.answer_run:
        yield EVENTS, "days", "Cost on the measured days, averaged over the repeated runs.", plots.plot_days


def _beside_the_mean_field(result: RunData) -> Iterator[Choice]:
    if len(result.groups.place) > 1:
        yield THEORY, "costs", "Each group's cost, by source.", plots.plot_costs
    if ((result.summary.get("finite") or {}).get("gap") or {}).get("cost", {}).get("policy"):
        yield THEORY, "gap", "The two bars add up to the simulation's gap.", plots.plot_gap
    if result.days is not None and result.answer["source"] != "simulated":
        stated = {"departures": plots.plot_departures, "waits": plots.plot_waits, "karma": plots.plot_karma}
        for name, plot in stated.items():
            caption = f"{name.capitalize()}: {result.run_title('simulated')}. This run is not the answer."
            yield THEORY, f"stated-{name}", caption, partial(plot, run="simulated")


def _workings(result: RunData) -> Iterator[Choice]:
    by_interval = {
        "departures": ("Vehicles that enter each lane.", plots.plot_departures),
        "waits": ("The wait in the slow lane. The fast lane has none.", plots.plot_waits),
        "thresholds": ("The bid that it takes to enter the fast lane.", plots.plot_thresholds),
        "grants": ("The karma that is handed back, by departure.", plots.plot_grants),
        "karma": ("The karma that those who take part hold in the morning.", plots.plot_karma),
    }
    for name, (caption, plot) in by_interval.items():
        if name != "karma" or len(result.karma):
            yield WORKINGS, name, caption, partial(plot, run=result.answer_run or "mean_field")
    yield from _policies(result)
    if result.answer_run and result.traces is not None:
        caption = "Up to four traced commuters, on the first 60 days. Dots are days in the fast lane."
        yield WORKINGS, "traces", caption, plots.plot_traces
    if result.answer_run and any(result.summary["fairness"]["commuters"]["cost_spread"].values()):
        yield WORKINGS, "spread", "How much single commuters' costs differ, by luck and by group.", plots.plot_spread


def _of_the_fit(result: RunData, fit: pl.DataFrame) -> Iterator[Choice]:
    yield FIT, "fit", "Delay without karma. Bands are one standard deviation from day to day.", plots.plot_fit
    if result.observations is not None and result.observations["day"].n_unique() > 1:
        caption = "Each day that was read. To use one that was left out, list it in observed.put_back."
        yield FIT, "observations", caption, plots.plot_observations
    if has(fit, "observed_count"):
        yield FIT, "fit-counts", "Vehicles that pass the bottleneck.", partial(plots.plot_fit, measure="count")
    if (express := result.summary["calibration"]["express"] or {}).get("count_error") is not None:
        yield FIT, "fit-express", "Vehicles in the express lane.", partial(plots.plot_fit, measure="express_count")
        if express.get("toll_error") is not None:
            caption = "The toll. Only its total was fitted, so its shape through the day is a check of the model."
            yield FIT, "fit-toll", caption, partial(plots.plot_fit, measure="toll")


def _of_run(result: RunData) -> Iterator[Choice]:
    if result.answer["gain"] is not None:
        yield ANSWER, "gain", "The difference that karma makes to the average trip.", plots.plot_gain
    caption = "The wait of those who queue, by time of day. It is above the average trip's, which counts every lane."
    yield DETAIL, "answer", caption, plots.plot_answer
    if len(result.groups.place) > 1:
        yield GROUPS, "fairness", "What a trip gains in each group. Black lines allow for luck.", plots.plot_fairness
    if result.summary["fairness"].get("by_vot"):
        caption = "Who gains over no control, from the lowest value of time to the highest."
        yield SCHEMES, "equity", caption, plots.plot_equity
    if result.scenario.money and has(result.intervals, "toll"):
        yield SCHEMES, "tolls", "The toll that would just fill the fast lane.", plots.plot_tolls
    yield from _of_the_fit(result, result.fit) if result.fit is not None else ()
    if "answer_wait_high" in result.intervals.columns and (result.scenario.road.varies or result.answer_run):
        yield BAD_DAYS, "bad-days", "On nine days in ten, the wait lies within its band.", plots.plot_reliability
    yield from _over_the_days(result)
    yield from _beside_the_mean_field(result)
    yield from _workings(result)


def _shocks(sweep: SweepData) -> Iterator[Choice]:
    for measure, caption in (
        ("extra_cost", "What the first disruption cost a commuter, summed over days."),
        ("days_to_recover", "Days from its end until cost is back to normal. A missing point never got there."),
    ):
        if has(sweep.points, measure):
            yield POINTS, measure.replace("_", "-"), caption, partial(plots.plot_sweep_shocks, measure=measure)


def _of_points(sweep: SweepData) -> Iterator[Choice]:
    if "sample" not in sweep.summary["study"]["file"]:
        yield ANSWER, "points", "What the average trip gains at each point, with 95% intervals.", plots.plot_points
        return
    for number, key in enumerate(sweep.keys, 1):
        caption = f"What the average trip gains at every point, against {key}."
        yield POINTS if number > 1 else ANSWER, f"range-{number}", caption, partial(plots.plot_range, key=key)
    if (indices := sweep.sensitivity) is not None:
        for name, measure in (("sensitivity-gain", "gain"), ("sensitivity", "cost")):
            if indices.filter(measure=f"answer_{measure}")["total"].count():
                caption = f"Which keys move the {measure}: Sobol' indices, with 95% intervals."
                yield POINTS, name, caption, partial(plots.plot_sensitivity, measure=f"answer_{measure}")


def _by_type(sweep: SweepData) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    every = slices(sweep) if len(sweep.groups.place) > 1 else []
    only = (
        f" Only {_MOST_SLICES} of {len(every)} such figures are drawn; points.csv has all."
        if len(every) > _MOST_SLICES
        else ""
    )
    for number, at in enumerate(every[:_MOST_SLICES], 1):
        caption = f"By group, at {sweep.describe(at)}.{only}" if at else "By group."
        yield "-by-type" if number == 1 else f"-by-type-{number}", caption, partial(plots.plot_sweep_types, at=at)


def _views(sweep: SweepData, measure: str) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    yield "", "For the average trip, with 95% intervals.", plots.plot_sweep
    if measure != "gain_minutes":
        yield "-difference", "The paired difference from the base scenario.", plots.plot_differences
    if len(varied(sweep)) > 1:
        yield "-heat-map", "The first two keys.", plots.plot_heat_map
    yield from _by_type(sweep)


def _of_sweep(sweep: SweepData) -> Iterator[Choice]:
    if not sweep.is_grid:
        yield from _of_points(sweep)
        return
    for measure in ("gain_minutes", "cost", "queue_delay"):
        for suffix, caption, plot in _views(sweep, measure):
            name = measure.removesuffix("_minutes").replace("_", "-") + suffix
            yield ANSWER if name == "gain" else POINTS, name, caption, partial(plot, measure=measure)
    yield from _shocks(sweep)
    if "non_adopters" in varied(sweep) and has(sweep.points, "gain_from_joining"):
        yield POINTS, "adoption", "The scheme survives a daily hassle up to the gain from joining.", plots.plot_adoption
    if has_sizes(sweep):
        caption = "How fast the cost comes down to the mean field's, as the population grows."
        yield THEORY, "gap", caption, plots.plot_gap
    yield THEORY, "sources", "The cost of a trip, by source.", plots.plot_sweep_sources


def pictures(result: RunData | SweepData, most: int | None = None) -> list[Picture]:
    choices = itertools.islice(_of_run(result) if isinstance(result, RunData) else _of_sweep(result), most)
    return [picture_of(section, name, caption, partial(plot, result)) for section, name, caption, plot in choices]


def _sweep_panels(sweep: SweepData) -> list[Callable[..., Any]]:
    if not sweep.is_grid:
        return [plot for _, _, _, plot in _of_points(sweep)][:2]
    if shocks := [plot for _, _, _, plot in _shocks(sweep)]:
        return shocks
    if len(varied(sweep)) > 1:
        return [plots.plot_sweep, plots.plot_heat_map]
    return [plots.plot_sweep, plots.plot_sweep_types if len(sweep.groups.place) > 1 else plots.plot_differences]


def overview(result: RunData | SweepData) -> bytes:
    """The main figures side by side, as PNG."""
    of_a_run = plots.plot_departures, plots.plot_waits, plots.plot_karma
    panels: Any = of_a_run if isinstance(result, RunData) else _sweep_panels(result)
    return side_by_side([partial(plot, result) for plot in panels])
