"""Solves a seeded set of scenarios, each with a time limit of 60 s, and counts the routes that led to them.

Name the set: random (the default), traits, ordinary or varying. A number after it takes only that many.
"""

import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import carma_abm as carma
from validation import random_scenarios as drawn

SETS = {  # how each is drawn, its size, and how many must be certified or shown to hoard
    "random": (drawn.draw, drawn.COUNT, 200),
    "traits": (drawn.draw_with_traits, 100, 95),
    "ordinary": (drawn.draw_ordinary, 1000, 1000),
    "varying": (drawn.draw_varying, 100, 97),
}


def _really_hoards(scenario: carma.Scenario) -> bool:
    """Given a generous cap, a hoarding type ends up at it, or holds nearly all the karma there is."""
    cap = 8 * scenario.karma.average
    types = carma.solve(scenario.replace({"karma.cap": cap}), progress=False).summary["mean_field"]["types"]
    shares = [(types[kind.name]["karma"], kind.share) for kind in scenario.types]
    return any(karma > 0.95 * min(cap, scenario.karma.average / share) for karma, share in shares)


def _seconds_of_the_base_solve() -> float:
    start = time.perf_counter()
    carma.solve(threads=1, progress=False)
    return time.perf_counter() - start


def attempt(name: str, index: int) -> tuple[str, float, str]:
    """The route or the failure, the seconds taken, and anything to remark on."""
    scenario, start = carma.Scenario(**SETS[name][0](index)), time.perf_counter()
    try:
        result = carma.solve(scenario, threads=1, time_limit=60, progress=False)
    except carma.HoardingError as error:
        seconds = time.perf_counter() - start
        return ("hoarding", seconds, "") if _really_hoards(scenario) else ("failed", seconds, str(error))
    except carma.NotCertifiedError as error:
        return "failed", time.perf_counter() - start, str(error)
    missing = "; ".join(warning for warning in result.warnings if "is missing" in warning)
    return result.summary["mean_field"]["method"]["route"], time.perf_counter() - start, missing


def main(name: str = "random", first: str = "") -> int:
    _, size, needed = SETS[name]
    base = min(_seconds_of_the_base_solve() for _ in range(4))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        outcomes = list(pool.map(partial(attempt, name), range(int(first or size))))
    for index, (status, seconds, said) in enumerate(outcomes):
        if said or seconds > 30 * base:
            print(f"{index}: {status} after {seconds:.0f} s. {said}")
    statuses = Counter(status for status, _, _ in outcomes)
    print("; ".join(f"{count} {status}" for status, count in statuses.most_common()))
    times = np.array([seconds for status, seconds, _ in outcomes if status != "failed"])
    print(
        "Seconds per solved scenario: median {:.1f}, 90th percentile {:.1f}, longest {:.0f}".format(
            *np.quantile(times, [0.5, 0.9, 1])
        )
    )
    print(f"{(times > 30 * base).sum()} took over 30 times the base solve, of {base:.2f} s.")
    return statuses["failed"] > size - needed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
