"""The day's gain on 20 seeded roads, from a tight period, a wide one and the whole day.

With no argument it checks the default rule, and fails if the three differ by over 10% on any road.
`rules` compares other rules on the same roads, and `losers` says who loses by the default.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import carma_abm as carma

ROADS, STEP, ROOM = 20, 20, 0.1
DEFAULT: dict[str, dict[str, Any]] = {"the default": {}}
RULES: dict[str, dict[str, Any]] = {"cap 25": {"cap": 25}, "decay 0.05": {"decay": 0.05}, "decay 0.2": {"decay": 0.2}}
MIXES: dict[str, list[dict[str, Any]]] = {
    "urgency": [
        {"name": "seldom urgent", "share": 0.5, "vot": [1, 15], "probabilities": [0.97, 0.03]},
        {"name": "often urgent", "share": 0.5, "vot": [1, 3], "probabilities": [0.6, 0.4]},
    ],
    "frequency": [
        {"name": "regular", "share": 0.15, "travel_chance": 0.8},
        {"name": "occasional", "share": 0.85, "travel_chance": 0.05},
    ],
}


def road(seed: int, folder: Path) -> tuple[dict[str, Any], dict[str, tuple[int, int]]]:
    """Its [observed] table, and its periods. Every second road has two peaks, and every third a steady capacity."""
    rng, times = np.random.default_rng(seed), np.arange(0, 1440, STEP)
    centres = [rng.uniform(420, 510), rng.uniform(990, 1080)][: 1 + seed % 2]
    delay = np.zeros(len(times))
    for centre in centres:
        rise, fall = rng.uniform(60, 140, 2)
        delay += rng.uniform(6, 24) * np.interp(times, [centre - rise, centre, centre + fall], [0, 1, 0])
    columns = {"time": [f"{time // 60}:{time % 60:02d}" for time in times], "travel_time": 10 + delay}
    if seed % 3:
        columns["travel_time_sd"] = rng.uniform(0.1, 0.3) * delay
    pl.DataFrame(columns).write_csv(file := folder / f"{seed}.csv")
    first, last = times[delay > 0][[0, -1]].tolist()
    periods = {"tight": (first - STEP, last + STEP), "wide": (first - 180, last + 180), "whole day": (0, 1440 - STEP)}
    return {"file": str(file), "capacity": rng.uniform(30, 100)}, periods


def answer(observed: dict[str, Any], period: tuple[int, int], **keys: Any) -> dict[str, Any]:
    table = observed | dict(zip(("first", "last"), period, strict=True))
    return carma.calibrate(
        {"observed": table, "time": {"step": STEP}, **keys}, alternatives=False, progress=False
    ).answer


def compare_periods(rule: dict[str, Any], folder: Path, roads: int) -> list[float]:
    """By road, how far the lowest gain is under the highest."""
    gaps = []
    for seed in range(roads):
        observed, periods = road(seed, folder)
        hours = [answer(observed, period, karma=rule)["daily_gain_hours"] for period in periods.values()]
        gaps.append(1 - min(hours) / max(hours))
        print(f"| {seed} | {' | '.join(f'{gain:,.0f}' for gain in hours)} | {gaps[-1]:.1%} |", flush=True)
    return gaps


def compare_groups(folder: Path, roads: int) -> None:
    """Over a tight period, where a cap works too."""
    for types in MIXES.values():
        for name, rule in (DEFAULT | {"cap 25": RULES["cap 25"]}).items():
            found = [road(seed, folder) for seed in range(0, 2 * roads, 2)]
            answers = [answer(observed, periods["tight"], karma=rule, types=types) for observed, periods in found]
            for kind in types:
                gains = [one["types"][kind["name"]]["gain_minutes"] for one in answers]
                print(f"| {kind['name']} | {name} | {np.mean(gains):.2f} | {min(gains):.2f} |", flush=True)


def main(what: str = "default", roads: str = str(ROADS)) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        if what == "losers":
            compare_groups(Path(scratch), min(int(roads), 5))
            return 0
        for name, rule in (RULES if what == "rules" else DEFAULT).items():
            print(f"{name}\n| Road | Tight | Wide | Whole day | Gap |")
            gaps = compare_periods(rule, Path(scratch), int(roads))
            print(f"{name}: median gap {np.median(gaps):.1%}, widest {max(gaps):.1%}")
    return what == "default" and max(gaps) > ROOM


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
