"""Prices that hold from a time of day on, in money or in credits."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator

from carma_abm.arrays import Floats
from carma_abm.inputs.clock import time_text, to_minutes
from carma_abm.inputs.fields import is_number, keyword

LANE_FILLING = "lane-filling"
TIMETABLES = ("toll.prices", "auction.prices")  # the keys that take one
_Pairs = tuple[tuple[float, float], ...]  # minutes and a price, by time. A file has them as a table.


def _by_time(table: Any) -> list[tuple[float, float]]:
    if not isinstance(table, dict) or not table:
        raise ValueError(f'needs times and prices, such as {{ "6:30" = 2, "9:30" = 0 }}; got {table!r:.60}')
    prices: dict[float, float] = {}
    for time, price in table.items():
        minutes = to_minutes(time)
        if not is_number(minutes) or not abs(minutes) <= 10_000:
            raise ValueError(f'{time!r} is not a time; write minutes (450) or a clock time ("07:30")')
        if not is_number(price) or not 0 <= price <= 1e9:
            raise ValueError(f'the price at "{time}" is {price!r:.60}; write a number, 0 or more')
        if minutes in prices:
            raise ValueError(f'"{time}" is given twice; keep one price for each time')
        prices[float(minutes)] = float(price)
    return sorted(prices.items())


def _as_table(prices: Any) -> Any:
    return {time_text(minutes): price for minutes, price in prices} if isinstance(prices, tuple) else prices


def _toll_prices(value: Any) -> str | _Pairs:
    if isinstance(value, str) and keyword(value) != LANE_FILLING:
        raise ValueError(f'{value!r:.60} is unknown; write "{LANE_FILLING}", or times and prices: {{ "6:30" = 2 }}')
    return LANE_FILLING if isinstance(value, str) else tuple(_by_time(value))


Timetable = Annotated[_Pairs, BeforeValidator(_by_time), PlainSerializer(_as_table)]
TollPrices = Annotated[str | _Pairs, PlainValidator(_toll_prices), PlainSerializer(_as_table)]


def prices_at(timetable: _Pairs, times: Floats) -> Floats:
    """Before its first time, the price is 0."""
    starts, prices = np.array(timetable).T
    return np.asarray(np.r_[0.0, prices][starts.searchsorted(times + 1e-6)])


def _shares(timetable: _Pairs, times: Floats, step: float) -> Floats:
    """By entry and interval, the share for which it holds. An interval runs from its time to the next."""
    starts = np.r_[np.array(timetable)[:, 0], np.inf]
    return -np.diff(((times + step - starts[:, None]) / step).round(6).clip(0, 1), axis=0)


def mean_prices(timetable: _Pairs, times: Floats, step: float) -> Floats:
    """Over each interval."""
    return np.asarray(np.array(timetable)[:, 1] @ _shares(timetable, times, step))


def outside(timetable: _Pairs, times: Floats, step: float) -> list[float]:
    """The times of the entries above 0 that hold in none of these intervals."""
    holds = _shares(timetable, times, step).sum(axis=1) > 0
    return [start for (start, price), used in zip(timetable, holds, strict=True) if price and not used]
