"""100 seeded random pilots on an express lane, of which 97 must settle. The rest must say why not."""

import sys
import time

import numpy as np

import carma_abm as carma
from validation.random_scenarios import draw_pilot


def main(count: int = 100) -> int:
    failures, times = 0, []
    for index in range(count):
        began = time.perf_counter()
        try:
            carma.solve(carma.Scenario(**draw_pilot(index)), time_limit=60, threads=1, progress=False)
        except carma.NotCertifiedError as error:
            failures += 1
            print(f"{index}: {error}", flush=True)
        times.append(time.perf_counter() - began)
    print(f"{count - failures} of {count} settle. Seconds: median {np.median(times):.1f}, longest {max(times):.0f}")
    return failures > 0.03 * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
