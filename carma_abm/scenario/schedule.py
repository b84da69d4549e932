"""What holds on each day of a scenario with disruptions."""

from typing import Any

from carma_abm.scenario.road import Road
from carma_abm.scenario.sections import ScenarioKeys
from carma_abm.scenario.timetable import values_of


def change_days(scenario: ScenarioKeys) -> list[int]:
    """The measured days on whose morning something changes."""
    return sorted({day for event in scenario.disruptions for day in (event.day, event.until) if day is not None})


def usual_conditions(scenario: ScenarioKeys) -> dict[str, Any]:
    """The value of each key that a disruption can change."""
    return {
        "fast_capacity": scenario.road.fast_capacity,
        "slow_capacity": scenario.road.slow_capacity,
        "capacity_noise": 0,
        "cap": scenario.karma.cap or "none",
        "non_adopters": scenario.non_adopters,
    }


def conditions_on(scenario: ScenarioKeys, day: int) -> dict[str, Any]:
    """On a measured day. Where disruptions overlap, the one that began later wins."""
    now = usual_conditions(scenario)
    for event in sorted(scenario.disruptions, key=lambda event: event.day):
        if event.day <= day and (event.until is None or day < event.until):
            now |= event.changes()
    return now


def ever_has_fast_lane(scenario: ScenarioKeys) -> bool:
    return scenario.road.fast > 0 or any(max(values_of(event.fast_capacity or 0)) for event in scenario.disruptions)


def road_on(scenario: ScenarioKeys, day: int) -> Road:
    now = conditions_on(scenario, day)
    return scenario.road.model_copy(update={lane: now[lane] for lane in ("fast_capacity", "slow_capacity")})
