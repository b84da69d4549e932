"""Alias tables, from which an action is sampled with one look-up. `AliasTables` gives their layout."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel


def slot_bits_for(actions: int) -> int:
    return max(1, (actions - 1).bit_length())


@kernel
def _fill_alias(chance: Floats, cell: Ints, slots: Ints, work: Floats, stacks: Ints) -> None:
    """Walker's alias table for one state, by Vose's method. `work` and `stacks` are as long as the table."""
    size = work.size
    small, large = 0, size
    for i in range(size):
        work[i] = chance[i] * size if i < chance.size else 0.0
        slots[3 * i] = 0
        slots[3 * i + 1] = slots[3 * i + 2] = cell[i] if work[i] > 0 else cell[0]
        if work[i] < 1:
            stacks[small] = i
            small += 1
        else:
            large -= 1
            stacks[large] = i
    while small > 0 and large < size:
        light, heavy = stacks[small - 1], stacks[large]
        slots[3 * light], slots[3 * light + 2] = int(work[light] * 2.0**32) & -size, cell[heavy]
        work[heavy] -= 1 - work[light]
        if work[heavy] < 1:
            stacks[small - 1] = heavy
            large += 1
        else:
            small -= 1


@kernel
def fill_aliases(first_row: Ints, chance: Floats, cell: Ints, slot_bits: int, slots: Ints) -> None:
    """The tables of all states. State s has rows first_row[s] to first_row[s + 1]."""
    size = 1 << slot_bits
    work, stacks = np.empty(size), np.empty(size, np.int64)
    for s in range(first_row.size - 1):
        rows = slice(first_row[s], first_row[s + 1])
        _fill_alias(chance[rows], cell[rows], slots[3 * size * s : 3 * size * (s + 1)], work, stacks)
