"""Prices that a scenario's window, or its grid, would lose."""

import numpy as np

from carma_abm.errors import InputError, listed
from carma_abm.inputs.clock import clock_time, time_text
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.timetable import Timetable, outside


def _timetables(scenario: Scenario) -> dict[str, Timetable]:
    stated = {"toll.prices": scenario.toll and scenario.toll.timetable, "auction.prices": scenario.auction.prices}
    return {key: prices for key, prices in stated.items() if prices}


def _window(scenario: Scenario) -> str:
    return f"the window, which runs from {clock_time(scenario.departures[0])} to {clock_time(scenario.departures[-1])}"


def check_prices(scenario: Scenario) -> None:
    """Refuse a timetable that would be a lottery, and a posted price that no departure would meet."""
    times, step = np.array(scenario.departures), scenario.time.step
    for key, prices in _timetables(scenario).items():
        if 0 < len(outside(prices, times, step)) == sum(price > 0 for _, price in prices):
            raise InputError(
                f"{key}: every price above 0 lies outside {_window(scenario)}; move the prices, or the window with"
                " types.desired_arrival, time.first and time.last"
            )
    if posted := scenario.auction.prices:
        between = set(outside(posted, times, 1e-3)) - set(outside(posted, times, step))
        if between:
            raise InputError(
                f'auction.prices: the price from "{time_text(min(between))}" ends before the next departure, which are'
                f" {step:g} minutes apart; start it at a departure, or use a shorter time.step"
            )


def unused_price_warnings(scenario: Scenario) -> list[str]:
    times, step = np.array(scenario.departures), scenario.time.step
    unused = {key: outside(prices, times, step) for key, prices in _timetables(scenario).items()}
    return [
        f"{key}: nobody pays the price from {listed(map(time_text, starts))}, as it lies outside {_window(scenario)}."
        for key, starts in unused.items()
        if starts
    ]
