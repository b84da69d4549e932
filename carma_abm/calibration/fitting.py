"""The fit: from a scenario with an [observed] table to the scenario of that road, and its check."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.benchmarks.on_grid import no_control_market
from carma_abm.arrays import Floats
from carma_abm.calibration.assumptions import USUAL_TASTE, Keys, queue_penalty
from carma_abm.calibration.detectors.usual_day import UsualDay, usual_day
from carma_abm.calibration.people import check_size, who_they_are, with_fitted_times
from carma_abm.calibration.profile import Profile, profile_of
from carma_abm.calibration.road import FittedRoad, fit_road
from carma_abm.calibration.stated import Source, Stated, read_source
from carma_abm.game.game import Game
from carma_abm.scenario import default_rule
from carma_abm.scenario.fields import plain
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.road import SPREAD_POINTS


@dataclass(frozen=True)
class Fit:
    stated: Stated
    day: UsualDay
    profile: Profile
    road: FittedRoad
    keys: Keys  # of the scenario, before its types have times and its lanes capacities
    scenario: Scenario

    def refitted(self, keys: Keys) -> "Fit":
        """Under other assumptions. The road's own fit depends only on the step."""
        if keys["time"] != self.keys["time"]:
            return _fitted(self.stated, self.day, keys)
        return replace(self, keys=keys, scenario=_scenario(keys, self.profile, self.road))

    @property
    def account(self) -> list[str]:
        """What was read, and what was assumed."""
        scenario = self.stated.scenario
        said = [note for note in scenario.notes if note != default_rule.NOTE]
        if scenario.survey_rows:
            said.append("Of that population, only the groups' shares and their mean traits were kept.")
        said += self.profile.account
        if not all(kind.taste for kind in scenario.types):
            said.append(f"Where no taste was stated, it is {60 * USUAL_TASTE:g} minutes of queueing.")
        return said if self.stated.has_rule else [*said, default_rule.NOTE]


def _scenario(keys: Keys, profile: Profile, road: FittedRoad) -> Scenario:
    fast_share, loss = keys["road"]["fast_share"], keys["road"]["queue_loss"]
    total = profile.capacity / (1 - loss)  # what was observed is a road that is open to all
    lanes = {"fast_capacity": round(fast_share * total, 6), "slow_capacity": round((1 - fast_share) * total, 6)}
    return with_fitted_times(
        keys | {"road": lanes | {"capacity_spread": road.spread, "queue_loss": loss}}, road, profile.capacity
    )


def _fitted(stated: Stated, day: UsualDay, keys: Keys) -> Fit:
    step = float(keys["time"]["step"])
    profile = profile_of(day, stated.observed, step)
    check_size(keys, len(profile.flow_around))
    widest_spread = 0.8 * (1 - keys["road"]["fast_share"]) / float(SPREAD_POINTS[-1])
    spread = stated.scenario.road.capacity_spread if stated.has_spread else None
    road = fit_road(profile, step, widest_spread, spread)
    return Fit(stated, day, profile, road, keys, _scenario(keys, profile, road))


def _with_defaults(stated: Stated) -> Keys:
    """The stated scenario's keys, with what a real road needs."""
    scenario, road = stated.scenario, stated.scenario.road
    keys: Keys = scenario.to_dict() | {"types": plain(who_they_are(scenario)), "notes": []}
    keys["time"] = {"step": scenario.time.step}
    keys["road"] = {"fast_share": road.fast_capacity / road.capacity, "queue_loss": road.queue_loss}
    for kind in keys["types"]:
        kind["taste"] = kind.get("taste") or round(USUAL_TASTE * queue_penalty(keys, kind), 9)
    if not stated.has_rule:
        keys["karma"]["decay"] = default_rule.DECAY
    return keys


def fit(source: Source, changes: Mapping[str, Any] | None = None, progress: bool = False) -> Fit:
    """No equilibrium is solved."""
    stated = read_source(source, changes)
    return _fitted(stated, usual_day(stated.observed, progress), _with_defaults(stated))


def _in_period(profile: Profile, times: Floats, values: Floats) -> Floats:
    return np.asarray(np.interp(profile.times, times, values))


def check(profile: Profile, scenario: Scenario, time_limit: float) -> pl.DataFrame:
    """Observed beside fitted, from a solve of the scenario with no control. Counts are vehicles an interval."""
    game = Game(scenario)
    market, chances = no_control_market(game, time_limit), game.road.chances
    queued = chances @ (market.waits * scenario.road.open_capacities()[:, None])
    passing = market.slow * scenario.commuters - np.diff(queued, prepend=0)
    columns = {
        "time": profile.times,
        "observed_delay": profile.delay,
        "fitted_delay": _in_period(profile, game.times, market.wait),
        "observed_sd": profile.sd,
        "fitted_sd": _in_period(profile, game.times, np.sqrt(chances @ (market.waits - market.wait) ** 2)),
        "observed_count": profile.flow * game.step,
        "fitted_count": _in_period(profile, game.times, passing),
    }
    return pl.DataFrame(columns).fill_nan(None)


def error_of(table: pl.DataFrame, measure: str = "delay") -> float | None:
    """The root mean square, over the intervals with observations."""
    errors = (table[f"fitted_{measure}"] - table[f"observed_{measure}"]).drop_nulls().to_numpy()
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None
