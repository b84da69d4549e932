"""The morning: each commuter's VOT moves, and they pick a departure and a bid."""

import numpy as np

from carma_abm.arrays import Ints
from carma_abm.compiled import inlined, keep_apart, kernel, lean
from carma_abm.simulation.randomness import HALF, LOW_HALF, ONE, advanced, scrambled, travels
from carma_abm.simulation.state import AliasTables, Crowd

BLOCK = 1024  # commuters whose random bits are made in one go, and stay in the first-level cache


@inlined
def span(crowd: Crowd, cohort: int, part: int) -> tuple[int, int]:
    """The commuters who are in both this cohort and this part."""
    first = max(crowd.bounds[cohort], crowd.parts[part])
    return first, max(first, min(crowd.bounds[cohort + 1], crowd.parts[part + 1]))


@lean
def _draw(key: np.uint64, first: int, size: int, for_vot: Ints, for_action: Ints) -> None:
    position = advanced(key, first)
    for i in range(size):
        word, position = scrambled(position), advanced(position, 1)
        for_vot[i] = word >> (HALF + ONE)
        for_action[i] = word & LOW_HALF


@lean
def _move_vot(vot_state: Ints, draws: Ints, steps: Ints, states: int, after: Ints) -> None:
    """Invert the chain's cumulative rows. The last state has no threshold, so no draw is out of range."""
    for i in range(vot_state.size):
        after[i] = 0
    for j in range(states - 1):
        for u in range(0, states, 2):  # a select between two states vectorises better than a look-up
            pair = np.uint8(u + 1)
            even = steps[j, u]
            odd = steps[j, min(u + 1, states - 1)]
            for i in range(vot_state.size):
                step = odd if vot_state[i] == pair else even
                after[i] += np.uint8(vot_state[i] | np.uint8(1) == pair) & np.uint8(draws[i] >= step)
    for i in range(vot_state.size):
        vot_state[i] = after[i]


@lean
def _locate(karma: Ints, vot_state: Ints, draws: Ints, top: int, states: np.uint32, slots: np.uint32, at: Ints) -> None:
    """A draw's low bits pick a slot of the commuter's state. Thresholds look only at its other bits."""
    keep_apart()
    for i in range(karma.size):  # the casts keep the vectors 32 bits wide
        state = np.uint32(states * np.uint32(min(karma[i], np.int32(top))) + vot_state[i])
        at[i] = 3 * np.uint32(slots * state + np.uint32(draws[i] & np.uint32(slots - ONE)))


@lean
def _stay_home(key: np.uint64, first: int, size: int, chance: float, home: int, at: Ints) -> None:
    for i in range(size):
        at[i] = at[i] if travels(key, first + i, chance) else home


@lean
def _pick(slots: Ints, at: Ints, draws: Ints, cell: Ints, rank: Ints, count: Ints) -> None:
    keep_apart()
    for i in range(cell.size):
        slot = np.uint64(at[i])
        chosen = slots[slot + ONE + np.uint64(draws[i] >= slots[slot])]
        before = count[chosen]
        count[chosen] = before + 1
        cell[i] = chosen
        rank[i] = before


@kernel
def choose(crowd: Crowd, tables: AliasTables, key: np.uint64, travel_key: np.uint64, part: int, count: Ints) -> None:
    """Move the VOT and, for cohorts with a table, sample a cell and count it."""
    room = np.empty(3 * BLOCK + 16, np.uint32)
    room = room[(-np.int64(room.ctypes.data) & 63) // 4 :]  # vectors that straddle cache lines are slower
    for_vot = room[:BLOCK]
    for_action = room[BLOCK : 2 * BLOCK]
    at = room[2 * BLOCK :]
    after = np.empty(BLOCK, np.uint8)
    count.fill(0)
    for g in range(crowd.holds_karma.size):
        first, end = span(crowd, g, part)
        states = crowd.vot_states[g]
        slots = tables.slots[3 * max(tables.first_slot[g], 0) :]
        for start in range(first, end, BLOCK):
            stop = min(start + BLOCK, end)
            vot_state = crowd.vot_state[start:stop]
            _draw(key, start, stop - start, for_vot, for_action)
            _move_vot(vot_state, for_vot, crowd.vot_steps[g], states, after)
            if tables.first_slot[g] >= 0:
                karma = crowd.karma[start:stop]
                width = np.uint32(1 << tables.slot_bits[g])
                _locate(karma, vot_state, for_action, tables.top[g], np.uint32(states), width, at)
                if crowd.home_cell[g] >= 0:
                    _stay_home(travel_key, start, stop - start, crowd.travel_chance[g], 3 * tables.home_slot[g], at)
                _pick(slots, at, for_action, crowd.cell[start:stop], crowd.rank[start:stop], count)


@kernel
def travellers(key: np.uint64, first: int, end: int, chance: float) -> Ints:
    found = np.empty(end - first, np.int64)
    count = 0
    for commuter in range(first, end):
        found[count] = commuter
        count += travels(key, commuter, chance)
    return found[:count]


@lean
def count_own_choices(crowd: Crowd, tables: AliasTables, travel_key: np.uint64, part: int, count: Ints) -> None:
    """Count the cells that behaviours without a table have written."""
    for g in range(crowd.holds_karma.size):
        first, end = span(crowd, g, part)
        if tables.first_slot[g] < 0:
            for i in range(first, end):
                if crowd.home_cell[g] >= 0 and not travels(travel_key, i, crowd.travel_chance[g]):
                    crowd.cell[i] = crowd.home_cell[g]
                crowd.rank[i] = count[crowd.cell[i]]
                count[crowd.cell[i]] += 1


@lean
def count_again(cell: Ints, rank: Ints, count: Ints) -> None:
    count.fill(0)
    for i in range(cell.size):
        rank[i] = count[cell[i]]
        count[cell[i]] += 1
