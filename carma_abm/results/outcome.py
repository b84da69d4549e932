"""What a road comes to, in theory or in a simulation. Every measure is worked out from an `Outcome`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from carma_abm.arrays import Floats, weighted_count
from carma_abm.equilibrium.search import Solution
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.counted import BINS, LATE, Sum, Tally, is_urgent, wait_bin, wait_quantile
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.labels import NON_ADOPTERS
from carma_abm.policy.policy import Method
from carma_abm.results.statistics import components, daily_series
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import ByInterval

Json = dict[str, Any]
BAND = (0.05, 0.95)  # of days


@dataclass(frozen=True)
class Failure:
    """In place of an outcome. It counts as false."""

    error: NotCertifiedError

    def __bool__(self) -> Literal[False]:
        return False


class Lanes(NamedTuple):
    """Means over days, by interval."""

    wait: Floats  # in the slow lane
    places: Floats  # in the fast lane, in vehicles
    filled: Floats
    slow: Floats  # vehicles that enter the slow lane
    credits: Floats  # that it takes to get a place
    band: Floats  # (2, T) the wait at each end of the BAND


def groups_of(game: Game) -> dict[str, list[str]]:
    """The reported types of each whole group: those who take part, and those who do not."""
    groups: dict[str, list[str]] = {}
    for label in game.labels:
        groups.setdefault(label.removesuffix(NON_ADOPTERS), []).append(label)
    return groups


@dataclass(frozen=True, eq=False)
class Outcome:
    """Values by *entry* are for everyone, then for each reported type, and then for each group of several types.

    NaN stands for what is not known, and for the mean over nobody.
    """

    game: Game
    sums: Floats  # (cohorts, len(Sum)) on a mean day
    karma: Floats  # that each cohort holds in all
    solution: Solution[Any] | None = None  # if it is an equilibrium
    simulation: Simulation | None = None  # if it was simulated
    notes: Mapping[str, Any] = field(default_factory=dict)  # for the summary: how it was found, and whether it holds
    others: Sequence["Outcome"] = ()  # equilibria of the same game

    @cached_property
    def entries(self) -> Floats:
        """1 for each reported type that belongs to each."""
        labels = self.game.labels
        split = [np.isin(labels, members) for members in groups_of(self.game).values() if members[1:]]
        return np.vstack([np.ones(len(labels)), np.eye(len(labels)), *split])

    def by_label(self, *summed: Sum, rate: str = "") -> Floats:
        """A day's sum. A `rate` names what turns each cohort's cost into another unit."""
        values = self.sums[:, list(summed)].sum(axis=1)
        if rate:
            values = values * [getattr(cohort, rate) for cohort in self.game.cohorts]
        return weighted_count(self.game.label_of, values, len(self.game.labels))

    def total(self, *summed: Sum, rate: str = "") -> Floats:
        """The same, by entry."""
        return self.entries @ self.by_label(*summed, rate=rate)

    def per_trip(self, *summed: Sum, rate: str = "") -> Floats:
        with np.errstate(invalid="ignore"):
            return self.total(*summed, rate=rate) / self.total(Sum.TRIPS)

    @cached_property
    def days(self) -> Floats:
        """Of a simulation: see `evened_sums`."""
        assert self.simulation
        return self.simulation.evened_sums()

    def _days_by_entry(self, *summed: Sum) -> Floats:
        """(entries, replications, days)"""
        return np.tensordot(self.entries, sum(self.days[..., part] for part in summed), (1, 2))

    @cached_property
    def _trips_and_heads(self) -> tuple[Floats, Floats]:
        return self._days_by_entry(Sum.TRIPS), self._days_by_entry(Sum.COMMUTERS)

    def components(self, *summed: Sum) -> list[Floats | None]:
        """Of the mean over trips, by entry: see `statistics`. A prediction has one number, and no trips none."""
        if not self.simulation:
            return [None if np.isnan(mean) else np.array([[mean]]) for mean in self.per_trip(*summed)]
        steady = not (self.game.scenario.disruptions or self.simulation.settings.launch)
        series = map(daily_series, self._days_by_entry(*summed), *self._trips_and_heads)
        return [None if days is None else components(days, steady) for days in series]

    def with_costs_less(self, amounts: Floats) -> "Outcome":
        """By cohort, and over a day."""
        return replace(self, sums=self.sums - np.outer(amounts, np.arange(len(Sum)) == Sum.COST))

    @property
    def before_payment(self) -> "Outcome":
        return self.with_costs_less(self.sums[:, Sum.TOLLS])

    @cached_property
    def lanes(self) -> Lanes:
        return _simulated_lanes(self.simulation.records) if self.simulation else _predicted_lanes(self.equilibrium)

    @cached_property
    def tally(self) -> Tally:
        if not self.simulation:
            return _predicted_tally(self.equilibrium)
        return Tally(*map(sum, zip(*(record.tally for record in self.simulation.records), strict=True)))  # type: ignore[arg-type]

    @property
    def equilibrium(self) -> Solution[Any]:
        assert self.solution
        return self.solution


def known(outcome: Outcome | Failure) -> Outcome:
    """Raises the error of a failure."""
    if isinstance(outcome, Failure):
        raise outcome.error
    return outcome


def from_trips(game: Game, per_trip: Floats, **notes: Any) -> Outcome:
    """From the sums of one trip of each cohort that is present."""
    trips = np.array([cohort.share * cohort.kind.travel_chance for cohort in game.cohorts]) * game.scenario.commuters
    sums = np.zeros((len(trips), len(Sum)))
    sums[trips > 0] = trips[trips > 0, None] * per_trip
    sums[:, Sum.TRIPS] = trips
    sums[:, Sum.COMMUTERS] = [cohort.share * game.scenario.commuters for cohort in game.cohorts]
    return Outcome(game, sums, np.zeros(len(trips)), notes=notes)


def predicted(solution: Solution[Any]) -> Outcome:
    game, certificate, tables = solution.game, solution.certificate, solution.policy.tables
    notes = {
        name: getattr(certificate, name) for name in ("exploitability", "saving_per_trip", "tolerance", "certified")
    }
    method = (solution.policy.method or Method("given", 0))._asdict()
    outcome = from_trips(game, np.array([use.sums for use in solution.uses]), **notes, method=method)
    balances = [tables[cohort.name].mean_karma if cohort.share > 0 else 0.0 for cohort in game.cohorts]
    return replace(outcome, karma=outcome.sums[:, Sum.COMMUTERS] * balances, solution=solution)


def simulated(game: Game, simulation: Simulation) -> Outcome:
    records = simulation.records
    stretches = [seen.sums for record in records for batch in record.batches for seen in batch]
    sums = np.sum(stretches, axis=0) / (simulation.settings.days * len(records))
    if not sums[:, Sum.TRIPS].any():
        raise InputError("days: nobody made a trip on the measured days; use more days, or a higher travel_chance")
    members = np.eye(len(game.labels))[:, game.label_of]
    unevened = simulation.evened_sums().mean(axis=(0, 1)) - members @ sums  # which only a watched run has
    share = sums[:, Sum.TRIPS] / (members @ sums[:, Sum.TRIPS]).clip(min=1e-300)[game.label_of]
    by_balance = [record.last_census.sum(axis=2) for record in records]
    karma = np.mean([heads @ np.arange(heads.shape[1]) for heads in by_balance], axis=0)
    return Outcome(game, sums + share[:, None] * unevened[game.label_of], karma, simulation=simulation)


def mean_by_interval(records: Sequence[Record]) -> Floats:
    return np.asarray(np.mean([record.by_interval for record in records], axis=0))[:, :-OFF_ROAD]


def _simulated_lanes(records: Sequence[Record]) -> Lanes:
    by_interval = mean_by_interval(records)
    rows = ByInterval.WAIT, ByInterval.PLACES, ByInterval.FAST, ByInterval.SLOW, ByInterval.PRICE
    days = np.sum([record.waits for record in records], axis=0)
    return Lanes._make([*by_interval[list(rows)], np.array([wait_quantile(days, share) for share in BAND])])


def _predicted_lanes(solution: Solution[Any]) -> Lanes:
    game, (waits, chances) = solution.game, solution.market.wait_chances()
    trips = [game.scenario.commuters * cohort.share * cohort.kind.travel_chance for cohort in game.present]
    filled, slow, credits = np.tensordot(trips, np.array([use.by_interval for use in solution.uses]), 1)
    weights = np.broadcast_to(chances[:, None], waits.shape)
    band = np.quantile(waits, BAND, axis=0, weights=weights, method="inverted_cdf")
    places = game.scenario.commuters * game.road.fast_places
    return Lanes(chances @ waits, places, filled, slow, credits / filled.clip(min=1e-9), band)


def _predicted_tally(solution: Solution[Any]) -> Tally:
    """In shares of the population."""
    game, (waits, chances) = solution.game, solution.market.wait_chances()
    tally = Tally.empty(len(game.labels))
    options = game.options
    by_lane = np.zeros((2, len(game.labels), 2, options))  # slow and fast, by type, urgency and option
    for cohort in game.present:
        table = solution.policy.tables[cohort.name]
        odds = solution.market.odds(cohort)
        trip = cohort.trip
        trips = cohort.share * cohort.kind.travel_chance * table.flow
        label = game.labels.index(cohort.label)
        win = odds.win[table.interval, odds.requests.column(table.access, table.bid)]
        place = is_urgent(cohort.urgency)[table.vot_state] * options + table.interval
        slow, fast = (weighted_count(place, trips * p, 2 * options).reshape(2, options) for p in (1 - win, win))
        by_lane[:, label] += slow, fast
        late_in_queue = trip.departure(game.times, trip.aim(waits, chances)) + waits - trip.desired_arrival > LATE
        late_anyway = trip.departure(game.times) - trip.desired_arrival > LATE
        tally.late[label] += slow[:, :-OFF_ROAD] @ (chances @ late_in_queue) + fast[:, :-OFF_ROAD] @ late_anyway
    days = np.zeros((len(game.times), BINS))  # by interval and wait
    np.add.at(days, (np.arange(len(game.times)), wait_bin(waits)), chances[:, None])
    slow, fast = by_lane
    tally.waits[:] = slow[..., :-OFF_ROAD] @ days
    tally.waits[..., 0] += fast.sum(axis=-1) + slow[..., game.alternative]
    return tally
