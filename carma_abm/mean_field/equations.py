"""The equilibrium as 2T + 1 equations in the prices, smoothed by a temperature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.mean_field.demand import respond
from carma_abm.mean_field.prices import blank_menu, fill_bids, fill_grant_offers, ramps
from carma_abm.mean_field.response import OPTIONS, Chooser, Menu
from carma_abm.rules.cost import rates, trip_cost
from carma_abm.scenario.cohorts import Cohort
from carma_abm.scenario.grid import departures, grant_weights
from carma_abm.scenario.model import Scenario


@dataclass
class Problem:
    """A decision problem, shared by cohorts that differ at most by a scale of VOT."""

    cohort: Cohort
    bids: bool
    share: float = 0.0


@dataclass(frozen=True)
class Response:
    value: Floats  # (S, 1)
    value_slopes: Floats  # (S, 2T + 1)
    policy: Floats  # (S, 3T)
    mass: Floats  # (S, 1)


@dataclass(frozen=True)
class Point:
    """Everything that follows from one guess at the unknowns."""

    unknowns: Floats
    temperature: float
    divisible: bool  # see `fill_bids`
    prices: Floats
    residual: Floats
    jacobian: Floats
    menu: Menu
    responses: list[Response]

    @property
    def error(self) -> float:
        return float(np.sqrt(self.residual @ self.residual))


def distinct_problems(scenario: Scenario, cohorts: Sequence[Cohort]) -> tuple[list[Problem], list[int]]:
    """The distinct problems, and which of them each cohort faces."""
    places: dict[object, int] = {}
    problems: list[Problem] = []
    faces = []
    for cohort in cohorts:
        bids = cohort.adopts and scenario.road.fast_capacity > 0
        place = places.setdefault(cohort.problem if bids else cohort.kind.desired_arrival, len(places))
        if place == len(problems):
            problems.append(Problem(cohort, bids))
        problems[place].share += cohort.share
        faces.append(place)
    return problems, faces


class Equations:
    """Fast-lane capacity, the queue recursion and mean karma, on a karma grid from 0 to `top`.

    Temperatures are in units of c*, so that one schedule suits every scenario.
    """

    def __init__(self, scenario: Scenario, problems: Sequence[Problem], top: int) -> None:
        self.scenario, self.problems, self.top = scenario, problems, top
        self.times = departures(scenario)
        weights = grant_weights(scenario)
        self.weights = weights / weights.max()
        self.intervals = len(self.times)
        per_interval = scenario.time.step / scenario.commuters
        self.fast_places = scenario.road.fast_capacity * per_interval
        self.slow_places = scenario.road.slow_capacity * per_interval
        self.bidders = sum(problem.share for problem in problems if problem.bids)
        self._slow_only = blank_menu(self.intervals)
        self._starts = [self._start(problem) for problem in problems]
        self._urgencies = [p.cohort.urgency if p.bids else np.ones(1) for p in problems]
        self._arrivals = np.array([[problem.cohort.kind.desired_arrival] for problem in problems], float)
        self._fast_costs = trip_cost(self.times, 0.0, self._arrivals, *rates(scenario.penalties))

    def _start(self, problem: Problem) -> Floats:
        if not problem.bids:
            return np.ones(1)
        start = np.zeros((self.top + 1, len(problem.cohort.vot_shares)))
        start[self.scenario.karma.average] = problem.cohort.vot_shares
        return start.ravel()

    def first_guess(self) -> Floats:
        threshold = self.scenario.karma.average / 4
        level = threshold * min(1.0, self.fast_places * self.intervals / max(self.bidders, 1e-9)) / 2
        return np.r_[np.full(self.intervals, threshold), np.zeros(self.intervals), np.log(level + 1e-9)]

    def _slow_costs(self, wait: Floats, width: float) -> tuple[Floats, Floats]:
        """Cost by problem and interval, with the kink at the desired arrival rounded; and its slope."""
        queue, early, late = rates(self.scenario.penalties)
        lateness = self.times + wait - self._arrivals
        rounded, slope = (part.reshape(lateness.shape) for part in ramps(lateness.ravel(), width))
        exact = trip_cost(self.times, wait, self._arrivals, queue, early, late)
        cost = exact + (early + late) * (rounded - np.maximum(lateness, 0)) / 60
        return cost, (queue - early + (early + late) * slope) / 60

    def _values(self, index: int, prices: Floats, near: Point | None) -> Floats:
        """Where to start policy iteration: the nearby point's values, moved along their slopes."""
        states = len(self._starts[index])
        if near is None:
            return np.zeros((states, 1))
        old = near.responses[index]
        value = old.value + old.value_slopes @ (prices - near.prices)[:, None]
        if len(value) != states:
            value = np.r_[value, np.full((max(0, states - len(value)), 1), value[-1])][:states]
        return value - value[0]

    def evaluate(self, unknowns: Floats, temperature: float, divisible: bool, near: Point | None) -> Point:
        n, step = self.intervals, self.scenario.time.step
        positive, price_slopes = ramps(unknowns, min(temperature, 0.1))
        slack, slack_slopes = positive - unknowns, price_slopes - 1
        prices = positive.copy()
        prices[n:-1] *= step
        price_slopes[n:-1] *= step
        prices[-1] = price_slopes[-1] = np.exp(unknowns[-1])
        heat = temperature * self.scenario.no_control_cost
        blur = 60 * heat / (self.scenario.penalties.early + self.scenario.penalties.late)  # minutes

        menu = blank_menu(n)
        fill_bids(prices[:n], prices[n:-1], blur, divisible, menu)
        fill_grant_offers(prices[-1], self.weights, self.top, menu)
        slow_costs, slow_slopes = self._slow_costs(prices[n:-1], blur)
        use, by_price = np.zeros(2 * n + 1), np.zeros((2 * n + 1, 2 * n + 1))
        responses = []
        for index, problem in enumerate(self.problems):
            start = self._starts[index]
            who = Chooser(
                self._urgencies[index],
                problem.cohort.chain if problem.bids else np.ones((1, 1)),
                self._fast_costs[index],
                slow_costs[index],
                slow_slopes[index],
                max(1 - problem.cohort.kind.discount, 0.2 * temperature) if problem.bids else 1.0,
                heat,
                max(min(0.01, 0.1 * temperature**2), 1e-10),
                start,
            )
            shapes = ((len(start), columns) for columns in (2 * n + 1, OPTIONS * n, 1))
            response = Response(self._values(index, prices, near), *map(np.empty, shapes))
            own_use, own_slopes = respond(menu if problem.bids else self._slow_only, who, *vars(response).values())
            use += problem.share * own_use[:, 0]
            by_price += problem.share * own_slopes
            responses.append(response)

        residual, jacobian = self._balance(prices, use, by_price)
        jacobian *= price_slopes
        residual[:-1] -= slack[:-1]
        diagonal = np.arange(2 * n)
        jacobian[diagonal, diagonal] -= slack_slopes[:-1]
        return Point(unknowns, temperature, divisible, prices, residual, jacobian, menu, responses)

    def _balance(self, prices: Floats, use: Floats, by_price: Floats) -> tuple[Floats, Floats]:
        """Supply less demand in each market, relative to its size, and the Jacobian in the prices."""
        n, step = self.intervals, self.scenario.time.step
        residual, jacobian = np.empty(2 * n + 1), np.empty_like(by_price)
        places = self.fast_places or 1.0
        residual[:n], jacobian[:n] = 1 - use[:n] / places, -by_price[:n] / places

        residual[n:-1] = 1 - use[n:-1] / self.slow_places + prices[n:-1] / step
        residual[n + 1 : -1] -= prices[n:-2] / step
        jacobian[n:-1] = -by_price[n:-1] / self.slow_places
        waits = np.arange(n, 2 * n)
        jacobian[waits, waits] += 1 / step
        jacobian[waits[1:], waits[:-1]] -= 1 / step

        if self.bidders:
            total = self.bidders * self.scenario.karma.average
            held = use[-1] + 0.01 * total
            residual[-1], jacobian[-1] = np.log(held / (1.01 * total)), by_price[-1] / held
        else:
            residual[-1], jacobian[-1] = 0.0, 0.0
            jacobian[-1, -1] = 1.0
        return residual, jacobian
