"""The actor-critic's policy: how experience moves it, and which new actions it tries.

Most of a state's actions have never been tried. They all move alike, so only the others are visited one by one.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.critic import FAMILIAR
from carma_abm.behaviours.pooled import RARE, TRIALS, scale_to
from carma_abm.compiled import kernel, lean, lean_inlined, trailing_zeros
from carma_abm.simulation.alias import AliasRows
from carma_abm.simulation.randomness import below, bits, uniform

# At a bottleneck, multiplicative updates circle the equilibrium. Two things damp that: no action
# moves faster than one with chance MOBILITY, and the trend in an advantage counts _OPTIMISM times.
MOBILITY = 0.07
_OPTIMISM = 7.0
_FOOTHOLD = 0.001  # an action that proves good grows as if it had this chance already

# Since the last update, the sum and the count of TD errors; their running mean, where above 0 is worse than
# the state's usual; and the trials behind that mean, fading.
_ERROR, _TRIES, _ADVANTAGE, _EVIDENCE = range(4)


class Actor(NamedTuple):
    chances: Floats  # (S, A)
    record: Floats  # (S, A, 4)
    known: Ints  # (S, A / 64) uint64: a bit for each action whose record is not all 0
    plans: Ints  # (S,) how many of its own actions are not RARE
    source: Ints  # (S,) the state whose chances and advantages it has: its own, unless it is unfamiliar
    tolls: int


def new_actors(cohorts: int, states: int, actions: int, tolls: int) -> Actor:
    """With a first axis by cohort."""
    shape = cohorts, states, actions
    known = np.zeros((cohorts, states, actions // 64 + 1), np.uint64)
    plans = np.zeros(shape[:2], np.int64)
    source = np.tile(np.arange(states), (cohorts, 1))
    return Actor(np.zeros(shape), np.zeros((*shape, 4)), known, plans, source, tolls)


@kernel
def actor_of(actors: Actor, g: int) -> Actor:
    chances, record, known, plans, source, tolls = actors
    return Actor(chances[g], record[g], known[g], plans[g], source[g], tolls)


@lean_inlined
def _affordable(actor: Actor, balance: int) -> int:
    """How many requests are, if the table has so many."""
    return balance + 1 + actor.tolls


@lean_inlined
def note_trial(actor: Actor, s: np.uint64, a: np.uint64, error: float) -> None:
    if not actor.record[s, a, _TRIES]:
        actor.known[s, a >> np.uint64(6)] |= np.uint64(1) << (a & np.uint64(63))
    actor.record[s, a, _ERROR] += error
    actor.record[s, a, _TRIES] += 1


@lean
def _list_known(known: Ints, affordable: int, listed: Ints) -> int:
    count = 0
    for w in range(known.size):
        word = known[w]
        while word:
            listed[count] = 64 * w + np.int64(trailing_zeros(word))
            count = count + (listed[count] < affordable)
            word = word & (word - np.uint64(1))
    return count


@lean
def _sum_up_to(values: Floats, most: float) -> float:
    """Of each value or `most`, in an order that is quick and the same on every processor."""
    a = b = c = d = 0.0
    whole = np.uint64(values.size // 4 * 4)
    for i in range(np.uint64(0), whole, np.uint64(4)):
        a += values[i] if values[i] < most else most
        b += values[i + np.uint64(1)] if values[i + np.uint64(1)] < most else most
        c += values[i + np.uint64(2)] if values[i + np.uint64(2)] < most else most
        d += values[i + np.uint64(3)] if values[i + np.uint64(3)] < most else most
    for i in range(whole, np.uint64(values.size)):
        a += min(values[i], most)
    return a + b + (c + d)


@lean_inlined
def _grown(chance: float, growth: float, foothold: float, mobility: float) -> float:
    base = chance + foothold
    grown = chance + growth * (base if base < mobility else mobility)
    return grown if grown > RARE / 2 else RARE / 2


@lean
def _update_state(chance: Floats, record: Floats, known: Ints, push: Floats, step: float, mobility: float) -> bool:
    """Returns whether anyone was in it."""
    error = visits = pull = 0.0
    for a in known:
        error, visits = error + record[a, _ERROR], visits + record[a, _TRIES]
    if visits == 0:
        return False
    for i in range(known.size):
        trial, news = record[known[i]], 0.0
        trial[_EVIDENCE] = 0.99 * trial[_EVIDENCE] if trial[_EVIDENCE] > 1e-9 else 0.0
        if trial[_TRIES]:  # a common action's advantage averages three periods, a rare one's 20 trials
            trial[_EVIDENCE] = min(trial[_EVIDENCE] + trial[_TRIES], 3 * trial[_TRIES] + 20)
            news = (trial[_ERROR] - trial[_TRIES] * (error / visits + trial[_ADVANTAGE])) / trial[_EVIDENCE]
        trial[_ADVANTAGE] += news
        trial[_ERROR] = trial[_TRIES] = 0.0
        push[i] = trial[_ADVANTAGE] + _OPTIMISM * news
        pull += min(chance[known[i]], mobility) * push[i]
    step = step * visits / (visits + 3)
    usual = pull / _sum_up_to(chance, mobility)
    for i in range(known.size):
        growth = min(max(step * (usual - push[i]), -0.5), 0.5)
        foothold = _FOOTHOLD * min(record[known[i], _EVIDENCE], 1.0) * (growth > 0)
        push[i] = _grown(chance[known[i]], growth, foothold, mobility)
    growth = min(max(step * usual, -0.5), 0.5)
    for a in range(chance.size):
        chance[a] = _grown(chance[a], growth, 0.0, mobility)
    for i in range(known.size):
        chance[known[i]] = push[i]
    scale = 1 / _sum_up_to(chance, np.inf)
    for a in range(chance.size):
        chance[a] *= scale
    return True


@lean
def _take_over(actor: Actor, s: int, listed: Ints) -> None:
    """Give a state a copy of what it has borrowed."""
    chances, record, known, plans, source, _ = actor
    lender = actor.source[s]
    for w in range(known.shape[1]):
        known[s, w] |= known[lender, w]
    for a in listed[: _list_known(known[s], chances.shape[1], listed)]:
        record[s, a, _ADVANTAGE] = record[lender, a, _ADVANTAGE]
    for a in range(chances.shape[1]):
        chances[s, a] = chances[lender, a]
    plans[s], source[s] = plans[lender], s


@kernel
def update_actor(actor: Actor, visits: Floats, vots: int, intervals: int, step: float, mobility: float) -> None:
    """From the trials since the last update. `visits` are the critic's."""
    chances, record, known, plans, source, _ = actor
    actions = actor.chances.shape[1]
    listed = np.empty(actions + 1, np.uint32)
    push = np.empty(actions)
    for s in range(len(chances)):
        if source[s] != s and visits[s] >= FAMILIAR:
            _take_over(actor, s, listed)
    for s in range(len(chances)):
        chance = chances[s][: _affordable(actor, s // vots) * intervals]
        tried = listed[: _list_known(known[s], chance.size, listed)]
        if s >= 3 * vots and visits[s] < FAMILIAR:  # do as those with one credit fewer do
            source[s] = source[s - vots]
            plans[s] = 0
            for a in tried:
                record[s, a, _ERROR] = record[s, a, _TRIES] = 0.0
        elif _update_state(chance, record[s], tried, push, step, mobility):
            count = 0
            for a in range(chance.size):
                count += chance[a] >= RARE
            plans[s] = count


@lean
def _trial(actor: Actor, s: int, vots: int, intervals: int, key: np.uint64, trial: int) -> int:
    """The first is any action. The others vary slightly what is done at a similar balance."""
    chances = actor.chances
    k, u = divmod(s, vots)
    draws = bits(bits(key, s), trial)
    top = len(chances) // vots - 1
    highest = min(_affordable(actor, k), chances.shape[1] // intervals) - 1
    actions = chances.shape[1]
    if trial == 0:
        return int(below(bits(key, s), 0, (highest + 1) * intervals))
    like = chances[actor.source[min(max(k + below(draws, 0, 5) - 2, 0), top) * vots + u]]
    a = 0
    left = uniform(draws, 1) - like[0]
    while left > 0 and a < actions - 1:
        a += 1
        left -= like[np.uint64(a)]
    t = min(max(a % intervals + (-1, 0, 0, 1)[below(draws, 2, 4)], 0), intervals - 1)
    return int(min(max(a // intervals + (-2, -1, -1, 0, 0, 1, 1, 2)[below(draws, 3, 8)], 0), highest) * intervals + t)


@lean
def list_rows(
    actor: Actor, s: int, shape: tuple[int, int], exploring: tuple[float, np.uint64], first_cell: int, rows: AliasRows
) -> int:
    """A state's plans and, with some chance of exploration, its trials. Returns their number."""
    vots, intervals = shape
    exploration, key = exploring
    count = np.uint64(0)
    chance = actor.chances[actor.source[s]]
    first = first_cell + s % vots * actor.chances.shape[1]
    for start in range(0, min(_affordable(actor, actor.source[s] // vots) * intervals, chance.size), intervals):
        of_bid, common = chance[start : start + intervals], 0
        for t in range(intervals):
            common += of_bid[t] >= RARE
        if common:
            for t in range(intervals):
                rows.chance[count] = of_bid[t]
                rows.cell[count] = first + start + t
                count += np.uint64(of_bid[t] >= RARE)
    plans = np.int64(count)
    trials = TRIALS * (exploration > 0)
    scale_to(rows.chance, count, 1 - exploration)
    for trial in range(trials):
        rows.chance[plans + trial] = exploration / TRIALS
        rows.cell[plans + trial] = first + _trial(actor, s, vots, intervals, key, trial)
    return int(plans + trials)
