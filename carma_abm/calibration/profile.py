"""From rows to what is fitted: by interval, the mean delay, its spread from day to day, and the traffic."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from carma_abm.arrays import Floats, weighted_count
from carma_abm.calibration.observed import Observed
from carma_abm.calibration.period import DAY, congested_period, start_of_day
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
class UsualDay:
    """The observations by time of day, before any period or step is chosen."""

    trips: pl.DataFrame  # by `time`: the travel time's `mean`, `median` and `sd` over days, and its `weight`
    flows: pl.DataFrame  # the bottleneck's `flow` in vehicles a minute, at each `time` of each day
    account: list[str]
    doubts: list[str]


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

    @property
    def drop_in_flow(self) -> float:
        """From the highest count to the lowest in the thick of the queue, as a share. 0 with no counts."""
        queued = self.flow[(self.delay >= self.peak / 2) & np.isfinite(self.flow)]
        return float(1 - queued.min() / np.nanmax(self.flow)) if queued.any() else 0.0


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


def usual_day(observed: Observed) -> UsualDay:
    rows = read_rows(observed)
    table = _without_duplicates(rows, observed.file)
    by_time = _by_time(_whole_trips(rows, table), rows.dated)
    if by_time.is_empty():
        raise InputError(
            f"{observed.file}: no time has a travel time on every section; pick sections with observed.keep"
        )
    return UsualDay(by_time, _flows(rows, table, observed), rows.account, rows.doubts)


def _over_midnight(day: UsualDay, observed: Observed, free_flow: float, step: float) -> UsualDay:
    """Where the period runs past midnight, the small hours belong to the evening before."""
    if observed.last is not None:
        start = observed.last + step - DAY + 1e-9 if observed.last > DAY else 0.0
    else:
        start = start_of_day(day.trips["time"].to_numpy(), (day.trips["mean"].to_numpy() - free_flow).clip(min=0))
        start = min(start, observed.first) if observed.first is not None else start
    later = pl.col("time") + DAY * (pl.col("time") < start)
    return replace(day, trips=day.trips.with_columns(later).sort("time"), flows=day.flows.with_columns(later))


def _period(observed: Observed, at: Floats, delay: Floats, step: float, account: list[str]) -> Floats:
    """Its intervals. An end that is not stated is found from the delays on this side of the other."""
    first, last = observed.first, observed.last
    inside = (at >= (-np.inf if first is None else first)) & (at <= (np.inf if last is None else last))
    found = congested_period(at[inside], delay[inside].clip(min=0)) if inside.any() else (at[0], at[-1])
    last = step * np.round(found[1] / step) if last is None else last
    first = step * np.round(found[0] / step) if first is None else first
    times = first + step * np.arange(max(int((last - first) / step + 1e-6), 0) + 1)
    source = "as stated" if None not in (observed.first, observed.last) else "the congested part of the day"
    account.append(f"The period runs from {clock_time(times[0])} to {clock_time(times[-1])}: {source}.")
    return np.asarray(times, float)


def _check_queue(times: Floats, delay: Floats, at: Floats, all_delays: Floats) -> None:
    period = f"from {clock_time(times[0])} to {clock_time(times[-1])}"
    if np.isfinite(delay).sum() < 4:
        raise InputError(
            f"observed.first, observed.last: under 4 intervals {period} have observations. The file runs from "
            f"{clock_time(at[0])} to {clock_time(at[-1])}; widen the period, or check observed.time_unit"
        )
    if np.nanmax(delay) < _LEAST_QUEUE:
        raise InputError(
            f"observed.first, observed.last: there is no queue {period}, so there is nothing to fit or to gain. The"
            f" longest trips start at {clock_time(at[all_delays.argmax()])}, and take {all_delays.max():.1f} minutes"
            " over free flow; choose a period with a queue, or check observed.free_flow"
        )


def profile_of(day: UsualDay, observed: Observed, step: float) -> Profile:
    free_flow, source = observed.free_flow, "as stated"
    if free_flow is None:
        free_flow, source = float(np.quantile(day.trips["mean"], _QUIET)), "from the quiet times of the day"
    account = [*day.account, f"With no queue the trip takes {figure(free_flow, 3)} minutes, {source}."]

    day = _over_midnight(day, observed, free_flow, step)
    at, mean, median, sd, weight = (day.trips[name].cast(pl.Float64).to_numpy() for name in day.trips.columns)
    times = _period(observed, at, mean - free_flow, step, account)
    delay = _on_grid(times, step, at, mean - free_flow, weight).clip(min=0)
    _check_queue(times, delay, at, mean - free_flow)

    usual_delay = np.where((at >= times[0]) & (at <= times[-1]), median - free_flow, -np.inf)
    queued_at = at[usual_delay >= min(usual_delay.max() / 2, usual_delay.max())]
    capacity = _capacity(observed, day.flows, queued_at, account)
    margin = int(np.ceil(MARGIN / step))
    around = times[0] + step * np.arange(-margin, len(times) + margin)
    counted_at, flows = day.flows["time"].to_numpy(), day.flows["flow"].to_numpy()
    flow_around = _on_grid(around, step, counted_at, flows, np.ones(len(flows)))

    spread = np.sqrt(_on_grid(times, step, at, sd**2, weight))
    if np.isnan(spread).all():
        account.append("The file shows nothing of how days differ.")
    doubts = day.doubts + _edge_doubts(times, delay)
    return Profile(times, delay, spread, flow_around[margin:-margin], flow_around, free_flow, capacity, account, doubts)
