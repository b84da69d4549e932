"""Step 2: how many want to arrive at each time, so that, facing the fitted waits, they leave as the road needs.

With a taste above 0, a commuter who wants to arrive at a leaves at t with a known chance P[a, t]. So the heads h[a]
are a least-squares fit, h >= 0, of  sum over a of h[a] P[a, t]  to the inflow x[t]. A queue sums its inflows, so
errors also count by the delay that they cause. That is linear in them only until a new queue forms, so the linear fit
is just the start.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.calibration.road import MOST_TRIES, FittedRoad, not_converged, waits_of
from carma_abm.errors import InputError
from carma_abm.game.cohorts import Cohort, cohorts_of, distinct
from carma_abm.game.options import logit, option_weights
from carma_abm.scenario.clock import clock_time
from carma_abm.scenario.model import Scenario

Keys = dict[str, Any]
_FLOW_WEIGHT, _SMOOTHING = 1.0, 0.5  # minutes of delay that an error of one capacity counts for
_REACH = 4  # tastes: the window goes on until a departure is dearer by this much
_FEWEST = 1e-5  # as a type's share


def _pooled(kinds: Sequence[Keys]) -> Keys:
    """One type with the mean traits of a survey's group, and the spread of their VOT."""
    shares = np.array([kind["share"] for kind in kinds])
    weights, largest = (shares + 1e-12) / (shares + 1e-12).sum(), kinds[int(shares.argmax())]
    vots = np.array([np.resize(kind["vot"], 2) for kind in kinds])
    chances = np.array([[*kind["probabilities"], 0.0][:2] for kind in kinds])
    chance, own_means = weights @ chances, (vots * chances).sum(axis=1)
    ratio = weights @ (chances[:, 1] * vots[:, 1] / vots[:, 0]) / chance[1] if chance[1] else 1.0
    usual = weights @ own_means / (chance[0] + chance[1] * ratio)
    levels = [mean * np.array(kind.get("vot_spread", [1.0])) for mean, kind in zip(own_means, kinds, strict=True)]
    mass = np.concatenate([np.full(len(level), w / len(level)) for level, w in zip(levels, weights, strict=True)])
    spread = np.quantile(np.concatenate(levels), (np.arange(12) + 0.5) / 12, weights=mass, method="inverted_cdf")
    states = 2 if chance[1] else 1
    pooled = largest | {
        "share": float(shares.sum()),
        "vot": [usual, usual * ratio][:states],
        "probabilities": chance[:states],
        "vot_spread": (spread / spread.mean()).round(4) if np.ptp(spread) else None,
    }
    for trait, otherwise in (("discount", 0.99), ("travel_chance", 1.0), ("taste", 0.0)):
        pooled[trait] = min(round(float(weights @ [kind.get(trait, otherwise) for kind in kinds]), 6), 1000)
    if penalties := [kind["penalties"] for kind in kinds if "penalties" in kind]:
        pooled["penalties"] = {name: float(weights @ [own[name] for own in penalties]) for name in penalties[0]}
    return pooled


def who_they_are(scenario: Scenario) -> list[Keys]:
    """The scenario's types with no times: each distinct one, or one for each of a survey's groups."""
    kinds = [kind for kind in scenario.to_dict()["types"] if kind["share"] > 0]
    for kind in kinds:
        kind["group"] = kind.get("group", kind["name"])
    apart = ("group", "adopts") if scenario.survey_rows else None
    ignored = ("name", "share", "desired_arrival")
    which = distinct(
        repr([value for key, value in kind.items() if (key in apart if apart else key not in ignored)])
        for kind in kinds
    )[1]
    groups = [[kind for kind, number in zip(kinds, which, strict=True) if number == i] for i in range(which.max() + 1)]
    if apart:
        return [
            _pooled(group) | {"name": group[0]["group"] + ("" if group[0]["adopts"] else " (out)")} for group in groups
        ]
    return [group[0] | {"share": sum(kind["share"] for kind in group)} for group in groups]


def _leaving(cohort: Cohort, road: FittedRoad, times: Floats, waits: Floats, step: float) -> Floats:
    """P[a, t], for each of the road's times as the desired arrival."""
    trips = cohort.trip._replace(desired_arrival=road.times[:, None, None])
    cost = np.c_[trips.cost(times, waits).mean(axis=1), np.full(len(road.times), cohort.alternative_cost)]
    chances = logit(cohort.urgency[:, None, None] * cost, option_weights(len(times), step)[:-1], cohort.kind.taste)[0]
    return np.asarray(cohort.kind.travel_chance * np.tensordot(cohort.vot_shares, chances[..., :-1], 1))


def _heads(cohorts: Sequence[Cohort], road: FittedRoad, before: int, after: int, step: float) -> Floats:
    """By desired arrival, in intervals of capacity. The window has so many intervals more than the road's."""
    from scipy.optimize import least_squares, nnls

    times = road.times[0] + step * np.arange(-before, len(road.times) + after)
    waits, inflow = np.pad(road.waits, ((0, 0), (before, after))), np.pad(road.inflow, (before, after))
    leaving = np.sum([cohort.share * _leaving(cohort, road, times, waits, step) for cohort in cohorts], axis=0).T
    bends = _SMOOTHING * np.diff(np.eye(len(road.times)), 2, axis=0)
    delay = waits.mean(axis=0)

    def misfit(heads: Floats) -> Floats:
        flow = leaving @ heads
        caused = waits_of(flow, road.spread, step)[0].mean(axis=0)
        return np.r_[caused - delay, _FLOW_WEIGHT * (flow - inflow), bends @ heads]

    def slopes_at(flow: Floats) -> Floats:
        delay_slopes = waits_of(flow, road.spread, step)[1].mean(axis=1)
        return np.vstack([delay_slopes, _FLOW_WEIGHT * np.eye(len(times))])

    try:
        weights = slopes_at(inflow)
        target = np.r_[weights @ inflow, np.zeros(len(bends))]
        linear = nnls(np.vstack([weights @ leaving, bends]), target, maxiter=100 * len(times))[0]
    except RuntimeError as error:
        raise not_converged("the desired arrivals", error) from None
    outcome = least_squares(
        misfit,
        linear + 1e-9,
        lambda heads: np.vstack([slopes_at(leaving @ heads) @ leaving, bends]),
        bounds=(0, np.inf),
        ftol=1e-4,
        max_nfev=MOST_TRIES,
    )
    if not outcome.success:
        raise not_converged("the desired arrivals", outcome.message)
    return np.asarray(outcome.x)


def _cohorts(keys: Keys) -> list[Cohort]:
    window = {"step": keys["time"]["step"], "first": 0, "last": 0}
    return cohorts_of(Scenario(commuters=1, types=keys["types"], penalties=keys["penalties"], time=window))


def _reach(keys: Keys) -> tuple[int, int]:
    """The intervals that the window needs before the first desired arrival, and after the last."""
    cohorts, step = _cohorts(keys), keys["time"]["step"]
    before, after = (
        1 + math.ceil(max(_REACH * 60 * c.kind.taste / getattr(c.trip, side) for c in cohorts) / step)
        for side in ("early", "late")
    )
    return before, after


def check_size(keys: Keys, arrivals: int) -> None:
    """Refuse a fit that would be over a limit, before any of it is done."""
    intervals, kinds = arrivals + sum(_reach(keys)), keys["types"]
    limits.check(intervals, limits.INTERVALS, "time.step", "intervals", "use a longer one, or a shorter period")
    if (types := arrivals * len(kinds)) > limits.TYPES:
        raise InputError(
            f"types: {len(kinds)} kinds of commuter at {arrivals} desired arrivals are {types:,} types, over the"
            f" limit of {limits.TYPES}; merge some groups, or use a longer time.step or a shorter period"
        )
    cells = sum(len(kind["vot"]) for kind in kinds) * arrivals * 6 * keys["karma"]["average"] * intervals
    limits.check(cells, limits.POLICY_CELLS, "types x vot x karma.average x intervals", "policy cells")


def with_fitted_times(keys: Keys, road: FittedRoad, capacity: float) -> Scenario:
    """`keys` are those of a scenario whose types say who the commuters are. Each has a taste above 0."""
    check_size(keys, len(road.times))
    step, kinds, (before, after) = keys["time"]["step"], keys["types"], _reach(keys)
    heads = _heads(_cohorts(keys), road, before, after, step)
    wanted = heads > _FEWEST * heads.sum()
    shares = heads[wanted] / heads[wanted].sum()
    fitted = [
        kind
        | {
            "name": f"{kind['name']} at {clock_time(time)}",
            "desired_arrival": time,
            "share": round(kind["share"] * share, 10),
        }
        for kind in kinds
        for time, share in zip(road.times[wanted], shares, strict=True)
    ]
    window = {"step": step, "first": road.times[0] - step * before, "last": road.times[-1] + step * after}
    return Scenario(
        **keys | {"commuters": max(1, round(heads.sum() * capacity * step)), "types": fitted, "time": window}
    )
