"""This code against an earlier commit, side by side in one run, through the commands that users wait for.

    python -m validation.releases [--against COMMIT] [--road ROAD.toml] [--city CITY.toml] [--bridge BRIDGE.toml]

Without files it uses made-up stand-ins. Both sides get the same scenario. The earlier commit's dependencies must be
installed: f80c2f4 needs beautifulsoup4.
"""

import argparse
import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

import carma_abm as carma
from experiments.long_morning import long_morning
from validation import release_rows

ROOT = Path(__file__).parents[1]
RULES = {"a cap of 25": ["--set", "karma.cap=25"], "decay": ["--set", "karma.cap=none", "--set", "karma.decay=0.1"]}
_TRIES = 4


class Ran(NamedTuple):
    seconds: float
    megabytes: float = math.nan  # at its peak
    printed: str = ""


Row = tuple[str, Ran, Ran, str]  # work, then, now, and how the gain moved


class Sides:
    """The earlier commit and this code, each run as a program. Linux only."""

    def __init__(self, commit: str, scratch: Path) -> None:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(scratch / "then", filter="data")
        self.then, self.scratch = scratch / "then", scratch

    def _started(self, code: Path, *arguments: object, **environment: str) -> "subprocess.Popen[str]":
        """Both sides keep their bytecode, as an install does."""
        bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(self.scratch / "bytecode")}
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(code)} | bytecode | environment,
            cwd=self.scratch,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )

    def python(self, code: Path, *arguments: object, **environment: str) -> Ran:
        began = time.perf_counter()
        with self._started(code, *arguments, **environment) as process:
            printed = process.stdout.read() if process.stdout else ""
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise subprocess.CalledProcessError(status, process.args)
        return Ran(time.perf_counter() - began, usage.ru_maxrss / 1000, printed)

    def carma(self, *arguments: object, tries: int = 1, **environment: str) -> tuple[Ran, Ran]:
        """Each side's quickest try."""
        call = "-m", "carma_abm", *arguments
        turns = [[self.python(code, *call, **environment) for code in (self.then, ROOT)] for _ in range(tries)]
        then, now = map(min, zip(*turns, strict=True))
        return then, now

    def row(self, work: str, *arguments: object, tries: int = 1, per_member: bool = False) -> Row:
        sides, gains = [], []
        for ran in self.carma(*arguments, "--json", tries=tries):
            summary = json.loads(ran.printed)
            members = 1 + len(summary["calibration"]["alternatives"]) if per_member else 1
            sides.append(ran._replace(seconds=ran.seconds / members))
            gains.append(f"{summary['answer']['gain_minutes']:.2f}")
        return work, sides[0], sides[1], " to ".join(gains)

    def in_one_process(self, city: Path) -> Iterator[Row]:
        """The sides take turns at each of `release_rows.WORK`, and the quickest try counts."""

        def timed(process: "subprocess.Popen[str]", work: str) -> Ran:
            assert process.stdin
            assert process.stdout
            print(work, file=process.stdin, flush=True)
            return Ran(float(process.stdout.readline()))

        call = "-P", release_rows.__file__, city
        with self._started(self.then, *call) as earlier, self._started(ROOT, *call) as later:
            for work in release_rows.WORK:
                turns = [(timed(earlier, work), timed(later, work)) for _ in range(_TRIES)]
                then, now = map(min, zip(*turns, strict=True))
                yield work, then, now, "-"


def _write_times(path: str) -> None:
    waits = carma.solve(long_morning(spread=0.05), progress=False).intervals
    delay = pl.col("no_control_wait")
    waits.select(time="departure", travel_time=15 + delay, travel_time_sd=0.4 * delay).write_csv(path)


def _stand_ins(sides: Sides) -> dict[str, Path]:
    """The scenarios are written by the earlier commit, since it may not read this one's.

    Nothing is solved in this process, whose peak of memory would count as every child's.
    """
    folder = sides.scratch
    sides.python(ROOT, "-c", "from validation.releases import _write_times; _write_times('times.csv')")
    table = 'file = "times.csv", time_unit = "minutes", first = 300, last = 720, capacity = 90'
    (folder / "road.toml").write_text(f"observed = {{ {table} }}\n")
    for name, module, maker in (("city", "city", "city"), ("bridge", "long_morning", "long_morning")):
        written = sides.python(sides.then, "-c", f"from experiments.{module} import *; print({maker}().to_toml())")
        (folder / f"{name}.toml").write_text(written.printed)
    return {name: folder / f"{name}.toml" for name in ("road", "city", "bridge")}


def rows(sides: Sides, files: dict[str, Path]) -> Iterator[Row]:
    sides.carma("run", "--finite", "--set", "karma.decay=0.1")  # compiles
    yield sides.row("`carma run`", "run", tries=3)
    yield sides.row("`carma run` on the bridge", "run", files["bridge"], tries=2)
    yield sides.row("`carma run` on the city", "run", files["city"])
    for rule, changes in RULES.items():
        fit, fitted = ("calibrate", files["road"], *changes, "--set"), sides.scratch / rule
        sides.python(sides.then, "-m", "carma_abm", *fit, "time.step=10", "--no-alternatives", "--out", fitted)
        yield sides.row(f"`carma run` on the fitted road, with {rule}", "run", fitted / "scenario.toml")
    fit = ("calibrate", files["road"], *RULES["decay"], "--set")
    yield sides.row("`carma calibrate` with decay, at 5-minute steps, alone", *fit, "time.step=5", "--no-alternatives")
    yield sides.row("The same at 10-minute steps, per member of the range", *fit, "time.step=10", per_member=True)

    sides.python(sides.then, "-m", "carma_abm", "run", "--out", "saved")
    yield "`carma report`", *sides.carma("report", "saved", tries=3), "-"
    yield "The first `carma run` after an install", *sides.carma("run", NUMBA_CACHE_DIR=str(sides.scratch / "new")), "-"
    yield from sides.in_one_process(files["city"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="f80c2f4")
    for name in ("road", "city", "bridge"):
        parser.add_argument(f"--{name}", type=lambda text: Path(text).resolve())
    given = vars(parser.parse_args())
    print("| Work | Then (s) | Now (s) | Times as fast | Memory (MB) | Gain a trip (min) |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        sides = Sides(given.pop("against"), Path(scratch))
        files = given if all(given.values()) else {k: given[k] or path for k, path in _stand_ins(sides).items()}
        for work, then, now, gains in rows(sides, files):
            times = f"{then.seconds:.3g} | {now.seconds:.3g} | {then.seconds / now.seconds:.2f}"
            memory = "-" if math.isnan(now.megabytes) else f"{then.megabytes:.0f} to {now.megabytes:.0f}"
            print(f"| {work} | {times} | {memory} | {gains} |", flush=True)


if __name__ == "__main__":
    main()
