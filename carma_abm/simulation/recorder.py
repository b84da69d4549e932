"""Running one replication, and keeping what the results need from it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from carma_abm.arrays import Floats, Ints, padded_sum
from carma_abm.game.counted import BINS, Sum, Tally, wait_bin
from carma_abm.policy.table import Table
from carma_abm.simulation.engine import BaseEngine, Engine
from carma_abm.simulation.experience import NO_CENSUS, Experience, experience_of, merged, savings, take_census
from carma_abm.simulation.memory import REMEMBERED_DAYS
from carma_abm.simulation.randomness import kinds_of_day
from carma_abm.simulation.settings import COUNTED_DAY, Settings
from carma_abm.simulation.setup import LOGGED_DAYS
from carma_abm.simulation.state import ByInterval, Total
from carma_abm.simulation.strata import day_weights

HORIZONS = {"month": 21, "year": 250}  # working days
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_BATCHES = 10
_CURVE_POINTS = 30  # during the burn-in
_CENSUSES = 16  # per batch
_WORK_BETWEEN_CHECKS = 50_000_000  # commuter-days


@dataclass
class Record:
    """One replication. Daily arrays begin with the burn-in."""

    sums: Floats  # (days, labels, len(Sum))
    books: Ints  # (days, len(Total))
    by_interval: Floats  # (`ByInterval`, T) means over measured days
    kind_of_day: Ints  # (days,) which of the road's factors came up
    day_chances: Floats  # of those. Days that are not all alike count as they come, as if of one kind.
    waits: Floats  # (T, BINS) measured days, by interval and `wait_bin`
    tally: Tally  # of measured days
    last_census: Floats = field(default_factory=lambda: NO_CENSUS)  # of the morning after
    batches: list[list[Experience]] = field(default_factory=list)  # of measured days
    tables: list[Table | None] = field(default_factory=list)  # at the end, by cohort
    adaptive: bool = False  # whether anyone learned, or chose for themselves
    curve: list[tuple[int, float]] = field(default_factory=list)  # days run, worst exploitability
    spreads: dict[str, Floats] = field(default_factory=dict)  # deviation, then QUANTILES, of mean cost so far
    commuters: dict[str, Floats | Ints] = field(default_factory=dict)
    traced: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    traces: list[Floats] = field(default_factory=list)

    @property
    def anyone_paid(self) -> bool:
        return bool(self.books[:, Total.PAYMENTS].any())


def _edges(first: int, end: int, pieces: int) -> list[tuple[int, int]]:
    cuts = np.unique(np.linspace(first, end, pieces + 1).astype(np.int64)).tolist()
    return list(itertools.pairwise(cuts))


class Recorder:
    """`tick` is told of days as they finish, and may raise to stop the run."""

    def __init__(self, engine: BaseEngine, settings: Settings, tick: Callable[[int], object]) -> None:
        self.engine, self.settings, self.tick = engine, settings, tick
        self.burn_in = settings.burn_in
        self.end = settings.burn_in + settings.days
        labels, self._labels = engine.game.labels, engine.game.label_of
        vots = max(len(cohort.chain) for cohort in engine.cohorts)
        self._chains = np.array([np.pad(c.chain, (0, vots - len(c.chain))) for c in engine.cohorts])
        work = engine.scenario.commuters if engine.individuals else COUNTED_DAY * len(engine.cohorts)
        self._stride = 1 + _WORK_BETWEEN_CHECKS // work // (20 if engine.adaptive else 1)
        self._horizons = {self.burn_in + days: name for name, days in HORIZONS.items() if settings.per_commuter}
        chances = np.ones(1) if engine.changes or settings.launch else engine.game.road.chances
        self.record = Record(
            np.zeros((self.end, len(labels), len(Sum))),
            np.zeros((self.end, len(Total)), np.int64),
            np.zeros(engine.world.scratch.by_interval.shape),
            kinds_of_day(engine.world.conditions.key, self.end, chances),
            chances,
            np.zeros((len(engine.game.times), BINS)),
            Tally.empty(0),
            adaptive=bool(engine.adaptive),
        )
        self._tasted = self._tables_with_tastes()
        kinds = np.split(self.record.kind_of_day, [self.burn_in])
        self._weights = np.concatenate([day_weights(part, chances) for part in kinds])

    def lengthen(self, days: int) -> None:
        """Make room for so many more."""
        record, self.end = self.record, self.end + days
        record.sums = np.pad(record.sums, ((0, days), (0, 0), (0, 0)))
        record.books = np.pad(record.books, ((0, days), (0, 0)))
        record.kind_of_day = kinds_of_day(self.engine.world.conditions.key, self.end, record.day_chances)
        self._weights = np.r_[self._weights, day_weights(record.kind_of_day[-days:], record.day_chances)]

    def _per_trip(self, totals: Floats | Ints) -> Floats:
        """NaN for a commuter who has made none."""
        days = self.engine.day - self.burn_in
        off = self.engine.world.log.days_off
        with np.errstate(invalid="ignore"):
            return np.asarray(totals / (days - off if off.size else days), float)

    def _advance_to(self, end: int) -> None:
        engine = self.engine
        while engine.day < end:
            stop = min(end, engine.day + self._stride, *(day for day in self._horizons if day > engine.day))
            days = stop - engine.day
            engine.advance(days)
            self.tick(days)
            if stop in self._horizons:
                cost = self._per_trip(engine.world.log.totals[::2])
                cost = cost[~np.isnan(cost)] if not np.isnan(cost).all() else np.zeros(1)
                self.record.spreads[self._horizons[stop]] = np.r_[cost.std(), np.quantile(cost, QUANTILES)]

    def play(self, end: int, census_gap: int | None) -> list[Experience]:
        """Run up to this day, emptying the log as it fills. Without a `census_gap`, no experience is gathered."""
        engine = self.engine
        seen = list[Experience]()
        first = engine.day
        if first >= self.burn_in:
            self.record.tally = engine.keep_tally()
        while engine.day < end:
            start, census = engine.day, NO_CENSUS
            stop = min(end, start - start % LOGGED_DAYS + LOGGED_DAYS, *(day for day in engine.changes if day > start))
            while engine.day < stop:
                self._advance_to(min(stop, engine.day + (census_gap or LOGGED_DAYS)))
                if census_gap:
                    census = padded_sum(census, self.census())
            rows = slice(start % LOGGED_DAYS, (stop - 1) % LOGGED_DAYS + 1)
            self.keep(slice(start, stop), rows)
            if census_gap:
                latest = experience_of(engine.game, engine.world, rows, census, self._weights[start:stop])
                seen = merged([*seen, latest])
        return seen

    def census(self) -> Floats:
        return take_census(self.engine.world, self.engine.census, self._chains)

    def keep(self, days: slice, rows: slice) -> None:
        """Copy these `days` from their `rows` of the log."""
        log, record = self.engine.world.log, self.record
        for g, label in enumerate(self._labels):
            record.sums[days, label] += log.sums[rows, g]
        record.books[days] = log.books[rows]
        if days.start >= self.burn_in:
            record.by_interval += np.tensordot(self._weights[days], log.by_interval[rows], 1) / self.settings.days
            intervals = len(record.waits)
            places = np.arange(intervals) * BINS + wait_bin(log.by_interval[rows, ByInterval.WAIT, :intervals])
            np.add.at(record.waits.ravel(), places.ravel(), self._weights[days].repeat(intervals))
            if len(log.traced):
                record.traces.append(log.traces[rows].copy())

    def _tables_with_tastes(self) -> dict[int, tuple[Table, Floats]]:
        """By cohort: today's table, and its `mean_tastes`."""
        found, weights = {}, self.engine.game.option_weights
        for g, behaviour in enumerate(self.engine.behaviours):
            if behaviour.cohort.kind.taste and (table := behaviour.table()):
                found[g] = table, table.mean_tastes(weights, behaviour.cohort.kind.taste)
        return found

    def add_tastes(self, days: slice, seen: list[Experience]) -> None:
        """For the days just played. A table that moves counts half as it was before them, and half as it is now."""
        before = self._tasted
        self._tasted = self._tables_with_tastes() if self.engine.adaptive else before
        by_label = np.zeros(len(self.engine.game.labels))
        for stretch, (g, (table, terms)) in itertools.product(seen, self._tasted.items()):
            per_trip = (table.held_by(stretch.census[g]).distribution * (terms + before[g][1])).sum() / 2
            stretch.sums[g, Sum.TASTE] += per_trip * stretch.sums[g, Sum.TRIPS]
            by_label[self._labels[g]] += per_trip * stretch.sums[g, Sum.TRIPS]
        trips = self.record.sums[days, :, Sum.TRIPS]
        self.record.sums[days, :, Sum.TASTE] += by_label * trips / np.maximum(trips.sum(axis=0), 1)

    def _stretch(self, first: int, end: int, watched: bool) -> list[Experience]:
        engine, record = self.engine, self.record
        seen = self.play(end, max(10, (end - first) // _CENSUSES) if watched else None)
        self.add_tastes(slice(first, end), seen)
        on_curve = self.settings.curve and (end == self.end or not self.settings.launch)  # a launch has its own curve
        if watched and (on_curve or end == self.end):
            record.tables = [behaviour.table() for behaviour in engine.behaviours]
        if watched and engine.adaptive and on_curve:
            worst = np.nanmax(savings(seen, engine.game, record.tables))
            record.curve.append((end, float(worst)))
        return seen

    def _follow_individuals(self, engine: Engine) -> None:
        settings, size = self.settings, engine.scenario.commuters
        if settings.per_commuter:
            engine.keep_totals()
        if settings.trace:
            rng = np.random.default_rng(settings.seed)
            self.record.traced = np.sort(rng.choice(size, min(settings.trace, size), replace=False))
            engine.trace(self.record.traced)

    def run(self) -> Record:
        engine, settings, record = self.engine, self.settings, self.record
        curves = settings.diagnostics and settings.curve and bool(engine.adaptive)
        if engine.forgets_each_day:
            engine.day = max(0, self.burn_in - REMEMBERED_DAYS * bool(engine.scenario.time.leeway))
        for first, end in _edges(engine.day, self.burn_in, _CURVE_POINTS if curves else 1):
            self._stretch(first, end, curves)
        if isinstance(engine, Engine):
            self._follow_individuals(engine)
        batches = _edges(self.burn_in, self.end, _BATCHES if settings.diagnostics else 1)
        record.batches = [self._stretch(first, end, settings.diagnostics) for first, end in batches]
        record.last_census = self.census()
        if settings.per_commuter:
            crowd, log = engine.world.crowd, engine.world.log
            means = (self._per_trip(log.totals[::2]), self._per_trip(log.totals[1::2]), self._per_trip(log.fast_days))
            label = np.repeat(self._labels.astype(np.uint32), np.diff(crowd.bounds))
            names = ("type", "mean_cost", "mean_delay", "fast_share", "final_karma")
            record.commuters = dict(zip(names, (label, *means, crowd.karma), strict=True))
        return record
