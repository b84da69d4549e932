"""A city for the benchmark. Run as a program, it prints the seconds that `bench.city` reports."""

import time
from collections.abc import Callable

import carma_abm as carma
from experiments.city import city


def plain_city() -> carma.Scenario:
    """20,000 commuters in three groups, with 5-minute steps and a cap."""
    return city(traits=False)


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    town, solved = plain_city(), []
    carma.run(finite=True, days=10, progress=False)
    base = min(_seconds(lambda: carma.solve(progress=False)) for _ in range(3))
    solve = _seconds(lambda: solved.append(carma.solve(town, progress=False)))
    finite = _seconds(lambda: carma.solve(town, finite=True, progress=False))

    def run(days: int) -> float:
        policy = solved[0].policy
        return _seconds(
            lambda: carma.run(town, policy=policy, days=days, burn_in=days // 2, finite=False, progress=False)
        )

    short, long = run(2000), run(4000)
    print([base, solve, finite, 2 * short - long])


if __name__ == "__main__":
    main()
