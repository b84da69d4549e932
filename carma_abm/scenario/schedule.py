"""What holds on each day of a scenario with disruptions."""

from typing import Any

from carma_abm.scenario.model import Scenario


def change_days(scenario: Scenario) -> list[int]:
    """The measured days on whose morning something changes."""
    return sorted({day for event in scenario.disruptions for day in (event.day, event.until) if day is not None})


def usual_conditions(scenario: Scenario) -> dict[str, Any]:
    """The value of each key that a disruption can change."""
    return {
        "fast_capacity": scenario.road.fast_capacity,
        "slow_capacity": scenario.road.slow_capacity,
        "capacity_noise": 0,
        "cap": scenario.karma.cap or "none",
        "non_adopters": scenario.non_adopters,
    }


def conditions_on(scenario: Scenario, day: int) -> dict[str, Any]:
    """On a measured day. Where disruptions overlap, the one that began later wins."""
    now = usual_conditions(scenario)
    for event in sorted(scenario.disruptions, key=lambda event: event.day):
        if event.day <= day and (event.until is None or day < event.until):
            now |= event.changes()
    return now


def ever_has_fast_lane(scenario: Scenario) -> bool:
    return scenario.road.fast_capacity > 0 or any(event.fast_capacity for event in scenario.disruptions)
