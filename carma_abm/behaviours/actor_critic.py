"""A model-free learner. A type pools its members' states, actions, costs and next states, and sees nothing else."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.pooled import RARE, PooledLearner
from carma_abm.compiled import kernel
from carma_abm.policy.table import Table
from carma_abm.scenario.cohorts import Cohort
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.randomness import BEHAVIOUR, below, bits, stream, uniform
from carma_abm.simulation.state import World

_PERIOD = 10  # days between updates of the policy


class _Memory(NamedTuple):
    value: Floats  # (S,) the critic: cost-to-go, up to a constant
    future: Floats  # (S,) its discounted mean after a day that ends in this VOT state with this balance
    moves: Floats  # (U, U) how often one VOT state was seen to follow another
    surprise: Floats  # (S, 2) since the last update of the critic: sum of TD errors, and count
    visits: Floats  # (S,) fading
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
def _update_critic(memory: _Memory, step: float, discount: float, mono: float, n0: float) -> None:
    vots, value, surprise = memory.moves.shape[0], memory.value, memory.surprise
    error = visits = 0.0
    for s in range(value.size):
        error, visits = error + surprise[s, 0], visits + surprise[s, 1]
    for s in range(value.size):  # taking out the mean error keeps values finite with a discount of 1
        value[s] += step * (surprise[s, 0] - surprise[s, 1] * error / max(visits, 1.0)) / (surprise[s, 1] + n0)
        memory.visits[s] += surprise[s, 1] - 0.002 * memory.visits[s]
        surprise[s, 0] = surprise[s, 1] = 0.0
    for s in range(3 * vots, value.size):  # balances that few have held continue the trend below them
        if memory.visits[s] < mono:
            value[s] = value[s - vots] + 0.45 * min(value[s - vots] - value[s - 3 * vots], 0.0)
    for s in range(value.size):
        u, total, expected = s % vots, 0.0, 0.0
        for v in range(vots):
            total, expected = total + memory.moves[u, v], expected + memory.moves[u, v] * value[s - u + v]
        memory.future[s] = discount * expected / total


@kernel
def _update_actor(memory: _Memory, chances: Floats, intervals: int, step: float, fade: float, opt: float, tr: float, ev: float, mono: float, cap: float, em: float, boost: float) -> None:
    """Multiplicative weights: each action's chance shrinks or grows with its advantage."""
    vots, actions = memory.moves.shape[0], chances.shape[1]
    push = np.empty(actions)
    for s in range(chances.shape[0]):
        affordable = min(actions, (s // vots + 1) * intervals)
        tried = memory.tried[s * actions : s * actions + affordable]
        error = visits = 0.0
        for a in range(affordable):
            error, visits = error + tried[a, 0], visits + tried[a, 1]
        if s >= 3 * vots and memory.visits[s] < mono:
            for a in range(affordable):
                chances[s, a] = chances[s - vots, a]
                memory.advantage[s, a] = memory.advantage[s - vots, a] if a < affordable - intervals or affordable == actions else 0.0
                tried[a, 0] = tried[a, 1] = 0.0
            continue
        if visits == 0:
            continue
        total, usual, trust, pull, mobile = 0.0, error / visits, visits / (visits + tr), 0.0, 0.0
        for a in range(affordable):
            before = memory.advantage[s, a]
            memory.evidence[s, a] *= fade
            if tried[a, 1]:
                memory.evidence[s, a] = min(memory.evidence[s, a] + tried[a, 1], tried[a, 1] * em + ev)
                news = tried[a, 0] - tried[a, 1] * (usual + before)
                memory.advantage[s, a] += news / memory.evidence[s, a]
                tried[a, 0] = tried[a, 1] = 0.0
            push[a] = memory.advantage[s, a] + opt * (memory.advantage[s, a] - before)
            pull, mobile = pull + min(chances[s, a], cap) * push[a], mobile + min(chances[s, a], cap)
        for a in range(affordable):
            change = min(max(step * trust * (push[a] - pull / mobile), -0.5), 0.5)
            chances[s, a] = max(chances[s, a] - change * min(chances[s, a] + (boost * min(memory.evidence[s, a], 1.0) if change < 0 else 0.0), cap), RARE / 2)
            total += chances[s, a]
        for a in range(affordable):
            chances[s, a] /= total

@kernel
def _pick_trials(chances: Floats, vots: int, intervals: int, key: np.uint64, trials: Ints) -> None:
    """One action per state at random. The others vary what is done at a similar balance by a step or a credit or two."""
    top, bids = chances.shape[0] // vots - 1, chances.shape[1] // intervals
    for s in range(chances.shape[0]):
        k, u = divmod(s, vots)
        highest = min(k, bids - 1)
        trials[s, 0] = below(bits(key, s), 0, (highest + 1) * intervals)
        for trial in range(1, trials.shape[1]):
            draws = bits(bits(key, s), trial)
            like = min(max(k + below(draws, 0, 5) - 2, 0), top) * vots + u
            a, left = 0, uniform(draws, 1) - chances[like, 0]
            while left > 0 and a < chances.shape[1] - 1:
                a += 1
                left -= chances[like, a]
            t = min(max(a % intervals + (-1, 0, 0, 1)[below(draws, 2, 4)], 0), intervals - 1)
            bid = min(max(a // intervals + (-2, -1, -1, 0, 0, 1, 1, 2)[below(draws, 3, 8)], 0), highest)
            trials[s, trial] = bid * intervals + t


P = dict(fade=0.97, boost=0.003, opt=10.0, xd=1e9, mono=20.0, cap=0.1, capd=2000.0, em=3.0, n0=3.0, tr=5.0, ev=3.0, ad=1e9, cd=4000.0)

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
            visits=np.zeros(states),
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
        _update_critic(memory, self.settings.critic_step / (1 + day / P['cd']), self.cohort.kind.discount, P['mono'], P['n0'])
        if (day + 1) % _PERIOD == 0:
            _update_actor(memory, self.chances, self.intervals, self._step / (1 + day / P['ad']), P['fade'], P['opt'], P['tr'], P['ev'], P['mono'], P['cap'] + 1 / (1 + (day / P['capd']) ** 2), P['em'], P['boost'])
            key = bits(np.uint64(stream(world.rules.key, day, BEHAVIOUR)), self.index)
            _pick_trials(self.chances, self.vots, self.intervals, np.uint64(key), self.trials)
            self.publish(world, self.settings.exploration / (1 + day / P['xd']))
