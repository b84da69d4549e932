"""The exact best response of one commuter to given odds, by policy iteration. Nothing is smoothed."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel
from carma_abm.equilibrium import banded
from carma_abm.game.access import TOLL
from carma_abm.game.cohorts import Cohort
from carma_abm.game.odds import Odds
from carma_abm.game.options import logit
from carma_abm.game.rules import LOST, WON
from carma_abm.policy.table import Table

# (1 - discount) * value tends to the long-run average cost; at this size it is within about 1e-6.
_LEAST_IMPATIENCE = 1e-9
_CLOSE_ENOUGH = 1e-7  # as a Bellman residual
_ROUNDING = 1e-12  # a chance that is lost in that

Landings = tuple[Ints, Floats]  # balances and their chances, with a first axis by outcome


def daily_costs(odds: Odds, cohort: Cohort, table: Table) -> Floats:
    """Of each of the table's rows."""
    column = odds.requests.column(table.access, table.bid)
    return odds.daily_cost(cohort.urgency[table.vot_state], table.interval, column)


def _results(odds: Odds, top: int, interval: Ints, column: Ints) -> list[tuple[Floats, Floats, Floats]]:
    """A loss, and a win at each price: the chance, the payment and the grant."""
    win = odds.win[interval, column]
    paid = odds.payment[:, interval, column]
    grant = np.minimum(np.maximum(odds.grant[:, interval, column], 0), top)
    results = [(1 - win, paid[LOST], grant[LOST])]
    if odds.prices is None:
        return [*results, (win, paid[WON], grant[WON])]
    for price, chance in enumerate(np.moveaxis(odds.prices[interval, column], -1, 0)):
        if chance.any():
            results.append((win * chance, np.minimum(price, 1.0 * odds.requests.bid[column]), grant[WON]))
    return results


class _Nights:
    """What can follow each of A actions, from every balance. Many share a payment and a grant, and so the work."""

    def __init__(self, odds: Odds, top: int, interval: Ints, column: Ints) -> None:
        self._chance, paid, grant = np.array(_results(odds, top, interval, column)).swapaxes(0, 1)  # each (results, A)
        pairs, which = np.unique(paid + 1j * grant, return_inverse=True)
        self._pair = which.reshape(paid.shape)
        nights = odds.rules.overnight(np.arange(top + 1)[:, None], pairs.real, pairs.imag, top)
        self._balances = np.array([balance for balance, _ in nights])  # (roundings, K, pairs)
        self._roundings = np.array([np.broadcast_to(chance, balance.shape) for balance, chance in nights])

    def expected(self, future: Floats) -> Floats:
        """From values (U, K), their means after each action: (K, U, A)."""
        by_pair = np.einsum("uokp,okp->kup", future.take(self._balances, axis=1), self._roundings)
        return np.asarray(sum(by_pair.take(pair, axis=2) * p for pair, p in zip(self._pair, self._chance, strict=True)))

    def after(self, karma: Ints, action: Ints) -> Landings:
        """As `outcomes`."""
        place = karma * self._balances.shape[2] + self._pair[:, action]
        balances = self._balances.reshape(len(self._balances), -1).take(place, axis=1)
        roundings = self._roundings.reshape(len(self._roundings), -1).take(place, axis=1)
        return balances.reshape(-1, len(action)), (roundings * self._chance[:, action]).reshape(-1, len(action))


def outcomes(odds: Odds, top: int, karma: Ints, interval: Ints, column: Ints) -> Landings:
    """The balances that can follow (each result, with the tax and the grant rounded), and their chances."""
    balances, chances = [], []
    for chance, payment, granted in _results(odds, top, interval, column):
        for balance, rounding in odds.rules.overnight(karma, payment, granted, top):
            balances.append(balance)
            chances.append(chance * rounding)
    return np.array(balances), np.array(chances)


class _Days(NamedTuple):
    """N rows of a policy, and their `outcomes`."""

    state: Ints
    weight: Floats
    balances: Ints  # (O, N)
    chances: Floats  # (O, N)


@kernel
def _transitions(days: tuple[_Days, _Days], chain: Floats, states: int) -> tuple[Floats, int]:
    """The transition matrix as `banded` lays it out, and its upper bandwidth."""
    vots, rise, fall = len(chain), 0, 0
    for state, _, balances, _ in days:
        for row in range(state.size):
            karma = state[row] // vots
            for outcome in range(len(balances)):
                rise = max(rise, balances[outcome, row] - karma)
                fall = max(fall, karma - balances[outcome, row])
    upper = (rise + 1) * vots - 1
    band = np.zeros((states, upper + (fall + 1) * vots))
    for state, weight, balances, chances in days:
        for row in range(state.size):
            today, u = state[row], state[row] % vots
            for outcome in range(len(balances)):
                chance = weight[row] * chances[outcome, row]
                for v in range(vots if chance else 0):
                    tomorrow = balances[outcome, row] * vots + v
                    band[tomorrow, upper + today - tomorrow] += chance * chain[u, v]
    return band, upper


class Decision:
    """A cohort's Markov decision problem on balances 0 to `top`, in normalised cost."""

    def __init__(self, cohort: Cohort, odds: Odds, top: int) -> None:
        self.cohort, self.top = cohort, top
        self._monotone = odds.rules.is_monotone(top)
        self.odds = odds if self._monotone else odds.with_bids(top + 1)
        self.urgency = cohort.urgency
        self._chain = np.array(cohort.chain, float, order="C")
        self.vots = len(self.urgency)
        self.states = (top + 1) * self.vots
        self.travel = cohort.kind.travel_chance
        self.taste = cohort.kind.taste
        self.home = len(odds.weights) - 1
        self.impatience = max(1 - cohort.kind.discount, _LEAST_IMPATIENCE)

    def _landings(self, table: Table) -> Landings:
        column = self.odds.requests.column(table.access, table.bid)
        return outcomes(self.odds, self.top, table.karma, table.interval, column)

    @cached_property
    def _days_off(self) -> _Days:
        states = np.arange(self.states * (self.travel < 1))
        landings = outcomes(self.odds, self.top, states // self.vots, 0 * states + self.home, 0 * states)
        return _Days(states, np.full(len(states), 1.0 - self.travel), *landings)

    def _days(self, table: Table, landings: Landings) -> tuple[_Days, _Days]:
        """With a trip, and without."""
        state = np.ascontiguousarray(table.state)
        balances = np.ascontiguousarray(landings[0])
        chances = np.ascontiguousarray(landings[1])
        return _Days(state, self.travel * table.probability, balances, chances), self._days_off

    def distribution_after(self, table: Table, days: int) -> Floats:
        """From the table's own."""
        band, upper = _transitions(self._days(table, self._landings(table)), self._chain, self.states)
        sources = np.arange(self.states)[:, None] + np.arange(band.shape[1]) - upper
        shares = table.distribution.ravel()
        for _ in range(days):
            shares = (band * shares.take(sources, mode="clip")).sum(axis=1)
        return shares.reshape(table.distribution.shape)

    def drift(self, table: Table) -> float:
        """How much of the table's distribution moves in one day (the L1 distance)."""
        return float(np.abs(self.distribution_after(table, 1) - table.distribution).sum())

    def values(self, table: Table) -> tuple[float, Floats]:
        """The table's discounted cost-to-go V, as (1 - discount) * V[0] and the array V - V[0]."""
        return self._values(table, self._landings(table), table.taste_terms(self.odds.weights, self.taste))

    def _values(self, table: Table, landings: Landings, tastes: Floats) -> tuple[float, Floats]:
        daily = daily_costs(self.odds, self.cohort, table) + tastes
        cost = self.travel * np.bincount(table.state, table.probability * daily)
        band, upper = _transitions(self._days(table, landings), self._chain, self.states)
        factors = banded.factorise(band, upper, self.impatience)
        level = 0.0
        for _ in range(2):  # the second pass takes the level out first, which keeps differences accurate
            value = cost - level
            banded.solve_one(factors, upper, value)
            level += self.impatience * value[0]
        return level, value - value[0]

    def best_values(self, relative: Floats) -> tuple[float, Floats]:
        return self.best_response(relative)[1]

    def long_run_cost(self, table: Table, start: Floats) -> float:
        """The table's mean cost a day, however impatient the cohort is, from this distribution."""
        patient = copy.copy(self)
        patient.impatience = _LEAST_IMPATIENCE
        return patient.daily_value(patient.values(table), start)

    def best_response(self, relative: Floats) -> tuple[Table, tuple[float, Floats]]:
        """The best policy and its `values`, searching from the `relative` values of any other. It has no distribution.

        Should the search stop early, the level is lowered by the Bellman residual: a saving is never understated.
        """
        interval, column = self._worth_trying()
        access, bid = (part[column] for part in self.odds.requests)
        nights = _Nights(self.odds, self.top, interval, column)
        karma = np.arange(self.top + 1)[:, None, None]
        today = self.odds.daily_cost(self.urgency[:, None], interval, column) + np.where(bid > karma, np.inf, 0)
        taken: Ints = interval
        tastes: Floats = np.zeros(0)
        level, gain, table = np.inf, np.inf, None
        for _ in range(200):
            future = (1 - self.impatience) * self.cohort.chain @ relative.reshape(-1, self.vots).T
            scores = (today + nights.expected(future)).reshape(self.states, -1)
            state, action, chance, best = self._greedy(scores, interval)
            if table is not None:
                present = scores[table.state, taken] + tastes
                gains = np.bincount(table.state, table.probability * present) - best
                gain = float(gains.max())
                if gain < _CLOSE_ENOUGH:
                    break
                action = action if self.taste else np.where(gains > 1e-9, action, taken)
            unknown = np.empty((self.top + 1, self.vots))
            table = Table(state, interval[action], access[action], bid[action], chance, unknown)
            taken = action
            tastes = table.taste_terms(self.odds.weights, self.taste)
            level, relative = self._values(table, nights.after(table.karma, action), tastes)
        assert table
        return table, (level - gain, relative)

    def _worth_trying(self) -> tuple[Ints, Ints]:
        """Under monotone rules more karma never hurts, which rules many actions out.

        A bid must then win more often than a lower one. And unless tastes can make up for it, an action must cost less,
        or leave more karma, than the cheapest with no bid.
        """
        odds = self.odds
        worthwhile = np.isfinite(odds.cost)
        if self._monotone:
            worthwhile &= (np.diff(odds.win, prepend=-1, axis=1) > 0) | (odds.requests.access >= TOLL)
        if self._monotone and not self.taste:
            safe = odds.cost[: self.home, 0].argmin()
            most_left = (odds.grant - odds.payment.clip(max=0)).max(axis=0)
            least_left = (odds.grant[:, safe, 0] - odds.payment[:, safe, 0].clip(min=0)).min()
            worthwhile &= (odds.cost < odds.cost[safe, 0]) | (most_left > least_left + 1e-12)
            worthwhile[safe, 0] = True
        is_allowed = odds.requests.bid <= min(self.top, odds.rules.max_bid)
        interval, column = np.nonzero(worthwhile[: self.home] & is_allowed)
        return interval, column

    def _greedy(self, scores: Floats, interval: Ints) -> tuple[Ints, Ints, Floats, Floats]:
        """The best policy for these `scores[s, a]`, as rows of a state, an action and a chance; and its scores."""
        states = np.arange(self.states)
        if not self.taste:
            return states, scores.argmin(axis=1), np.ones(self.states), scores.min(axis=1)
        options, first, bids = np.unique(interval, return_index=True, return_counts=True)
        actions = first[:, None] + np.minimum(np.arange(bids.max()), bids[:, None] - 1)  # padded with an option's last
        best = first + scores[:, actions].argmin(axis=2)
        chances, logsum = logit(scores[states[:, None], best], self.odds.weights[options], self.taste)
        state, option = np.nonzero(chances > _ROUNDING)
        return state, best[state, option], chances[state, option], logsum

    def daily_value(self, values: tuple[float, Floats], distribution: Floats) -> float:
        """(1 - discount) times the mean cost-to-go."""
        return values[0] + self.impatience * float(distribution.ravel() @ values[1])

    def exploitability(self, table: Table) -> float:
        """The daily cost that a best response would save, over the table's own distribution."""
        if not self.top:
            return exploitability_without_karma(self.cohort, self.odds, table)
        present = self.values(table)
        best = self.best_values(present[1])
        saving = self.daily_value(present, table.distribution) - self.daily_value(best, table.distribution)
        return float(np.maximum(saving, 0.0))  # unlike max, this keeps a NaN


def least_cost_without_karma(cohort: Cohort, odds: Odds) -> Floats:
    """Of a trip, by VOT state and with any taste. With nothing to bid, each day stands alone."""
    costs = cohort.urgency[:, None, None] * odds.cost[:-1] + odds.toll[:-1]
    by_option = costs[..., odds.requests.bid == 0].min(axis=2)
    return logit(by_option, odds.weights[:-1], cohort.kind.taste)[1] if cohort.kind.taste else by_option.min(axis=1)


def exploitability_without_karma(cohort: Cohort, odds: Odds, table: Table) -> float:
    present = table.flow @ (daily_costs(odds, cohort, table) + table.taste_terms(odds.weights, cohort.kind.taste))
    best = table.distribution.sum(axis=0) @ least_cost_without_karma(cohort, odds)
    return float(np.maximum(cohort.kind.travel_chance * (present - best), 0.0))
