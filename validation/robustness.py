"""Solves the 200 random scenarios with a time limit of 60 s. At least 196 must be solved.

With the argument `traits`, it solves the 100 that mix commuters' traits, of which 95 must be.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tqdm import tqdm

import carma_abm as carma
from validation.random_scenarios import COUNT, draw, draw_with_traits

TRAITS = "traits" in sys.argv
NUMBER, NEEDED = (100, 95) if TRAITS else (COUNT, 196)


def _really_hoards(scenario: carma.Scenario) -> bool:
    """Given a generous cap, a hoarding type ends up at it, or holds nearly all the karma there is."""
    cap = 8 * scenario.karma.average
    types = carma.solve(scenario.replace({"karma.cap": cap}), progress=False).summary["mean_field"]["types"]
    shares = [(types[kind.name]["karma"], kind.share) for kind in scenario.types]
    return any(karma > 0.95 * min(cap, scenario.karma.average / share) for karma, share in shares)


def attempt(index: int) -> tuple[str, float, str]:
    scenario, start = carma.Scenario(**(draw_with_traits if TRAITS else draw)(index)), time.perf_counter()
    try:
        result = carma.solve(scenario, time_limit=60, progress=False)
    except carma.HoardingError as error:
        seconds = time.perf_counter() - start
        return "hoarding" if _really_hoards(scenario) else "failed", seconds, str(error)
    except carma.NotCertifiedError as error:
        return "failed", time.perf_counter() - start, str(error)
    missing = "; ".join(warning for warning in result.warnings if "is missing" in warning)
    return "certified", time.perf_counter() - start, missing


def main() -> int:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        outcomes = list(tqdm(pool.map(attempt, range(NUMBER)), total=NUMBER, unit=" scenarios"))
    for index, (status, seconds, said) in enumerate(outcomes):
        if said:
            print(f"{index}: {status} after {seconds:.0f} s: {said}")
    statuses = [status for status, _, _ in outcomes]
    print(", ".join(f"{statuses.count(status)} {status}" for status in ("certified", "hoarding", "failed")))
    times = np.quantile([seconds for status, seconds, _ in outcomes if status != "failed"], [0.5, 0.9, 1])
    print("Seconds per solved scenario: median {:.1f}, 90th percentile {:.1f}, longest {:.0f}".format(*times))
    return NUMBER - statuses.count("failed") < NEEDED


if __name__ == "__main__":
    sys.exit(main())
