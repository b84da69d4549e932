"""This code against an earlier commit, side by side in one run, through the commands that users wait for.

    python -m validation.releases [--against COMMIT] [--road ROAD.toml] [--city CITY.toml] [--bridge BRIDGE.toml]

Without files it uses made-up stand-ins. Both sides get the same scenario. The earlier commit's dependencies must be
installed: f80c2f4 needs beautifulsoup4.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

import carma_abm as carma
from experiments.long_morning import long_morning

ROOT = Path(__file__).parents[1]
RULES = {"a cap of 25": ["--set", "karma.cap=25"], "decay": ["--set", "karma.cap=none", "--set", "karma.decay=0.1"]}
_TIMED = """
import json, sys, time, carma_abm as carma
def seconds(work):
    began = time.perf_counter(); work(); return time.perf_counter() - began
def best(work):
    return min(seconds(work) for _ in range(3))
city = carma.load_scenario(sys.argv[1])
policy = carma.solve(city, progress=False).policy
def run(days):
    return best(lambda: carma.run(city, policy=policy, days=days, burn_in=0, finite=False, progress=False))
def learner(name):
    model = carma.CarmaModel(city, seed=1, behaviour=name)
    model.step()
    return seconds(lambda: [model.step() for _ in range(1000)])
print(json.dumps({
    "A solve of the base case": best(lambda: carma.solve(progress=False)),
    "The city: a run, less solving and simulating": 2 * run(100) - run(200),
    "The city: 1,000 days of `day-to-day`": learner("day-to-day"),
    "The city: 1,000 days of `actor-critic`": learner("actor-critic"),
}))
"""
Row = tuple[str, float, float, str]  # work, the seconds then and now, and how the gain moved


class Sides:
    """The earlier commit and this code, each run as a program."""

    def __init__(self, commit: str, scratch: Path) -> None:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(scratch / "then", filter="data")
        self.then, self.scratch = scratch / "then", scratch

    def python(self, code: Path, *arguments: object, **environment: str) -> tuple[float, str]:
        began, call = time.perf_counter(), [sys.executable, *map(str, arguments)]
        options: dict[str, Any] = {"env": os.environ | {"PYTHONPATH": str(code)} | environment, "cwd": self.scratch}
        printed = subprocess.run(call, check=True, capture_output=True, text=True, **options).stdout
        return time.perf_counter() - began, printed

    def carma(self, *arguments: object, **environment: str) -> list[tuple[float, str]]:
        return [self.python(code, "-m", "carma_abm", *arguments, **environment) for code in (self.then, ROOT)]

    def row(self, work: str, *arguments: object, per_member: bool = False) -> Row:
        seconds, printed = zip(*self.carma(*arguments, "--json"), strict=True)
        summaries = list(map(json.loads, printed))
        members = [1 + len(summary["calibration"]["alternatives"]) if per_member else 1 for summary in summaries]
        gains = " to ".join(f"{summary['answer']['gain_minutes']:.2f}" for summary in summaries)
        return work, seconds[0] / members[0], seconds[1] / members[1], gains


def _stand_ins(sides: Sides) -> dict[str, Path]:
    """The scenarios are written by the earlier commit, since it may not read this one's."""
    folder = sides.scratch
    waits = carma.solve(long_morning(spread=0.05), progress=False).intervals
    delay = pl.col("no_control_wait")
    waits.select(time="departure", travel_time=15 + delay, travel_time_sd=0.4 * delay).write_csv(folder / "times.csv")
    table = 'file = "times.csv", time_unit = "minutes", first = 300, last = 720, capacity = 90'
    (folder / "road.toml").write_text(f"observed = {{ {table} }}\n")
    for name, module, maker in (("city", "city", "city"), ("bridge", "long_morning", "long_morning")):
        written = sides.python(sides.then, "-c", f"from experiments.{module} import *; print({maker}().to_toml())")[1]
        (folder / f"{name}.toml").write_text(written)
    return {name: folder / f"{name}.toml" for name in ("road", "city", "bridge")}


def rows(sides: Sides, files: dict[str, Path]) -> Iterator[Row]:
    sides.carma("run", "--finite", "--set", "karma.decay=0.1")  # compiles
    yield sides.row("`carma run`", "run")
    for name in ("bridge", "city"):
        yield sides.row(f"`carma run` on the {name}", "run", files[name])
    for rule, changes in RULES.items():
        fit, fitted = ("calibrate", files["road"], *changes, "--set"), sides.scratch / rule
        sides.python(sides.then, "-m", "carma_abm", *fit, "time.step=10", "--no-alternatives", "--out", fitted)
        yield sides.row(f"`carma run` on the fitted road, with {rule}", "run", fitted / "scenario.toml")
    fit = ("calibrate", files["road"], *RULES["decay"], "--set")
    yield sides.row("`carma calibrate` with decay, at 5-minute steps, alone", *fit, "time.step=5", "--no-alternatives")
    yield sides.row("The same at 10-minute steps, per member of the range", *fit, "time.step=10", per_member=True)

    sides.python(sides.then, "-m", "carma_abm", "run", "--out", "saved")
    (then, _), (now, _) = sides.carma("report", "saved")
    yield "`carma report`", then, now, "-"
    parts = [json.loads(sides.python(code, "-c", _TIMED, files["city"])[1]) for code in (sides.then, ROOT)]
    yield from ((work, parts[0][work], parts[1][work], "-") for work in parts[0])
    (then, _), (now, _) = sides.carma("run", NUMBA_CACHE_DIR=str(sides.scratch / "compiled"))
    yield "The first `carma run` after an install", then, now, "-"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="f80c2f4")
    for name in ("road", "city", "bridge"):
        parser.add_argument(f"--{name}", type=lambda text: Path(text).resolve())
    given = vars(parser.parse_args())
    print("| Work | Then (s) | Now (s) | Times as fast | Gain a trip (min) |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        sides = Sides(given.pop("against"), Path(scratch))
        files = given if all(given.values()) else {k: given[k] or path for k, path in _stand_ins(sides).items()}
        for work, then, now, gains in rows(sides, files):
            print(f"| {work} | {then:.3g} | {now:.3g} | {then / now:.1f} | {gains} |", flush=True)


if __name__ == "__main__":
    main()
