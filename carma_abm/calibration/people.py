"""Step 2: how many want to arrive at each time, so that, facing the fitted waits, they leave as the road needs.

One who wants to arrive at a joins the general lanes at t with a known chance P[a, t]: see `departures`. So the heads
h[a] are a least-squares fit, h >= 0, of  sum over a of h[a] P[a, t]  to the inflow x[t]. A queue sums its inflows, so
errors also count by the delay that they cause. That is linear in them only until a new queue forms, so the linear fit
is just the start. Beside an express lane, P depends on the lots, and they on the heads: the two are found in turn.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.calibration.departures import Departures, Lane
from carma_abm.calibration.road import MOST_TRIES, FittedRoad, not_converged, waits_of
from carma_abm.errors import InputError
from carma_abm.game.cohorts import Cohort, cohorts_of, distinct
from carma_abm.inputs.clock import clock_time
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import Time, Toll
from carma_abm.scenario.timetable import mean_prices

Keys = dict[str, Any]
_FLOW_WEIGHT, _SMOOTHING = 1.0, 0.5  # minutes of delay that an error of one capacity counts for
_REACH = 4  # tastes: the window goes on until a departure is dearer by this much
_ROUNDS, _DAMPING = 25, 0.4  # of finding heads and lots in turn
_FEWEST = 1e-5  # as a type's share
_MIXED_STEP = 12  # minutes: see `desired_arrivals`
_QUEUED = 0.03  # of the longest wait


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
    apart = ("group", "adopts", "access") if scenario.survey_rows else None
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


def desired_arrivals(road: FittedRoad, time: Time) -> Floats:
    """Real ones fall anywhere in an interval. Were ours all on the grid, a mild queue's gain would be a fifth off.

    Where tastes mix those of neighbouring intervals, they fall at four places in turn. In longer steps, an interval
    with a queue gets two. A trip's worth has a cusp half way between intervals, and two points give its mean over the
    interval if one lies a tenth of a step from there.
    """
    step, wait = time.step, road.waits.mean(axis=0)
    if not time.leeway:
        return road.times
    if step <= _MIXED_STEP:
        apart = 1.25 * step if step <= _MIXED_STEP / 2 else 0.75 * step
        return np.arange(road.times[0] + step / 8, road.times[-1], apart).round(6)
    queued = np.convolve(wait > _QUEUED * wait.max(), np.ones(3), "same") > 0
    return np.sort(np.r_[road.times - 0.1 * step, road.times[queued] + 0.4 * step]).round(6)


def _bends(arrivals: Floats) -> Floats:
    """From the heads at these arrivals, which count in intervals, to the second derivative of their density."""
    width, gap = np.gradient(arrivals), np.diff(arrivals)
    derivatives = np.diff(np.diag(1 / width), axis=0) / gap[:, None]
    return np.asarray(np.diff(derivatives, axis=0) / np.sqrt(width[1:-1, None]))


class HeadsFit:
    """Heads are by desired arrival, in intervals of the general lanes' `capacity`."""

    def __init__(self, keys: Keys, road: FittedRoad, capacity: float) -> None:
        (before, after), self.step, self.road = _reach(keys), keys["time"]["step"], road
        self.times = road.times[0] + self.step * np.arange(-before, len(road.times) + after)
        waits, self._inflow = np.pad(road.waits, ((0, 0), (before, after))), np.pad(road.inflow, (before, after))
        self._delay, self.arrivals = waits.mean(axis=0), desired_arrivals(road, Time(**keys["time"]))
        self._bends = _SMOOTHING * _bends(self.arrivals / self.step)
        self._departures = Departures(
            _cohorts(keys), self.arrivals, self.times, waits, _lane(keys, self.times, capacity)
        )
        self._weights = self._derivatives_at(self._inflow)

    def _derivatives_at(self, flow: Floats) -> Floats:
        delay_derivatives = waits_of(flow, self.road.spread, self.step)[1].mean(axis=1)
        return np.vstack([delay_derivatives, _FLOW_WEIGHT * np.eye(len(self.times))])

    def _linear(self, queueing: Floats) -> Floats:
        from scipy.optimize import nnls

        target = np.r_[self._weights @ self._inflow, np.zeros(len(self._bends))]
        try:
            found = nnls(np.vstack([self._weights @ queueing, self._bends]), target, maxiter=100 * len(self.times))
        except RuntimeError as error:
            raise not_converged("the desired arrivals", error) from None
        return np.asarray(found[0])

    def rough(self) -> tuple[Floats, Floats, Floats]:
        """The linear fit's heads; and by interval and arrival, the chances of the general lanes and the express one."""
        chances = self._departures.chances()
        for _ in range(_ROUNDS):
            flows = self._departures.flows(chances)
            express = flows.admitted(chances)
            heads = self._linear(flows.leaving - express)
            moves = {way: new - chances[way] for way, new in self._departures.chances(flows, heads).items()}
            if max(np.abs(move * (flows.asking[way] @ heads)).max() for way, move in moves.items()) < 1e-3:
                break
            chances = {way: chances[way] + _DAMPING * move for way, move in moves.items()}
        return heads, flows.leaving - express, express

    def heads(self) -> Floats:
        from scipy.optimize import least_squares

        linear, queueing, _ = self.rough()

        def misfit(heads: Floats) -> Floats:
            flow = queueing @ heads
            caused = waits_of(flow, self.road.spread, self.step)[0].mean(axis=0)
            return np.r_[caused - self._delay, _FLOW_WEIGHT * (flow - self._inflow), self._bends @ heads]

        def derivatives(heads: Floats) -> Floats:
            return np.vstack([self._derivatives_at(queueing @ heads) @ queueing, self._bends])

        outcome = least_squares(misfit, linear + 1e-9, derivatives, bounds=(0, np.inf), ftol=1e-4, max_nfev=MOST_TRIES)
        if not outcome.success:
            raise not_converged("the desired arrivals", outcome.message)
        return np.asarray(outcome.x)


def has_express_lane(keys: Keys) -> bool:
    return "toll" in keys or any(kind.get("access") == "free" for kind in keys["types"])


def _lane(keys: Keys, times: Floats, capacity: float) -> Lane:
    tolls = (
        mean_prices(Toll(**keys["toll"]).timetable or (), times, keys["time"]["step"])
        if "toll" in keys
        else np.full(len(times), np.inf)
    )
    return Lane(has_express_lane(keys) * keys["road"]["fast_capacity"] / capacity, tolls)


def _cohorts(keys: Keys) -> list[Cohort]:
    window = keys["time"] | {"first": 0, "last": 0}
    return cohorts_of(Scenario(commuters=1, types=keys["types"], penalties=keys["penalties"], time=window))


def _reach(keys: Keys) -> tuple[int, int]:
    """The intervals that the window needs before the first desired arrival, and after the last."""
    cohorts, step = _cohorts(keys), keys["time"]["step"]
    before, after = (
        1 + math.ceil(max(_REACH * 60 * c.kind.taste / getattr(c.trip, side) for c in cohorts) / step)
        for side in ("early", "late")
    )
    return before, after


def check_size(keys: Keys, period: int, arrivals: int) -> None:
    """Refuse a fit that would be over a limit, before any of it is done. The `period` is in intervals."""
    intervals, kinds = period + sum(_reach(keys)), keys["types"]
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
    step, kinds, fit = keys["time"]["step"], keys["types"], HeadsFit(keys, road, capacity)
    check_size(keys, len(road.times), len(fit.arrivals))
    heads = fit.heads()
    wanted = heads > _FEWEST * heads.sum()
    shares = heads[wanted] / heads[wanted].sum()
    fitted = [
        kind
        | {
            "name": f"{kind['name']} at {clock_time(time)}" + " the day before" * bool(time < 0),
            "desired_arrival": time,
            "share": round(kind["share"] * share, 10),
        }
        for kind in kinds
        for time, share in zip(fit.arrivals[wanted], shares, strict=True)
    ]
    window = keys["time"] | {"first": fit.times[0], "last": fit.times[-1]}
    return Scenario(
        **keys | {"commuters": max(1, round(heads.sum() * capacity * step)), "types": fitted, "time": window}
    )
