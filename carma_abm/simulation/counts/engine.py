"""One replication's head counts, advanced day by day."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.errors import InputError
from carma_abm.policy.table import Table
from carma_abm.simulation.behaviour import FixedPolicy
from carma_abm.simulation.counts.day import Plans, run_days
from carma_abm.simulation.counts.samplers import drawn_from
from carma_abm.simulation.engine import BaseEngine
from carma_abm.simulation.state import Account


def _given_none_before(chances: Floats) -> Floats:
    """The last that can happen gets exactly 1."""
    return np.asarray(chances / np.maximum(chances[::-1].cumsum()[::-1], 1e-300))


def _plans(behaviours: Sequence[FixedPolicy], vots: int) -> Plans:
    vot_chance = np.ones((len(behaviours), vots, vots))
    starts = []
    chances = []
    cells = list[Ints]()
    for g, behaviour in enumerate(behaviours):
        first_row, chance, cell = behaviour.rows()
        chain = behaviour.cohort.chain
        vot_chance[g, : len(chain), : len(chain)] = [_given_none_before(row) for row in chain]
        starts.append(first_row + sum(map(len, cells)))
        order = np.lexsort((-chance, first_row.searchsorted(np.arange(len(chance)), "right")))  # likely ones first
        chances += [_given_none_before(of_state) for of_state in np.split(chance[order], first_row[1:-1])]
        cells.append(cell[order] + behaviour.first_cell)
    first_state = np.cumsum([0, *map(len, starts)])
    most = max(int(np.diff(of_cohort).max()) for of_cohort in starts)
    return Plans(vot_chance, first_state, np.concatenate(starts), np.concatenate(chances), np.concatenate(cells), most)


def _drawn(counts: Ints, size: int, rng: np.random.Generator) -> Ints:
    return drawn_from(rng.integers(2**63, size=2, dtype=np.uint64), counts.ravel(), size).reshape(counts.shape)


class CountsEngine(BaseEngine):
    """As `Engine`, for fixed policies. Its days have the same distribution, and nobody has a history."""

    individuals = False
    counts: Ints  # (G, balances, U)

    def _start(self, tables: Mapping[str, Table] | None) -> None:
        rng = self._rng(0)
        average = self.scenario.karma.average
        vots = int(self.world.crowd.vot_states.max())
        self._plans = _plans(cast(Sequence[FixedPolicy], self.behaviours), vots)
        tables = tables or {}
        top = max([average, *(table.top for table in tables.values())])
        self.counts = np.zeros((len(self.cohorts), top + 1, vots), np.int64)
        for g, (cohort, size) in enumerate(zip(self.cohorts, np.diff(self.world.crowd.bounds), strict=True)):
            for u, heads in enumerate(rng.multinomial(size, cohort.vot_shares)):
                shares = tables[cohort.name].distribution[:, u] if cohort.name in tables else np.zeros(1)
                if cohort.holds_karma and shares.any():
                    self.counts[g, : len(shares), u] = rng.multinomial(heads, shares / shares.sum())
                else:
                    self.counts[g, average * cohort.holds_karma, u] = heads
        self._balance_books(rng)

    def _balance_books(self, rng: np.random.Generator) -> None:
        """As `balance_books`: round after round, everyone with room gains or loses a credit, and the last is by lot."""
        adopts = self.world.crowd.holds_karma.astype(bool)
        cap = self.world.conditions.cap
        counts = self.census(min(cap, self.counts.shape[1] - 1))
        adopters = int(counts[adopts].sum())
        short = self.scenario.karma.average * adopters - int(counts.sum(axis=(0, 2)) @ np.arange(counts.shape[1]))
        while short:
            step = 1 if short > 0 else -1
            counts = np.pad(counts, ((0, 0), (0, int(counts[:, -1].any())), (0, 0)))
            after = np.arange(counts.shape[1]) + step
            able = counts * (adopts[:, None] & (after >= 0) & (after <= cap))[..., None]
            moving = _drawn(able, min(abs(short), int(able.sum())), rng)
            counts = counts - moving + np.roll(moving, step, axis=1)
            short = short - step * int(moving.sum())
        self.counts = counts
        accounts = self.world.scratch.accounts
        accounts[Account.ADOPTERS] = adopters
        accounts[Account.RICHEST] = np.flatnonzero(counts.any(axis=(0, 2)))[-1]

    def _regroup(self, bounds: Ints, rng: np.random.Generator) -> None:
        for g, joining in enumerate((bounds - self.world.crowd.bounds)[1:-1]):  # cohort g + 1 is g's non-adopters
            if joining:
                source, target, karma = (g + 1, g, self.scenario.karma.average) if joining > 0 else (g, g + 1, 0)
                self.counts = np.pad(self.counts, ((0, 0), (0, max(0, karma + 1 - self.counts.shape[1])), (0, 0)))
                moving = _drawn(self.counts[source], abs(int(joining)), rng)
                self.counts[source] -= moving
                self.counts[target, karma] += moving.sum(axis=0)
        self.world.crowd.bounds[:] = bounds
        self._balance_books(rng)

    def _play(self, days: int) -> None:
        try:
            self.counts, played = run_days(self.world, self._plans, self.counts, self.day, days)
            self.day += played
        except OverflowError:
            raise InputError(
                f"engine: a balance passed {limits.COUNTED_BALANCE:,} credits, which is too many to count by; "
                "set karma.cap or karma.decay, or use the commuters engine"
            ) from None

    def census(self, top: int) -> Ints:
        counts = np.pad(self.counts, ((0, 0), (0, max(0, top + 1 - self.counts.shape[1])), (0, 0)))
        return np.concatenate([counts[:, :top], counts[:, top:].sum(axis=1, keepdims=True)], axis=1)
