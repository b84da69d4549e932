"""The work that `releases` times inside one process. It uses only public names, so that any release can run it.

Run as a program with a city's file, it reads the name of some work from each line, and prints the seconds taken.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import carma_abm as carma

TWELVE_TYPES = [
    {"name": str(i), "share": 1 / 12, "vot": [1, 3 + i], "probabilities": [0.6 + i / 40, 0.4 - i / 40]}
    for i in range(12)
]
HARD_RULES = {"karma.cap": 30, "redistribution.rule": "v-shaped", "non_adopters": 0.25}


class Trivial(carma.BatchCommuters):
    def choose(self, today: carma.Morning) -> tuple[Any, Any]:
        return np.array(today.departures)[today.members % 11], today.karma // 4


def _solve(changes: dict[str, Any], **options: Any) -> None:
    carma.solve(carma.load_scenario(changes=changes), progress=False, **options)


def _play(days: int, changes: dict[str, Any], name: str = "homogeneous", size: int = 9000, **options: Any) -> None:
    scenario = carma.load_scenario(name, changes, commuters=size)
    options = {"replications": 1, "threads": 1, "per_commuter": False, "finite": False} | options
    carma.run(scenario, days=days, burn_in=0, progress=False, **options)


@cache
def _city() -> tuple[carma.Scenario, carma.Policy | None]:
    city = carma.load_scenario(sys.argv[1])
    return city, carma.solve(city, progress=False).policy


def _analyse_the_city() -> None:
    city, policy = _city()
    carma.run(city, policy=policy, days=20, burn_in=0, finite=False, progress=False)


def _learn_in_the_city(learner: str) -> None:
    model = carma.CarmaModel(_city()[0], seed=1, behaviour=learner)
    for _ in range(1000):
        model.step()


WORK: dict[str, Callable[[], None]] = {
    "A solve of the base case": partial(_solve, {}),
    "The same with its finite equilibrium": partial(_solve, {}, finite=True),
    "With 5-minute steps": partial(_solve, {"time.step": 5}),
    "With 12 types": partial(_solve, {"types": TWELVE_TYPES}),
    "With an average karma of 100": partial(_solve, {"karma.average": 100}),
    "20,000 days of the base case, on one thread": partial(_play, 20_000, {}),
    "The same with per-commuter statistics": partial(_play, 20_000, {}, per_commuter=True),
    "With a cap, V-shaped grants, four types and non-adopters": partial(_play, 20_000, HARD_RULES, "vot-spread"),
    "20 days of 9,000,000 commuters": partial(_play, 20, {}, size=9_000_000),
    "5,000 days of them on counts": partial(_play, 5000, {}, size=9_000_000, engine="counts"),
    "4,000 days of `actor-critic`": partial(_play, 4000, {"behaviour": "actor-critic"}),
    "4,000 days of `day-to-day`": partial(_play, 4000, {"behaviour": "day-to-day"}),
    "4,000 days of `pacing`": partial(_play, 4000, {"behaviour": "pacing"}),
    "2,000 days of a trivial `BatchCommuters`": partial(_play, 2000, {"behaviour": Trivial}),
    "The city: analysis, as 20 days on a stored policy": _analyse_the_city,
    "The city: 1,000 days of `day-to-day`": partial(_learn_in_the_city, "day-to-day"),
    "The city: 1,000 days of `actor-critic`": partial(_learn_in_the_city, "actor-critic"),
}

if __name__ == "__main__":
    for line in sys.stdin:
        began = time.perf_counter()
        WORK[line.strip()]()
        print(time.perf_counter() - began, flush=True)
