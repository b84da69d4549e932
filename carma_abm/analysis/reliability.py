"""The answer's measures of reliability, from a simulation or from an equilibrium."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.reliability import BINS, LATE, Tally, is_urgent, wait_bin, wait_quantile
from carma_abm.simulation.recorder import Record

BAND = (0.05, 0.95)  # of days


def simulated_tally(records: Sequence[Record]) -> Tally:
    return Tally(sum(record.tally.waits for record in records), sum(record.tally.late for record in records))  # type: ignore[arg-type]


def predicted_tally(game: Game, solution: Solution[Any]) -> Tally:
    """In shares of the population."""
    tally, (waits, chances) = Tally.empty(len(game.labels)), solution.market.wait_chances()
    bins, options = wait_bin(waits).ravel(), game.options
    for cohort in solution.game.present:
        table, label = solution.policy.tables[cohort.name], game.labels.index(cohort.label)
        trips = cohort.share * cohort.kind.travel_chance * table.flow
        win = solution.market.odds(cohort).win[table.interval, table.bid]
        trip = cohort.trip
        late_in_queue = chances @ (
            trip.departure(game.times, trip.aim(waits, chances)) + waits - trip.desired_arrival > LATE
        )
        late_anyway = trip.departure(game.times) - trip.desired_arrival > LATE
        place = is_urgent(cohort.urgency)[table.vot_state] * options + table.interval
        by_lane = (weighted_count(place, trips * chance, 2 * options).reshape(2, options) for chance in (1 - win, win))
        for urgent, (slow, fast) in enumerate(zip(*by_lane, strict=True)):
            queueing, free = slow[:-OFF_ROAD], fast[:-OFF_ROAD]
            tally.waits[label, urgent] += weighted_count(bins, np.outer(chances, queueing).ravel(), BINS)
            tally.waits[label, urgent, 0] += free.sum() + slow[game.alternative]
            tally.late[label, urgent] += late_in_queue @ queueing + late_anyway @ free
    return tally


def simulated_band(records: Sequence[Record]) -> Floats:
    """(2, T): the slow lane's wait at each end of the BAND."""
    days = np.sum([record.waits for record in records], axis=0)
    return np.array([wait_quantile(days, share) for share in BAND])


def predicted_band(waits: Floats, chances: Floats) -> Floats:
    weights = np.broadcast_to(chances[:, None], waits.shape)
    return np.quantile(waits, BAND, axis=0, weights=weights, method="inverted_cdf")
