"""Rational commuters beside a tenth and a half who follow each rule of thumb. They must hold in 10 of the 12 cases."""

import itertools
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import carma_abm as carma

BIDDERS = Path(__file__).parents[1] / "agents" / "rules_of_thumb.py"
CASES = list(itertools.product(("Truthful", "AllIn", "Random"), (0.1, 0.5), (900, 9000)))


def mixed(bidder: str, share: float, size: int) -> carma.Scenario:
    rational = {"name": "rational", "share": 1 - share, "behaviour": "best-response"}
    others = {"name": "others", "share": share, "behaviour": f"{BIDDERS}:{bidder}"}
    return carma.load_scenario("homogeneous", {"types": [rational, others]}, commuters=size)


def attempt(case: tuple[str, float, int]) -> tuple[bool, str]:
    began = time.perf_counter()
    result = carma.run(mixed(*case), threads=1, progress=False)
    answer, saving = result.answer, result.summary["simulated"]["deviation"]["saving_per_trip"]
    costs = " | ".join(f"{entry['cost']:.2f}" for entry in answer["types"].values())
    row = (
        f"| {' | '.join(map(str, case))} | {costs} | {answer['gain_minutes']:.1f} | {saving:.3f} | {answer['holds']} |"
    )
    return bool(answer["holds"]), f"{row} {time.perf_counter() - began:.0f} s"


def main() -> int:
    print("| Bidders | Share | Commuters | Rational cost | Theirs | Gain (min) | Could save | Holds |")
    held = 0
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for holds, row in pool.map(attempt, CASES):
            held += holds
            print(row, flush=True)
    print(f"{held} of {len(CASES)} hold.")
    return held < 10


if __name__ == "__main__":
    sys.exit(main())
