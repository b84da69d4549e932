"""Plain versions of the simulation, for one type under uniform grants. They share no code with the engine."""

from collections.abc import Iterator
from typing import Any

import mesa
import numpy as np

from carma_abm import Policy, Scenario


def trip_cost(scenario: Scenario, departure: Any, wait: Any) -> Any:
    rates, late = scenario.penalties, departure + wait - scenario.types[0].desired_arrival
    return (rates.queue * wait + np.maximum(-rates.early * late, rates.late * late)) / 60


def waits_of(scenario: Scenario, slow: Any) -> Any:
    queue, waits = 0.0, []
    for joining in slow:
        queue = max(0.0, queue + joining - scenario.road.slow * scenario.time.step)
        waits.append(queue / scenario.road.slow)
    return np.array(waits)


def numpy_days(scenario: Scenario, policy: Policy, seed: int) -> Iterator[tuple[float, float]]:
    """Vectorised and sort-based. Yields each day's cost and queue delay."""
    rng, size, kind = np.random.default_rng(seed), scenario.commuters, scenario.types[0]
    times, vots, steps = np.array(scenario.departures), np.array(kind.vot), kind.chain().cumsum(axis=1)[:, :-1]
    shares = np.linalg.matrix_power(kind.chain(), 1000)[0]
    actions = policy.actions.drop("type", "pays_toll").sort("karma", "vot_state")
    vot_state, held, departure, bids, chance = (column.to_numpy() for column in actions)
    top, intervals, reach = held.max(), times.searchsorted(departure), chance.cumsum()  # state s reaches s + 1
    last_row = (held * len(vots) + vot_state).searchsorted(np.arange((top + 1) * len(vots)), "right") - 1
    karma, urgency = np.full(size, scenario.karma.average), rng.choice(len(vots), size, p=shares)
    while True:
        urgency = (rng.random(size)[:, None] >= steps[urgency]).sum(axis=1)
        state = np.minimum(karma, top) * len(vots) + urgency
        row = np.minimum(reach.searchsorted(state + rng.random(size)), last_row[state])
        interval, bid = intervals[row], bids[row]
        order = np.argsort(interval * (top + 2.0) - bid - rng.random(size))  # by interval, bid, then lot
        heads = np.bincount(interval, minlength=len(times))
        places = np.floor(scenario.road.fast * scenario.time.step + rng.random(len(times)))
        fast = np.empty(size, bool)
        fast[order] = np.arange(size) < np.repeat(heads.cumsum() - heads + places, heads)
        slow = heads - np.minimum(heads, places)
        waits = waits_of(scenario, slow)
        costs = np.array([trip_cost(scenario, times, waits), trip_cost(scenario, times, 0)])
        cost = (vots[urgency] * costs[fast.astype(int), interval]).mean() / (shares @ vots)
        paid = bid * fast
        grant, extra = divmod(paid.sum(), size)
        karma += grant - paid
        karma[rng.choice(size, extra, replace=False)] += 1
        yield cost, slow @ (waits + np.r_[0, waits[:-1]]) / 2 / size


class PlainCommuter(mesa.Agent):
    def __init__(self, model: "PlainModel") -> None:
        super().__init__(model)
        self.karma = model.setting.karma.average
        self.vot_state = self.random.choices(model.states, model.shares)[0]

    def choose(self) -> None:
        model = self.model
        self.vot_state = self.random.choices(model.states, cum_weights=model.steps_up[self.vot_state])[0]
        actions, reach = model.table[self.vot_state, min(self.karma, model.top)]
        interval, self.bid = self.random.choices(actions, cum_weights=reach)[0]
        model.arrivals[interval].append(self)


class PlainModel(mesa.Model):
    """Mesa with one object per commuter. After a step, `today` is the day's cost and queue delay."""

    def __init__(self, scenario: Scenario, policy: Policy, seed: int) -> None:
        super().__init__(rng=seed)
        chain, self.setting = scenario.types[0].chain(), scenario
        self.states, self.shares = range(len(chain)), np.linalg.matrix_power(chain, 1000)[0].tolist()
        self.steps_up, self.top, self.table = chain.cumsum(axis=1).tolist(), policy.actions["karma"].max(), {}
        for state, rows in policy.actions.group_by("vot_state", "karma"):
            actions = [(scenario.departures.index(time), bid) for time, bid in rows.select("departure", "bid").rows()]
            self.table[state] = actions, rows["probability"].cum_sum().to_list()
        PlainCommuter.create_agents(self, scenario.commuters)

    def step(self) -> None:
        scenario, vots = self.setting, self.setting.types[0].vot
        self.arrivals: list[list[PlainCommuter]] = [[] for _ in scenario.departures]
        self.agents.do("choose")
        lanes = []
        for bidders in self.arrivals:
            bidders.sort(key=lambda commuter: (-commuter.bid, self.random.random()))
            places = int(scenario.road.fast * scenario.time.step + self.random.random())
            lanes.append((bidders[:places], bidders[places:]))
        waits = waits_of(scenario, [len(slow) for _, slow in lanes])
        pool, cost, delay = 0, 0.0, 0.0
        for time, (fast, slow), wait, before in zip(scenario.departures, lanes, waits, [0, *waits], strict=False):
            for commuter in fast:
                commuter.karma -= commuter.bid
                pool += commuter.bid
            for lane, lost in ((fast, 0), (slow, wait)):
                cost += trip_cost(scenario, time, lost) * sum(vots[commuter.vot_state] for commuter in lane)
            delay += len(slow) * (wait + before) / 2
        everyone = list(self.agents)
        grant, extra = divmod(pool, len(everyone))
        for commuter in everyone:
            commuter.karma += grant
        for commuter in self.random.sample(everyone, extra):
            commuter.karma += 1
        self.today = cost / len(everyone) / np.dot(self.shares, vots), delay / len(everyone)


def mesa_days(scenario: Scenario, policy: Policy, seed: int) -> Iterator[tuple[float, float]]:
    """As `numpy_days`, with one Mesa agent per commuter."""
    model = PlainModel(scenario, policy, seed)
    while True:
        model.step()
        yield model.today
