"""Trains a newcomer in `CarmaEnv`, and shows how near it gets to the exact best response. Run it with Python.

The newcomer knows no rule but that winners pay their bid. It tries actions, tallies what came of each, and plans on
those tallies. Everyone else plays the finite equilibrium.
"""

from typing import Any

import numpy as np

import carma_abm as carma

TOP = 60  # the cap
CROWD = carma.load_scenario(changes={"behaviour": "finite-equilibrium", "karma.start": "stationary", "karma.cap": TOP})


class Experience:
    def __init__(self, env: Any) -> None:
        self.bid = np.arange(env.max_bid + 1).repeat(len(env.options))
        self.tries, self.wins, self.cost = np.zeros((3, len(self.bid)))
        self.grants, self.days = np.zeros(TOP + 1), np.zeros(len(CROWD.types[0].vot))
        self.urgency = np.ones(len(self.days))

    def note(self, before: Any, action: int, reward: float, info: dict[str, Any], after: Any) -> None:
        karma, urgency, vot_state = before[:3]
        self.tries[action] += 1
        self.wins[action] += info["fast"]
        self.cost[action] -= reward / urgency
        self.grants[int(after[0] - karma + info["paid"])] += 1
        self.days[int(vot_state)] += 1
        self.urgency[int(vot_state)] = urgency

    def plan(self, least_tries: int = 0) -> Any:
        """The best action by VOT state and balance, by value iteration. One that was never tried looks free."""
        cost, win = self.cost / (self.tries + 0.01), self.wins / (self.tries + 0.01)
        karma, value = np.arange(TOP + 1), np.zeros(TOP + 1)
        granted, left = np.minimum(karma[:, None] + karma, TOP), karma[:, None] - self.bid
        today = self.urgency[:, None, None] * cost + np.where(left < 0, np.inf, 100 * (self.tries < least_tries))
        for _ in range(60):
            future = CROWD.types[0].discount * value[granted] @ self.grants / max(self.grants.sum(), 1)
            scores = today + win * future[left.clip(min=0)] + (1 - win) * future[:, None]
            value = (self.days + 1) @ scores.min(axis=2) / (self.days + 1).sum()
        return scores.argmin(axis=2)


def train(days: int) -> tuple[Any, Any]:
    """The departure and the bid by VOT state and balance, after ten players have pooled so many days."""
    env, rng = carma.CarmaEnv(CROWD, players=10, days=days, max_bid=20), np.random.default_rng(1)
    experience, (seen, _) = Experience(env), env.reset(seed=1)
    for day in range(days):
        if day % 50 == 0:
            best = experience.plan()
        actions = {}
        for agent, own in seen.items():
            karma, _, vot_state = own["observation"][:3].astype(int)
            explores = rng.random() < 0.1
            actions[agent] = (
                rng.choice(np.flatnonzero(own["action_mask"])) if explores else best[vot_state, min(karma, TOP)]
            )
        before, (seen, rewards, _, _, infos) = seen, env.step(actions)
        for agent, action in actions.items():
            experience.note(
                before[agent]["observation"], action, rewards[agent], infos[agent], seen[agent]["observation"]
            )
    bids, option = np.divmod(experience.plan(least_tries=10), len(env.options))
    return np.array(env.options)[option], bids


def shortfall(days: int, measured: int = 20_000) -> tuple[float, float]:
    """A trained newcomer's daily cost, and what the exact best response to the same days would save."""
    departures, bids = train(days)

    class Newcomers(carma.BatchCommuters):
        def choose(self, today: carma.Morning) -> tuple[Any, Any]:
            state = today.vot_state, np.minimum(today.karma, TOP)
            return departures[state], bids[state]

    crowd = {"name": "all", "share": 0.999, "behaviour": "finite-equilibrium"}
    mixed = CROWD.replace({"types": [crowd, {"name": "new", "share": 0.001, "behaviour": Newcomers}]})
    own = carma.run(mixed, days=measured, replications=2, progress=False).summary["simulated"]["types"]["new"]
    return own["cost"], own["exploitability"]


if __name__ == "__main__":
    for training in (50, 500, 5000):
        print(
            "After {:,} days it pays {:.2f} a day; the best response saves {:.2f}.".format(
                training, *shortfall(training)
            )
        )
