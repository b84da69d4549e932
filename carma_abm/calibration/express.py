"""Today's express lane in a calibration: its places, its toll, and what its revenue says that time is worth.

Real lanes turn nobody away: the toll rises instead. So where a tolled lane was counted, its counts are its places, and
today's toll is the one that just fills them. That toll is proportional to the values of time, so

    the factor on them = the observed revenue / the model's

The toll's shape through the day is not fitted, and so is a check.
"""

from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.calibration.detectors.usual_day import UsualDay
from carma_abm.calibration.people import FittedPeople
from carma_abm.calibration.profile import Profile
from carma_abm.calibration.road import FittedRoad
from carma_abm.calibration.stated import Stated
from carma_abm.errors import InputError
from carma_abm.game.access import FREE_PASS, TOLL
from carma_abm.inputs.clock import clock_time, time_text
from carma_abm.labels import figure
from carma_abm.scenario.recipe import Keys
from carma_abm.scenario.sections import Toll
from carma_abm.scenario.timetable import LANE_FILLING, by_interval

_LEEWAY = 1.1  # of the lane's capacity, which is itself estimated
_CROWDED_OUT = 0.25  # of the lane's traffic, in intervals that carpools alone would fill


def check_express_lane(stated: Stated, day: UsualDay) -> None:
    scenario = stated.scenario
    read_toll = bool(day.express["toll"].count())
    if read_toll and scenario.toll:
        raise InputError("toll: the observations have a column of tolls too; remove the table, or rename the column")
    if read_toll and not scenario.money:
        raise InputError('money.unit: the observations have a toll, which is money; add [money] with unit = "$"')
    if (read_toll or scenario.toll) and not stated.has_vot:
        raise InputError("types.vot: who pays a toll depends on it; give it as money for an hour in the queue")
    is_observed = day.express["flow"].count() or day.express["travel_time"].count()
    if is_observed and not (read_toll or scenario.has_express_lane):
        raise InputError(
            "toll: the observations are of an express lane, so say who uses it: add its toll, or a type with"
            ' access = "free"'
        )


def _timetable(times: Floats, values: Floats, decimals: int) -> dict[str, float]:
    """The first value holds from the start of the day."""
    starts = np.r_[min(0, times[0] - 1440 * (times[0] < 360)), times[1:]]
    changes = np.r_[True, np.diff(values.round(decimals)) != 0]
    return dict(zip(map(time_text, starts[changes]), values[changes].round(decimals).tolist(), strict=True))


def observed_tolls(keys: Keys, profile: Profile) -> Floats:
    """By interval of the period: from the file, or else as stated. NaN where neither tells."""
    if stated := "toll" in keys and Toll(**keys["toll"]).timetable:
        return by_interval(stated, profile.times, keys["time"]["step"])
    return profile.tolls


def has_same_traffic(keys: Keys, profile: Profile) -> bool:
    """Whether the lane has a toll, and was counted."""
    return bool(("toll" in keys or np.isfinite(profile.tolls).any()) and np.isfinite(profile.express_flow).any())


def with_todays_toll(keys: Keys, profile: Profile) -> Keys:
    """Outside the period, the nearest price holds."""
    if has_same_traffic(keys, profile):
        return keys | {"toll": {"prices": LANE_FILLING}}
    seen = np.isfinite(profile.tolls)
    return keys | {"toll": {"prices": _timetable(profile.times[seen], profile.tolls[seen], 2)}} if seen.any() else keys


def _places_as_counted(profile: Profile, road: FittedRoad) -> Floats:
    """In vehicles a minute. Where there is no count, the lane keeps its share of the traffic."""
    seen = np.isfinite(profile.express_flow)
    inflow = road.inflow.clip(min=1e-3)
    shares = profile.express_flow[seen] / np.interp(profile.times[seen], road.times, inflow)
    return np.asarray(inflow * np.interp(road.times, profile.times[seen], shares))


def _capacity(stated: Stated, profile: Profile, fast_share: float) -> float:
    """In vehicles a minute. Where nothing states it, it is the highest count."""
    busiest = float(np.nanmax(profile.express_flow, initial=0))
    if busiest and not stated.has_fast_share and not stated.observed.capacity:
        return busiest
    capacity = profile.capacity * fast_share / (1 - fast_share)
    if busiest > _LEEWAY * capacity:
        raise InputError(
            f"road.fast_share: it gives the express lane {figure(capacity, 3)} vehicles a minute, but express_count has"
            f" {figure(busiest, 3)} at {clock_time(profile.times[np.nanargmax(profile.express_flow)])}; raise it to"
            f" {busiest / (busiest + profile.capacity):.2f}, or check the counts' units"
        )
    return capacity


def places(stated: Stated, profile: Profile, road: FittedRoad, keys: Keys) -> Keys:
    """The lane's keys under [road]. A stated share is what karma may have, beside what the lane carries today."""

    def written(by_time: Floats) -> Any:
        return _timetable(road.times, by_time, 6) if np.ptp(by_time) else round(float(by_time[0]), 6)

    open_share = np.interp(road.times, profile.times, profile.express_open)
    if not has_same_traffic(keys, profile):
        return {"fast_capacity": written(open_share * _capacity(stated, profile, keys["road"]["fast_share"]))}
    counted = _places_as_counted(profile, road)
    as_counted = written(counted) if np.ptp(counted) else {"0:00": float(counted[0])}
    if isinstance(as_counted, dict):
        as_counted[time_text(road.times[-1] + keys["time"]["step"])] = 0.0  # there is no traffic beyond the margins
    if not stated.has_fast_share:
        return {"fast_capacity": as_counted}
    wider = np.maximum(counted, open_share * _capacity(stated, profile, keys["road"]["fast_share"]))
    return {"fast_capacity": written(wider), "fast_capacity_today": as_counted}


def check_carpools(profile: Profile, people: FittedPeople) -> None:
    """Refuse so many that the lane's counts could not hold them."""
    if FREE_PASS not in people.flows:
        return
    counted = np.nan_to_num(profile.express_flow)
    free = profile.within(people.times, people.free_demand)
    free = free * profile.capacity * (counted > 0)
    if counted[free > counted].sum() > _CROWDED_OUT * counted.sum():
        worst = (free - counted).argmax()
        raise InputError(
            f"types.share: the free types would be {figure(free[worst], 3)} vehicles a minute at"
            f" {clock_time(profile.times[worst])}, but express_count has {figure(counted[worst], 3)} in all; lower"
            " their share, or check the counts' units"
        )


def vot_factor(keys: Keys, profile: Profile, people: FittedPeople) -> float | None:
    """None if either revenue is 0."""
    observed = observed_tolls(keys, profile)
    payers = profile.within(people.times, people.flows[TOLL])
    seen = np.isfinite(observed)
    revenue, model = (
        float(tolls[seen] @ payers[seen]) for tolls in (observed, profile.within(people.times, people.tolls))
    )
    return float(f"{revenue / model:.4g}") if revenue > 0 and model > 0 else None


def with_vot_times(keys: Keys, factor: float) -> Keys:
    return keys | {"types": [kind | {"vot": [round(factor * v, 6) for v in kind["vot"]]} for kind in keys["types"]]}
