"""Today's express lane in a calibration: its toll, its capacity, and what its counts say that time is worth."""

from typing import Any

import numpy as np

from carma_abm.calibration.detectors.usual_day import UsualDay
from carma_abm.calibration.people import HeadsFit
from carma_abm.calibration.profile import Profile
from carma_abm.calibration.road import FittedRoad
from carma_abm.calibration.stated import Stated
from carma_abm.errors import InputError
from carma_abm.inputs.clock import clock_time, time_text
from carma_abm.labels import figure

Keys = dict[str, Any]
_LEEWAY = 1.1  # of the lane's capacity, which is itself estimated
_FACTORS = 2 ** np.arange(-2, 5.1, 0.5)
_AS_GOOD = 1.05  # of the least error. Among such factors, the nearest to 1 is taken.


def check_express_lane(stated: Stated, day: UsualDay) -> None:
    scenario, read_toll = stated.scenario, bool(day.express["toll"].count())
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


def with_observed_toll(keys: Keys, profile: Profile) -> Keys:
    """Outside the period, the nearest price holds."""
    seen = np.isfinite(profile.tolls)
    if not seen.any():
        return keys
    times = np.r_[min(0, profile.times[0] - 1440 * (profile.times[0] < 360)), profile.times[seen][1:]]
    prices = {time_text(time): round(float(toll), 2) for time, toll in zip(times, profile.tolls[seen], strict=True)}
    return keys | {"toll": {"prices": prices}}


def lane_capacity(stated: Stated, profile: Profile, fast_share: float) -> float:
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


def scaled(keys: Keys, factor: float, every_day: bool) -> Keys:
    """The VOT of each type's urgent days, which stays no less than that of its calmest; or that of `every_day`."""

    def vots(stated: list[float]) -> list[float]:
        calm = min(stated)
        if every_day or calm == max(stated):
            return [round(factor * vot, 6) for vot in stated]
        return [round(max(factor * vot, calm), 6) if vot > calm else vot for vot in stated]

    return keys | {"types": [kind | {"vot": vots(kind["vot"])} for kind in keys["types"]]}


def counts_tell_vot(keys: Keys, profile: Profile) -> bool:
    return "toll" in keys and bool(np.isfinite(profile.express_flow).any())


def vot_factor(keys: Keys, profile: Profile, road: FittedRoad, every_day: bool) -> float:
    """At which the lane's use comes nearest to its counts."""

    def error(factor: float) -> float:
        fit = HeadsFit(scaled(keys, factor, every_day), road, profile.capacity)
        heads, _, express = fit.rough()
        flow = np.interp(profile.times, fit.times, express @ heads * profile.capacity)
        return float(np.sqrt(np.nanmean((flow - profile.express_flow) ** 2)))

    errors = np.array(list(map(error, _FACTORS)))
    return float(min(_FACTORS[errors <= _AS_GOOD * errors.min()], key=lambda factor: abs(np.log(factor))))
