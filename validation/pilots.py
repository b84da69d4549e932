"""100 seeded random pilots on an express lane, of which 97 must settle. The rest must say why not.

With `lane-filling`, their toll is the one that fills the lane.
"""

import sys
import time

import numpy as np

import carma_abm as carma
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.pipeline.answer import answer
from carma_abm.pipeline.request import Request
from validation.random_scenarios import draw_pilot

COUNT = 100


def main(toll: str = "fixed") -> int:
    failures, times, changes = 0, [], {"toll.prices": toll} if toll == "lane-filling" else {}
    for index in range(COUNT):
        began = time.perf_counter()
        try:
            with one_time_limit():
                answer(Request(carma.Scenario(**draw_pilot(index)).replace(changes), time_limit=60))
        except carma.NotCertifiedError as error:
            failures += 1
            print(f"{index}: {error}", flush=True)
        times.append(time.perf_counter() - began)
    print(f"{COUNT - failures} of {COUNT} settle. Seconds: median {np.median(times):.1f}, longest {max(times):.0f}")
    return failures > 0.03 * COUNT


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
