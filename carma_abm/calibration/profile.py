"""From rows to what is fitted: by interval, the mean delay, its spread from day to day, and the traffic."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from carma_abm.arrays import Floats, weighted_count
from carma_abm.calibration.observed import Observed
from carma_abm.calibration.rows import Rows, read_rows
from carma_abm.errors import InputError, listed
from carma_abm.labels import figure
from carma_abm.scenario.clock import clock_time
from carma_abm.scenario.population.cells import comparable, text_of

_QUIET = 0.1  # the quantile of the day's mean travel times that is taken for free flow
_LEAST_QUEUE = 0.5  # minutes
MARGIN = 120  # minutes on each side of the period, over which the fitted flow tapers to nothing
_MOMENT = ["day", "time"]


@dataclass(frozen=True)
class Profile:
    """Arrays are by interval of the period, and NaN where nothing was observed. Times are in minutes."""

    times: Floats
    delay: Floats
    sd: Floats
    flow: Floats  # vehicles a minute
    flow_around: Floats  # the same, with the MARGIN on each side
    free_flow: float
    capacity: float  # vehicles a minute, while there is a queue
    account: list[str]
    doubts: list[str]

    @property
    def peak(self) -> float:
        return float(np.nanmax(self.delay))


def _without_duplicates(rows: Rows, file: str) -> pl.DataFrame:
    table = rows.table.unique([name for name in rows.table.columns if name != "row"], keep="first", maintain_order=True)
    if rows.dated:
        clashing = table.filter(table.select(*_MOMENT, "section").is_duplicated()).sort(*_MOMENT, "section", "row")
        if len(clashing):
            raise InputError(
                f"{file}: rows {clashing['row'][0]} and {clashing['row'][1]} are duplicates for one date, time and"
                " section, but differ. If they are for different lanes, routes or directions, pick one with"
                " observed.keep, or name the column of sections in observed.columns"
            )
    elif table["sd"].is_null().all():
        return rows.table  # with no dates, equal rows may well be different days
    if repeats := len(rows.table) - len(table):
        rows.account.append(f"{repeats:,} duplicate rows were counted once.")
    return table


def _whole_trips(rows: Rows, table: pl.DataFrame) -> pl.DataFrame:
    """By day and time, the travel time over all sections. Without dates there is one day, with a spread of its own."""
    table = table.drop_nulls("travel_time").filter(pl.col("weight") > 0)
    time, weight = pl.col("travel_time"), pl.col("weight")
    if not rows.dated:
        mean = (time * weight).sum() / weight.sum()
        variance = (weight * (pl.col("sd") ** 2 + (time - mean) ** 2)).sum() / weight.filter(
            pl.col("sd").is_not_null()
        ).sum()
        table = table.group_by(*_MOMENT, "section").agg(
            travel_time=mean, sd=variance.sqrt().fill_nan(None), weight=weight.sum()
        )
    sections = len(rows.sections)
    whole = table.filter(pl.col("section").n_unique().over("day") == sections)
    if rows.dated:
        days, kept = rows.table["day"].n_unique(), whole["day"].n_unique()
        left_out = f", leaving out {days - kept:,} with a missing section" if days > kept else ""
        rows.account.append(f"Days used: {kept:,}{left_out}.")
    if sections > 1:
        rows.account.append(f"Travel times were summed over {sections} sections.")
    sd = pl.when(pl.col("sd").is_not_null().all()).then(pl.col("sd").sum())  # as if they all had the same bad days
    trips = whole.sort("section").group_by(_MOMENT).agg(time.sum(), sd=sd, weight=weight.mean(), sections=pl.len())
    return trips.filter(sections=sections).sort(_MOMENT)


def _by_time(trips: pl.DataFrame, dated: bool) -> pl.DataFrame:
    time = pl.col("travel_time")
    sd = time.std() if dated else pl.col("sd").first()
    return (
        trips.group_by("time")
        .agg(mean=time.mean(), median=time.median(), sd=sd, weight=pl.col("weight").sum())
        .sort("time")
    )


def _on_grid(times: Floats, step: float, observed_at: Floats, values: Floats, weights: Floats) -> Floats:
    """Each interval's mean of the values that are nearest to its time. One that lies half way counts half for each."""
    known = np.isfinite(values)
    place, values, weights = (observed_at[known] - times[0]) / step, values[known], weights[known]
    sums, totals = np.zeros((2, len(times)))
    for nudge in (-1e-6, 1e-6):
        nearest = np.round(place + nudge).astype(np.int64)
        inside = (nearest >= 0) & (nearest < len(times))
        sums += weighted_count(nearest[inside], (values * weights)[inside], len(times))
        totals += weighted_count(nearest[inside], weights[inside], len(times))
    return np.divide(sums, totals, out=np.full(len(times), np.nan), where=totals > 0)


def _flows(rows: Rows, table: pl.DataFrame, observed: Observed) -> pl.DataFrame:
    """The bottleneck's vehicles a minute, by `time` and day."""
    counted = table.drop_nulls("count")
    names = listed(map(text_of, rows.sections), 8)
    if observed.count_section is not None:
        if (section := comparable(observed.count_section)) not in rows.sections:
            raise InputError(
                f"observed.count_section: there is no section {observed.count_section!r}; the file has {names}"
            )
        counted = counted.filter(section=rows.sections.index(section))
    elif counted["section"].n_unique() > 1:
        if observed.capacity is None:
            raise InputError(f"observed.count_section: say whose counts are the bottleneck's; the sections are {names}")
        counted = counted.clear()
    gaps = np.diff(counted["time"].unique().sort().to_numpy())
    period = float(np.median(gaps)) if len(gaps) else 1.0
    return counted.filter(pl.col("travel_time").is_not_null()).select("time", flow=pl.col("count") / period)


def _capacity(observed: Observed, flows: pl.DataFrame, queued_at: Floats, account: list[str]) -> float:
    if observed.capacity:
        account.append(f"The capacity is {observed.capacity:g} vehicles a minute, as stated.")
        return observed.capacity
    queued = flows.filter(pl.col("time").is_in(queued_at.tolist()))["flow"].to_numpy()
    if not len(queued) or not (capacity := float(np.median(queued))) > 0:
        raise InputError(
            "observed.capacity: the file has no counts while there is a queue, and travel times alone cannot tell the "
            "capacity; state it in vehicles a minute, or name the column of counts in observed.columns"
        )
    account.append(f"The capacity is {figure(capacity, 3)} vehicles a minute: the median count while there is a queue.")
    return capacity


def _edge_doubts(times: Floats, delay: Floats) -> list[str]:
    seen, peak = np.flatnonzero(np.isfinite(delay)), np.nanmax(delay)
    ends = (("starts", "first", "earlier", seen[0]), ("ends", "last", "later", seen[-1]))
    doubts = [
        f"The period {verb} inside a queue: the delay at {clock_time(times[t])} is {delay[t]:.1f} minutes. The traffic "
        f"outside the period is made up, so set observed.{key} {way} if the data allow."
        for verb, key, way, t in ends
        if delay[t] > max(0.25 * peak, 1.0)
    ]
    if (longest := np.diff(seen).argmax() if len(seen) > 1 else None) is not None:
        before, after = times[seen[longest : longest + 2]]
        if after - before > max(30, 1.5 * (times[1] - times[0])):
            doubts.append(
                f"There is a gap: nothing was observed between {clock_time(before)} and {clock_time(after)}, so the fit"
                " there is a guess."
            )
    return doubts


def observed_profile(observed: Observed, step: float) -> Profile:
    rows = read_rows(observed)
    if observed.last and observed.last > 1440:  # the small hours belong to the evening before
        small_hours = pl.col("time") + 1440 <= observed.last + step
        rows.table = rows.table.with_columns(pl.col("time") + 1440 * small_hours)
    table = _without_duplicates(rows, observed.file)
    by_time = _by_time(_whole_trips(rows, table), rows.dated)
    if by_time.is_empty():
        raise InputError(
            f"{observed.file}: no time has a travel time on every section; pick sections with observed.keep"
        )
    at, mean, median, sd, weight = (by_time[name].cast(pl.Float64).to_numpy() for name in by_time.columns)

    free_flow = float(np.quantile(mean, _QUIET)) if observed.free_flow is None else observed.free_flow
    source = "from the quiet times of the day" if observed.free_flow is None else "as stated"
    rows.account.append(f"With no queue the trip takes {figure(free_flow, 3)} minutes, {source}.")

    first = step * np.round(at[0] / step) if observed.first is None else observed.first
    last = at[-1] if observed.last is None else observed.last
    times = first + step * np.arange(max(int((last - first) / step + 1e-6), 0) + 1)
    delay = _on_grid(times, step, at, mean - free_flow, weight).clip(min=0)
    period = f"from {clock_time(first)} to {clock_time(last)}"
    if np.isfinite(delay).sum() < 4:
        raise InputError(
            f"observed.first, observed.last: under 4 intervals {period} have observations. The file runs from "
            f"{clock_time(at[0])} to {clock_time(at[-1])}; widen the period, or check observed.time_unit"
        )
    if np.nanmax(delay) < _LEAST_QUEUE:
        raise InputError(
            f"observed.first, observed.last: there is no queue {period}, so there is nothing to fit or to gain. The"
            f" longest trips start at {clock_time(at[mean.argmax()])}, and take {mean.max() - free_flow:.1f} minutes"
            " over free flow; choose a period with a queue, or check observed.free_flow"
        )

    usual_delay = np.where((at >= first) & (at <= last), median - free_flow, -np.inf)
    flows = _flows(rows, table, observed)
    capacity = _capacity(
        observed, flows, at[usual_delay >= min(usual_delay.max() / 2, usual_delay.max())], rows.account
    )
    margin = int(np.ceil(MARGIN / step))
    around = first + step * np.arange(-margin, len(times) + margin)
    flow_around = _on_grid(around, step, flows["time"].to_numpy(), flows["flow"].to_numpy(), np.ones(len(flows)))
    flow = flow_around[margin:-margin]
    spread = np.sqrt(_on_grid(times, step, at, sd**2, weight))
    if np.isnan(spread).all():
        rows.account.append("The file shows nothing of how days differ, so the capacity is constant.")
    return Profile(
        times,
        delay,
        spread,
        flow,
        flow_around,
        free_flow,
        capacity,
        rows.account,
        rows.doubts + _edge_doubts(times, delay),
    )
