"""The finite equilibria of the first 100 random scenarios. At least 90 must be certified, and 85 must hold.

Name numbers to run only those.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import carma_abm as carma
from validation.random_scenarios import draw

CERTIFIED, HOLDING = 90, 85


def attempt(index: int) -> tuple[str, float, str]:
    scenario = carma.Scenario(**draw(index)).replace({"behaviour": "finite-equilibrium", "karma.start": "stationary"})
    start = time.perf_counter()
    try:
        result = carma.run(scenario, threads=1, per_commuter=False, time_limit=120, progress=False)
    except carma.NotCertifiedError as error:
        return "failed", time.perf_counter() - start, str(error)
    said = " ".join(warning for warning in result.warnings if "finite equilibrium" in warning)
    if (noise := result.summary["finite"]["noise"]) > 1:
        said += f" Its noise is {noise:g}."
    return (
        "holds" if result.summary["finite"]["simulated"]["holds"] else "does not hold",
        time.perf_counter() - start,
        said,
    )


def main() -> int:
    numbers, outcomes = list(map(int, sys.argv[1:])) or list(range(100)), []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for index, (status, seconds, said) in zip(numbers, pool.map(attempt, numbers), strict=True):
            print(f"{index}: {status} after {seconds:.0f} s. {said}", flush=True)
            outcomes.append((status, seconds))
    statuses, times = zip(*outcomes, strict=True)
    certified, holding = len(statuses) - statuses.count("failed"), statuses.count("holds")
    print(f"Of {len(numbers)}, {certified} are certified and {holding} hold.")
    print("Seconds per run: median {:.1f}, 90th percentile {:.0f}".format(*np.quantile(times, [0.5, 0.9])))
    return not sys.argv[1:] and (certified < CERTIFIED or holding < HOLDING)


if __name__ == "__main__":
    sys.exit(main())
