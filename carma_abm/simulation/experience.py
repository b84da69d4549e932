"""What a stretch of simulated days offered a single commuter, and what a best response to it would save."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel
from carma_abm.mean_field.best_response import Decision, Odds
from carma_abm.policy.table import Table
from carma_abm.rules.cost import trip_cost
from carma_abm.scenario.cohorts import Cohort
from carma_abm.simulation.state import Book, Lane, Rules, World

_CENSUS_CELLS = 2**22


def padded_sum(a: Floats, b: Floats) -> Floats:
    if a.shape == b.shape:
        return a + b
    total = np.zeros(np.maximum(a.shape, b.shape))
    for part in (a, b):
        total[tuple(map(slice, part.shape))] += part
    return total


@dataclass(frozen=True)
class Experience:
    """Sums over days. Adding two gives the experience of both stretches."""

    first_win: Floats  # (1 + arrivals, T, B) b is the lowest winning bid; then weighted by slow-lane cost
    grant: Floats  # (T,)
    pool: Floats  # (1,)
    sums: Floats  # (G, 2) head count and cost
    census: Floats  # (G, karma, U) states on sampled mornings

    def __add__(self, other: "Experience") -> "Experience":
        return Experience(*(padded_sum(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


NO_EXPERIENCE = Experience(*(np.zeros((0,) * axes) for axes in (3, 1, 1, 2, 3)))


def experience_of(rules: Rules, lanes: Floats, pool: Ints, sums: Floats, census: Floats) -> Experience:
    """From some days of the log."""
    threshold = lanes[:, Lane.RIVAL_THRESHOLD].clip(max=limits.KARMA_GRID)
    whole = threshold.astype(np.int64)
    part, bids = threshold - whole, int(whole.max()) + 2
    place = (whole + bids * np.arange(len(rules.times))).ravel()
    waits, size = lanes[:, Lane.RIVAL_WAIT], bids * len(rules.times)
    costs = [trip_cost(rules.times, waits, t, *rules.penalties) for t in np.unique(rules.desired_arrival)]
    first_win = [
        np.bincount(place, (weight * (1 - part)).ravel(), size) + np.bincount(place + 1, (weight * part).ravel(), size)
        for weight in (1.0, *costs)
    ]
    return Experience(
        np.reshape(first_win, (len(first_win), -1, bids)),
        lanes[:, Lane.GRANT].sum(axis=0),
        pool.sum(keepdims=True).astype(float),
        sums[:, :, :2].sum(axis=0),
        census,
    )


@kernel
def _count_states(karma: Ints, vot_state: Ints, bounds: Ints, census: Ints) -> None:
    top = census.shape[1] - 1
    for g in range(bounds.size - 1):
        for i in range(bounds[g], bounds[g + 1]):
            census[g, np.uint64(min(karma[np.uint64(i)], top)), vot_state[np.uint64(i)]] += 1


def take_census(world: World, chains: Floats) -> Floats:
    """Tomorrow morning's states. The day's VOT step is taken in expectation, which removes its noise."""
    cohorts, vots = chains.shape[:2]
    top = min(int(world.scratch.books[Book.RICHEST]), limits.KARMA_GRID - 1, _CENSUS_CELLS // (cohorts * vots))
    census = np.zeros((cohorts, top + 1, vots), np.int64)
    _count_states(world.crowd.karma, world.crowd.vot_state, world.crowd.bounds, census)
    return np.asarray(np.einsum("gku,guv->gkv", census, chains))


def _odds(seen: Experience, rules: Rules, cohort: Cohort, bids: int) -> Odds:
    first_win = padded_sum(seen.first_win, np.zeros((1, 1, bids)))
    days = first_win[0, 0].sum()
    arrival = cohort.kind.desired_arrival
    slow_cost = first_win[1 + np.unique(rules.desired_arrival).searchsorted(arrival)] / days
    win = (first_win[0].cumsum(axis=1) / days).clip(max=1) * cohort.adopts
    cost = slow_cost.sum(axis=1, keepdims=True) - slow_cost.cumsum(axis=1) * cohort.adopts
    cost += win * trip_cost(rules.times, 0.0, arrival, *rules.penalties)[:, None]
    # A winner adds their bid to the pool, less that of whoever they displace, and gets a share of it back.
    bid = np.arange(win.shape[1])
    displaced = (first_win[0] @ bid / days - 0.5).clip(min=0)
    refund = (seen.grant / max(seen.pool[0], 1)).clip(max=1)[:, None] * (bid - displaced[:, None])
    grant = seen.grant[:, None] / days + np.stack([0 * refund, refund])
    return Odds(win, cost, grant * cohort.adopts)


def _saving(seen: Experience, rules: Rules, cohort: Cohort, table: Table | None, alike: list[int]) -> float:
    census = seen.census[alike].sum(axis=0)[:, : len(cohort.chain)]
    held = int(np.flatnonzero(census.any(axis=1))[-1])
    top = max(held + held // 4 + 8, table.top if table else 0)
    top = min(top, max(rules.cap, held)) if cohort.adopts else 0
    distribution = padded_sum(census[: held + 1], np.zeros((top + 1, 1))) / census.sum()
    decision = Decision(cohort, _odds(seen, rules, cohort, int(table.bid.max()) + 1 if table else 0), top)
    if table is not None:
        return decision.exploitability(table.regridded(distribution))
    # In a stationary state, (1 - discount) times the mean cost-to-go of any behaviour is its mean cost.
    heads, cost = seen.sums[alike].sum(axis=0)
    return float(cost / heads - decision.daily_value(decision.best_values(np.zeros(decision.states)), distribution))


def savings(seen: Experience, rules: Rules, cohorts: Sequence[Cohort], tables: Sequence[Table | None]) -> Floats:
    """Each cohort's exploitability, or NaN if it is empty. Cohorts with one table and problem are pooled."""
    pooled: dict[object, list[int]] = {}
    for g, (cohort, table) in enumerate(zip(cohorts, tables, strict=True)):
        if seen.sums[g, 0] and seen.census[g].any():
            pooled.setdefault((id(table or cohort), cohort.problem), []).append(g)
    result = np.full(len(cohorts), np.nan)
    for alike in pooled.values():
        result[alike] = _saving(seen, rules, cohorts[alike[0]], tables[alike[0]], alike)
    return result
