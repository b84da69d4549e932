"""One side of a comparison, from a simulation or from an equilibrium. Every measure is worked out from this."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carma_abm.analysis.reliability import predicted_band, predicted_tally, simulated_band, simulated_tally
from carma_abm.analysis.simulated import cohort_sums, daily_series, evened_sums, is_steady
from carma_abm.analysis.statistics import components
from carma_abm.arrays import Floats
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.reliability import Tally
from carma_abm.game.rules import LOST, WON
from carma_abm.labels import NON_ADOPTERS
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
    toll: Floats  # which the costs include


class Lanes(NamedTuple):
    """Means over days, by interval."""

    wait: Floats  # in the slow lane
    places: Floats  # in the fast lane, in vehicles
    filled: Floats
    slow: Floats  # vehicles that enter the slow lane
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
    parts: list[Parts]  # by `entries_of`

    @property
    def of_types(self) -> list[Parts]:
        """The `parts` of everyone, and then of each reported type."""
        return self.parts[: 1 + len(self.game.labels)]

    @cached_property
    def totals(self) -> Floats:
        """Turns a value per trip, by cohort, into its sum over a day: by `entries_of`."""
        return members_of(self.game) * self.trips

    def means(self, per_trip: Floats) -> Floats:
        """Over the trips of each entry. NaN where there are none."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.totals @ per_trip / self.totals.sum(axis=1))


def groups_of(game: Game) -> dict[str, list[str]]:
    """The reported types of each whole group: those who take part, and those who do not."""
    groups: dict[str, list[str]] = {}
    for label in game.labels:
        groups.setdefault(label.removesuffix(NON_ADOPTERS), []).append(label)
    return groups


def entries_of(game: Game) -> Floats:
    """1 for each reported type that belongs: to everyone, to each type, and to each group of several types."""
    split = [np.isin(game.labels, labels) for labels in groups_of(game).values() if labels[1:]]
    return np.vstack([np.ones(len(game.labels)), np.eye(len(game.labels)), *split])


def members_of(game: Game) -> Floats:
    """The same, for each cohort."""
    return entries_of(game)[:, game.label_of]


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
        toll=means[Sum.TOLLS],
    )
    by_interval = np.mean([record.by_interval for record in records], axis=0)[:, :-OFF_ROAD]
    lanes = Lanes(
        wait=by_interval[ByInterval.WAIT],
        places=by_interval[ByInterval.PLACES],
        filled=by_interval[ByInterval.FAST],
        slow=by_interval[ByInterval.SLOW],
        credits=by_interval[ByInterval.PRICE],
        band=simulated_band(records),
    )
    steady = is_steady(game, settings)
    days = evened_sums(records, settings)
    series = (daily_series(days[:, :, labels > 0].sum(axis=2)) for labels in entries_of(game))
    parts = [{name: components(measures[name], steady) for name in SERIES if measures} for measures in series]
    trips = sums[:, Sum.TRIPS] / (settings.days * len(records))
    return Side(game, trips, per_trip, _karma_held(simulation), lanes, simulated_tally(records), parts)


def _use_of_the_lane(solution: Solution[Any], cohort: Cohort) -> tuple[dict[str, float], Floats]:
    """Per trip: some of `PerTrip`; and by option, the places won, the trips turned away and the credits paid."""
    table, odds = solution.policy.tables[cohort.name], solution.market.odds(cohort)
    taken = table.demand(odds.win.shape)
    credits = odds.win * odds.payment[WON] + (1 - odds.win) * odds.payment[LOST]
    by_option = (taken * np.array([odds.win, 1 - odds.win, credits])).sum(axis=2)
    toll = float((taken * odds.toll).sum())
    unweighted_cost = float(table.flow @ odds.cost[table.interval, table.bid]) + toll
    return {"unweighted_cost": unweighted_cost, "credits_paid": by_option[-1].sum(), "toll": toll}, by_option


def predicted_side(game: Game, solution: Solution[Any]) -> Side:
    size, place_of = game.scenario.commuters, {cohort.name: g for g, cohort in enumerate(game.cohorts)}
    trips, karma = np.zeros((2, len(game.cohorts)))
    per_trip = PerTrip(*np.zeros((len(PerTrip._fields), len(game.cohorts))))
    by_option = np.zeros((3, game.options))
    for cohort, measures in zip(solution.game.present, solution.measures, strict=True):
        g = place_of[cohort.name]
        more, use = _use_of_the_lane(solution, cohort)
        row = measures | more
        for name, by_cohort in per_trip._asdict().items():
            by_cohort[g] = row[name]
        trips[g] = size * cohort.share * cohort.kind.travel_chance
        karma[g] = size * cohort.share * measures["karma"]
        by_option += trips[g] * use
    filled, slow, credits = by_option[:, :-OFF_ROAD]
    waits, chances = solution.market.wait_chances()
    lanes = Lanes(
        wait=chances @ waits,
        places=np.full(len(game.times), size * game.fast_places),
        filled=filled,
        slow=slow,
        credits=credits / filled.clip(min=1e-9),
        band=predicted_band(waits, chances),
    )
    parts = [
        {name: np.array([[weights @ getattr(per_trip, name) / weights.sum()]]) for name in SERIES if weights.any()}
        for weights in members_of(game) * trips
    ]
    return Side(game, trips, per_trip, karma, lanes, predicted_tally(game, solution), parts)
