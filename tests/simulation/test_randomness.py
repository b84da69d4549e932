import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from carma_abm.simulation.alias import fill_aliases
from carma_abm.simulation.choice import _draw
from carma_abm.simulation.randomness import CHOICE, bits, count_drawn, draw_lot, replication_key, stream
from carma_abm.simulation.state import AliasTables
from tests.helpers import preset, random_engine


def test_bits_are_splitmix64():
    """The generator's published first outputs from seed 0."""
    assert [bits(np.uint64(0), i) for i in (1, 2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.fixture(scope="module")
def draws():
    """Uniform numbers by (VOT or action, replication, day, commuter)."""
    words = np.empty((2, 24, 40, 500), np.uint32)
    for replication, day in np.ndindex(24, 40):
        key = np.uint64(stream(replication_key(1, replication), day, CHOICE))
        _draw(key, 0, 500, words[0, replication, day], words[1, replication, day])
    return words / np.array([2.0**31, 2.0**32])[:, None, None, None]


@pytest.mark.parametrize(("axis", "lag"), [(0, 1), *itertools.product((1, 2, 3), (1, 2, 8))])
@pytest.mark.parametrize("scale", [16, 2**24], ids=["high bits", "low bits"])
def test_streams_are_independent_across_purposes_replications_days_and_commuters(draws, axis, lag, scale):
    digits = np.moveaxis((draws * scale).astype(int) % 16, axis, 0)
    pairs = (16 * digits[:-lag] + digits[lag:])[np.arange(len(digits) - lag) // lag % 2 == 0]
    assert stats.chisquare(np.bincount(pairs.ravel(), minlength=256)).pvalue > 1e-4


@pytest.mark.parametrize(("tickets", "winners"), [(5, 2), (6, 1), (6, 5), (7, 3)])
def test_every_subset_is_equally_likely(tickets, winners):
    lot, seen = np.zeros(8, np.uint8), Counter()
    for key in np.random.default_rng(0).integers(2**63, size=7000).astype(np.uint64):
        draw_lot(lot, 0, tickets, winners, key)
        seen[tuple(np.flatnonzero(lot[:tickets]))] += 1
    assert set(seen) == set(itertools.combinations(range(tickets), winners))
    assert stats.chisquare(list(seen.values())).pvalue > 1e-4


@pytest.mark.parametrize("tickets", [1, 63, 64, 65, 1000, 100_001])
def test_a_lot_is_exact(tickets):
    lot = np.full(3 + tickets + 15, 9, np.uint8)
    for winners in {0, 1, tickets // 3, tickets // 2, tickets - 1, tickets}:
        draw_lot(lot, 3, tickets, winners, np.uint64(winners))
        assert np.bincount(lot[3 : 3 + tickets], minlength=2).tolist() == [tickets - winners, winners]
        assert count_drawn(lot[3 : 3 + tickets]) == winners
        assert {*lot[:3], *lot[-8:]} == {9}


def test_alias_tables_hold_the_exact_chances():
    chances, slots = np.array([0.5, 1e-7, 0.2, 0.3 - 1e-7 - 1e-5, 1e-5]), np.zeros(24, np.uint32)
    fill_aliases(AliasTables(slots, *np.array([[0], [3], [0], [0]])), 0, np.array([0, 5]), chances, np.arange(5))
    threshold, own, other = slots.reshape(8, 3).T
    held = (np.bincount(own, threshold, 5) + np.bincount(other, 2.0**32 - threshold, 5)) / 2**35
    np.testing.assert_allclose(held, chances, atol=1e-9)


def vot_paths(changes, days=40):
    engine = random_engine(preset(changes, commuters=2000), seed=5)
    return np.array([engine.advance(1) or engine.world.crowd.vot_state.copy() for _ in range(days)])


def test_vot_follows_its_chain_from_a_stationary_start():
    chain = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
    paths = vot_paths({"types": [{"vot": [1, 2, 3], "transition": chain.tolist()}]})
    moves = np.bincount((3 * paths[:-1] + paths[1:]).ravel(), minlength=9).reshape(3, 3)
    visits = moves.sum(axis=1, keepdims=True)
    assert (np.abs(moves / visits - chain) <= 4 * np.sqrt(chain * (1 - chain) / visits)).all()
    assert stats.chisquare(np.bincount(paths[0]), 2000 * np.linalg.matrix_power(chain, 200)[0]).pvalue > 1e-4


def test_two_scenarios_share_their_luck():
    other = {"non_adopters": 0.5, "karma.cap": 12, "redistribution.rule": "v-shaped", "time.last": 180}
    np.testing.assert_array_equal(vot_paths({}), vot_paths(other))
