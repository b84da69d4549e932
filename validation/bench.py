"""Speed and memory, as ratios measured in one run. Name sections to run only those.

Each time is the shortest of several tries, with the two sides of a ratio taking turns.
"""

import functools
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import carma_abm as carma
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.simulating import Engines
from carma_abm.scenario.variants import without_fast_lane
from carma_abm.simulation.settings import settings_for
from experiments.long_morning import long_morning
from validation import paper_method
from validation.baselines import mesa_days, numpy_days
from validation.bench_city import plain_city
from validation.mixed import mixed
from validation.random_scenarios import draw_pilot
from validation.release_rows import HARD_RULES, TWELVE_TYPES, Trivial

Row = tuple[str, str, float, str, float]  # work, what was measured, ratio, "at most" or "at least", target
Work = Callable[[], object]


def seconds(*works: Work, tries: int = 5) -> list[float]:
    best = [math.inf] * len(works)
    for _, (index, work) in itertools.product(range(tries), enumerate(works)):
        start = time.perf_counter()
        work()
        best[index] = min(best[index], time.perf_counter() - start)
    return best


class Job(NamedTuple):
    """The long work does `units` more than the short one, so the difference leaves fixed costs out."""

    units: int
    long: Work
    short: Work = tuple


def nanoseconds(*jobs: Job, tries: int) -> list[float]:
    """Per unit of each job."""
    times = seconds(*(work for job in jobs for work in (job.long, job.short)), tries=tries)
    return [1e9 * (long - short) / job.units for job, long, short in zip(jobs, times[::2], times[1::2], strict=True)]


def commuter_days(scenario: carma.Scenario, days: int, **options: Any) -> Job:
    """One side of a `run`, with its records and diagnostics."""
    engines = Engines(Request(scenario), {})
    given: dict[str, Any] = {"burn_in": min(days, 500) // 10, "replications": 1, "threads": 1, "per_commuter": False}
    given |= options
    lengths = (settings_for(scenario, days=days // 10 + more, **given) for more in (days, 0))
    long, short = (functools.partial(engines.outcome, settings, None) for settings in lengths)
    return Job(scenario.commuters * days * given["replications"], long, short)


def random_doubles(threads: int = 1) -> Job:
    def fill(seed: int) -> None:
        rng, buffer = np.random.default_rng(seed), np.empty(90_000)
        for _ in range(1000):
            rng.random(out=buffer)

    def work() -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, range(threads)))

    return Job(threads * 90_000_000, work)


def peak_bytes(code: str) -> int:
    """Of a fresh process, children aside. Linux only."""
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    return 1024 * int(subprocess.check_output([sys.executable, "-c", f"import carma_abm as carma\n{code}{report}"]))


def engine() -> Iterator[Row]:
    plain, policy = carma.load_scenario(), carma.solve().policy
    assert policy is not None
    hard = carma.load_scenario("vot-spread", HARD_RULES)
    days, objects_days = numpy_days(plain, policy, 1), mesa_days(plain, policy, 1)
    ours, baseline, rules, statistics, double, vectorised, objects = nanoseconds(
        commuter_days(plain, 15_000),
        commuter_days(without_fast_lane(plain), 15_000),
        commuter_days(hard, 15_000),
        commuter_days(plain, 15_000, per_commuter=True),
        random_doubles(),
        Job(9000 * 400, lambda: list(itertools.islice(days, 400))),
        Job(9000 * 15, lambda: list(itertools.islice(objects_days, 15))),
        tries=15,
    )
    costs = [[cost for cost, _ in itertools.islice(rival, 300)] for rival in (days, objects_days)]
    expected = carma.run(plain, policy=policy).summary["simulated"]["cost"]
    assert all(abs(np.mean(own) - expected) < 5 * np.std(own) / math.sqrt(len(own)) for own in costs)
    yield "A commuter-day, in NumPy random doubles", f"{ours:.2f} ns, {double:.2f} ns", ours / double, "at most", 2.5
    yield "One of its baseline, which a run adds", f"{baseline:.2f} ns", baseline / ours, "", 0
    yield "Speed-up over vectorised NumPy", f"{vectorised:.0f} ns", vectorised / ours, "", 0
    yield "Speed-up over Mesa objects", f"{objects:.0f} ns", objects / ours, "at least", 200
    yield "With a cap, V-shaped grants, four types and non-adopters", f"{rules:.2f} ns", rules / ours, "at most", 2
    yield "With per-commuter statistics", f"{statistics:.2f} ns", statistics / ours, "at most", 1.5


def scale() -> Iterator[Row]:
    plain, huge = carma.load_scenario(), carma.load_scenario(commuters=9_000_000)
    small, large, split, serial, parallel, alone, together = nanoseconds(
        commuter_days(plain, 15_000),
        *(commuter_days(huge, 100, threads=n) for n in (1, 2)),
        *(commuter_days(plain, 6000, replications=8, threads=n) for n in (1, 2)),
        *(random_doubles(n) for n in (1, 2)),
        tries=7,
    )
    yield "At 9,000,000 commuters", f"{large:.2f} ns, {small:.2f} ns", large / small, "at most", 1.5
    yield "Two threads, 8 replications", f"{parallel:.2f} ns, {serial:.2f} ns", serial / parallel, "at least", 1.8
    yield "Two threads, one run of 9,000,000", f"{split:.2f} ns", large / split, "at least", 1.6
    yield "Two threads of NumPy random doubles, as a control", f"{together:.2f} ns", alone / together, "at least", 1.8
    code = "carma.run(carma.load_scenario(commuters={}), days={}, burn_in=0, replications=1, "
    code += "per_commuter=False, finite=False, progress=False)"
    fewer, more, short, long = (
        peak_bytes(code.format(*size)) for size in ((9_000_000, 20), (27_000_000, 20), (90, 200_000), (90, 1_200_000))
    )
    yield "Bytes per commuter", f"and {(long - short) / 1e6:.0f} per day", (more - fewer) / 18e6, "at most", 16


def counts() -> Iterator[Row]:
    def days(size: int, count: int, engine: str = "counts") -> Job:
        return commuter_days(carma.load_scenario(commuters=size), count, engine=engine)._replace(units=1000 * count)

    one_by_one, small, large, huge = nanoseconds(
        days(9_000_000, 30, "commuters"), *(days(size, 10_000) for size in (90_000, 9_000_000, 10**9)), tries=3
    )
    measured = f"{large:.0f} µs, {one_by_one:.0f} µs"
    yield "Speed-up of a day on counts, at 9,000,000", measured, one_by_one / large, "at least", 150
    yield "A day on counts at 10⁹, over one at 90,000", f"{huge:.0f} µs, {small:.0f} µs", huge / small, "at most", 3


def solve_each(scenarios: list[carma.Scenario]) -> None:
    for scenario in scenarios:
        carma.solve(scenario, progress=False)


def solver() -> Iterator[Row]:
    scenarios = [carma.load_scenario(changes=changes) for changes in ({}, {"time.step": 5}, {"types": TWELVE_TYPES})]
    solves = [functools.partial(carma.solve, scenario, progress=False) for scenario in scenarios]
    ours, fine, many, finite = seconds(*solves, functools.partial(solves[0], finite=True))
    found: list[float] = []
    with threadpool_limits(1):
        [papers] = seconds(lambda: found.append(paper_method.solve(scenarios[0])), tries=1)
    assert abs(found[0] - carma.solve().summary["mean_field"]["cost"]) < 0.1, found
    yield "Speed-up of a solve over the paper's method", f"{ours:.2f} s, {papers:.1f} s", papers / ours, "at least", 20
    yield "A solve with the finite equilibrium", f"{finite:.2f} s", finite / ours, "at most", 10
    yield "A solve with 5-minute steps", f"{fine:.2f} s", fine / ours, "at most", 30
    for work, changes in (
        ("2-minute steps", {"time.step": 2}),
        ("1-minute steps", {"time.step": 1}),
        ("average karma 100", {"karma.average": 100}),
    ):
        [own] = seconds(functools.partial(carma.solve, carma.load_scenario(changes=changes), progress=False), tries=2)
        yield f"A solve with {work}", f"{own:.1f} s", own / ours, "", 0
    yield "A solve with 12 different types", f"{many:.2f} s", many / ours, "at most", 40
    pilots = [carma.Scenario(**draw_pilot(index)) for index in range(5)]
    alone = [pilot.replace({"auction.lane_share": 1, "non_adopters": 0}) for pilot in pilots]
    with_toll, without = seconds(*(functools.partial(solve_each, roads) for roads in (pilots, alone)), tries=2)
    yield "Five pilots, over their roads with karma alone", f"{with_toll:.1f} s", with_toll / without, "at most", 2


def command() -> Iterator[Row]:
    calls = (
        ["-m", "carma_abm", "run"],
        ["-m", "carma_abm", "run", "--no-finite"],
        ["-c", "import numpy, numba, polars"],
    )
    run, plain, bare = seconds(
        *(functools.partial(subprocess.run, [sys.executable, *c], capture_output=True, check=True) for c in calls)
    )
    yield "`carma run` over importing numpy, numba and polars", f"{run:.2f} s, {bare:.2f} s", run / bare, "at most", 12
    yield "The same with `--no-finite`", f"{plain:.2f} s", plain / bare, "at most", 8
    with tempfile.TemporaryDirectory() as empty:
        options: dict[str, Any] = {
            "env": os.environ | {"NUMBA_CACHE_DIR": empty},
            "capture_output": True,
            "check": True,
        }
        [first] = seconds(functools.partial(subprocess.run, [sys.executable, *calls[1]], **options), tries=1)
    yield "The first of those after an install, over a later one", f"{first:.1f} s", first / plain, "", 0


def learners() -> Iterator[Row]:
    names = ("equilibrium", "actor-critic", "day-to-day", "pacing")
    fixed, *others = nanoseconds(
        *(commuter_days(carma.load_scenario(changes={"behaviour": name}), 10_000) for name in names), tries=3
    )
    for name, cost in zip(names[1:], others, strict=True):
        yield f"A day of `{name}`, in days on a policy", f"{cost:.1f} ns, {fixed:.2f} ns", cost / fixed, "at most", 10


def batch() -> Iterator[Row]:
    class Single(carma.Commuter):
        def choose(self, today: carma.Morning) -> tuple[float, int]:
            return today.departures[self.index % 11], today.karma // 4

    jobs = (commuter_days(carma.load_scenario(changes={"behaviour": k}), n) for k, n in ((Trivial, 4000), (Single, 30)))
    many, single = nanoseconds(*jobs, tries=3)
    yield "Nanoseconds of a trivial `BatchCommuters`", f"and {single:.0f} as a `Commuter`", many, "at most", 50


def responding() -> Iterator[Row]:
    """Each is a new process, so that it shares no solve with another."""
    with tempfile.TemporaryDirectory() as folder:
        calls = {"base": ["run"]}
        for bidder, size in itertools.product(("Truthful", "Random"), (900, 9000)):
            (file := Path(folder, f"{bidder}-{size}.toml")).write_text(mixed(bidder, 0.5, size).to_toml())
            calls[f"Beside half `{bidder}` among {size:,}"] = ["run", str(file)]
        run = functools.partial(subprocess.run, capture_output=True, check=True)
        commands = (functools.partial(run, [sys.executable, "-m", "carma_abm", *call]) for call in calls.values())
        base, *others = seconds(*commands, tries=2)
    for name, own in zip(list(calls)[1:], others, strict=True):
        yield f"{name}, over the default run", f"{own:.1f} s, {base:.1f} s", own / base, "at most", 10


def city() -> Iterator[Row]:
    """Each try is a new process, since a second solve would find no control on the grid already known."""
    found = [json.loads(subprocess.check_output([sys.executable, "-m", "validation.bench_city"])) for _ in range(2)]
    base, solve, finite, rest = np.min(found, axis=0)
    yield "The city: a solve, over one of the base case", f"{solve:.1f} s, {base:.2f} s", solve / base, "", 0
    yield "The city: a solve with the finite equilibrium", f"{finite:.1f} s", finite / base, "", 0
    yield "The city: a run, less solving and simulating", f"{rest:.1f} s", rest / base, "", 0
    town, names = plain_city(), ("actor-critic", "day-to-day")

    def play(name: str, days: int) -> None:
        """Not through `run`, whose learning curve costs more the earlier it is drawn."""
        model = carma.CarmaModel(town, seed=1, behaviour=name)
        for _ in range(days):
            model.step()

    jobs = (Job(town.commuters * 2000, *(functools.partial(play, name, n) for n in (2010, 10))) for name in names)
    fixed, *others = nanoseconds(commuter_days(carma.load_scenario(), 10_000), *jobs, tries=2)
    for name, cost in zip(names, others, strict=True):
        yield f"The city: a commuter-day of `{name}`, over the base case's", f"{cost:.0f} ns", cost / fixed, "", 0


def road() -> Iterator[Row]:
    steady, varying = long_morning(), long_morning(spread=0.05)
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario in (("steady", steady), ("varying", varying)):
            Path(folder, f"{name}.toml").write_text(scenario.to_toml())
        waits = carma.solve(varying, progress=False).intervals
        observed: dict[str, Any] = {"time": "departure", "travel_time": 15 + pl.col("no_control_wait")}
        waits.select(**observed, travel_time_sd=0.4 * pl.col("no_control_wait")).write_csv(Path(folder, "times.csv"))
        table = 'file = "times.csv", time_unit = "minutes", first = 300, last = 720, capacity = 90'
        Path(folder, "road.toml").write_text(f"observed = {{ {table} }}\ntime.step = 10\n")
        calls = (["run"], ["run", "steady.toml"], ["run", "varying.toml"], ["calibrate", "road.toml"])
        options: dict[str, Any] = {"capture_output": True, "check": True, "cwd": folder}
        commands = (
            functools.partial(subprocess.run, [sys.executable, "-m", "carma_abm", *call], **options) for call in calls
        )
        default, plain, spread, calibrated = seconds(*commands, tries=1)
        memory = peak_bytes(f"carma.calibrate({str(Path(folder, 'road.toml'))!r}, threads=2, progress=False)")
    yield "Gigabytes of a calibration with its range", "on two threads", memory / 1e9, "at most", 1
    yield "A long morning: `carma run`, over the default one", f"{plain:.1f} s, {default:.1f} s", plain / default, "", 0
    yield "The same with a spread of 0.05, over none", f"{spread:.1f} s", spread / plain, "at most", 2
    same, changing = nanoseconds(commuter_days(steady, 3000), commuter_days(varying, 3000), tries=2)
    yield (
        "A commuter-day with that spread, over none",
        f"{changing:.1f} ns, {same:.1f} ns",
        changing / same,
        "at most",
        1.1,
    )
    yield "`carma calibrate` on it, over the default run", f"{calibrated:.0f} s", calibrated / default, "at most", 20


def sweeps() -> Iterator[Row]:
    study = {
        "replications": 8,
        "finite": False,
        "vary": {"karma.cap": list(range(20, 36)), "non_adopters": [0, 0.1, 0.2, 0.3]},
    }
    one, two = seconds(*(functools.partial(carma.sweep, study, workers=n, progress=False) for n in (1, 2)), tries=2)
    yield "A sweep of 64 points on two workers, speed-up", f"{two:.0f} s, {one:.0f} s", one / two, "at least", 1.7
    tiny = "{{'resize': 90, 'days': 20, 'finite': False, "
    tiny += "'vary': {{'karma.cap': [*range(20, 30)], 'resize': [*range(90, {})]}}}}"
    few, many = (peak_bytes(f"carma.sweep({tiny.format(90 + n // 10)}, progress=False)") for n in (100, 1000))
    measured = f"{many / 1e6:.0f} MB, {few / 1e6:.0f} MB"
    yield "Driver's memory, 1,000 points over 100", measured, many / few, "at most", 1.1


def population() -> Iterator[Row]:
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        for size in (100_000, 1_000_000):
            rng, path = np.random.default_rng(1), Path(folder, "people.csv")
            vot, minutes = rng.lognormal(2, 0.5, size).round(2), rng.normal(500, 20, size).astype(int)
            columns = {
                "group": rng.choice(list("abcd"), size),
                "desired_arrival": [f"{m // 60}:{m % 60:02d}" for m in minutes],
            }
            urgent = {
                "urgent_vot": (vot * rng.uniform(2, 6, size)).round(2),
                "urgent_chance": rng.uniform(0.05, 0.3, size).round(2),
            }
            pl.DataFrame(columns | {"vot": vot} | urgent).write_csv(path)
            scenario = f"carma.load_scenario(changes={{'population': {str(path)!r}, 'karma.cap': 30}})"
            start = time.perf_counter()
            memory = peak_bytes(
                f"carma.run({scenario}, days=500, burn_in=500, replications=1, threads=1, finite=False, progress=False)"
            )
            measured.append((time.perf_counter() - start, memory / 1e6))
    for name, unit, (small, large) in zip(("Time", "Memory"), ("s", "MB"), zip(*measured, strict=True), strict=True):
        yield (
            f"{name} to load and run 1,000,000 rows, over 100,000",
            f"{large:.0f} {unit}, {small:.0f} {unit}",
            large / small,
            "at most",
            10,
        )


def main() -> None:
    every = (engine, scale, counts, solver, command, learners, batch, responding, city, road, sweeps, population)
    sections = {section.__name__: section for section in every}
    print(
        f"{os.cpu_count()} cores, Python {sys.version.split()[0]}\n\n| Work | Measured | Ratio | Target |\n"
        + "|---" * 4
        + "|"
    )
    for name in sys.argv[1:] or sections:
        for work, measured, ratio, side, target in sections[name]():
            met = ratio <= target if side == "at most" else ratio >= target
            verdict = f"{side} {target}{'' if met else ', missed'}" if side else "-"
            print(f"| {work} | {measured} | {ratio:.3g} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
