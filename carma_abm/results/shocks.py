"""What each disruption cost, against the same days and the same luck without any disruption."""

import math
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.game.counted import Sum
from carma_abm.results.statistics import interval, interval_of, moving_average
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.replications import Simulation

_WINDOW = 10  # days
_NEAR = 0.01  # of the undisturbed cost


def _days_until_near(extra: Floats, level: float, band: float) -> int | None:
    """Days until the extra cost comes within `band` of `level`, and its moving average stays there a while."""
    if len(extra) < _WINDOW:
        return None
    near = np.abs(moving_average(extra, _WINDOW) - level) <= band
    stays = moving_average(np.r_[near, np.ones(_WINDOW - 1)], _WINDOW) == 1
    settled = stays & (np.abs(extra[: len(stays)] - level) <= band * math.sqrt(_WINDOW))
    return int(settled.argmax()) if settled.any() else None


def _cost_per_head(simulation: Simulation) -> Floats:
    """By replication and day. A day off costs nothing."""
    sums = simulation.measured_sums().sum(axis=2)
    return np.asarray(sums[..., Sum.COST] / sums[..., Sum.COMMUTERS])


def shock_entries(scenario: Scenario, simulation: Simulation) -> list[dict[str, Any]]:
    """Each disruption is followed until it has ended and the next begins."""
    if not simulation.undisturbed:
        return []
    cost, undisturbed = _cost_per_head(simulation), _cost_per_head(simulation.usual)
    days, entries = cost.shape[1], []
    for event in (event for event in scenario.disruptions if event.day < days):
        over = event.day if event.until is None else event.until
        end = min([days, *(other.day for other in scenario.disruptions if other.day > event.day and other.day >= over)])
        extra = (cost - undisturbed)[:, event.day : end]
        after = extra.mean(axis=0)[over - event.day :]
        tail = extra[:, -max(1, len(after) // 4) :]
        noise = np.diff(after[len(after) // 2 :]).std() / math.sqrt(2 * _WINDOW) if len(after) > 4 else 0.0
        band = max(_NEAR * undisturbed.mean(), 3 * noise)
        entries.append(
            event.model_dump(exclude_none=True)
            | {
                "days_followed": extra.shape[1],
                "followed_to_the_end": end == days,
                "extra_cost": float(extra.sum(axis=1).mean()),
                # Only replications can tell the error of a total over a changing series.
                "extra_cost_interval": interval_of(extra.sum(axis=1, keepdims=True)),
                "worst_day_extra_cost": float(extra.mean(axis=0).max()),
                "lasting_extra_cost": float(tail.mean()) if len(after) else None,
                "lasting_extra_cost_interval": interval(tail) if len(after) else None,
                "days_to_recover": _days_until_near(after, 0.0, band),
                "days_to_settle": _days_until_near(after, float(tail.mean()), band),
            }
        )
    return entries
