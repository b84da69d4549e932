"""How the gain depends on the time step, on seeded roads and seeded surveys.

`roads` calibrates 20 roads, and any files that are named after it. It fails unless the gains at steps of 15 and 10 are
within 15% of that at 5, and that at 30 within 20%.

`surveys` solves 12 population files. It fails unless the default gain, or else its range, comes within 15% of the gain
at 2-minute steps.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import carma_abm as carma

ROOM = {30: 0.2, 15: 0.15, 10: 0.15}
SURVEY_STEPS = (15, 5, 2)


def _clock(minutes: Any) -> list[str]:
    return [f"{int(minute) // 60}:{int(minute) % 60:02d}" for minute in minutes]


def road(seed: int, folder: Path) -> dict[str, Any]:
    """Every third has a queue of under 5 minutes, and every second a capacity that varies."""
    rng, times = np.random.default_rng([5, seed]), np.arange(180, 780, 5)
    peak = rng.uniform(6, 25) if seed % 3 else rng.uniform(2, 5)
    centre, (rise, fall) = rng.uniform(450, 500), rng.uniform(60, 150, 2)
    shape = np.interp(times, [centre - rise, centre, centre + fall], [0, 1, 0])
    delay = peak * (shape if seed % 4 < 2 else np.sin(np.pi / 2 * shape) ** 2)
    columns = {"time": _clock(times), "travel_time": 10 + delay}
    if seed % 2:
        columns["travel_time_sd"] = rng.uniform(0.15, 0.5) * delay
    pl.DataFrame(columns).write_csv(file := folder / f"road {seed}.csv")
    return {"observed": {"file": str(file), "capacity": rng.uniform(30, 100)}}


def survey(seed: int, folder: Path) -> dict[str, Any]:
    """Arrivals are heaped on half hours, on quarters, or not at all. Three steep roads take turns with three mild."""
    rng, size = np.random.default_rng([2, seed]), 9000
    deviation, heap = rng.uniform(20, 50), (30, 15, 1)[seed % 3]
    arrivals = 480 + deviation * rng.standard_normal(size).clip(-2.5, 2.5)
    rows = pl.DataFrame({"desired_arrival": _clock(heap * np.round(arrivals / heap))})
    counted = rows.group_by("desired_arrival").len("count").sort("desired_arrival")
    counted.with_columns(vot=1, urgent_vot=6, urgent_chance=0.2).write_csv(file := folder / f"survey {seed}.csv")
    busiest = size / (deviation * np.sqrt(2 * np.pi))
    capacity = busiest * (rng.uniform(0.75, 0.9) if seed // 3 % 2 else rng.uniform(0.45, 0.65))
    return {"population": str(file), "road.fast_capacity": 0.2 * capacity, "road.slow_capacity": 0.8 * capacity}


def roads(folder: Path, files: tuple[str, ...]) -> Iterator[bool]:
    print("| Road | Delay a day (h) | Gain at steps of 5 (h) | 10 | 15 | 30 |\n" + "|---" * 6 + "|")
    sources: dict[object, Any] = {file: file for file in files}
    for name, source in (sources | {seed: road(seed, folder) for seed in range(20)}).items():
        answers = {
            step: carma.calibrate(source, {"time.step": step}, alternatives=False, progress=False).answer
            for step in (5, *sorted(ROOM))
        }
        finest, delay = answers[5]["daily_gain_hours"], answers[5]["baseline"]["daily_delay_hours"]
        off = {step: answers[step]["daily_gain_hours"] / finest - 1 for step in sorted(ROOM)}
        print(
            f"| {name} | {delay:,.0f} | {finest:,.0f} | {' | '.join(f'{by:+.0%}' for by in off.values())} |", flush=True
        )
        yield all(abs(off[step]) <= room for step, room in ROOM.items())


def _gain(changes: dict[str, Any], step: float) -> float:
    try:
        scenario = carma.load_scenario(changes=changes | {"time.step": step})
        return float(carma.solve(scenario, progress=False).answer["gain_minutes"])
    except carma.NotCertifiedError:
        return np.nan


def surveys(folder: Path) -> Iterator[bool]:
    print("| Survey | At steps of 15 | 5 | 2 | Default step | Its gain | Its range | Seconds |\n" + "|---" * 8 + "|")
    for seed in range(12):
        changes = survey(seed, folder)
        *coarser, finest = (_gain(changes, step) for step in SURVEY_STEPS)
        began, scenario = time.perf_counter(), carma.load_scenario(changes=changes)
        answer = carma.solve(scenario, progress=False).answer
        ends = answer["gain_minutes_range"] or [answer["gain_minutes"]]
        cells = [f"{gain:.1f}" for gain in (*coarser, finest, scenario.time.step, answer["gain_minutes"])]
        shown = " to ".join(f"{end:.1f}" for end in answer["gain_minutes_range"] or ()) or "-"
        print(f"| {seed} | {' | '.join(cells)} | {shown} | {time.perf_counter() - began:.0f} |", flush=True)
        yield bool(abs(np.clip(finest, ends[0], ends[-1]) / finest - 1) <= 0.15)


def main(what: str = "roads", *files: str) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        passed = list(roads(Path(scratch), files) if what == "roads" else surveys(Path(scratch)))
    print(f"{sum(passed)} of {len(passed)} are within bounds.")
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
