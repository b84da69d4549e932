"""A model-free learner. A type pools its members' states, actions, costs and next states, and sees nothing else."""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.critic import FAMILIAR, Critic, new_critic, note_states, update_critic
from carma_abm.behaviours.pooled import RARE, PooledLearner
from carma_abm.compiled import kernel
from carma_abm.game.cohorts import Cohort
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.randomness import BEHAVIOUR, below, bits, stream, uniform
from carma_abm.simulation.state import World

_PERIOD = 10  # days between updates of the policy
_CRITIC_FIRST = 300  # days for which a policy that was handed in is only evaluated

# At a bottleneck, multiplicative updates circle the equilibrium. Two things damp that: no action
# moves faster than one with chance _MOBILITY, and the trend in an advantage counts _OPTIMISM times.
_MOBILITY = 0.07
_OPTIMISM = 7.0
_FOOTHOLD = 0.001  # an action that proves good grows as if it had this chance already


class _Actor(NamedTuple):
    tried: Floats  # (S * A, 2) since the last update: sum of TD errors, and count
    advantage: Floats  # (S, A) running mean TD error; above 0 is worse than the state's usual
    evidence: Floats  # (S, A) trials behind that mean, fading


@kernel
def _observe(
    critic: Critic,
    tried: Floats,
    state: Ints,
    after: tuple[Ints, Ints, Ints],
    costs: Floats,
    tastes: Floats,
    first_cell: int,
) -> None:
    """Add each member's temporal-difference (TD) error to their state, and to their action in it."""
    karma, vot_state, outcome = after
    value, future, surprise, vots = critic.value, critic.future, critic.surprise, critic.moves.shape[0]
    top, actions = value.size // vots - 1, tried.shape[0] // value.size
    for i in range(state.size):
        s, u = state[i], vot_state[i]
        error = costs[outcome[i]] + future[np.uint64(min(karma[i], top) * vots + u)] - value[s]
        cell = np.int64(outcome[i] >> 1) - first_cell
        if cell < vots * actions:  # or else it was a day with no trip
            if tastes.size:
                error += tastes[s, cell % tastes.shape[1]]
            pair = np.uint64((np.int64(s) - u) * actions + cell)
            tried[pair, 0] += error
            tried[pair, 1] += 1
        surprise[s, 0] += error
        surprise[s, 1] += 1


@kernel
def _update_state(
    chance: Floats, tried: Floats, advantage: Floats, evidence: Floats, step: float, mobility: float
) -> None:
    error = visits = 0.0
    for a in range(chance.size):
        error, visits = error + tried[a, 0], visits + tried[a, 1]
    if visits == 0:
        return
    push, pull, mobile = np.empty(chance.size), 0.0, 0.0
    for a in range(chance.size):
        evidence[a] = 0.99 * evidence[a] if evidence[a] > 1e-9 else 0.0
        news = 0.0
        if tried[a, 1]:  # a common action's advantage averages three periods, a rare one's 20 trials
            evidence[a] = min(evidence[a] + tried[a, 1], 3 * tried[a, 1] + 20)
            news = (tried[a, 0] - tried[a, 1] * (error / visits + advantage[a])) / evidence[a]
        advantage[a] += news
        push[a] = advantage[a] + _OPTIMISM * news
        pull, mobile = pull + min(chance[a], mobility) * push[a], mobile + min(chance[a], mobility)
    step, usual, total = step * visits / (visits + 3), pull / mobile, 0.0
    for a in range(chance.size):
        growth = min(max(step * (usual - push[a]), -0.5), 0.5)
        base = chance[a] + (_FOOTHOLD * min(evidence[a], 1.0) if growth > 0 else 0.0)
        chance[a] = max(chance[a] + growth * min(base, mobility), RARE / 2)
        total += chance[a]
    for a in range(chance.size):
        chance[a] /= total


@kernel
def _update_actor(actor: _Actor, critic: Critic, chances: Floats, intervals: int, step: float, mobility: float) -> None:
    vots, actions = critic.moves.shape[0], chances.shape[1]
    for s in range(chances.shape[0]):
        affordable = min(actions, (s // vots + 1) * intervals)
        tried = actor.tried[s * actions : s * actions + affordable]
        if s >= 3 * vots and critic.visits[s] < FAMILIAR:  # do as those with one credit fewer do
            for a in range(affordable):
                chances[s, a], actor.advantage[s, a] = chances[s - vots, a], actor.advantage[s - vots, a]
        else:
            _update_state(chances[s, :affordable], tried, actor.advantage[s], actor.evidence[s], step, mobility)
        for a in range(affordable):
            if tried[a, 1]:
                tried[a, 0] = tried[a, 1] = 0.0


@kernel
def _pick_trials(chances: Floats, vots: int, intervals: int, key: np.uint64, trials: Ints) -> None:
    """One action per state at random. The others vary slightly what is done at a similar balance."""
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


class ActorCritic(PooledLearner):
    def __init__(self, scenario: Scenario, cohort: Cohort, start: Table | None, habit: Floats | None) -> None:
        super().__init__(scenario, cohort, start, habit)
        self._step = self.settings.actor_step * _PERIOD / scenario.no_control_cost
        self._first_update = _CRITIC_FIRST if start else 0
        self._state = np.zeros(0, np.uint32)
        self._tastes = self.taste_terms()
        self._critic = new_critic(len(self.chances), self.vots)
        self._actor = _Actor(np.zeros((self.chances.size, 2)), *np.zeros((2, *self.chances.shape)))

    def choose(self, world: World, day: int) -> None:
        members, crowd = self.members(world), world.crowd
        same_members = len(self._state) == members.stop - members.start
        if not same_members:
            self._state = np.zeros(members.stop - members.start, np.uint32)
        count_moves = same_members and (day < _PERIOD or day % _PERIOD == 0)
        note_states(
            crowd.karma[members], crowd.vot_state[members], self.top, self._state, self._critic.moves, count_moves
        )

    def learn(self, world: World, day: int) -> None:
        members, crowd, critic = self.members(world), world.crowd, self._critic
        after = crowd.karma[members], crowd.vot_state[members], crowd.cell[members]
        _observe(critic, self._actor.tried, self._state, after, world.scratch.cost, self._tastes, self.first_cell)
        update_critic(critic, self.settings.critic_step / min(1 + day / 2000, 10), float(self.cohort.kind.discount))
        if day < self._first_update:
            self._actor.tried.fill(0.0)
        elif (day + 1) % _PERIOD == 0:
            mobility = _MOBILITY + 1 / (1 + ((self.age + day) / 1000) ** 2)  # novices may move freely
            _update_actor(self._actor, critic, self.chances, self.intervals, self._step, mobility)
            key = np.uint64(bits(np.uint64(stream(world.conditions.key, day, BEHAVIOUR)), self.index))
            _pick_trials(self.chances, self.vots, self.intervals, key, self.trials)
            self._tastes = self.taste_terms()
            self.publish(world, float(self.settings.exploration))
