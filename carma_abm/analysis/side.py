"""One side of a comparison, from a simulation or from an equilibrium. Every measure is worked out from this."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carma_abm.analysis.reliability import predicted_band, predicted_tally, simulated_band, simulated_tally
from carma_abm.analysis.simulated import by_label, cohort_sums, daily_series, is_steady, measured_sums
from carma_abm.analysis.statistics import components
from carma_abm.arrays import Floats
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.reliability import Tally
from carma_abm.game.rules import LOST, WON
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import ByInterval, Sum

Parts = dict[str, Floats]  # the `components` of each of the SERIES. A prediction has one number, and no trips none.
SERIES = ("cost", "logsum", "queue_delay")


class PerTrip(NamedTuple):
    """Means by cohort. Costs are normalised, and waits are minutes."""

    cost: Floats
    logsum: Floats
    queue_delay: Floats
    wait: Floats
    unweighted_cost: Floats  # with every day counted alike, whatever its VOT
    credits_paid: Floats


class Lanes(NamedTuple):
    """Means over days, by interval."""

    wait: Floats  # in the slow lane
    places: Floats  # in the fast lane, in vehicles
    filled: Floats
    credits: Floats  # that it takes to get a place
    band: Floats  # (2, T) of the wait over days


@dataclass(frozen=True)
class Side:
    game: Game
    trips: Floats  # a day, by cohort
    per_trip: PerTrip
    karma: Floats  # that each cohort holds in all
    lanes: Lanes
    tally: Tally
    parts: list[Parts]  # of everyone, and then of each reported type

    @cached_property
    def totals(self) -> Floats:
        """Turns a value per trip, by cohort, into its sum over a day: for everyone, and then each reported type."""
        return members_of(self.game) * self.trips

    def means(self, per_trip: Floats) -> Floats:
        """Over the trips of everyone, and then of each reported type. NaN where there are none."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.totals @ per_trip / self.totals.sum(axis=1))


def members_of(game: Game) -> Floats:
    """1 for each cohort that belongs: to everyone, and then to each reported type."""
    return np.vstack([np.ones(len(game.cohorts)), game.label_of == np.arange(len(game.labels))[:, None]])


def _karma_held(simulation: Simulation) -> Floats:
    by_balance = [record.last_census.sum(axis=2) for record in simulation.records]
    return np.asarray(np.mean([heads @ np.arange(heads.shape[1]) for heads in by_balance], axis=0))


def simulated_side(game: Game, simulation: Simulation) -> Side:
    records, settings = simulation.records, simulation.settings
    sums = cohort_sums(simulation)
    means = sums.T / sums[:, Sum.TRIPS].clip(min=1)
    per_trip = PerTrip(
        cost=means[Sum.COST],
        logsum=means[Sum.COST] + means[Sum.TASTE],
        queue_delay=means[Sum.DELAY],
        wait=means[Sum.WAIT],
        unweighted_cost=means[Sum.UNWEIGHTED_COST],
        credits_paid=means[Sum.CREDITS_PAID],
    )
    by_interval = np.mean([record.by_interval for record in records], axis=0)[:, :-OFF_ROAD]
    lanes = Lanes(
        wait=by_interval[ByInterval.WAIT],
        places=by_interval[ByInterval.PLACES],
        filled=by_interval[ByInterval.FAST],
        credits=by_interval[ByInterval.PRICE],
        band=simulated_band(records),
    )
    steady = is_steady(game, settings)
    series = map(daily_series, by_label(measured_sums(records, settings)))
    parts = [{name: components(measures[name], steady) for name in SERIES if measures} for measures in series]
    trips = sums[:, Sum.TRIPS] / (settings.days * len(records))
    return Side(game, trips, per_trip, _karma_held(simulation), lanes, simulated_tally(records), parts)


def _use_of_the_lane(solution: Solution[Any], cohort: Cohort) -> tuple[float, Floats, Floats]:
    """Per trip: the unweighted cost; and by option, the places won and the credits paid."""
    table, odds = solution.policy.tables[cohort.name], solution.market.odds(cohort)
    taken = table.demand(odds.win.shape)
    paid = odds.win * odds.payment[WON] + (1 - odds.win) * odds.payment[LOST]
    unweighted_cost = float(table.flow @ odds.cost[table.interval, table.bid])
    return unweighted_cost, (taken * odds.win).sum(axis=1), (taken * paid).sum(axis=1)


def predicted_side(game: Game, solution: Solution[Any]) -> Side:
    size, place_of = game.scenario.commuters, {cohort.name: g for g, cohort in enumerate(game.cohorts)}
    trips, karma = np.zeros((2, len(game.cohorts)))
    per_trip = PerTrip(*np.zeros((len(PerTrip._fields), len(game.cohorts))))
    filled, credits = np.zeros((2, game.options))
    for cohort, measures in zip(solution.game.present, solution.measures, strict=True):
        g = place_of[cohort.name]
        unweighted_cost, won, paid = _use_of_the_lane(solution, cohort)
        row = measures | {"unweighted_cost": unweighted_cost, "credits_paid": paid.sum()}
        for name, by_cohort in per_trip._asdict().items():
            by_cohort[g] = row[name]
        trips[g] = size * cohort.share * cohort.kind.travel_chance
        karma[g] = size * cohort.share * measures["karma"]
        filled += trips[g] * won
        credits += trips[g] * paid
    waits, chances = solution.market.wait_chances()
    lanes = Lanes(
        wait=chances @ waits,
        places=np.full(len(game.times), size * game.fast_places),
        filled=filled[:-OFF_ROAD],
        credits=(credits / filled.clip(min=1e-9))[:-OFF_ROAD],
        band=predicted_band(waits, chances),
    )
    parts = [
        {name: np.array([[weights @ getattr(per_trip, name) / weights.sum()]]) for name in SERIES if weights.any()}
        for weights in members_of(game) * trips
    ]
    return Side(game, trips, per_trip, karma, lanes, predicted_tally(game, solution), parts)
