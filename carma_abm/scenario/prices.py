"""Timetables that a scenario's window, its grid, or a lane that is shut would lose."""

import numpy as np

from carma_abm.errors import InputError, listed
from carma_abm.inputs.clock import clock_time, time_text
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.timetable import LANES, Pairs, outside


def _prices(scenario: Scenario) -> dict[str, Pairs]:
    stated = {"toll.prices": scenario.toll and scenario.toll.timetable, "auction.prices": scenario.auction.prices}
    return {key: prices for key, prices in stated.items() if prices}


def _capacities(scenario: Scenario) -> dict[str, Pairs]:
    return {f"road.{lane}": table for lane in LANES if isinstance(table := getattr(scenario.road, lane), tuple)}


def _window(scenario: Scenario) -> str:
    return f"the window, which runs from {clock_time(scenario.departures[0])} to {clock_time(scenario.departures[-1])}"


def check_prices(scenario: Scenario) -> None:
    """Refuse a timetable that never applies, and a posted price that no departure would meet."""
    times, step = np.array(scenario.departures), scenario.time.step

    def never_applies(timetable: Pairs, among: np.ndarray) -> bool:
        return 0 < len(outside(timetable, among, step)) == sum(value > 0 for _, value in timetable)

    for what, timetables in (("price", _prices(scenario)), ("capacity", _capacities(scenario))):
        for key in (key for key, timetable in timetables.items() if never_applies(timetable, times)):
            raise InputError(
                f"{key}: every {what} above 0 lies outside {_window(scenario)}; move those times, or the window with"
                " types.desired_arrival, time.first and time.last"
            )
    if (is_open := scenario.road.fast_capacities(times, step) > 0).any():
        for key in (key for key, prices in _prices(scenario).items() if never_applies(prices, times[is_open])):
            raise InputError(
                f"{key}: every price above 0 falls at a time when road.fast_capacity shuts the lane; move one of them"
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
    unused = {key: outside(prices, times, step) for key, prices in _prices(scenario).items()}
    return [
        f"{key}: nobody pays the price from {listed(map(time_text, starts))}, as it lies outside {_window(scenario)}."
        for key, starts in unused.items()
        if starts
    ]
