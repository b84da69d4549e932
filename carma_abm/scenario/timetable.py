"""Prices that hold from a time of day on, in money or in credits."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from carma_abm.arrays import Floats
from carma_abm.scenario.clock import time_text, to_minutes
from carma_abm.scenario.fields import is_number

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


def _as_table(prices: _Pairs) -> dict[str, float]:
    return {time_text(minutes): price for minutes, price in prices}


Timetable = Annotated[_Pairs, BeforeValidator(_by_time), PlainSerializer(_as_table)]


def prices_at(timetable: _Pairs, times: Floats) -> Floats:
    """Before its first time, the price is 0."""
    starts, prices = np.array(timetable).T
    return np.asarray(np.r_[0.0, prices][starts.searchsorted(times + 1e-6)])
