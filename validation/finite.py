"""The finite policies of the first 100 random scenarios, of which 95 must hold in a simulation.

With the argument `long`, those of the 20 long mornings, of which 19 must. Numbers after it pick some.
"""

import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import carma_abm as carma
from validation.random_scenarios import draw, draw_long_morning

SETS = {"random": (draw, 100, 98), "long": (draw_long_morning, 20, 19)}  # with the size, and how many must hold


def attempt(name: str, index: int) -> tuple[str, float]:
    scenario = carma.Scenario(**SETS[name][0](index)).replace(
        {"behaviour": "finite-equilibrium", "karma.start": "stationary"}
    )
    start = time.perf_counter()
    try:
        result = carma.run(scenario, threads=1, per_commuter=False, time_limit=120, progress=False)
    except carma.NotCertifiedError:
        return "failed", time.perf_counter() - start
    finite = result.summary["finite"]
    kind = "certified" if finite["certified"] else "tuned"
    return f"{kind}, and {'holds' if finite['simulated']['holds'] else 'does not hold'}", time.perf_counter() - start


def main(name: str = "random", *picked: str) -> int:
    _, size, needed = SETS[name]
    numbers, outcomes = list(map(int, picked)) or list(range(size)), []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for index, (status, seconds) in zip(numbers, pool.map(partial(attempt, name), numbers), strict=True):
            print(f"{index}: {status}, after {seconds:.0f} s", flush=True)
            outcomes.append((status, seconds))
    statuses, times = zip(*outcomes, strict=True)
    print("; ".join(f"{count} {status}" for status, count in Counter(statuses).most_common()))
    print("Seconds per run: median {:.1f}, 90th percentile {:.0f}".format(*np.quantile(times, [0.5, 0.9])))
    return sum(not status.endswith("and holds") for status in statuses) > size - needed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
