"""CARMA as a PettingZoo parallel environment, on the same engine as `run`. It needs the `rl` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.pooled import highest_balance, own_weights
from carma_abm.errors import BehaviourError, InputError, missing_extra, suggest
from carma_abm.files.text import StrPath
from carma_abm.game.cohorts import head_counts
from carma_abm.game.options import OFF_ROAD
from carma_abm.inputs.fields import whole
from carma_abm.machine import check_memory
from carma_abm.pipeline.request import stepwise_request
from carma_abm.pipeline.simulating import Engines
from carma_abm.policy.policy import PAY_TOLL, Policy, as_request
from carma_abm.scenario.chain import largest_remainder
from carma_abm.scenario.load import ScenarioSource, load_scenario
from carma_abm.simulation.behaviour import taste_costs
from carma_abm.simulation.state import ByInterval

try:
    from gymnasium import spaces
    from pettingzoo import ParallelEnv
except ImportError:  # `from carma_abm import *` must work all the same
    spaces, ParallelEnv = None, object

_PRICES = [ByInterval.THRESHOLD, ByInterval.WAIT, ByInterval.GRANT]
_OWN_MASKS = 2**25  # bytes
ByAgent = dict[str, Any]


class CarmaEnv(ParallelEnv):
    """`players` adopters are yours, and the rest follow the scenario. A step is a day, and an episode `days` days.

    Players come from each type in proportion, or from the one `type`. Action `bid * len(options) + i` takes
    `options[i]`: a departure or, as None, the alternative. The mask leaves out what a player cannot do. If one
    tries that anyway, the bid is cut to what is allowed. On a day with no trip, the action is ignored.
    Where a toll is in force, the last `len(options)` actions ask for a tolled place, with no bid.

    An observation has the karma, the VOT over its mean, the VOT state and whether there is a trip; then yesterday's
    thresholds, waits and grants by interval; then today's taste for each option. The reward is minus the cost,
    over the mean VOT and with the taste. Each info has `fast`, `wait`, `bid` and `paid`.
    """

    metadata = {"name": "carma_v0", "render_modes": ["ansi"]}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioSource = "homogeneous",
        players: int = 10,
        *,
        days: int = 1000,
        type: str | None = None,
        max_bid: int | None = None,
        policy: Policy | StrPath | None = None,
        render_mode: str | None = None,
    ) -> None:
        if spaces is None:
            raise missing_extra("rl", "CarmaEnv")
        if render_mode not in (None, "ansi"):
            raise InputError(f'render_mode: use None or "ansi"; got {render_mode!r:.60}')
        self.render_mode = render_mode
        self.days = whole(days, "days", 1, limits.DAYS)
        self._engines = Engines(stepwise_request(load_scenario(scenario), policy), {})
        self.scenario = scenario = self._engines.request.scenario
        cohorts = self._engines.game.cohorts
        heads = head_counts(scenario, cohorts, scenario.non_adopters)
        if type is not None and type not in (names := {n: None for c in cohorts for n in (c.kind.name, c.label)}):
            raise InputError(f"type: the scenario has no {type!r}; {suggest(str(type), names)}")
        able = heads * [cohort.holds_karma and type in (None, cohort.kind.name, cohort.label) for cohort in cohorts]
        if not able.any():
            raise InputError("players: they are adopters, and there are none to choose from; let some adopt")
        taken = largest_remainder(able / able.sum(), whole(players, "players", 1, min(int(able.sum()), limits.PLAYERS)))
        self._commuters = np.concatenate(
            [first + np.arange(n) for first, n in zip(heads.cumsum() - heads, taken, strict=True)]
        )
        self._cohorts = [cohorts[g] for g in np.arange(len(cohorts)).repeat(taken)]
        self._leaves = np.array([cohort.kind.alternative_cost is not None for cohort in self._cohorts])
        self.options = (*scenario.departures, None) if self._leaves.any() else scenario.departures
        usual = highest_balance(scenario, self._cohorts[0], 4)
        self.max_bid = usual if max_bid is None else whole(max_bid, "max_bid", 0, limits.KARMA_GRID)
        self.max_bid = min(self.max_bid, scenario.auction.max_bid or self.max_bid)

        self.possible_agents = [f"commuter_{i}" for i in self._commuters]
        self.agents = list[str]()
        self._bids = np.r_[np.arange(self.max_bid + 1), np.full(int(scenario.toll_in_force), PAY_TOLL)]
        actions = len(self._bids) * len(self.options)
        size = 4 + 3 * len(scenario.departures) + len(self.options)
        self.action_spaces = {agent: spaces.Discrete(actions) for agent in self.possible_agents}
        self.observation_spaces = {
            agent: spaces.Dict(
                observation=spaces.Box(-np.inf, np.inf, (size,)), action_mask=spaces.MultiBinary(actions)
            )
            for agent in self.possible_agents
        }
        personal = 4 + len(self.options)
        self.state_space = spaces.Box(-np.inf, np.inf, (size - personal + personal * len(self._commuters),))
        self._seed: int | None = None
        self._episode = 0
        self._state = np.zeros(0, np.float32)

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """The episodes after a `seed` have the luck of that seed's replications in `run`. Others have new luck."""
        self._episode += 1
        if seed is not None:
            self._seed = whole(seed, "seed", 0, 2**63 - 1)
            self._episode = 0
        luck = int(np.random.default_rng().integers(2**63)) if self._seed is None else self._seed
        self._engine = self._engines(luck, self._episode, spare_cells=len(self._commuters))
        self.agents = list(self.possible_agents)
        return self._morning(), {agent: {} for agent in self.agents}

    def _todays_tastes(self) -> Floats:
        tastes = np.zeros((len(self._commuters), len(self.options)))
        for i, cohort in enumerate(self._cohorts):
            if cohort.kind.taste:
                weights = own_weights(self._engine.game, cohort)
                world = self._engine.world
                day = self._engine.day
                options = np.arange(len(weights))
                tastes[i, options] = taste_costs(world, day, self._commuters[i], options, weights, cohort.kind.taste)
        return tastes

    def _mask(self, karma: int, leaves: bool, travels: bool) -> Ints:
        mask = np.zeros((len(self._bids), len(self.options)), np.int8)
        mask[0, 0] = 1
        if travels:
            mask[self._bids <= karma, : len(self.scenario.departures)] = 1
            mask[0, len(self.scenario.departures) :] = leaves
        return mask.ravel()

    def _masks(self) -> list[Ints]:
        """Where a mask for each player would take much memory, those who can do the same share a read-only one."""
        able = np.c_[np.minimum(self._karma, self.max_bid), self._leaves, self._travels]
        kinds, which = np.unique(able, axis=0, return_inverse=True)
        actions = len(self._bids) * len(self.options)
        shared = actions * len(able) > _OWN_MASKS
        if shared:
            check_memory(actions * len(kinds), "players x max_bid")
        masks = np.array([self._mask(*kind) for kind in kinds])
        masks.flags.writeable = False
        return [masks[kind] for kind in which.ravel()] if shared else list(masks[which.ravel()])

    def state(self) -> Floats:
        """Yesterday's prices, and then the rest of each player's observation."""
        if not len(self._state):
            raise BehaviourError("there is no episode under way; call reset()")
        return self._state.copy()

    def render(self) -> str | None:
        """With `render_mode="ansi"`, a line on the latest day."""
        if self.render_mode is None or not len(self._state):
            return None
        wait = self._engine.world.scratch.by_interval[ByInterval.WAIT].max()
        return (
            f"Day {self._engine.day}: players hold {self._karma.mean():.1f} karma on average. Longest wait yesterday:"
            f" {wait:.0f} min."
        )

    def _morning(self) -> ByAgent:
        self._engine.morning()
        world, commuters = self._engine.world, self._commuters
        self._karma, vot_state = world.crowd.karma[commuters], world.crowd.vot_state[commuters]
        self._travels, self._tastes = self._engine.travel_today(commuters), self._todays_tastes()
        urgency = [cohort.urgency[u] for cohort, u in zip(self._cohorts, vot_state, strict=True)]
        prices = world.scratch.by_interval[_PRICES, :-OFF_ROAD].ravel()
        personal = np.c_[self._karma, urgency, vot_state, self._travels]
        seen = np.c_[personal, np.tile(prices, (len(commuters), 1)), self._tastes].astype(np.float32)
        self._state = np.r_[prices, np.c_[personal, self._tastes].ravel()].astype(np.float32)
        masks = self._masks()
        return {
            agent: {"observation": seen[i], "action_mask": masks[i]} for i, agent in enumerate(self.possible_agents)
        }

    def _checked(self, actions: Mapping[str, Any]) -> Any:
        if not self.agents:
            raise BehaviourError("there is no episode under way; call reset()")
        for agent in self.agents:
            if agent not in actions or not self.action_spaces[agent].contains(actions[agent]):
                problem = f"its action is {actions[agent]!r:.60}" if agent in actions else "it has no action"
                fix = f"give a whole number below {self.action_spaces[agent].n}"
                raise BehaviourError(f"{agent}, day {self._engine.day}: {problem}; {fix}")
        return np.array([actions[agent] for agent in self.agents], np.int64)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        row, option = divmod(self._checked(actions), len(self.options))
        intervals = len(self.scenario.departures)
        going = self._travels
        option = np.where(self._leaves, option, np.minimum(option, intervals - 1))
        bid = np.minimum(self._bids[row], self._karma) * (option < intervals) * going
        self._engine.settle((self._commuters[going], option[going], *as_request(bid[going])))
        scratch = self._engine.world.scratch
        outcome = self._engine.world.crowd.cell[self._commuters]
        rewards = -(scratch.cost[outcome] + self._tastes[np.arange(len(bid)), option]) * going
        fast = outcome & 1 == 1
        wait = scratch.by_interval[ByInterval.WAIT, option] * (going & ~fast)
        paid = scratch.price[outcome]

        agents = self.agents
        rows = zip(agents, fast.tolist(), wait.tolist(), bid.tolist(), paid.tolist(), strict=True)
        infos = {agent: dict(zip(("fast", "wait", "bid", "paid"), row, strict=True)) for agent, *row in rows}
        over = self._engine.day >= self.days
        terminated = dict.fromkeys(agents, False)
        truncated = dict.fromkeys(agents, over)
        if over:
            self.agents = []
        return self._morning(), dict(zip(agents, rewards.tolist(), strict=True)), terminated, truncated, infos
