"""What a stretch of simulated days offered a single commuter, and what a best response to it would save."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints, padded_sum
from carma_abm.compiled import kernel
from carma_abm.equilibrium.best_response import Decision
from carma_abm.game.access import KARMA, by_access
from carma_abm.game.auction import NO_PLACE
from carma_abm.game.cohorts import Cohort, distinct
from carma_abm.game.cost import Trip, compiled_trip_cost
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.game.odds import Odds, odds_of
from carma_abm.game.options import OFF_ROAD
from carma_abm.policy.table import Table
from carma_abm.simulation.memory import fill_aims
from carma_abm.simulation.state import Account, ByInterval, Total, World

_CENSUS_CELLS = 2**22
_HIGHEST = limits.KARMA_GRID  # threshold that is told apart


@dataclass(frozen=True)
class Experience:
    """Sums over days with one cap."""

    cap: int
    first_win: Floats  # (1 + trips, T, B) b is the lowest winning bid; then weighted by slow-lane cost
    always: Floats  # (1 + trips, T) the same, whether or not any bid wins
    lots: Floats  # (1 + trips, W, T) the same, by the chance in each lot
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
    by_interval: Floats, weights: Floats, departures: Floats, trips: Floats, sums: tuple[Floats, Floats, Floats]
) -> None:
    """Add to the `first_win`, `always` and `price` of an `Experience`. For speed, trips are the last axis here."""
    first_win, always, price = sums
    arrival = trips[0]
    alpha = trips[1]
    beta = trips[2]
    gamma = trips[3]
    cost = np.ones(always.shape[1])
    for t in range(len(departures)):
        minute = departures[t]
        for day in range(len(by_interval)):
            threshold = by_interval[day, ByInterval.RIVAL_THRESHOLD.value, t]
            wait = by_interval[day, ByInterval.RIVAL_WAIT.value, t]
            any_place = threshold < NO_PLACE
            threshold = min(threshold, _HIGHEST) if any_place else 0.0
            whole = np.uint64(threshold)
            part = threshold % 1
            weight = weights[day]
            price[t, whole] += weight * any_place
            for i in range(np.uint64(arrival.size)):
                cost[i + np.uint64(1)] = compiled_trip_cost(minute[i], wait, arrival[i], alpha[i], beta[i], gamma[i])
            for j in range(np.uint64(cost.size)):
                always[t, j] += weight * cost[j]
                first_win[t, whole, j] += weight * any_place * (1 - part) * cost[j]
                first_win[t, whole + np.uint64(1), j] += weight * part * cost[j]


def _sum_lots(game: Game, by_interval: Floats, weights: Floats, aims: Floats) -> Floats:
    sums = np.zeros((1 + len(game.trips), len(game.gates.share), len(game.times)))
    if not all(access.by_bid for access in game.accesses.values()):
        chances = by_interval[:, ByInterval.LOT :] * weights[:, None, None]
        sums[0] = chances.sum(axis=0)
        for i, trip in enumerate(game.trips):
            cost = trip.cost(game.times, by_interval[:, ByInterval.RIVAL_WAIT], aims[:, i])
            sums[1 + i] = np.einsum("dwt,dt->wt", chances, cost)
    return sums


def experience_of(game: Game, world: World, rows: slice, census: Floats, weights: Floats) -> Experience:
    """From some days of the log. Their `weights` take the road's luck out of what the days cost."""
    threshold = world.log.by_interval[rows, ByInterval.RIVAL_THRESHOLD, :-OFF_ROAD]
    bids = int(min(threshold.max(initial=0, where=threshold < NO_PLACE), _HIGHEST)) + 2
    intervals = len(game.times)
    kinds = 1 + len(game.trips)
    first_win = np.zeros((intervals, bids, kinds))
    always = np.zeros((intervals, kinds))
    price = np.zeros((intervals, bids))
    trips = np.array(game.trips)
    aims = np.empty((intervals, len(game.trips)))
    fill_aims(world.scratch.recent, trips, aims)
    departures = Trip(*trips.T).departure(game.times[:, None], aims)
    _sum_days(world.log.by_interval[rows], weights, departures, trips.T.copy(), (first_win, always, price))
    return Experience(
        world.conditions.cap,
        np.moveaxis(first_win, -1, 0),
        always.T,
        _sum_lots(game, world.log.by_interval[rows, :, :-OFF_ROAD], weights, aims),
        price,
        world.log.by_interval[rows, [ByInterval.GRANT, ByInterval.WINNER_GRANT]].sum(axis=0),
        np.array([world.log.books[rows, [Total.PAYMENTS, Total.DECAYED]].sum()], float),
        np.tensordot(weights, world.log.sums[rows], 1),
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


def _odds(seen: Experience, game: Game, cohort: Cohort, highest_bid: int) -> Odds:
    days = seen.always[0, 0]
    trip = 1 + game.trips.index(cohort.trip)
    requests = game.requests(max(highest_bid, seen.price.shape[1]) - 1)
    used = game.accesses_used(cohort, requests)
    # Each pair is the chance of a place, and the slow lane's cost on the days that it is won.
    in_the_auction = padded_sum(seen.first_win[[0, trip]], np.zeros((1, *used.shape))).cumsum(axis=2) / days
    pairs = {
        turn: in_the_auction if access.by_bid else seen.lots[[0, trip], turn, :, None] / days
        for turn, access in game.accesses.items()
    }
    win, spared = by_access(np.stack([used, used]), pairs)
    win = win.clip(max=1)
    cost = seen.always[trip, :, None] / days - spared + win * cohort.trip.cost(game.times)[:, None]

    price = padded_sum(seen.price, np.zeros(win.shape)) / days
    outright = (price.cumsum(axis=1) - price) * (used == KARMA)
    share_back = (seen.grant[:, :-OFF_ROAD, None] / max(seen.pool[0], 1)).clip(max=1)
    paid = game.rules.mean_payments(win, outright, share_back)
    prices = game.rules.price_chances(win, outright)
    return odds_of(
        game, cohort, requests, win, cost, paid, cohort.kind.grant_weight * seen.grant[..., None] / days, prices
    )


def _decision(
    seen: Experience, game: Game, cohort: Cohort, table: Table | None, alike: list[int]
) -> tuple[Decision, Floats]:
    """What the days offered these cohorts, and their distribution."""
    census = seen.census[alike].sum(axis=0)[:, : len(cohort.chain)]
    held = int(np.flatnonzero(census.any(axis=1))[-1])
    top = max(held + held // 4 + 8, table.top if table else 0)
    top = min(top, max(seen.cap, held)) if cohort.holds_karma else 0
    distribution = padded_sum(census[: held + 1], np.zeros((top + 1, 1))) / census.sum()
    return Decision(cohort, _odds(seen, game, cohort, table.highest_bid if table else 0), top), distribution


def exact_responses(stretches: Iterable[Experience], game: Game) -> Iterator[tuple[str, Table, Floats]]:
    """For each cohort that was there: its name, its best response, and that one's cost-to-go by state.

    They are under the cap of most of the days, and the distribution is the one that was seen.
    """
    seen = max(merged(stretches), key=lambda stretch: stretch.always[0, 0])
    for g in np.flatnonzero(seen.census.any(axis=(1, 2))).tolist():
        decision, distribution = _decision(seen, game, cohort := game.cohorts[g], None, [g])
        table, (level, relative) = decision.best_response(np.zeros(decision.states))
        values = relative + (level / (1 - cohort.kind.discount) if cohort.kind.discount < 1 else 0)
        yield cohort.name, replace(table, distribution=distribution), values.reshape(distribution.shape)


def _saving(seen: Experience, game: Game, cohort: Cohort, table: Table | None, alike: list[int]) -> float:
    decision, distribution = _decision(seen, game, cohort, table, alike)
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
    _, pool_of = distinct(
        (id(table or c), game.decision_of(c), c.holds_karma) for c, table in zip(game.cohorts, tables, strict=True)
    )
    for seen in merged(stretches):
        present = seen.sums[:, Sum.COMMUTERS] * seen.census.any(axis=(1, 2))
        present *= np.isin(pool_of, pool_of[list(wanted)]) if wanted else 1
        for pool in np.unique(pool_of[present > 0]):
            alike = np.flatnonzero((pool_of == pool) & (present > 0)).tolist()
            total[alike] += present[alike] * _saving(seen, game, game.cohorts[alike[0]], tables[alike[0]], alike)
        heads += present
    return np.divide(total, heads, out=np.full(len(heads), np.nan), where=heads > 0)
