"""What a stretch of simulated days offered a single commuter, and what a best response to it would save."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel
from carma_abm.equilibrium.best_response import Decision
from carma_abm.game.auction import NO_PLACE, margin_over_price, mean_payment, price_chances
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.cost import compiled_trip_cost
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, odds_of
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table
from carma_abm.simulation.state import Account, ByInterval, Sum, Total, World

_CENSUS_CELLS = 2**22
_HIGHEST = limits.KARMA_GRID  # threshold that is told apart


def padded_sum(a: Floats, b: Floats) -> Floats:
    if a.shape == b.shape:
        return a + b
    total = np.zeros(np.maximum(a.shape, b.shape))
    for part in (a, b):
        total[tuple(map(slice, part.shape))] += part
    return total


@dataclass(frozen=True)
class Experience:
    """Sums over days with one cap."""

    cap: int
    first_win: Floats  # (1 + trips, T, B) b is the lowest winning bid; then weighted by slow-lane cost
    always: Floats  # (1 + trips, T) the same, whether or not any bid wins
    price: Floats  # (T, B) days on which b would be the highest losing bid
    grant: Floats  # (2, T + 2) after losing and after winning
    pool: Floats  # (1,)
    sums: Floats  # (G, len(Sum))
    census: Floats  # (G, karma, U) states on sampled mornings


NO_CENSUS: Floats = np.zeros((0, 0, 0))


def merged(stretches: Iterable[Experience]) -> list[Experience]:
    """One for each cap."""
    by_cap: dict[int, Experience] = {}
    for new in stretches:
        if old := by_cap.get(new.cap):
            new = Experience(
                new.cap, *(padded_sum(getattr(old, f.name), getattr(new, f.name)) for f in fields(new)[1:])
            )
        by_cap[new.cap] = new
    return list(by_cap.values())


@kernel
def _sum_days(
    by_interval: Floats, times: Floats, trips: Floats, first_win: Floats, always: Floats, price: Floats
) -> None:
    for t in range(times.size):
        for day in range(len(by_interval)):
            threshold = by_interval[day, ByInterval.RIVAL_THRESHOLD.value, t]
            wait, open_ = by_interval[day, ByInterval.RIVAL_WAIT.value, t], threshold < NO_PLACE
            threshold = min(threshold, _HIGHEST) if open_ else 0.0  # on some days there is no place at all
            whole, part = np.uint64(threshold), threshold % 1
            price[t, whole] += open_
            for j in range(len(always)):
                weight, i = 1.0, max(j - 1, 0)
                if j:
                    weight = compiled_trip_cost(times[t], wait, trips[i, 0], trips[i, 1], trips[i, 2], trips[i, 3])
                always[j, t] += weight
                first_win[j, t, whole] += weight * open_ * (1 - part)
                first_win[j, t, whole + np.uint64(1)] += weight * part


def experience_of(game: Game, world: World, rows: slice, census: Floats) -> Experience:
    """From some days of the log."""
    threshold = world.log.by_interval[rows, ByInterval.RIVAL_THRESHOLD, :-OFF_ROAD]
    bids = int(min(threshold.max(initial=0, where=threshold < NO_PLACE), _HIGHEST)) + 2
    shape = 1 + len(game.trips), len(game.times), bids
    sums = np.zeros(shape), np.zeros(shape[:2]), np.zeros(shape[1:])
    _sum_days(world.log.by_interval[rows], game.times, np.array(game.trips), *sums)
    return Experience(
        world.conditions.cap,
        *sums,
        world.log.by_interval[rows, [ByInterval.GRANT, ByInterval.WINNER_GRANT]].sum(axis=0),
        np.array([world.log.books[rows, [Total.PAYMENTS, Total.DECAYED]].sum()], float),
        world.log.sums[rows].sum(axis=0),
        census,
    )


@kernel
def count_states(karma: Ints, vot_state: Ints, bounds: Ints, census: Ints) -> None:
    top = census.shape[1] - 1
    for g in range(bounds.size - 1):
        for i in range(bounds[g], bounds[g + 1]):
            census[g, np.uint64(min(karma[np.uint64(i)], top)), vot_state[np.uint64(i)]] += 1


def take_census(world: World, census: Callable[[int], Ints], chains: Floats) -> Floats:
    """Tomorrow morning's states. The day's VOT step is taken in expectation, which removes its noise."""
    cohorts, vots = chains.shape[:2]
    top = min(int(world.scratch.accounts[Account.RICHEST]), limits.KARMA_GRID - 1, _CENSUS_CELLS // (cohorts * vots))
    return census(top).astype(float) @ chains


def _odds(seen: Experience, game: Game, cohort: Cohort, bids: int) -> Odds:
    first_win = padded_sum(seen.first_win, np.zeros((1, 1, bids)))
    days, trip = seen.always[0, 0], 1 + game.trips.index(cohort.trip)
    win = (first_win[0].cumsum(axis=1) / days).clip(max=1) * cohort.adopts
    cost = (seen.always[trip, :, None] - first_win[trip].cumsum(axis=1) * cohort.adopts) / days
    cost += win * cohort.trip.cost(game.times)[:, None]
    price = padded_sum(seen.price, np.zeros(win.shape)) / days
    outright = (price.cumsum(axis=1) - price) * cohort.adopts
    # A winner adds their own bid to the pool, less that of whoever they displace, and gets a share of it back.
    share = (seen.grant[1, :-OFF_ROAD, None] / max(seen.pool[0], 1)).clip(max=1) * (not game.pays_threshold)
    paid = mean_payment(game.pays_threshold, win, outright) - share * margin_over_price(win, outright)
    prices = price_chances(win, outright) if game.pays_threshold else None
    return odds_of(game, cohort, win, cost, paid, seen.grant[..., None] / days, prices)


def _saving(seen: Experience, game: Game, cohort: Cohort, table: Table | None, alike: list[int]) -> float:
    census = seen.census[alike].sum(axis=0)[:, : len(cohort.chain)]
    held = int(np.flatnonzero(census.any(axis=1))[-1])
    top = max(held + held // 4 + 8, table.top if table else 0)
    top = min(top, max(seen.cap, held)) if cohort.adopts else 0
    distribution = padded_sum(census[: held + 1], np.zeros((top + 1, 1))) / census.sum()
    decision = Decision(cohort, _odds(seen, game, cohort, int(table.bid.max()) + 1 if table else 0), top)
    if table is not None:
        return decision.exploitability(table.regridded(distribution))
    # In a stationary state, (1 - discount) times the mean cost-to-go of any behaviour is its mean cost.
    heads, cost, tastes = seen.sums[alike].sum(axis=0)[[Sum.COMMUTERS, Sum.COST, Sum.TASTE]]
    return float(
        (cost + tastes) / heads - decision.daily_value(decision.best_values(np.zeros(decision.states)), distribution)
    )


def savings(
    stretches: Iterable[Experience], game: Game, tables: Sequence[Table | None], wanted: Sequence[int] = ()
) -> Floats:
    """The exploitability of the `wanted` cohorts, or of all; NaN if empty. Those alike in all else are pooled."""
    total, heads = np.zeros((2, len(tables)))
    _, pool_of = distinct((id(table or c), c.problem) for c, table in zip(game.cohorts, tables, strict=True))
    for seen in merged(stretches):
        present = seen.sums[:, Sum.COMMUTERS] * seen.census.any(axis=(1, 2))
        present *= np.isin(pool_of, pool_of[list(wanted)]) if wanted else 1
        for pool in np.unique(pool_of[present > 0]):
            alike = np.flatnonzero((pool_of == pool) & (present > 0)).tolist()
            total[alike] += present[alike] * _saving(seen, game, game.cohorts[alike[0]], tables[alike[0]], alike)
        heads += present
    return np.divide(total, heads, out=np.full(len(heads), np.nan), where=heads > 0)
