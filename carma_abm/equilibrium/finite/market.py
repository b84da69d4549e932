"""The odds that N - 1 independent rivals, each in their type's stationary distribution, give a commuter."""

from collections.abc import Mapping

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.equilibrium.finite.days import BLOCK, Capacities, Met, Types, first_inflows, slow_lane_days, spread_draws
from carma_abm.equilibrium.finite.win import Crowds, Places, crowds_of, places_after, whole_places, win_chances
from carma_abm.equilibrium.market import Flows, Market, grants_for
from carma_abm.equilibrium.threads import share_out
from carma_abm.game.access import FREE_PASS, KARMA, by_access
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, credits_paid, odds_of
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table

_WORTH_A_THREAD = 200_000  # days times types times intervals


def _days(commuters: int, cells: int) -> int:
    """Small populations are noisier, and get more."""
    return int(2 ** np.floor(np.log2(max(1024, min(5e6 / commuters, 2**15, 2e6 / cells)))))


class FiniteMarket(Market):
    """Cohorts that act alike are pooled into H types. Arrays are (H, T, B), by `requests`, unless they say otherwise.

    The `game` must have whole heads.
    """

    def __init__(self, game: Game, tables: Mapping[str, Table]) -> None:
        self.game = game
        self.requests = game.requests(max(table.highest_bid for table in tables.values()))
        self.places = (game.road.fast_places * game.scenario.commuters).round(9)
        self._pool_types(tables)

        self.karma_places = self._karma_places()
        bidding = np.pad(self.flow * (self.used == KARMA), ((0, 0), (0, 0), (0, 1)))
        self.at_least = bidding[..., ::-1].cumsum(axis=2)[..., ::-1]  # (H, T, B + 1)
        win, outright = self._bids_win()
        self.payment = game.rules.mean_payments(win, outright, self._share_back())  # (2, H, T, B), of a bid
        self.prices = game.rules.price_chances(win, outright)  # (H, T, B, B)
        self._meet_the_queue(win)

        holders = [(c, tables[c.name], self.type_of[c.name]) for c in game.present if c.holds_karma]
        groups = [
            (Flows.of(game, cohort, table), self.win[h], credits_paid(game, self.used[h], self.payment[:, h]))
            for cohort, table, h in holders
        ]
        self.grant = grants_for(game, self.requests, groups, max((table.top for _, table, _ in holders), default=0))

    def _pool_types(self, tables: Mapping[str, Table]) -> None:
        game = self.game
        cohorts = [cohort for cohort in game.cohorts if cohort.name in tables]
        flows = [c.kind.travel_chance * tables[c.name].demand(game.options, self.requests)[:-OFF_ROAD] for c in cohorts]
        ways = ((cohort.holds_karma, cohort.goes_free, cohort.trip) for cohort in cohorts)
        type_of = distinct(zip(ways, (flow.round(12).tobytes() for flow in flows), strict=True))[1]
        self.type_of = {cohort.name: int(h) for cohort, h in zip(cohorts, type_of, strict=True)}
        self.heads = weighted_count(type_of, np.array([c.share * game.scenario.commuters for c in cohorts])).round()
        first = np.unique(type_of, return_index=True)[1]
        self.flow = np.array([flows[g] for g in first])
        self._trips = np.array([cohorts[g].trip for g in first])
        self.holds_karma = np.array([cohorts[g].holds_karma for g in first])
        self.used = np.array([game.accesses_used(cohorts[g], self.requests) for g in first])
        turns = range(len(game.gates.share))
        self.asking = np.stack([(self.flow * (self.used == turn)).sum(axis=2) for turn in turns], axis=2)  # (H, T, W)

    def _karma_places(self) -> Places:
        share = self.game.gates.share[KARMA]
        free = self.asking[..., FREE_PASS]
        if not free.any():
            return whole_places(share * self.places[:, None])
        return places_after(self.places, share, self.heads @ free, self.heads @ (free * (1 - free)).clip(min=0))

    def _bids_win(self) -> Floats:
        """(2, H, T, B) each bid's chance, and its chance with no tie. Types with nobody in them all meet everyone."""
        chances = np.zeros((2, *self.flow.shape))
        bidding = self.holds_karma & self.game.has_auction
        for h in np.flatnonzero(bidding & (self.heads > 0)):
            rivals = self.heads - (np.arange(len(self.heads)) == h)
            chances[:, h] = win_chances(rivals, self.at_least, self.karma_places)
        if (empty := bidding & (self.heads == 0)).any():
            chances[:, empty] = np.array(win_chances(self.heads, self.at_least, self.karma_places))[:, None]
        return chances

    def _wins_by_day(self, crowds: Crowds) -> Floats:
        """(T, extra place, crowd, B). Where karma has only some of the lane, its places go with neither."""
        whole = whole_places(self.places[:, None])
        if self.game.karma_places == self.game.fast_places and not self.asking[..., FREE_PASS].any():
            return np.stack([crowds.wins_among([(places, np.ones(1))]) for places, _ in whole], axis=1)
        return np.stack([crowds.wins_among(self.karma_places)] * len(whole), axis=1)

    def _drive(self, crowds: Crowds, classes: tuple[int, ...]) -> tuple[Floats, Floats]:
        """What `slow_lane_days` sums, as means over the days."""
        game = self.game
        size = game.scenario.commuters
        kinds = len(self.heads)
        heads = self.heads.astype(np.int64)
        on_the_grid = np.tile(game.times, (kinds, 1))
        types = Types(heads, self.asking.reshape(kinds, -1), crowds.marks, self._trips, on_the_grid)
        rationed = np.array(list(game.rationed), np.int64)
        slow = game.road.slow_places * size
        lanes = Capacities(game.step, self.places, game.gates.share, rationed, slow, game.road.chances)
        days = _days(size, kinds * len(game.times))
        strata = spread_draws(days)
        self._inflows = np.empty((len(game.times), days))
        by_class = np.zeros((2, kinds, *classes, len(Met)))  # always in two halves, so that threads change no sum
        by_lot = np.zeros((2, kinds, len(game.times), len(game.gates.share), len(Met)))
        if game.scenario.time.leeway:  # the waits to aim by come from a first block of days
            self._inflows[:, :BLOCK] = first_inflows(types, lanes, strata)
            trips = Trip(*self._trips.T[:, :, None])
            types = types._replace(departures=trips.departure(game.times, trips.aim(*self.wait_chances(own_car=1))))

        def drive(which: Ints) -> None:
            for half in which:
                for block in range(half, days // BLOCK, 2):
                    met = by_class[half], by_lot[half]
                    slow_lane_days(types, lanes, crowds.bounds, strata, block, met, self._inflows)

        share_out(drive, np.ones(2, np.int64), days * kinds * len(game.times) // _WORTH_A_THREAD)
        return by_class.sum(axis=0) / days, by_lot.sum(axis=0) / days

    def _meet_the_queue(self, bids_win: Floats) -> None:
        """Those who lose do so more often on crowded days, and so meet a longer queue than the average."""
        crowds = crowds_of(self.heads, self.holds_karma, self.at_least)
        win = self._wins_by_day(crowds)
        by_class, by_lot = self._drive(crowds, win.shape[:-1])
        always = by_class.sum(axis=(2, 3))
        lose = (1 + (1e-9 - win)).reshape(len(win), -1, win.shape[-1])  # by interval, class of day and bid
        on_losing = {KARMA: lose.swapaxes(1, 2) @ by_class.reshape(*by_class.shape[:2], -1, len(Met))}
        chances = {KARMA: bids_win}
        for turn in self.game.rationed:
            on_losing[turn] = by_lot[:, :, turn, None]
            chances[turn] = (1 - on_losing[turn][..., Met.DAYS]).clip(0, 1)
        self.win = by_access(self.used, chances)
        sums = by_access(self.used[..., None], on_losing, always[:, :, None])  # (H, T, B, len(Met))
        self.slow_cost = sums[..., Met.COST] / sums[..., Met.DAYS]
        self.wait = sums[..., Met.WAIT] / sums[..., Met.DAYS]
        self.delay = sums[..., Met.DELAY] / sums[..., Met.DAYS]
        self.mean_wait = always[0, :, Met.WAIT]  # (T,)

    def _backlogs(self, days: int | None = None) -> Floats:
        """(T, F, days), in intervals of waiting."""
        return self.game.road.exact_backlogs(self._inflows[:, :days] / self.game.scenario.commuters)

    @property
    def queue_spread(self) -> Floats:
        """(F, T) the standard deviation of the backlog from day to day, on each kind of road."""
        return np.asarray(self._backlogs().std(axis=2).T)

    def wait_chances(self, own_car: int = 0) -> tuple[Floats, Floats]:
        own_wait = own_car / self.game.scenario.commuters / self.game.road.slow_places.T[..., None]
        waits = self.game.step * (self._backlogs(BLOCK) + own_wait).clip(min=0)
        return waits.reshape(len(waits), -1).T, self.game.road.chances.repeat(BLOCK) / BLOCK

    def _share_back(self) -> Floats:
        """(2, 1, T, 1) one's own share of the pool, after losing and after winning."""
        game = self.game
        driving = self.heads @ self.at_least[..., 0]
        everyone = self.heads @ self.holds_karma
        slow, fast = weights = game.weights[game.grant_class[:, :-OFF_ROAD]]
        claims = driving @ slow + np.minimum(driving, game.gates.share[KARMA] * self.places) @ (fast - slow)
        others = (claims + (everyone - driving.sum()) * game.weights[game.home]) * (1 - 1 / max(everyone, 1))
        return np.asarray(weights / np.maximum(others + weights, 1e-300))[:, None, :, None]

    def _odds(self, cohort: Cohort) -> Odds:
        h = self.type_of[cohort.name]
        fast = cohort.trip.cost(self.game.times[:, None])
        grant = self.grant[self.game.grant_classes(cohort), None]
        cost = self.win[h] * fast + (1 - self.win[h]) * self.slow_cost[h]
        prices = None if self.prices is None else self.prices[h]
        return odds_of(self.game, cohort, self.requests, self.win[h], cost, self.payment[:, h], grant, prices)

    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        return self.wait[self.type_of[cohort.name]], self.delay[self.type_of[cohort.name]]
