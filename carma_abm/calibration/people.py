"""Step 2: how many want to arrive at each time, so that, facing the fitted waits, they leave as the road needs.

One who wants to arrive at a joins the general lanes at t with a known chance P[a, t]: see `departures`. So the heads
h[a] are a least-squares fit, h >= 0, of  sum over a of h[a] P[a, t]  to the inflow x[t]. A queue sums its inflows, so
errors also count by the delay that they cause. That is linear in them only until a new queue forms, so the linear fit
is just the start. Beside an express lane, P depends on the lane's tolls and lots, and they on the heads: the two are
found in turn.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Flags, Floats
from carma_abm.calibration.departures import Departures, Lane, Unknowns
from carma_abm.calibration.road import MOST_TRIES, FittedRoad, not_converged, waits_of
from carma_abm.errors import InputError
from carma_abm.game.access import FREE_PASS, TOLL, accesses_of
from carma_abm.game.cohorts import Cohort, cohorts_of, distinct
from carma_abm.inputs.clock import clock_time
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.recipe import Keys
from carma_abm.scenario.sections import Time

_FLOW_WEIGHT, _SMOOTHING = 1.0, 0.5  # minutes of delay that an error of one capacity counts for
_REACH = 4  # tastes: the window goes on until a departure is dearer by this much
_ROUNDS = 400  # of finding the heads and clearing the lane in turn
_SETTLED = 3e-4  # of the capacity: the most that a round may still move any interval's flow
_FEWEST = 1e-5  # as a type's share
_MIXED_STEP = 12  # minutes: see `desired_arrivals`
_QUEUED = 0.03  # of the longest wait


def _pooled(kinds: Sequence[Keys]) -> Keys:
    """One type with the mean traits of a survey's group, and the spread of their VOT."""
    shares = np.array([kind["share"] for kind in kinds])
    weights = (shares + 1e-12) / (shares + 1e-12).sum()
    largest = kinds[int(shares.argmax())]

    # Two states, usual and urgent, with the group's mean VOT and its mean ratio between the two.
    vots = np.array([np.resize(kind["vot"], 2) for kind in kinds])
    chances = np.array([[*kind["probabilities"], 0.0][:2] for kind in kinds])
    chance = weights @ chances
    own_means = (vots * chances).sum(axis=1)
    ratio = 1.0
    if chance[1]:
        ratio = weights @ (chances[:, 1] * vots[:, 1] / vots[:, 0]) / chance[1]
    usual = weights @ own_means / (chance[0] + chance[1] * ratio)
    states = 2 if chance[1] else 1

    # Twelve equally likely levels of the members' own mean VOT.
    levels = [mean * np.array(kind.get("vot_spread", [1.0])) for mean, kind in zip(own_means, kinds, strict=True)]
    mass = np.concatenate([np.full(len(level), w / len(level)) for level, w in zip(levels, weights, strict=True)])
    middles = (np.arange(12) + 0.5) / 12
    spread = np.quantile(np.concatenate(levels), middles, weights=mass, method="inverted_cdf")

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


class FittedPeople(NamedTuple):
    """Heads are by desired arrival, and the rest by interval. Flows are in multiples of the general lanes' capacity."""

    times: Floats
    arrivals: Floats
    heads: Floats
    flows: dict[int, Floats]  # that each access admits to the express lane
    free_demand: Floats
    tolls: Floats


class _HeadsFit:
    def __init__(self, keys: Keys, road: FittedRoad, capacity: float) -> None:
        before, after = _reach(keys)
        self.step = keys["time"]["step"]
        self.road = road
        self.times = road.times[0] + self.step * np.arange(-before, len(road.times) + after)
        waits = np.pad(road.waits, ((0, 0), (before, after)))
        self._inflow = np.pad(road.inflow, (before, after))
        self._delay = waits.mean(axis=0)
        self.arrivals = desired_arrivals(road, Time(**keys["time"]))
        check_size(keys, len(road.times), len(self.arrivals))
        today = _today(keys)
        has_steps = bool(today.toll and today.toll.timetable)  # which only sharper heads can follow
        self._bends = _SMOOTHING / (4 if has_steps else 1) * _bends(self.arrivals / self.step)
        cohorts = cohorts_of(today, copies=len(self.arrivals))
        places = today.has_express_lane * today.road.fast_capacities(self.times, self.step) / capacity
        lane = Lane(places, accesses_of(today, cohorts, self.times))
        self._departures = Departures(cohorts, self.arrivals, self.times, waits, lane)
        self._weights = self._derivatives_at(self._inflow)

    def _derivatives_at(self, flow: Floats) -> Floats:
        delay_derivatives = waits_of(flow, self.road.spread, self.step)[1].mean(axis=1)
        return np.vstack([delay_derivatives, _FLOW_WEIGHT * np.eye(len(self.times))])

    def _linear(self, queueing: Floats, express: Floats) -> Floats:
        from scipy.optimize import nnls

        target = np.r_[self._weights @ (self._inflow + express), np.zeros(len(self._bends))]
        try:
            found = nnls(np.vstack([self._weights @ queueing, self._bends]), target, maxiter=100 * len(self.times))
        except RuntimeError as error:
            raise not_converged("the desired arrivals", error) from None
        return np.asarray(found[0])

    def _exact(self, start: Floats, queueing: Floats, express: Floats) -> Floats:
        from scipy.optimize import least_squares

        def misfit(heads: Floats) -> Floats:
            flow = queueing @ heads - express
            caused = waits_of(flow, self.road.spread, self.step)[0].mean(axis=0)
            return np.r_[caused - self._delay, _FLOW_WEIGHT * (flow - self._inflow), self._bends @ heads]

        def derivatives(heads: Floats) -> Floats:
            return np.vstack([self._derivatives_at(queueing @ heads - express) @ queueing, self._bends])

        outcome = least_squares(misfit, start + 1e-9, derivatives, bounds=(0, np.inf), ftol=1e-4, max_nfev=MOST_TRIES)
        if not outcome.success:
            raise not_converged("the desired arrivals", outcome.message)
        return np.asarray(outcome.x)

    def _settled(self, unknowns: Unknowns, is_full: Flags, start: Floats | None) -> tuple[Unknowns, Flags, Floats]:
        """With no heads to `start` from, they are the linear fit's. A round that overshoots shortens the next step."""
        departures, stride, last_move = self._departures, 1.0, np.inf
        choices = departures.choices(unknowns)
        heads = np.zeros(0) if start is None else start
        for _ in range(_ROUNDS):
            queueing, express = departures.general_lanes(choices, is_full)
            heads = self._linear(queueing, express) if start is None else self._exact(heads, queueing, express)
            cleared, flows = departures.clear(unknowns, choices, heads)
            is_full = sum(flows.values(), 0 * departures.places) >= departures.places - 1e-9
            whole_step = departures.choices(cleared)
            then_queueing, then_express = departures.general_lanes(whole_step, is_full)
            move = np.abs((then_queueing - queueing) @ heads - (then_express - express)).max()
            if move < _SETTLED:
                return cleared, is_full, heads
            stride = max(stride / 2, 0.05) if move > last_move else min(1.1 * stride, 1.0)
            last_move = move
            unknowns = {turn: now + stride * (cleared[turn] - now) for turn, now in unknowns.items()}
            choices = whole_step if stride == 1 else departures.choices(unknowns)
        raise not_converged("the express lane", f"its flows still moved by {move:.1%} of the capacity")

    def people(self) -> FittedPeople:
        departures = self._departures
        linear = self._settled(departures.open_to_all(), np.ones(len(self.times), bool), None)
        unknowns, _, heads = self._settled(*linear)
        choices = departures.choices(unknowns)
        flows = departures.clear(unknowns, choices, heads)[1]
        nothing = 0 * self.times
        free_demand = choices.asking[FREE_PASS] @ heads if FREE_PASS in flows else nothing
        tolls = departures.terms(TOLL, unknowns[TOLL])[1] * (departures.places > 0) if TOLL in flows else nothing
        return FittedPeople(self.times, self.arrivals, heads, flows, free_demand, tolls)


def fit_people(keys: Keys, road: FittedRoad, capacity: float) -> FittedPeople:
    """`keys` are those of a scenario whose types say who the commuters are. Each has a taste above 0."""
    return _HeadsFit(keys, road, capacity).people()


def has_express_lane(keys: Keys) -> bool:
    return "toll" in keys or any(kind.get("access") == "free" for kind in keys["types"])


def _today(keys: Keys) -> Scenario:
    """One commuter of each kind, on the road as it is."""
    road = {"fast_capacity": keys["road"].get("fast_capacity_today", keys["road"]["fast_capacity"])}
    stated = {key: keys[key] for key in ("types", "penalties", "money", "toll") if key in keys}
    window = keys["time"] | {"first": 0, "last": 0}
    return Scenario(**stated, commuters=1, road=road, time=window, auction={"lane_share": 0})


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
    intervals = period + sum(_reach(keys))
    kinds = keys["types"]
    limits.check(intervals, limits.INTERVALS, "time.step", "intervals", "use a longer one, or a shorter period")
    if (types := arrivals * len(kinds)) > limits.TYPES:
        raise InputError(
            f"types: {len(kinds)} kinds of commuter at {arrivals} desired arrivals are {types:,} types, over the"
            f" limit of {limits.TYPES}; merge some groups, or use a longer time.step or a shorter period"
        )
    cells = sum(len(kind["vot"]) for kind in kinds) * arrivals * 6 * keys["karma"]["average"] * intervals
    limits.check(cells, limits.POLICY_CELLS, "types x vot x karma.average x intervals", "policy cells")


def with_fitted_times(keys: Keys, fit: FittedPeople, capacity: float) -> Scenario:
    step = keys["time"]["step"]
    kinds = keys["types"]
    heads = fit.heads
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
