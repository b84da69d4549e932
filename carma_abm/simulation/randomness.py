"""Counter-based random bits, and drawing lots.

Every draw is a pure function of a key and a counter, with one key per replication, day and
purpose. So nothing depends on the order of work, and loops over commuters vectorise.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from carma_abm.arrays import Bits
from carma_abm.compiled import inlined, kernel

# Purposes. The high half of a CHOICE word moves a commuter's VOT, and the low half picks the action.
CHOICE, START, CAPACITY, TIES, ROUNDING, REMAINDER, OBSERVER, BEHAVIOUR = range(8)
_PURPOSES = 8

ONE = np.uint64(1)
HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)
_COIN_BITS = 8


def replication_key(seed: int, replication: int) -> np.uint64:
    return np.uint64(np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(1, np.uint64)[0])


@inlined
def bits(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator that starts at `key`."""
    z = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def stream(key: np.uint64, day: int, purpose: int) -> np.uint64:
    """The key for one day and purpose."""
    return bits(key, day * _PURPOSES + purpose)


@kernel
def uniform(key: np.uint64, counter: int) -> float:
    return float(np.int64(bits(key, counter) >> np.uint64(11))) * 2.0**-53


@inlined
def below(key: np.uint64, counter: int, limit: int) -> int:
    """A whole number from 0 to `limit` - 1, for a limit under 2**32: the top of a 96-bit product."""
    word, n = bits(key, counter), np.uint64(limit)
    return int(np.int64(((word >> HALF) * n + (((word & LOW_HALF) * n) >> HALF)) >> HALF))


@intrinsic
def _ones(_context: Any, _word: Any) -> Any:
    """The number of set bits, as one instruction."""
    return types.int64(types.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


@inlined
def drawn(lot: Bits, ticket: int) -> int:
    """1 if this ticket was drawn, else 0."""
    place = np.uint64(ticket)
    return int(np.int64((lot[place >> np.uint64(6)] >> (place & np.uint64(63))) & ONE))


@inlined
def count_drawn(lot: Bits, first: int, tickets: int) -> int:
    """How many of `tickets` tickets from `first` on were drawn."""
    total, end = 0, first + tickets
    while first < end:
        span = min(64 - (first & 63), end - first)
        total += _ones((lot[first >> 6] >> np.uint64(first & 63)) << np.uint64(64 - span))
        first += span
    return total


@kernel
def draw_lot(lot: Bits, first_word: int, tickets: int, winners: int, key: np.uint64) -> int:
    """Set exactly `winners` of `tickets` bits, with every subset equally likely. Returns the words used.

    Each ticket first tosses a coin with about the right odds, 64 tickets at a time. Then tickets
    picked at random are flipped until the count is exact. Both steps treat all tickets alike.
    """
    words = (tickets + 63) // 64
    if words == 0:
        return 0
    odds = (winners * 2**_COIN_BITS + tickets // 2) // tickets
    coins = lot[first_word : first_word + words]
    for w in range(words):
        word = np.uint64(0)
        for digit in range(_COIN_BITS):  # OR for a 1 and AND for a 0 builds the chance in binary
            toss = bits(key, w * _COIN_BITS + digit)
            word = (word | toss) if (odds >> digit) & 1 else (word & toss)
        coins[w] = ~np.uint64(0) if odds >> _COIN_BITS else word
    coins[words - 1] &= ~np.uint64(0) >> np.uint64(64 * words - tickets)
    excess = -winners
    for w in range(words):
        excess += _ones(coins[w])
    counter, surplus = words * _COIN_BITS, int(excess > 0)
    left = abs(excess)
    while left:
        ticket = below(key, counter, tickets)
        flip = 1 ^ drawn(coins, ticket) ^ surplus
        coins[np.uint64(ticket >> 6)] ^= np.uint64(flip) << np.uint64(ticket & 63)
        left -= flip
        counter += 1
    return words
