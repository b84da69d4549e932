"""The first best: nobody queues, and departures are shared out so as to cost the fewest minutes.

Its planner knows the day's capacity. A shadow price p[t], in minutes, keeps each interval within it:

    P[i, t] = the logit of  urgency[i] c[i, t] + p[t] / minutes_per_cost[i]       for each class i
    places[t] - sum over i of mass[i] P[i, t] = slack[t]

A class is a VOT state of those who choose alike. The logit is as wide as their taste, plus the temperature.
"""

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.continuation import NEARLY, ROUGH, PathFollower, Start
from carma_abm.equilibrium.roots import Point
from carma_abm.errors import NotCertifiedError
from carma_abm.game.cohorts import distinct
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.game.options import logit, taste_term
from carma_abm.game.smoothing import ramp

_COLD = 6e-5  # of c*


class _Planner:
    def __init__(self, game: Game) -> None:
        keys = ((c.daily_problem, *c.urgency.round(10), *c.vot_shares.round(12)) for c in game.present)
        self.game = game
        _, self.alike = distinct(keys)
        _, firsts = np.unique(self.alike, return_index=True)
        cohorts = [game.present[first] for first in firsts]

        # A row for each VOT state of each of those cohorts, which owns it.
        self.owner = np.arange(len(cohorts)).repeat([len(cohort.urgency) for cohort in cohorts])
        self.chance = np.concatenate([cohort.vot_shares for cohort in cohorts])
        trips = np.array([cohort.share * cohort.kind.travel_chance for cohort in game.present])
        self.mass = weighted_count(self.alike, trips)[self.owner] * self.chance

        urgency = np.concatenate([cohort.urgency for cohort in cohorts])
        costs = np.array([np.r_[cohort.trip.cost(game.times), cohort.alternative_cost] for cohort in cohorts])
        self.costs = urgency[:, None] * costs[self.owner]
        self.taste = np.array([cohort.kind.taste for cohort in cohorts])[self.owner, None]
        minutes = np.array([cohort.minutes_per_cost for cohort in cohorts])[self.owner, None]
        self.cost_of_price = game.scale * minutes.mean() / minutes

    def choices(self, unknowns: Floats, temperature: float) -> Floats:
        price = np.r_[ramp(unknowns, min(temperature, 0.1))[0], 0.0]
        width = self.taste + temperature * self.game.scale
        return logit(self.costs + self.cost_of_price * price, self.game.option_weights[:-1], width)[0]

    def evaluate(self, unknowns: Floats, temperature: float, places: Floats, near: object = None) -> Point:
        (price, derivative) = ramp(unknowns, min(temperature, 0.1))
        chances = self.choices(unknowns, temperature)[:, :-1]
        flow = self.mass[:, None] * chances
        sharp = flow * self.cost_of_price / (self.taste + temperature * self.game.scale)
        by_price = (np.diag(sharp.sum(axis=0)) - sharp.T @ chances) / places[:, None]
        residual = 1 - flow.sum(axis=0) / places - (price - unknowns)
        jacobian = by_price * derivative + np.diag(1 - derivative)
        return Point(unknowns, temperature, residual, jacobian, np.full(len(price), 0.5), stage=places)

    def per_trip(self, point: Point) -> Floats:
        chances = self.choices(point.unknowns, point.temperature)
        sums = np.zeros((len(self.owner), len(Sum)))
        costs = np.nan_to_num(self.costs, posinf=0)
        tastes = taste_term(chances, self.game.option_weights[:-1], self.taste)
        sums[:, Sum.COST] = sums[:, Sum.UNWEIGHTED_COST] = (chances * costs).sum(axis=1)
        sums[:, Sum.TASTE] = (chances * tastes).sum(axis=1)
        sums[:, Sum.DRIVERS] = sums[:, Sum.FAST] = 1 - chances[:, -1]
        first_rows = np.flatnonzero(np.diff(self.owner, prepend=-1))
        by_owner = np.add.reduceat(self.chance[:, None] * sums, first_rows)
        return np.asarray(by_owner[self.alike])


class _PlannersPath(PathFollower[Start, Floats]):
    sought = "first best"

    def __init__(self, planner: _Planner, places: Floats, time_limit: float) -> None:
        super().__init__(planner.evaluate, time_limit)
        self._planner, self._places = planner, places

    def begin(self) -> Point:
        return self.evaluate(np.zeros(len(self._places)), self.start.temperature, self._places, None)

    def correct(self, point: Point) -> Point:
        return self.root_near(point, max(self.tolerance_at(point), NEARLY), np.ones(len(self._places)), 120, 600)

    def test(self, point: Point) -> Floats | None:
        return self._planner.per_trip(point) if point.error < ROUGH else None


def first_best(game: Game, time_limit: float) -> Floats:
    """A trip's sums, by cohort that is present. Raises NotCertifiedError if there is none."""
    planner = _Planner(game)
    places = game.scenario.road.metered_capacities(game.times, game.step) * game.step / game.scenario.commuters
    if places[0].sum() < planner.mass @ np.isinf(planner.costs[:, -1]):
        raise NotCertifiedError("the window is too short to let everyone through with no queue")
    coldest = max(_COLD, 1e-3 * planner.taste.min() / game.scale)
    start = Start(route="cooling", temperature=0.128, test_from=coldest, budget=5000, stride=4)
    by_day = [_PlannersPath(planner, of_the_day, time_limit).follow([start]) for of_the_day in places]
    return np.tensordot(game.road.chances, by_day, 1)
