"""A model-free learner. A type pools its members' states, actions, costs and next states, and sees nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.actor import MOBILITY, Actor, actor_of, list_rows, new_actors, note_trial, update_actor
from carma_abm.behaviours.critic import Critic, critic_of, new_critics, note_states, update_critic
from carma_abm.behaviours.pooled import RARE, TRIALS, Outset, Places, PooledLearner, balances_due
from carma_abm.compiled import keep_apart, kernel, lean
from carma_abm.game.game import Game
from carma_abm.simulation.alias import compiled_slot_bits, fill_alias, room_for_rows
from carma_abm.simulation.randomness import BEHAVIOUR, bits, stream
from carma_abm.simulation.state import AliasTables, Crowd, World

_PERIOD = 10  # days between updates of the policy
_CRITIC_FIRST = 300  # days for which a policy that was handed in is only evaluated


class _Learners(NamedTuple):
    places: Places
    critics: Critic
    actors: Actor
    discount: Floats  # (G,)
    members: Ints  # (G,) yesterday
    state: Ints  # (N,) this morning's
    tastes: Floats  # (G, S, T) see `taste_terms`; S is 0 with no taste
    intervals: int


@lean
def _note_states(stack: _Learners, crowd: Crowd, count_moves: bool) -> None:
    for g in range(stack.members.size):
        first = crowd.bounds[stack.places.cohort[g]]
        end = crowd.bounds[stack.places.cohort[g] + 1]
        same = stack.members[g] == end - first
        stack.members[g] = end - first
        top = stack.places.published.shape[1] - 1
        karma, vot_state, state = crowd.karma[first:end], crowd.vot_state[first:end], stack.state[first:end]
        note_states(karma, vot_state, top, state, stack.critics.moves[g], count_moves and same)


@lean
def _observe(stack: _Learners, g: int, critic: Critic, actor: Actor, crowd: Crowd, costs: Floats, acting: bool) -> None:
    """Add each member's temporal-difference (TD) error to their state and, if `acting`, to their action."""
    keep_apart()
    value, future, moves, surprise, _ = critic
    first = crowd.bounds[stack.places.cohort[g]]
    end = crowd.bounds[stack.places.cohort[g] + 1]
    vots = len(moves)
    actions = actor.chances.shape[1]
    tastes = stack.tastes[g]
    first_cell = stack.places.first_cell[g]
    top = value.size // vots - 1
    for i in range(np.uint64(first), np.uint64(end)):
        s, u, outcome = stack.state[i], crowd.vot_state[i], crowd.cell[i]
        error = costs[outcome] + future[np.uint64(min(crowd.karma[i], top) * vots + u)] - value[s]
        a = np.int64(outcome >> 1) - first_cell - u * actions
        if a < (vots - u) * actions:  # or else it was a day with no trip
            if tastes.size:
                error += tastes[s, a % stack.intervals]
            if acting:
                note_trial(actor, np.uint64(s), np.uint64(a), error)
        surprise[s, 0] += error
        surprise[s, 1] += 1


@kernel
def _evening(
    stack: _Learners,
    crowd: Crowd,
    tables: AliasTables,
    costs: Floats,
    steps: tuple[float, float, float],
    exploring: tuple[float, np.uint64],
    due: tuple[bool, bool, bool],
) -> None:
    """`due` says whether there is a day to learn from, whether the actor takes note, and whether it is updated."""
    critic_step, actor_step, mobility = steps
    learning, acting, updating = due
    places = stack.places
    vots = stack.critics.moves.shape[1]
    rows = room_for_rows(stack.actors.chances.shape[2] + TRIALS)
    for g in range(stack.members.size):
        critic = critic_of(stack.critics, g)
        actor = actor_of(stack.actors, g)
        index = places.cohort[g]
        most = 0
        if learning:
            _observe(stack, g, critic, actor, crowd, costs, acting)
            update_critic(critic, critic_step, stack.discount[g])
        if updating:
            update_actor(actor, critic.visits, vots, stack.intervals, actor_step, mobility)
            places.published[g].fill(False)
        for plans in actor.plans:
            most = max(most, plans)
        tables.slot_bits[index] = compiled_slot_bits(most + TRIALS * (exploring[0] > 0))
        karma = crowd.karma[crowd.bounds[index] : crowd.bounds[index + 1]]
        exploration = exploring[0], bits(exploring[1], index)
        for k in balances_due(karma, places.published[g], not learning):
            for s in range(k * vots, (k + 1) * vots):
                count = list_rows(actor, s, (vots, stack.intervals), exploration, places.first_cell[g], rows)
                fill_alias(tables, index, s, rows, count)


class ActorCritic(PooledLearner):
    def __init__(self, game: Game, outsets: Sequence[Outset]) -> None:
        super().__init__(game, outsets)
        self._step = self.settings.actor_step * _PERIOD / game.scenario.no_control_cost
        self._first_update = _CRITIC_FIRST if outsets[0].start else 0
        self._exploring = 0.0, np.uint64(0)
        actors = new_actors(len(outsets), self.states, self.actions, self.tolls)
        for g, (state, action, chance) in enumerate(map(self.first_rows, outsets)):
            actors.chances[g, state, action] = chance
            actors.plans[g] = np.bincount(state[chance >= RARE], minlength=self.states)
        self._stack = _Learners(
            self.places,
            new_critics(len(outsets), self.states, self.vots),
            actors,
            discount=np.array([cohort.kind.discount for cohort in self.cohorts], float),
            members=np.zeros(len(outsets), np.int64),
            state=np.zeros(game.scenario.commuters, np.uint32),
            tastes=np.zeros((len(outsets), self.states * bool(self.cohorts[0].kind.taste), self.intervals)),
            intervals=self.intervals,
        )
        self._renew_tastes()

    def _renew_tastes(self) -> None:
        if self._stack.tastes.size:
            actors = self._stack.actors
            by_interval = actors.chances.reshape(-1, self.states, self.columns, self.intervals).sum(axis=2)
            self._stack.tastes[:] = self.taste_terms(np.take_along_axis(by_interval, actors.source[..., None], 1))

    def rows(self, g: int) -> tuple[Ints, Ints, Floats]:
        chances = self._stack.actors.chances[g, self._stack.actors.source[g]].ravel()
        plans = np.flatnonzero(chances >= RARE)
        return *np.divmod(plans, self.actions), chances[plans]

    def _evening(self, world: World, steps: tuple[float, float, float], due: tuple[bool, bool, bool]) -> None:
        _evening(self._stack, world.crowd, world.tables, world.scratch.cost, steps, self._exploring, due)

    def publish(self, world: World) -> None:
        self._evening(world, (0.0, 0.0, 0.0), (False, False, False))

    def choose(self, world: World, day: int) -> None:
        _note_states(self._stack, world.crowd, day < _PERIOD or day % _PERIOD == 0)

    def learn(self, world: World, day: int) -> None:
        acting = day >= self._first_update
        if updating := acting and (day + 1) % _PERIOD == 0:
            self._exploring = float(self.settings.exploration), np.uint64(stream(world.conditions.key, day, BEHAVIOUR))
        mobility = MOBILITY + 1 / (1 + ((self.age + day) / 1000) ** 2)  # novices may move freely
        critic_step = self.settings.critic_step / min(1 + day / 2000, 10)
        self._evening(world, (critic_step, self._step, mobility), (True, acting, updating))
        if updating:
            self._renew_tastes()
