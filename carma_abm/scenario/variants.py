"""The scenarios that a scenario is compared with: the same without karma, and the same on another road."""

import itertools
import math
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.inputs.clock import time_text
from carma_abm.inputs.code.loader import own_class
from carma_abm.scenario.grid import grant_weights, rush_bounds
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.road import Road
from carma_abm.scenario.schedule import change_days, conditions_on, ever_has_fast_lane
from carma_abm.scenario.sections import BEST_RESPONSE, FINITE
from carma_abm.scenario.timetable import Capacity, as_written, both_lanes

# With no fast lane the karma rules are of no account. These keep tables small, and let scenarios share a baseline.
NO_RULES: dict[str, Any] = {"karma": {"average": 1, "cap": 2}, "auction": {}, "redistribution": {}, "scheme": None}


_USUAL: dict[str, Any] = {"behaviour": "equilibrium", "disruptions": [], "notes": []}


def window_of(scenario: Scenario) -> dict[str, float]:
    """The changes that state the window, so that others leave it where it is."""
    return {"time.first": scenario.departures[0], "time.last": scenario.departures[-1]}


def one_lane(capacity: Capacity) -> dict[str, Any]:
    return {"road.fast_capacity": 0, "road.slow_capacity": as_written(capacity), "road.fast_capacity_today": None}


def _whole_road(scenario: Scenario) -> Capacity:
    return both_lanes(scenario.road.fast_capacity, scenario.road.slow_capacity)


def _disruptions_of_one_lane(scenario: Scenario) -> list[dict[str, Any]]:
    """The whole road has each day's total capacity. Those who opt out still do, so that they are reported apart."""
    events = [
        event.model_dump(include={"day", "until", "non_adopters"}, exclude_none=True)
        for event in scenario.disruptions
        if event.non_adopters is not None
    ]
    for day, until in itertools.pairwise([*change_days(scenario), None]):
        now = conditions_on(scenario, day or 0)
        capacity = both_lanes(now["fast_capacity"], now["slow_capacity"])
        noise = now["capacity_noise"]
        if capacity != _whole_road(scenario) or noise:
            events.append({"day": day, "until": until, "slow_capacity": as_written(capacity), "capacity_noise": noise})
    return events


def _without_own_classes(scenario: Scenario) -> dict[str, str]:
    """A user's own class is written for karma, so its commuters play the equilibrium, as do those who respond."""
    kinds = [kind for kind in scenario.types if own_class(kind.behaviour) or kind.behaviour == BEST_RESPONSE]
    return {f"types.{kind.name}.behaviour": "equilibrium" for kind in kinds}


def without_fast_lane(scenario: Scenario) -> Scenario:
    """No control: the same people, window and disruptions, with all the capacity open to all."""
    if not ever_has_fast_lane(scenario):
        return scenario
    changes = window_of(scenario) | one_lane(_whole_road(scenario)) | NO_RULES
    changes["disruptions"] = _disruptions_of_one_lane(scenario)
    return scenario.replace(changes | _without_own_classes(scenario))


def as_today(scenario: Scenario) -> Scenario:
    """The express lane with its free vehicles and its toll, and none of its places for karma."""
    places = scenario.road.as_today()
    if not (scenario.auction.lane_share or places) or not ever_has_fast_lane(scenario):
        return scenario
    no_karma = NO_RULES | {"auction.lane_share": 0} | _without_own_classes(scenario)
    return scenario.replace(window_of(scenario) | no_karma | places)


def by_lot(scenario: Scenario) -> Scenario:
    """With karma's places given out by lot. In a pilot, the same people may draw and the toll stays for the rest."""
    if not (scenario.toll_in_force and scenario.auction.lane_share):
        return tolled(scenario, {"0:00": 0})
    free_of_charge = {"payment": "posted", "prices": {"0:00": 0}, "lane_share": scenario.auction.lane_share}
    return scenario.replace(
        window_of(scenario) | NO_RULES | {"auction": free_of_charge} | _without_own_classes(scenario)
    )


def tolled(scenario: Scenario, prices: Any) -> Scenario:
    """With all the places that free vehicles leave for sale at these prices, to the same types."""
    toll = {
        "auction.lane_share": 0,
        "toll": {"prices": prices},
        "money": {"unit": scenario.money.unit if scenario.money else "VOT"},
    }
    return scenario.replace(window_of(scenario) | NO_RULES | toll | _without_own_classes(scenario))


def with_tolls(scenario: Scenario, tolls: Floats) -> Scenario:
    """With a timetable of these prices, by departure."""
    return scenario.replace(
        {"toll.prices": dict(zip(map(time_text, scenario.departures), tolls.tolist(), strict=True))}
    )


def in_essence(scenario: Scenario) -> Scenario:
    """Without karma, none of these keys has a bearing on the mean field."""
    unused = {"non_adopters": 0, "learning": {}, "baseline": None, "fitted": None, "karma.start": "equal"}
    return scenario.replace(window_of(scenario) | _USUAL | unused)


def launched(scenario: Scenario) -> Scenario:
    """As on its first day: with equal balances, and learners who have today's habits."""
    return scenario.replace({"karma.start": "equal", "learning.start": "no-control"})


def without_karma(scenario: Scenario) -> Scenario:
    """The baseline. It is the very scenario where karma has no part in that."""
    return as_today(scenario) if scenario.baseline_name == "today" else without_fast_lane(scenario)


def _widened(scenario: Scenario, earlier: float, later: float) -> Scenario:
    """By so many minutes on each side. The new intervals get the grant weight of the old window's ends."""
    step, times = scenario.time.step, scenario.departures
    before, after = (math.ceil(minutes / step) + 1 if minutes > 1e-6 else 0 for minutes in (earlier, later))
    if before + after > (spare := limits.INTERVALS - len(times)):
        before, after = (spare * side // (before + after) for side in (before, after))
    changes: dict[str, Any] = {"time.first": times[0] - before * step, "time.last": times[-1] + after * step}
    if scenario.redistribution.rule != "uniform":
        changes["redistribution.rule"] = "weights"
        changes["redistribution.weights"] = np.pad(grant_weights(scenario), (before, after), "edge")
    return scenario.replace(changes)


def for_good(scenario: Scenario, conditions: dict[str, Any]) -> Scenario:
    """With the road and rules of some disrupted day as the usual ones. Noise stays a surprise, and is left out.

    The window grows by as much as the rush does.
    """
    changes: dict[str, Any] = window_of(scenario) | {
        "karma.decay": scenario.karma.decay,  # a default one stays
        "road.fast_capacity": as_written(conditions["fast_capacity"]),
        "road.slow_capacity": as_written(conditions["slow_capacity"]),
        "karma.cap": conditions["cap"],
        "non_adopters": conditions["non_adopters"],
        "disruptions": [],
    }
    lasting = scenario.replace(changes)
    (earliest, latest), (usual_earliest, usual_latest) = rush_bounds(lasting), rush_bounds(scenario)
    return _widened(lasting, usual_earliest - earliest, latest - usual_latest)


def in_equilibrium(scenario: Scenario) -> Scenario:
    """On the usual road, with everyone rational."""
    return scenario.replace(_USUAL)


def on_finite_equilibrium(scenario: Scenario, **more: Any) -> Scenario:
    """With everyone on that policy, from its own balances."""
    return scenario.replace({"behaviour": FINITE, "karma.start": "stationary"} | more)


def with_plain_road(scenario: Scenario, tolled: bool) -> Scenario:
    """For a road that is the same every day: its factor and its loss, worked into the capacities."""
    road = scenario.road
    fast, slow = (road.fast, road.slow_by_day()[0]) if tolled else (0.0, road.open_capacities()[0])
    if road.mean_open_capacity == road.capacity:
        return scenario
    return scenario.model_copy(update={"road": Road(fast_capacity=fast, slow_capacity=float(slow))})
