"""Counter-based random bits, and drawing lots.

Every draw is a pure function of a key and a counter, with one key per replication, day and
purpose. So nothing depends on the order of work, and loops over commuters vectorise.
"""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined, kernel, lean

# Purposes. The high half of a CHOICE word moves a commuter's VOT, and the low half picks the action.
CHOICE, START, CAPACITY, TIES, ROUNDING, REMAINDER, OBSERVER, BEHAVIOUR = range(8)
_PURPOSES = 8
TRAVEL, TASTE, TAX, ROAD = range(4)

ONE = np.uint64(1)
HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)


def replication_key(seed: int, replication: int) -> np.uint64:
    return np.uint64(np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(1, np.uint64)[0])


@inlined
def advanced(position: np.uint64, steps: int) -> np.uint64:
    return position + np.uint64(steps) * np.uint64(0x9E3779B97F4A7C15)


@inlined
def scrambled(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def bits(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator that starts at `key`."""
    return scrambled(advanced(key, counter))


@kernel
def stream(key: np.uint64, day: int, purpose: int) -> np.uint64:
    """The key for one day and purpose."""
    return bits(key, day * _PURPOSES + purpose)


@inlined
def uniform(key: np.uint64, counter: int) -> float:
    return float(np.int64(bits(key, counter) >> np.uint64(11))) * 2.0**-53


@inlined
def below(key: np.uint64, counter: int, limit: int) -> int:
    """A whole number from 0 to `limit` - 1, for a limit under 2**32: the top of a 96-bit product."""
    word, n = bits(key, counter), np.uint64(limit)
    return int(np.int64(((word >> HALF) * n + (((word & LOW_HALF) * n) >> HALF)) >> HALF))


@inlined
def count_drawn(lot: Ints) -> int:
    total = np.int32(0)
    for i in range(lot.size):
        total = np.int32(total + lot[i])
    return int(total)


@lean
def draw_lot(lot: Ints, first: int, tickets: int, winners: int, key: np.uint64) -> None:
    """From byte `first` on, set `winners` of `tickets` bytes to 1 and the rest to 0, every subset equally likely.

    Each ticket first tosses a coin with about the right odds, eight tickets to a random word. Then tickets
    picked at random are flipped until the count is exact. Both steps treat all tickets alike.
    Up to seven bytes after the last ticket are overwritten.
    """
    coins = lot[first : first + tickets]
    if winners in (0, tickets):
        coins.fill(winners > 0)
        return
    counter = (tickets + 7) // 8
    words = lot[first : first + 8 * counter].view(np.uint64)
    for w in range(counter):
        words[w] = bits(key, w)
    # The rarer side's odds are rounded down, so that the tickets left to flip are common, and soon found.
    most_win = np.uint8(2 * winners > tickets)
    odds = np.uint8(min(winners, tickets - winners) * 256 // tickets)
    for i in range(tickets):
        coins[i] = np.uint8(coins[i] < odds) ^ most_win
    excess = count_drawn(coins) - winners
    left = abs(excess)
    surplus = np.uint8(excess > 0)
    while left:
        ticket = np.uint64(below(key, counter, tickets))
        left -= coins[ticket] == surplus
        coins[ticket] = not surplus
        counter += 1


@kernel
def own_stream(key: np.uint64, day: int, purpose: int) -> np.uint64:
    """As `stream`, for TRAVEL, TASTE, TAX and ROAD, which have keys of their own."""
    return stream(bits(key, 2**62), day, purpose)


@lean
def kind_of_day(key: np.uint64, day: int, chances: Floats) -> int:
    """Which of the road's factors comes up. They run from the worst, so that scenarios share their bad days."""
    kind = 0
    draw = uniform(own_stream(key, day, ROAD), 0)
    while kind < chances.size - 1 and draw >= chances[kind]:
        draw -= chances[kind]
        kind += 1
    return kind


@kernel
def kinds_of_day(key: np.uint64, days: int, chances: Floats) -> Ints:
    kinds = np.empty(days, np.int64)
    for day in range(days):
        kinds[day] = kind_of_day(key, day, chances)
    return kinds


@inlined
def travels(key: np.uint64, commuter: int, chance: float) -> bool:
    return uniform(key, commuter) < chance


@inlined
def gumbel(key: np.uint64, commuter: int, option: int) -> float:
    """With mean 0 and scale 1."""
    return float(-np.log(-np.log(uniform(bits(key, option), commuter) + 2.0**-54)) - np.euler_gamma)
