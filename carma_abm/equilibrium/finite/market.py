"""The odds that N - 1 independent rivals, each in their type's stationary distribution, give a commuter."""

from collections.abc import Mapping

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.equilibrium.finite.days import BLOCK, Lanes, Met, Types, slow_lane_days, spread_draws
from carma_abm.equilibrium.finite.win import FEW, whole_places, win_between, win_chances
from carma_abm.equilibrium.market import Flows, Market, grants_for
from carma_abm.equilibrium.threads import share_out
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, odds_of
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table

_CROWDS, _MOST_CROWDS = 9, 64
_WORTH_A_THREAD = 200_000  # days times types times intervals


def _days(commuters: int, cells: int) -> int:
    """Small populations are noisier, and get more."""
    return int(2 ** np.floor(np.log2(max(1024, min(5e6 / commuters, 2**15, 2e6 / cells)))))


class FiniteMarket(Market):
    """Cohorts that act alike are pooled into H types. Arrays are (H, T, B) unless they say otherwise.

    The `game` must have whole heads.
    """

    def __init__(self, game: Game, tables: Mapping[str, Table], bids: int = 0) -> None:
        self.game, size = game, game.scenario.commuters
        cohorts = [cohort for cohort in game.cohorts if cohort.name in tables]
        shape = len(game.times), max(bids, max(int(table.bid.max()) for table in tables.values()) + 2)
        everywhere = game.options, shape[1]
        flows = [c.kind.travel_chance * tables[c.name].demand(everywhere)[:-OFF_ROAD] for c in cohorts]
        keys = ((c.adopts, c.trip, flow.round(12).tobytes()) for c, flow in zip(cohorts, flows, strict=True))
        type_of = distinct(keys)[1]
        self.type_of = {cohort.name: int(h) for cohort, h in zip(cohorts, type_of, strict=True)}
        first = np.unique(type_of, return_index=True)[1]
        self.heads = weighted_count(type_of, np.array([cohort.share * size for cohort in cohorts])).round()
        self.adopts, self.flow = np.array([cohorts[g].adopts for g in first]), np.array([flows[g] for g in first])
        self.places = round(game.fast_places * size, 9)

        bidding = np.pad(self.flow * self.adopts[:, None, None], ((0, 0), (0, 0), (0, 1)))
        self.at_least = bidding[..., ::-1].cumsum(axis=2)[..., ::-1]  # (H, T, B + 1)
        self.win, outright = np.zeros((2, *self.flow.shape))
        for h in np.flatnonzero(self.adopts):
            rivals = self.heads - (np.arange(len(first)) == h) * (self.heads > 0)
            self.win[h], outright[h] = win_chances(rivals, self.at_least, self.places)
        self._meet_the_queue(np.array([cohorts[g].trip for g in first]))
        self.payment = game.rules.mean_payments(self.win, outright, self._share_back())  # (2, H, T, B)
        self.prices = game.rules.price_chances(self.win, outright)  # (H, T, B, B)
        adopters = [(c, tables[c.name], self.type_of[c.name]) for c in game.present if c.adopts]
        groups = [(Flows.of(game, c, table), self.win[h], self.payment[:, h]) for c, table, h in adopters]
        self.grant = grants_for(game, groups, max((table.top for _, table, _ in adopters), default=0))

    def _crowds(self) -> tuple[Ints, Floats, Floats]:
        """Classes of days, by who could bid in the interval: each type's mark, `crowds`, and `win[t, extra, crowd, b]`.

        Among a handful, each class is one count of every type. Among more, it is a band of the total.
        """
        sizes, places = (self.heads * self.adopts + 1).astype(np.int64), [c for c, _ in whole_places(self.places)]
        if self.heads.sum() <= FEW and np.log(sizes).sum() <= np.log(_MOST_CROWDS):
            given = self.at_least / np.maximum(self.at_least[..., :1], 1e-300)
            counts = [np.array(index[::-1], float) for index in np.ndindex(*sizes[::-1])]
            win = np.array([[win_chances(crowd, given, c)[0] for crowd in counts] for c in places]).transpose(
                2, 0, 1, 3
            )
            return self.adopts * sizes.cumprod() // sizes, np.tile([0.0, 1.0], (len(win), 1)), win
        mean = np.tensordot(self.heads, self.at_least, 1)
        width = np.maximum(1, np.round(0.75 * np.sqrt(self.heads @ (self.at_least * (1 - self.at_least))[..., 0])))
        lowest = np.maximum(0, mean[:, 0].round() - _CROWDS // 2 * width)
        bidders = (lowest[:, None] + width[:, None] * np.arange(_CROWDS))[..., None]
        ahead = bidders * (mean / np.maximum(mean[:, :1], 1e-300))[:, None]
        win = np.stack([win_between(bidders, ahead[..., 1:], ahead[..., :-1], c) for c in places], axis=1)
        return self.adopts.astype(np.int64), np.stack([lowest, width], axis=1), win

    def _meet_the_queue(self, trips: Floats) -> None:
        """Those who lose do so more often on crowded days, and so meet a longer queue than the average."""
        game, size, (marks, crowds, win) = self.game, self.game.scenario.commuters, self._crowds()
        types = Types(self.heads.astype(np.int64), self.flow.sum(axis=2), self.adopts.astype(np.int64), marks, trips)
        lanes = Lanes(game.times, game.step, self.places, game.road.slow_places * size, game.road.chances)
        days = _days(size, types.leaving.size)
        strata, self._inflows = spread_draws(days), np.empty((len(game.times), days))
        halves = np.zeros((2, len(marks), *win.shape[:-1], len(Met)))  # always two, so that threads change no sum

        def drive(which: Ints) -> None:
            for half in which:
                for block in range(half, days // BLOCK, 2):
                    slow_lane_days(types, lanes, crowds, strata, block, halves[half], self._inflows)

        share_out(drive, np.ones(2, np.int64), days * types.leaving.size // _WORTH_A_THREAD)
        met = halves.sum(axis=0)
        always = met.sum(axis=(2, 3))
        by_class = met.reshape(*met.shape[:2], -1, len(Met))
        lose = (1 + (1e-9 - win)).reshape(len(win), -1, win.shape[-1])
        on_losing = lose.swapaxes(1, 2) @ by_class  # (H, T, B, len(Met))
        sums = np.where(self.adopts[:, None, None, None], on_losing, always[:, :, None])
        self.slow_cost = sums[..., Met.COST] / sums[..., Met.DAYS]
        self.wait = sums[..., Met.WAIT] / sums[..., Met.DAYS]
        self.delay = sums[..., Met.DELAY] / sums[..., Met.DAYS]
        self.mean_wait = always[0, :, Met.WAIT] / days  # (T,)

    def _backlogs(self) -> Floats:
        """(T, F, days), in intervals of waiting."""
        return self.game.road.exact_backlogs(self._inflows / self.game.scenario.commuters)

    @property
    def queue_spread(self) -> Floats:
        """(F, T) the standard deviation of the backlog from day to day, on each kind of road."""
        return np.asarray(self._backlogs().std(axis=2).T)

    def wait_chances(self) -> tuple[Floats, Floats]:
        waits = self.game.step * self._backlogs()[..., :BLOCK].clip(min=0)
        return waits.reshape(len(waits), -1).T, self.game.road.chances.repeat(BLOCK) / BLOCK

    def _share_back(self) -> Floats:
        """(2, 1, T, 1) one's own share of the pool, after losing and after winning."""
        game, driving, everyone = self.game, self.heads @ self.at_least[..., 0], self.heads @ self.adopts
        slow, fast = weights = game.weights[game.grant_class[:, :-OFF_ROAD]]
        claims = driving @ slow + np.minimum(driving, self.places) @ (fast - slow)
        others = (claims + (everyone - driving.sum()) * game.weights[game.home]) * (1 - 1 / max(everyone, 1))
        return np.asarray(weights / np.maximum(others + weights, 1e-300))[:, None, :, None]

    def odds(self, cohort: Cohort) -> Odds:
        h, fast = self.type_of[cohort.name], cohort.trip.cost(self.game.times[:, None])
        grant = self.grant[self.game.grant_class, None]
        cost = self.win[h] * fast + (1 - self.win[h]) * self.slow_cost[h]
        prices = None if self.prices is None else self.prices[h]
        return odds_of(self.game, cohort, self.win[h], cost, self.payment[:, h], grant, prices)

    def slow_lane(self, cohort: Cohort) -> tuple[Floats, Floats]:
        return self.wait[self.type_of[cohort.name]], self.delay[self.type_of[cohort.name]]
