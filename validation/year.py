"""Reads months of 5-minute rows on 20 sections, one file a day, to show that time and memory grow with the rows."""

import datetime
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import carma_abm as carma

SECTIONS, MINUTES = 20, np.arange(0, 1440, 5)


def write_days(folder: Path, days: int) -> None:
    rng, time_of_day = np.random.default_rng(1), MINUTES.repeat(SECTIONS)
    for number in range(days):
        midnight = datetime.datetime(2023, 1, 1) + datetime.timedelta(number)
        slowing = 1 + rng.lognormal(0, 0.2) * (1 - np.abs(time_of_day - 480) / 90).clip(min=0)
        columns = {
            "time": np.datetime64(midnight, "ms") + time_of_day.astype("timedelta64[m]"),
            "section": np.tile(np.arange(SECTIONS), len(MINUTES)),
            "speed": (60 / slowing * rng.lognormal(0, 0.03, len(slowing))).round(1),
            "count": rng.poisson(np.where(slowing > 1, 300, 150)),
        }
        pl.DataFrame(columns).write_csv(folder / f"{midnight:%Y-%m-%d}.csv")


def measure(folder: str) -> None:
    observed = {"file": f"{folder}/*.csv", "defaults": {"length": 0.5}, "count_section": 0}
    start = time.perf_counter()
    found = carma.calibrate({"observed": observed, "time": {"step": 30}}, alternatives=False).summary["calibration"]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f" {time.perf_counter() - start:.0f} | {megabytes:,.0f} | {found['peak_delay']:.1f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        print("| Files | Rows | Seconds | MB | Peak delay |")
        for count in (91, 365):
            with tempfile.TemporaryDirectory() as scratch:
                write_days(Path(scratch), count)
                print(f"| {count} | {count * SECTIONS * len(MINUTES):,} |", end="", flush=True)
                subprocess.run([sys.executable, "-m", "validation.year", scratch], check=True)
