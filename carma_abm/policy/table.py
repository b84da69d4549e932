"""One type's policy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.access import KARMA, Requests
from carma_abm.game.options import taste_term

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """pi and d. One row per action with a positive chance, sorted by state s = karma * U + vot_state.

    A balance above `top` acts as `top` does. The chances are those of a day with a trip, and the interval
    after the last stands for the alternative. `access` and `bid` are as in `Requests`.
    """

    state: Ints
    interval: Ints
    access: Ints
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

    def actions(self, rows: Any = slice(None)) -> tuple[Ints, Ints, Ints]:
        """The interval, the access and the bid of these rows."""
        return self.interval[rows], self.access[rows], self.bid[rows]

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
        chances = np.r_[travel_chance * self.probability, np.full(len(states), 1 - travel_chance)]
        requests = np.r_[self.access, 0 * states + KARMA], np.r_[self.bid, 0 * states]
        options = np.r_[self.interval, 0 * states + home]
        return Table(np.r_[self.state, states], options, *requests, chances, self.distribution)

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

    def demand(self, options: int, requests: Requests) -> Floats:
        """nu: the share of the type that takes each action, by option and request."""
        columns = len(requests.bid)
        action = self.interval * columns + requests.column(self.access, self.bid)
        return weighted_count(action, self.flow, options * columns).reshape(options, columns)

    @classmethod
    def from_rows(cls, state: Ints, actions: Sequence[Ints], weight: Floats, distribution: Floats) -> "Table":
        """Rows in any order. Repeats are merged, and each state's weights scaled to sum to 1."""
        kept = weight > _NEGLIGIBLE
        columns = [column[kept] for column in (state, *actions)]
        shape = [int(column.max()) + 1 for column in columns]
        distinct, row = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        state, interval, access, bid = np.unravel_index(distinct, shape)
        weight = weighted_count(row, weight[kept])
        totals = np.bincount(state, weight)
        totals[np.abs(totals - 1) < 1e-13] = 1  # so that saving and loading changes no bit
        return cls(state, interval, access, bid, weight / totals[state], distribution)

    @classmethod
    def without_bids(cls, chances: Floats, vot_shares: Floats, karma: int = 0) -> "Table":
        """Keep a balance of `karma` for ever. The `chances` broadcast to VOT state, option and request.

        The first request is a bid of 0, and the others are the tolls.
        """
        distribution = np.zeros((karma + 1, len(vot_shares)))
        distribution[karma] = vot_shares
        chances = np.broadcast_to(chances, (*distribution.shape, *chances.shape[-2:]))
        by_state = chances.reshape(distribution.size, *chances.shape[-2:])
        rows = state, interval, request = np.nonzero(by_state > _NEGLIGIBLE)
        chance = by_state[rows] / np.bincount(state, by_state[rows])[state]
        return cls(state, interval, KARMA + request, 0 * state, chance, distribution)

    def held_by(self, census: Floats) -> "Table":
        """The same behaviour and grid, with the distribution of `census[karma, u]` unless that is empty."""
        if not census.any():
            return self
        distribution = np.zeros(self.distribution.shape)
        distribution[: len(census)] = census[: self.top + 1, : self.vots]
        distribution[-1] += census[self.top + 1 :, : self.vots].sum(axis=0)
        return replace(self, distribution=distribution / distribution.sum())

    def regridded(self, distribution: Floats) -> "Table":
        """The same behaviour on the karma grid of another distribution."""
        top_rows = np.flatnonzero(self.karma == self.top)
        extra = np.arange(1, len(distribution) - self.top)
        rows = np.r_[np.flatnonzero(self.karma < len(distribution)), np.tile(top_rows, len(extra))]
        state = self.state[rows]
        state[len(rows) - len(extra) * len(top_rows) :] += np.repeat(extra, len(top_rows)) * self.vots
        return Table(state, *self.actions(rows), self.probability[rows], distribution)
