"""Alias tables, from which an action is sampled with one look-up. `AliasTables` gives their layout."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean, lean_inlined
from carma_abm.simulation.state import AliasTables

_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


def slot_bits_for(actions: int) -> int:
    slot_bits = 1
    while 1 << slot_bits < actions:
        slot_bits += 1
    return slot_bits


compiled_slot_bits = lean(slot_bits_for)


class AliasRows(NamedTuple):
    """Room for one state's actions."""

    chance: Floats
    cell: Ints
    light: Ints
    heavy: Ints


@kernel
def room_for_rows(most: int) -> AliasRows:
    return AliasRows(
        np.empty(most + 1), np.empty(most + 1, np.uint32), np.empty(2 * most, np.uint32), np.empty(most, np.uint32)
    )


@lean_inlined
def _fill_run(slots: Ints, first: int, end: int, cell: int) -> None:
    """With the same cell on both sides, any threshold will do."""
    for i in range(np.uint64(3 * first), np.uint64(3 * end)):
        slots[i] = cell


@lean
def fill_alias(tables: AliasTables, cohort: int, state: int, rows: AliasRows, count: int) -> None:
    """Walker's table for the first `count` rows, by Vose's method, which uses up their chances.

    The slots beyond the last row are empty, and are filled first, from the top.
    """
    size = 1 << tables.slot_bits[cohort]
    work, cell, light, heavy = rows
    slots = tables.slots[3 * (tables.first_slot[cohort] + size * state) :]
    lights = np.uint64(0)
    heavies = np.uint64(0)
    for i in range(np.uint64(count)):
        work[i] *= size
        slots[_THREE * i + _ONE] = slots[_THREE * i + _TWO] = cell[i] if work[i] > 0 else cell[0]
        light[lights] = heavy[heavies] = i
        lights = lights + np.uint64(work[i] < 1)
        heavies = heavies + np.uint64(work[i] >= 1)
    empty, waiting = size, lights  # the light rows that lie under the empty slots
    while heavies:
        heavies -= _ONE
        giver = heavy[heavies]
        left, given = work[giver], cell[giver]
        while left >= 1 and (lights or empty > count):
            if empty > count and lights == waiting:
                run = min(int(left), empty - count)
                _fill_run(slots, empty - run, empty, given)
                left, empty = left - run, empty - run
            else:
                lights -= _ONE
                taker = np.uint64(light[lights])
                slots[_THREE * taker] = int(work[taker] * 2.0**32) & -size
                slots[_THREE * taker + _TWO] = given
                left -= 1 - work[taker]
        if left < 1:
            work[giver], light[lights] = left, giver
            lights += _ONE
    _fill_run(slots, count, empty, cell[0])


@kernel
def fill_aliases(tables: AliasTables, cohort: int, first_row: Ints, chance: Floats, cell: Ints) -> None:
    """The tables of all the cohort's states. State s has rows first_row[s] to first_row[s + 1]."""
    rows = room_for_rows(1 << tables.slot_bits[cohort])
    for s in range(first_row.size - 1):
        for i in range(first_row[s + 1] - first_row[s]):
            rows.chance[i], rows.cell[i] = chance[first_row[s] + i], cell[first_row[s] + i]
        fill_alias(tables, cohort, s, rows, first_row[s + 1] - first_row[s])
