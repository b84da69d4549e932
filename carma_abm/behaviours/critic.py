"""The actor-critic's estimate of the cost-to-go from each state, learned from temporal differences."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import kernel, lean

FAMILIAR = 200  # visits in the last 500 days or so, below which a state borrows from the balance under it


class Critic(NamedTuple):
    value: Floats  # (S,) up to a constant
    future: Floats  # (S,) its discounted mean after a day that ends in this VOT state with this balance
    moves: Floats  # (U, U) how often one VOT state was seen to follow another
    surprise: Floats  # (S, 2) today: sum of TD errors, and count
    visits: Floats  # (S,) fading


def new_critics(cohorts: int, states: int, vots: int) -> Critic:
    """With a first axis by cohort."""
    value, future, visits = np.zeros((3, cohorts, states))
    return Critic(value, future, np.full((cohorts, vots, vots), 1e-9), np.zeros((cohorts, states, 2)), visits)


@kernel
def critic_of(critics: Critic, g: int) -> Critic:
    return Critic(critics.value[g], critics.future[g], critics.moves[g], critics.surprise[g], critics.visits[g])


@lean
def note_states(karma: Ints, vot_state: Ints, top: int, state: Ints, moves: Floats, count_moves: bool) -> None:
    """Replace yesterday's `state` with this morning's."""
    vots = moves.shape[0]
    if count_moves:
        for i in range(karma.size):
            moves[state[i] % np.uint32(vots), vot_state[i]] += 1
    for i in range(karma.size):
        state[i] = min(karma[i], top) * vots + vot_state[i]


@lean
def update_critic(critic: Critic, step: float, discount: float) -> None:
    value, future, moves, surprise, visits = critic
    vots, error, count = moves.shape[0], 0.0, 1e-9
    for s in range(value.size):
        error, count = error + surprise[s, 0], count + surprise[s, 1]
    for s in range(value.size):  # taking out the mean error keeps values finite with a discount of 1
        value[s] += step * (surprise[s, 0] - surprise[s, 1] * error / count) / (surprise[s, 1] + 1)
        visits[s] = surprise[s, 1] + (0.998 * visits[s] if visits[s] > 1e-9 else 0.0)
        surprise[s, 0] = surprise[s, 1] = 0.0
    # Left at 0, balances that nobody has held would look bad, and nobody would ever save up to them.
    for s in range(3 * vots, value.size):
        if visits[s] < FAMILIAR:
            value[s] = value[s - vots] + 0.45 * min(value[s - vots] - value[s - 3 * vots], 0.0)
    for first in range(0, value.size, vots):
        for u in range(vots):
            total = expected = 0.0
            for v in range(vots):
                total = total + moves[u, v]
                expected = expected + moves[u, v] * value[first + v]
            future[first + u] = discount * expected / total
