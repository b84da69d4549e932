"""Prices and capacities that hold from a time of day on."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, WrapValidator

from carma_abm.arrays import Floats
from carma_abm.inputs.clock import time_text, to_minutes
from carma_abm.inputs.fields import is_number, keyword

LANE_FILLING = "lane-filling"
LANES = ("fast_capacity", "slow_capacity", "fast_capacity_today")
TIMETABLES = ("toll.prices", "auction.prices", *LANES)  # the ends of the keys that take one
Pairs = tuple[tuple[float, float], ...]  # minutes and a value, by time. A file has them as a table.
Capacity = float | Pairs


def _by_time(table: Any, what: str = "price") -> Pairs:
    if not isinstance(table, dict) or not table:
        raise ValueError(f'needs times, each with a {what}, such as {{ "6:30" = 2, "9:30" = 0 }}; got {table!r:.60}')
    values: dict[float, float] = {}
    for time, value in table.items():
        minutes = to_minutes(time)
        if not is_number(minutes) or not abs(minutes) <= 10_000:
            raise ValueError(f'{time!r} is not a time; write minutes (450) or a clock time ("07:30")')
        if not is_number(value) or not 0 <= value <= 1e12:
            raise ValueError(f'the {what} at "{time}" is {value!r:.60}; write a number, 0 or more')
        if minutes in values:
            raise ValueError(f'"{time}" is given twice; keep one {what} for each time')
        values[float(minutes)] = float(value)
    return tuple(sorted(values.items()))


def as_written(value: Any) -> Any:
    return {time_text(minutes): own for minutes, own in value} if isinstance(value, tuple) else value


def _toll_prices(value: Any, _: Any) -> str | Pairs:
    if isinstance(value, str) and keyword(value) != LANE_FILLING:
        raise ValueError(f'{value!r:.60} is unknown; write "{LANE_FILLING}", or times and prices: {{ "6:30" = 2 }}')
    return LANE_FILLING if isinstance(value, str) else _by_time(value)


def _capacity(value: Any, as_one_number: Any) -> Any:
    return _by_time(value, "capacity") if isinstance(value, dict) else as_one_number(value)


_WRITTEN = PlainSerializer(as_written)
Timetable = Annotated[Pairs, BeforeValidator(lambda table: _by_time(table)), _WRITTEN]
TollPrices = Annotated[str | Pairs, WrapValidator(_toll_prices), _WRITTEN]
OR_A_TIMETABLE = WrapValidator(_capacity), _WRITTEN  # for the annotation of a number


def prices_at(timetable: Pairs, times: Floats) -> Floats:
    """Before its first time, the price is 0."""
    starts, prices = np.array(timetable).T
    return np.asarray(np.r_[0.0, prices][starts.searchsorted(times + 1e-6)])


def _shares(timetable: Pairs, times: Floats, step: float) -> Floats:
    """By entry and interval, the share for which it holds. An interval runs from its time to the next."""
    starts = np.r_[np.array(timetable)[:, 0], np.inf]
    return -np.diff(((times + step - starts[:, None]) / step).round(6).clip(0, 1), axis=0)


def by_interval(value: Capacity, times: Floats, step: float) -> Floats:
    """The mean over each. Before a timetable's first time, the value is 0."""
    if not isinstance(value, tuple):
        return np.full(len(times), float(value))
    return np.asarray(np.array(value)[:, 1] @ _shares(value, times, step))


def outside(timetable: Pairs, times: Floats, step: float) -> list[float]:
    """The times of the entries above 0 that hold in none of these intervals."""
    holds = _shares(timetable, times, step).sum(axis=1) > 0
    return [start for (start, value), used in zip(timetable, holds, strict=True) if value and not used]


def values_of(capacity: Capacity) -> list[float]:
    return [value for _, value in capacity] if isinstance(capacity, tuple) else [capacity]


def all_day(capacity: Capacity) -> Capacity:
    """With the first value holding before its time too, as in a lane that is never shut."""
    return ((-10_000.0, capacity[0][1]), *capacity[1:]) if isinstance(capacity, tuple) else capacity


def both_lanes(fast: Capacity, slow: Capacity) -> Capacity:
    """As one lane."""
    starts = sorted({start for lane in (fast, slow) if isinstance(lane, tuple) for start, _ in lane})
    if not starts:
        return values_of(fast)[0] + values_of(slow)[0]
    times = np.array([max(starts[0] - 1, -10_000), *starts])
    total = by_interval(fast, times, 1e-3) + by_interval(all_day(slow), times, 1e-3)
    return tuple(dict(zip(times.tolist(), total.round(12).tolist(), strict=True)).items())


def scaled(written: Any, size: int, former_size: int) -> Any:
    """A capacity as a file has it, for another number of commuters."""
    if isinstance(written, dict):
        return {time: scaled(value, size, former_size) for time, value in written.items()}
    return written * size / former_size
