"""The fit: from a scenario with an [observed] table to the scenario of that road, and its check."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.benchmarks.on_grid import no_control_market
from carma_abm.arrays import Floats
from carma_abm.calibration.assumptions import USUAL_TASTE, Keys, queue_penalty
from carma_abm.calibration.observed import Observed
from carma_abm.calibration.people import who_they_are, with_fitted_times
from carma_abm.calibration.profile import Profile, observed_profile
from carma_abm.calibration.road import FittedRoad, fit_road
from carma_abm.errors import InputError
from carma_abm.files.text import StrPath
from carma_abm.game.game import Game
from carma_abm.scenario.fields import plain, validated
from carma_abm.scenario.load import stated_keys
from carma_abm.scenario.model import Scenario, made_from
from carma_abm.scenario.overrides import checked_changes
from carma_abm.scenario.paths import anchored, located
from carma_abm.scenario.recipe import Recipe
from carma_abm.scenario.road import SPREAD_POINTS

Source = StrPath | Mapping[str, Any]
_USUAL_CAP = 2.5  # times the average karma. With a looser one, those who travel off the peak come to hold nearly all.


@dataclass(frozen=True)
class Fit:
    profile: Profile
    road: FittedRoad
    keys: Keys  # of the scenario, before its types have times
    scenario: Scenario
    account: list[str]
    name: str

    def refitted(self, keys: Keys) -> Scenario:
        return with_fitted_times(keys, self.road, self.profile.capacity)


def _observed(table: Any, changes: Mapping[str, Any], folder: Path) -> Observed:
    if not isinstance(table, dict) and not changes:
        raise InputError('observed: add the table [observed], with file = "detectors.csv"')
    table = dict(table or {})
    if isinstance(table.get("file"), str | Path):
        table["file"] = located(str(table["file"]), folder)
    for key, value in changes.items():
        _, name, *inner = key.split(".", 2)
        table[name] = {**table.get(name, {}), inner[0]: value} if inner else value
    try:
        return validated(Observed, table)
    except InputError as error:
        raise InputError(f"observed.{error}") from None


def read_source(source: Source, changes: Mapping[str, Any] | None) -> tuple[Observed, Scenario]:
    """The observations, and the scenario that says who the commuters are and what the scheme is."""
    in_python, changes = isinstance(source, Mapping), checked_changes(changes)
    keys = anchored("", plain(dict(source)), Path()) if isinstance(source, Mapping) else stated_keys(source)
    path = Path() if isinstance(source, Mapping) else Path(source)
    of_observed = {key: changes.pop(key) for key in list(changes) if key.startswith("observed.")}
    try:
        observed = _observed(keys.pop("observed", None), of_observed, path.parent)
        scenario = made_from(Recipe(keys, path.stem, steps=(anchored("", changes, Path()),)))
        if scenario.redistribution.rule == "weights":
            raise InputError(
                "redistribution.rule: weights go with a window, which is fitted; add them to the fitted scenario"
            )
    except InputError as error:
        raise InputError(str(error) if in_python else f"{source}: {error}") from None
    return observed, scenario


def _assumed(keys: Keys) -> list[str]:
    """Fill in what a real road needs, and say so."""
    said = []
    if tasteless := [kind for kind in keys["types"] if not kind.get("taste")]:
        for kind in tasteless:
            kind["taste"] = round(USUAL_TASTE * queue_penalty(keys, kind), 9)
        said.append(f"Where no taste was stated, it is {60 * USUAL_TASTE:g} minutes of queueing.")
    if keys["karma"]["cap"] == "none" and not keys["karma"].get("decay") and not keys.get("scheme"):
        keys["karma"]["cap"] = math.ceil(_USUAL_CAP * keys["karma"]["average"])
        said.append(f"Karma has a cap of {keys['karma']['cap']}, or those who travel off the peak would hoard it.")
    return said


def fit(source: Source, changes: Mapping[str, Any] | None = None) -> Fit:
    """No equilibrium is solved."""
    observed, stated = read_source(source, changes)
    step, fast_share = float(stated.time.step), stated.road.fast_capacity / stated.road.capacity
    profile = observed_profile(observed, step)
    road = fit_road(profile, step, widest_spread=0.8 * (1 - fast_share) / float(SPREAD_POINTS[-1]))

    total = profile.capacity / (1 - stated.road.queue_loss)  # what was observed is a road that is open to all
    lanes = {"fast_capacity": round(fast_share * total, 6), "slow_capacity": round((1 - fast_share) * total, 6)}
    keys: Keys = stated.to_dict() | {"types": plain(who_they_are(stated)), "notes": []}
    keys["road"] = lanes | {"capacity_spread": road.spread, "queue_loss": stated.road.queue_loss}
    account = [*stated.notes, *profile.account, *_assumed(keys)]
    if stated.road.days()[0].tolist() != [1]:
        account.append("The stated variation in capacity gave way to the fitted one.")
    return Fit(profile, road, keys, with_fitted_times(keys, road, profile.capacity), account, stated.name)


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
