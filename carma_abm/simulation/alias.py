"""Alias tables, from which an action is sampled with one look-up. `AliasTables` gives their layout."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined


def slot_bits_for(actions: int) -> int:
    return max(1, (actions - 1).bit_length())


@lean_inlined
def _fill_run(slots: Ints, never: int, always: int) -> None:
    for i in range(np.uint64(0), np.uint64(slots.size), np.uint64(3)):
        slots[i], slots[i + np.uint64(1)], slots[i + np.uint64(2)] = 0, never, always


@lean
def _fill_alias(chance: Floats, cell: Ints, slots: Ints, work: Floats, stacks: Ints) -> None:
    """Walker's alias table for one state, by Vose's method. `work` and `stacks` are as long as the table.

    The slots beyond the last row are empty, and are filled first, from the top.
    """
    size, rows = work.size, chance.size
    small, large, empty, first = 0, size, size, cell[0]
    for i in range(rows):
        work[i] = chance[i] * size
        slots[3 * i] = 0
        slots[3 * i + 1] = slots[3 * i + 2] = cell[i] if work[i] > 0 else first
        if work[i] < 1:
            stacks[small] = i
            small += 1
        else:
            large -= 1
            stacks[large] = i
    waiting = small  # light rows that lie under the empty slots
    while (small > 0 or empty > rows) and large < size:
        heavy = stacks[large]
        if empty > rows and small == waiting:
            run = min(int(work[heavy]), empty - rows)
            _fill_run(slots[3 * (empty - run) : 3 * empty], first, cell[heavy])
            work[heavy], empty = work[heavy] - run, empty - run
        else:
            light, small = stacks[small - 1], small - 1
            slots[3 * light], slots[3 * light + 2] = int(work[light] * 2.0**32) & -size, cell[heavy]
            work[heavy] -= 1 - work[light]
        if work[heavy] < 1:
            stacks[small] = heavy
            small, large = small + 1, large + 1
    _fill_run(slots[3 * rows : 3 * empty], first, first)


@kernel
def fill_aliases(first_row: Ints, chance: Floats, cell: Ints, slot_bits: int, slots: Ints) -> None:
    """The tables of all states. State s has rows first_row[s] to first_row[s + 1]."""
    size = 1 << slot_bits
    work, stacks = np.empty(size), np.empty(size, np.int64)
    for s in range(first_row.size - 1):
        rows = slice(first_row[s], first_row[s + 1])
        _fill_alias(chance[rows], cell[rows], slots[3 * size * s : 3 * size * (s + 1)], work, stacks)
