"""From the usual day to what is fitted: by interval, the mean delay, its spread from day to day, and the traffic."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.arrays import Floats, weighted_count
from carma_abm.calibration.detectors.observed import Observed
from carma_abm.calibration.detectors.usual_day import UsualDay
from carma_abm.calibration.period import DAY, congested_period, start_of_day
from carma_abm.errors import InputError
from carma_abm.inputs.clock import clock_time
from carma_abm.labels import figure

_QUIET = 0.1  # the quantile of the day's mean travel times that is taken for free flow
_LEAST_QUEUE = 0.5  # minutes
MARGIN = 120  # minutes on each side of the period, over which the fitted flow tapers to nothing
_LONGEST_TRIP = {False: 90, True: 240}  # minutes with no queue, by whether anything states the file's units
_WIDEST_EXPRESS_LANE = 130  # vehicles a minute, which is three lanes
_WIDEST_ROAD = 1000  # vehicles a minute, which is some thirty lanes


@dataclass(frozen=True)
class Profile:
    """Arrays are by interval of the period, and NaN where nothing was observed. Times are in minutes."""

    times: Floats
    delay: Floats
    sd: Floats
    flow: Floats  # vehicles a minute
    flow_around: Floats  # the same, with the MARGIN on each side
    express_flow: Floats  # vehicles a minute
    express_open: Floats  # the share of the interval
    tolls: Floats
    free_flow: float
    capacity: float  # vehicles a minute, while there is a queue. Beside an express lane, the general lanes'.
    account: list[str]
    doubts: list[str]

    def within(self, times: Floats, values: Floats) -> Floats:
        """Values at other times, at the period's."""
        return np.asarray(np.interp(self.times, times, values))

    @property
    def peak(self) -> float:
        return float(np.nanmax(self.delay))

    @property
    def drop_in_flow(self) -> float:
        """From the highest count to the lowest in the thick of the queue, as a share. 0 with no counts."""
        queued = self.flow[(self.delay >= self.peak / 2) & np.isfinite(self.flow)]
        return float(1 - queued.min() / np.nanmax(self.flow)) if queued.any() else 0.0


def _between_rows(times: Floats, interval: float, observed_at: Floats, values: Floats) -> Floats:
    """For rows that are further apart than the step: a straight line between those that follow each other."""
    at, which = np.unique(observed_at[np.isfinite(values)], return_inverse=True)
    if not len(at):
        return np.full(len(times), np.nan)
    means = weighted_count(which, values[np.isfinite(values)]) / np.bincount(which)
    before = at[(at.searchsorted(times + 1e-6) - 1).clip(min=0)]
    after = at[at.searchsorted(times - 1e-6).clip(max=len(at) - 1)]
    covered = np.abs(times - before) + np.abs(after - times) <= 1.01 * interval
    return np.where(covered, np.interp(times, at, means), np.nan)


def _nearest_rows(times: Floats, step: float, observed_at: Floats, values: Floats, weights: Floats) -> Floats:
    """Each interval's mean of the values that are nearest to its time. One that lies half way counts half for each."""
    known = np.isfinite(values)
    place = (observed_at[known] - times[0]) / step
    values = values[known]
    weights = weights[known]
    sums, totals = np.zeros((2, len(times)))
    for nudge in (-1e-6, 1e-6):
        nearest = np.round(place + nudge).astype(np.int64)
        inside = (nearest >= 0) & (nearest < len(times))
        sums += weighted_count(nearest[inside], (values * weights)[inside], len(times))
        totals += weighted_count(nearest[inside], weights[inside], len(times))
    return np.divide(sums, totals, out=np.full(len(times), np.nan), where=totals > 0)


def _capacity(observed: Observed, flows: pl.DataFrame, queued_at: Floats, general: float, account: list[str]) -> float:
    """Of the lanes that queue, which are a `general` share of the road."""
    if observed.capacity:
        account.append(f"The capacity is {observed.capacity:g} vehicles a minute, as stated.")
        return general * observed.capacity
    queued = flows.filter(pl.col("time").is_in(queued_at.tolist()))["flow"].to_numpy()
    if not len(queued) or not (capacity := float(np.median(queued))) > 0:
        raise InputError(
            "observed.capacity: the file has no counts while there is a queue, and travel times alone cannot tell the "
            "capacity; state it in vehicles a minute, or name the column of counts in observed.columns"
        )
    whose = "The general lanes'" if general < 1 else "The"
    account.append(
        f"{whose} capacity is {figure(capacity, 3)} vehicles a minute: the median count while there is a queue."
    )
    return capacity


def _edge_doubts(times: Floats, delay: Floats) -> list[str]:
    seen = np.flatnonzero(np.isfinite(delay))
    peak = np.nanmax(delay)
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


def _check_units(day: UsualDay, free_flow: float, peak_delay: float) -> None:
    if free_flow > _LONGEST_TRIP[day.has_unit] or peak_delay > 2 * _LONGEST_TRIP[day.has_unit]:
        raise InputError(
            f"observed.units: from {day.read_as}, the trip takes {figure(free_flow)} minutes with no queue, and up to"
            f" {figure(free_flow + peak_delay)} with one. That is no commute, so check the units, and state them as in"
            ' units = { travel_time = "seconds" } or units = { speed = "km/h", length = "metres" }'
        )


def _check_capacity(capacity: float, observed: Observed) -> None:
    if capacity > _WIDEST_ROAD:
        key, fix = "capacity", "if yours is per hour, divide it by 60"
        if not observed.capacity:
            key, fix = "units", 'check the units of the counts, and state them as in units = { count = "per hour" }'
        raise InputError(f"observed.{key}: no road takes {figure(capacity)} vehicles a minute; {fix}")


def _check_express_flow(flow: Floats) -> None:
    if (busiest := np.nanmax(flow, initial=0)) > _WIDEST_EXPRESS_LANE:
        raise InputError(
            f"observed.units.count: no express lane takes {60 * busiest:,.0f} vehicles an hour; check the unit of"
            ' express_count, and state it as in units = { count = "per hour" }'
        )


def _over_midnight(day: UsualDay, observed: Observed, free_flow: float, step: float) -> UsualDay:
    """Where the period runs past midnight, the small hours belong to the evening before."""
    if observed.last is not None:
        start = observed.last + step - DAY + 1e-9 if observed.last > DAY else 0.0
    else:
        start = start_of_day(day.trips["time"].to_numpy(), (day.trips["mean"].to_numpy() - free_flow).clip(min=0))
        start = min(start, observed.first) if observed.first is not None else start
    later = pl.col("time") + DAY * (pl.col("time") < start)
    trips, flows, express = (table.with_columns(later) for table in (day.trips, day.flows, day.express))
    return replace(day, trips=trips.sort("time"), flows=flows, express=express.sort("time"))


def _period(observed: Observed, at: Floats, delay: Floats, step: float, account: list[str]) -> Floats:
    """Its intervals. An end that is not stated is found from the delays on this side of the other."""
    first, last = observed.first, observed.last
    source = "the congested part of the day" if first is None or last is None else "as stated"
    earliest = -np.inf if first is None else first
    latest = np.inf if last is None else last
    inside = (at >= earliest) & (at <= latest)
    found = congested_period(at[inside], delay[inside].clip(min=0)) if inside.any() else (at[0], at[-1])
    if first is None:
        first = step * np.round(found[0] / step)
    if last is None:
        last = step * np.round(found[1] / step)
    steps = max(int((last - first) / step + 1e-6), 0)
    times = first + step * np.arange(steps + 1)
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
            " over free flow; choose a period with a queue, or check observed.free_flow and observed.units"
        )


def _less_the_express_lane(day: UsualDay, observed: Observed, free_flow: float) -> UsualDay:
    """A real express lane slows down too, and the general lanes lose only the rest to their queue."""
    if observed.free_flow is not None:
        raise InputError("observed.free_flow: the express lane's travel times take its place; remove it")
    own_free_flow = min(float(np.quantile(day.express["travel_time"].drop_nulls(), _QUIET)), free_flow)
    slowing = pl.when(open=1).then(pl.col("travel_time").interpolate_by("time") - own_free_flow)
    both = day.trips.join(day.express.select("time", slowing=slowing), "time", "left", maintain_order="left")
    return replace(
        day, trips=both.with_columns(pl.col("mean", "median") - pl.col("slowing").fill_null(0)).drop("slowing")
    )


def profile_of(day: UsualDay, observed: Observed, step: float, general: float = 1.0) -> Profile:
    """`general` is the share of the road that is open to all today."""
    free_flow, source = observed.free_flow, "as stated"
    if free_flow is None:
        free_flow = float(np.quantile(day.trips["mean"], _QUIET))
        source = "from the quiet times of the day"
    account = [*day.account, f"With no queue the trip takes {figure(free_flow, 3)} minutes, {source}."]
    if day.express["travel_time"].count():
        day = _less_the_express_lane(day, observed, free_flow)
        account.append("The delay is what the general lanes lose, less what the express lane loses while it is open.")

    def on_grid(times: Floats, observed_at: Floats, values: Floats, weights: Floats) -> Floats:
        if day.interval > step:
            return _between_rows(times, day.interval, observed_at, values)
        return _nearest_rows(times, step, observed_at, values, weights)

    day = _over_midnight(day, observed, free_flow, step)
    at, mean, median, sd, weight = (day.trips[name].cast(pl.Float64).to_numpy() for name in day.trips.columns)
    _check_units(day, free_flow, median.max() - free_flow)
    times = _period(observed, at, mean - free_flow, step, account)
    limits.check(len(times), limits.INTERVALS, "time.step", "intervals", "use a longer one, or a shorter period")
    delay = on_grid(times, at, mean - free_flow, weight).clip(min=0)
    _check_queue(times, delay, at, mean - free_flow)

    usual_delay = np.where((at >= times[0]) & (at <= times[-1]), median - free_flow, -np.inf)
    queued_at = at[usual_delay >= min(usual_delay.max() / 2, usual_delay.max())]
    capacity = _capacity(observed, day.flows, queued_at, general, account)
    _check_capacity(capacity, observed)
    margin = int(np.ceil(MARGIN / step))
    around = times[0] + step * np.arange(-margin, len(times) + margin)
    counted_at, flows = day.flows["time"].to_numpy(), day.flows["flow"].to_numpy()
    flow_around = on_grid(around, counted_at, flows, np.ones(len(flows)))

    spread = np.sqrt(on_grid(times, at, sd**2, weight))
    if np.isnan(spread).all():
        account.append("The file shows nothing of how days differ.")
    doubts = day.doubts + _edge_doubts(times, delay)
    if day.interval >= max(2 * step, 30):
        doubts.append(
            f"The observations are {day.interval:g} minutes apart, which is coarser than the step of {step:g}."
            " Delays were drawn as straight lines between them, so a sharp peak is missed."
        )
    express_at = day.express["time"].to_numpy()
    alike = np.ones(len(day.express))
    express_flow, tolls, is_open = (
        on_grid(times, express_at, day.express[name].to_numpy(), alike) for name in ("flow", "toll", "open")
    )
    _check_express_flow(express_flow)
    general_lanes = delay, spread, flow_around[margin:-margin], flow_around
    express_lane = express_flow, np.nan_to_num(is_open, nan=1), tolls
    return Profile(times, *general_lanes, *express_lane, free_flow, capacity, account, doubts)
