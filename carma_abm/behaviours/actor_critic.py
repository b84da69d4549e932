"""A model-free learner. A type pools its members' states, actions, costs and next states, and sees nothing else."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.pooled import RARE, PooledLearner
from carma_abm.compiled import kernel
from carma_abm.policy.table import Table
from carma_abm.scenario.cohorts import Cohort
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.randomness import BEHAVIOUR, bits, stream
from carma_abm.simulation.state import World

_PERIOD = 10  # days between updates of the policy


class _Memory(NamedTuple):
    value: Floats  # (S,) the critic: cost-to-go, up to a constant
    future: Floats  # (S,) its discounted mean after a day that ends in this VOT state with this balance
    moves: Floats  # (U, U) how often one VOT state was seen to follow another
    surprise: Floats  # (S, 2) since the last update of the critic: sum of TD errors, and count
    tried: Floats  # (S * A, 2) the same by action, since the last update of the actor
    advantage: Floats  # (S, A) running mean of the TD error: above 0 is worse than the state's usual
    evidence: Floats  # (S, A) trials behind that mean, fading


@kernel
def _note_states(karma: Ints, vot_state: Ints, top: int, state: Ints, moves: Floats, count_moves: bool) -> None:
    vots = moves.shape[0]
    for i in range(karma.size if count_moves else 0):
        moves[state[i] % vots, vot_state[i]] += 1
    for i in range(karma.size):
        state[i] = min(karma[i], top) * vots + vot_state[i]


@kernel
def _observe(
    memory: _Memory, state: Ints, karma: Ints, vot_state: Ints, outcome: Ints, outcomes: Floats, first_cell: int
) -> None:
    vots, actions = memory.moves.shape[0], memory.advantage.shape[1]
    top = memory.value.size // vots - 1
    for i in range(state.size):
        s, u = state[i], vot_state[i]
        error = outcomes[outcome[i], 0] + memory.future[np.uint64(min(karma[i], top) * vots + u)] - memory.value[s]
        memory.surprise[s, 0] += error
        memory.surprise[s, 1] += 1
        pair = np.uint64((np.int64(s) - u) * actions + (outcome[i] >> 1) - first_cell)
        memory.tried[pair, 0] += error
        memory.tried[pair, 1] += 1


@kernel
def _update_critic(memory: _Memory, step: float, discount: float) -> None:
    vots, value, surprise = memory.moves.shape[0], memory.value, memory.surprise
    error = visits = 0.0
    for s in range(value.size):
        error, visits = error + surprise[s, 0], visits + surprise[s, 1]
    for s in range(value.size):  # taking out the mean error keeps values finite with a discount of 1
        value[s] += step * (surprise[s, 0] - surprise[s, 1] * error / max(visits, 1.0)) / (surprise[s, 1] + 3)
        surprise[s, 0] = surprise[s, 1] = 0.0
    for s in range(vots, value.size):  # more karma cannot hurt; this also fills in balances not yet held
        value[s] = min(value[s], value[s - vots])
    for s in range(value.size):
        u, total, expected = s % vots, 0.0, 0.0
        for v in range(vots):
            total, expected = total + memory.moves[u, v], expected + memory.moves[u, v] * value[s - u + v]
        memory.future[s] = discount * expected / total


@kernel
def _update_actor(memory: _Memory, chances: Floats, intervals: int, step: float, fade: float, opt: float) -> None:
    """Multiplicative weights: each action's chance shrinks or grows with its advantage."""
    vots, actions = memory.moves.shape[0], chances.shape[1]
    for s in range(chances.shape[0]):
        affordable = min(actions, (s // vots + 1) * intervals)
        tried = memory.tried[s * actions : s * actions + affordable]
        error = visits = 0.0
        for a in range(affordable):
            error, visits = error + tried[a, 0], visits + tried[a, 1]
        if visits == 0:
            continue
        total, usual, trust = 0.0, error / visits, visits / (visits + 5)
        for a in range(affordable):
            before = memory.advantage[s, a]
            if tried[a, 1]:
                memory.evidence[s, a] = fade * memory.evidence[s, a] + tried[a, 1]
                news = tried[a, 0] - tried[a, 1] * (usual + before)
                memory.advantage[s, a] += news / (min(memory.evidence[s, a], tried[a, 1] + 3))
                tried[a, 0] = tried[a, 1] = 0.0
            change = min(max(step * trust * (memory.advantage[s, a] + opt * (memory.advantage[s, a] - before)), -0.5), 0.5)
            chances[s, a] = max(chances[s, a] * (1 - change / 2) / (1 + change / 2), RARE / 2)
            total += chances[s, a]
        for a in range(affordable):
            chances[s, a] /= total

OPT = [0.0, 3000.0]

class ActorCritic(PooledLearner):
    def __init__(self, scenario: Scenario, cohort: Cohort, start: Table | None) -> None:
        super().__init__(scenario, cohort, start)
        states, actions = self.chances.shape
        self._step = self.settings.actor_step * _PERIOD / scenario.no_control_cost
        self._state = np.zeros(0, np.uint32)
        self._memory = _Memory(
            value=np.zeros(states),
            future=np.zeros(states),
            moves=np.full((self.vots, self.vots), 1e-9),
            surprise=np.zeros((states, 2)),
            tried=np.zeros((states * actions, 2)),
            advantage=np.zeros((states, actions)),
            evidence=np.zeros((states, actions)),
        )

    def choose(self, world: World, day: int) -> None:
        members, crowd = self.members(world), world.crowd
        same_members = len(self._state) == members.stop - members.start
        if not same_members:
            self._state = np.zeros(members.stop - members.start, np.uint32)
        count_moves = same_members and (day < _PERIOD or day % _PERIOD == 0)
        _note_states(crowd.karma[members], crowd.vot_state[members], self.top, self._state, self._memory.moves, count_moves)

    def learn(self, world: World, day: int) -> None:
        members, crowd, memory = self.members(world), world.crowd, self._memory
        seen = crowd.karma[members], crowd.vot_state[members], crowd.cell[members]
        _observe(memory, self._state, *seen, world.scratch.outcomes, self.first_cell)
        _update_critic(memory, self.settings.critic_step, self.cohort.kind.discount)
        if (day + 1) % _PERIOD == 0:
            _update_actor(memory, self.chances, self.intervals, self._step, 0.9, OPT[0])
            key = bits(np.uint64(stream(world.rules.key, day, BEHAVIOUR)), self.index)
            self.publish(world, self.settings.exploration / (1 + day / OPT[1]), key)
