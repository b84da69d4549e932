"""One type's policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.options import PAY_TOLL, taste_term

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """pi and d. One row per action with a positive chance, sorted by state s = karma * U + vot_state.

    A balance above `top` acts as `top` does. The chances are those of a day with a trip, and the interval
    after the last stands for the alternative. A bid of PAY_TOLL asks for a tolled place.
    """

    state: Ints
    interval: Ints
    bid: Ints
    probability: Floats
    distribution: Floats  # (top + 1, U), summing to 1

    @property
    def top(self) -> int:
        return len(self.distribution) - 1

    @property
    def vots(self) -> int:
        return int(self.distribution.shape[1])

    @property
    def karma(self) -> Ints:
        return self.state // self.vots

    @property
    def vot_state(self) -> Ints:
        return self.state % self.vots

    @property
    def highest_bid(self) -> int:
        return int(self.bid.max(initial=0))

    @property
    def flow(self) -> Floats:
        """The share of the type that takes each row's action."""
        return self.distribution.ravel()[self.state] * self.probability

    @property
    def mean_karma(self) -> float:
        return float(self.distribution.sum(axis=1) @ np.arange(self.top + 1))

    def rows_picked(self, state: Ints, draw: Floats) -> Ints:
        """In these states, by uniform draws."""
        first = self.state.searchsorted(np.arange(self.distribution.size + 1))
        before = np.r_[0, self.probability.cumsum()]
        return np.asarray(np.minimum(before.searchsorted(before[first[state]] + draw, "right"), first[state + 1]) - 1)

    def rows_liked(self, state: Ints, likings: Floats, draw: Floats) -> Ints:
        """The same, given Gumbel likings for each option. Options come up as often, and to those who like them."""
        options = likings.shape[1]
        choice = self.state * options + self.interval
        chances = weighted_count(choice, self.probability, self.distribution.size * options)
        with np.errstate(divide="ignore"):
            liked = state * options + (np.log(chances).reshape(-1, options)[state] + likings).argmax(axis=1)
        order = choice.argsort(kind="stable")
        first, end = choice[order].searchsorted([liked, liked + 1])
        before = np.r_[0, self.probability[order].cumsum()]
        return order[np.minimum(before.searchsorted(before[first] + draw * chances[liked], "right"), end) - 1]

    def with_days_off(self, travel_chance: float, home: int) -> "Table":
        """With unsorted rows added for the days with no trip."""
        if travel_chance == 1:
            return self
        states = np.arange(self.distribution.size)
        rows = np.r_[self.state, states], np.r_[self.interval, 0 * states + home], np.r_[self.bid, 0 * states]
        chances = np.r_[travel_chance * self.probability, np.full(len(states), 1 - travel_chance)]
        return Table(*rows, chances, self.distribution)

    def taste_terms(self, weights: Floats, taste: float) -> Floats:
        """What tastes add to each row's cost, on average."""
        if not taste:
            return np.zeros(len(self.state))
        option = self.state * len(weights) + self.interval
        return taste_term(weighted_count(option, self.probability)[option], weights[self.interval], taste)

    def mean_tastes(self, weights: Floats, taste: float) -> Floats:
        """`taste_terms` by state, in the shape of the distribution."""
        terms = self.probability * self.taste_terms(weights, taste)
        return weighted_count(self.state, terms, self.distribution.size).reshape(self.distribution.shape)

    def demand(self, shape: tuple[int, int]) -> Floats:
        """nu: the share of the type that takes each action, by interval and `Game.bid_columns`."""
        action = self.interval * shape[1] + self.bid % shape[1]
        return weighted_count(action, self.flow, shape[0] * shape[1]).reshape(shape)

    @classmethod
    def from_rows(cls, state: Ints, interval: Ints, bid: Ints, weight: Floats, distribution: Floats) -> "Table":
        """Rows in any order. Repeats are merged, and each state's weights scaled to sum to 1."""
        kept = weight > _NEGLIGIBLE
        shape = (distribution.size, int(interval.max()) + 1, int(bid.max()) + 1 - PAY_TOLL)
        actions, row = np.unique(
            np.ravel_multi_index((state[kept], interval[kept], bid[kept] - PAY_TOLL), shape), return_inverse=True
        )
        state, interval, bid = np.unravel_index(actions, shape)
        weight = weighted_count(row, weight[kept])
        totals = np.bincount(state, weight)
        totals[np.abs(totals - 1) < 1e-13] = 1  # so that saving and loading changes no bit
        return cls(state, interval, bid + PAY_TOLL, weight / totals[state], distribution)

    @classmethod
    def from_dense(cls, chances: Floats, interval: Ints, bid: Ints, distribution: Floats) -> "Table":
        """`chances[s, a]` over actions a with these intervals and bids."""
        state, action = np.nonzero(chances)
        return cls.from_rows(state, interval[action], bid[action], chances[state, action], distribution)

    @classmethod
    def without_bids(cls, departures: Floats, vot_shares: Floats, karma: int = 0, tolled: Any = 0.0) -> "Table":
        """Keep a balance of `karma` for ever. Leave by `departures[u, t]` with a bid of 0, or by `tolled[u, t]`."""
        distribution = np.zeros((karma + 1, len(vot_shares)))
        distribution[karma] = vot_shares
        by_action = np.concatenate(np.broadcast_arrays(tolled, departures), axis=-1)
        chances = np.broadcast_to(by_action, (*distribution.shape, by_action.shape[-1]))
        row, intervals = np.indices((2, departures.shape[-1])).reshape(2, -1)
        return cls.from_dense(chances.reshape(distribution.size, -1), intervals, row + PAY_TOLL, distribution)

    def held_by(self, census: Floats) -> "Table":
        """The same behaviour and grid, with the distribution of `census[karma, u]` unless that is empty."""
        if not census.any():
            return self
        distribution = np.zeros(self.distribution.shape)
        distribution[: len(census)] = census[: self.top + 1, : self.vots]
        distribution[-1] += census[self.top + 1 :, : self.vots].sum(axis=0)
        return Table(self.state, self.interval, self.bid, self.probability, distribution / distribution.sum())

    def regridded(self, distribution: Floats) -> "Table":
        """The same behaviour on the karma grid of another distribution."""
        top_rows = np.flatnonzero(self.karma == self.top)
        extra = np.arange(1, len(distribution) - self.top)
        rows = np.r_[np.flatnonzero(self.karma < len(distribution)), np.tile(top_rows, len(extra))]
        state = self.state[rows]
        state[len(rows) - len(extra) * len(top_rows) :] += np.repeat(extra, len(top_rows)) * self.vots
        return Table(state, self.interval[rows], self.bid[rows], self.probability[rows], distribution)
