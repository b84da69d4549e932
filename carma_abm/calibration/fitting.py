"""The fit: from a scenario with an [observed] table to the scenario of that road, and its check."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from carma_abm.calibration import express
from carma_abm.calibration.assumptions import USUAL_TASTE, Keys, queue_penalty
from carma_abm.calibration.detectors.usual_day import UsualDay, usual_day
from carma_abm.calibration.people import check_size, fit_people, has_express_lane, who_they_are, with_fitted_times
from carma_abm.calibration.profile import Profile, profile_of
from carma_abm.calibration.road import FittedRoad, fit_road
from carma_abm.calibration.stated import Source, Stated, read_source
from carma_abm.game.access import TOLL
from carma_abm.game.options import OFF_ROAD
from carma_abm.inputs.fields import plain
from carma_abm.labels import figure
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import mean_field
from carma_abm.report.words.units import money
from carma_abm.results.outcome import known
from carma_abm.scenario import default_rule
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.prices import check_prices
from carma_abm.scenario.road import SPREAD_POINTS, Road
from carma_abm.scenario.variants import in_equilibrium, without_karma


@dataclass(frozen=True)
class Fit:
    stated: Stated
    day: UsualDay
    profile: Profile
    road: FittedRoad
    keys: Keys  # of the scenario, before its types have times and its lanes capacities
    scenario: Scenario
    vot_factor: float | None  # where an express lane's revenue tells it

    def refitted(self, keys: Keys) -> "Fit":
        """Under other assumptions. The road's own fit depends on none of them."""
        return _with_people(self.stated, self.day, self.profile, self.road, keys)

    @property
    def values_of_time(self) -> str:
        """As they were fitted."""
        vots = [vot for kind in self.scenario.types for vot in kind.vot]
        span = " to ".join(dict.fromkeys(money(self.scenario, float(f"{vot:.3g}")) for vot in (min(vots), max(vots))))
        return f"{span} an hour, which is {figure(self.vot_factor or 1)} times what was stated"

    @property
    def account(self) -> list[str]:
        """What was read, and what was assumed."""
        scenario = self.stated.scenario
        said = [note for note in scenario.notes if note != default_rule.NOTE]
        if scenario.survey_rows:
            said.append("Of that population, only the groups' shares and their mean traits were kept.")
        said += self.profile.account
        if express.has_same_traffic(self.keys, self.profile):
            said.append("The express lane's counts are its places today, and its toll is the one that just fills them.")
        if self.vot_factor:
            said.append(f"To match its revenue, time is worth {self.values_of_time}.")
        if not all(kind.taste for kind in scenario.types):
            said.append(f"Where no taste was stated, it is {60 * USUAL_TASTE:g} minutes of queueing.")
        return said if self.stated.has_rule else [*said, default_rule.NOTE]


def _lanes(stated: Stated, profile: Profile, road: FittedRoad, keys: Keys) -> Keys:
    """The scenario's [road]. The capacity that was observed is that of the lanes that queue."""
    fast_share, loss = keys["road"]["fast_share"], keys["road"]["queue_loss"]
    queueing = profile.capacity / (1 - loss)
    if not has_express_lane(keys):
        fast = round(fast_share * queueing, 6)
        slow = round((1 - fast_share) * queueing, 6)
        return {"fast_capacity": fast, "slow_capacity": slow, "capacity_spread": road.spread, "queue_loss": loss}
    lanes = express.places(stated, profile, road, keys) | {"slow_capacity": round(queueing, 6), "queue_loss": loss}
    return lanes | {"capacity_spread": round(road.spread * queueing / Road(**lanes).capacity, 6)}


def _with_people(stated: Stated, day: UsualDay, profile: Profile, road: FittedRoad, keys: Keys) -> Fit:
    known, factor = express.with_todays_toll(keys, profile), None
    known = known | {"road": _lanes(stated, profile, road, known)}
    people = fit_people(known, road, profile.capacity)
    if express.has_same_traffic(keys, profile):
        express.check_carpools(profile, people)
        factor = express.vot_factor(keys, profile, people)
    scenario = with_fitted_times(express.with_vot_times(known, factor) if factor else known, people, profile.capacity)
    return Fit(stated, day, profile, road, keys, scenario, factor)


def _fitted(stated: Stated, day: UsualDay, keys: Keys) -> Fit:
    step = float(keys["time"]["step"])
    slow_share = 1 - keys["road"]["fast_share"]
    general = slow_share if has_express_lane(keys) or day.express["toll"].count() else 1.0
    profile = profile_of(day, stated.observed, step, general)
    check_size(keys, len(profile.flow_around), len(profile.times))
    widest_spread = 0.8 * slow_share / general / float(SPREAD_POINTS[-1])
    spread = stated.scenario.road.capacity_spread / general if stated.has_spread else None
    return _with_people(stated, day, profile, fit_road(profile, step, widest_spread, spread), keys)


def _with_defaults(stated: Stated) -> Keys:
    """The stated scenario's keys, with what a real road needs."""
    scenario, road = stated.scenario, stated.scenario.road
    keys: Keys = scenario.to_dict() | {"types": plain(who_they_are(scenario)), "notes": []}
    keys["time"] = stated.time.model_dump(exclude_none=True)
    keys["road"] = {"fast_share": road.fast / road.capacity, "queue_loss": road.queue_loss}
    for kind in keys["types"]:
        kind["taste"] = kind.get("taste") or round(USUAL_TASTE * queue_penalty(keys, kind), 9)
    if not stated.has_rule:
        keys["karma"]["decay"] = default_rule.DECAY
    return keys


def fit(source: Source, changes: Mapping[str, Any] | None = None, progress: bool = False) -> Fit:
    """No equilibrium is solved."""
    stated = read_source(source, changes)
    day = usual_day(stated.observed, progress)
    express.check_express_lane(stated, day)
    found = _fitted(stated, day, _with_defaults(stated))
    check_prices(found.scenario)
    return found


def check(found: Fit, time_limit: float) -> pl.DataFrame:
    """Observed beside fitted, from a solve of the road as it is today. Counts are vehicles an interval."""
    profile, scenario = found.profile, found.scenario
    today = Request(without_karma(in_equilibrium(scenario.replace({"baseline": None}))), time_limit=time_limit)
    solved = known(mean_field(today)).equilibrium
    game = solved.game
    market = solved.market
    chances = game.road.chances
    queued = chances @ (market.waits * game.road.slow_places) / game.step
    passing = scenario.commuters * (market.slow - np.diff(queued, prepend=0))
    express_count = market.fast * (scenario.commuters if scenario.has_express_lane else np.nan)
    is_for_sale = game.road.fast_places > 0
    tolls, payers = np.full((2, len(game.times)), np.nan)
    if TOLL in game.accesses:
        tolls = np.where(is_for_sale, game.gates.money[TOLL, :-OFF_ROAD], np.nan)
        payers = scenario.commuters * np.minimum(market.asking[TOLL], market.places[TOLL])
    columns = {
        "time": profile.times,
        "observed_delay": profile.delay,
        "fitted_delay": profile.within(game.times, market.wait),
        "observed_sd": profile.sd,
        "fitted_sd": profile.within(game.times, np.sqrt(chances @ (market.waits - market.wait) ** 2)),
        "observed_count": profile.flow * game.step,
        "fitted_count": profile.within(game.times, passing),
        "observed_express_count": profile.express_flow * game.step,
        "fitted_express_count": profile.within(game.times, express_count),
        "observed_toll": express.observed_tolls(found.keys, profile),
        "fitted_toll": profile.within(game.times, tolls),
        "fitted_payers": profile.within(game.times, payers),
    }
    return pl.DataFrame(columns).fill_nan(None)


def error_of(table: pl.DataFrame, measure: str = "delay") -> float | None:
    """The root mean square, over the intervals with observations."""
    errors = (table[f"fitted_{measure}"] - table[f"observed_{measure}"]).drop_nulls().to_numpy()
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None
