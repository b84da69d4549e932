"""Who gains in a realistic city? Makes a seeded, made-up survey of 20,000 commuters, and runs it."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import carma_abm as carma

GROUPS = pl.DataFrame(
    [("office", 0.5, 0.2, 4.0, 16, 0.8), ("flexible", 0.25, 0.1, 1.5, 4, 0.6), ("shift", 0.25, 0.2, 4.0, 32, 1.0)],
    ["group", "share", "urgent_chance", "early_penalty", "late_penalty", "travel_chance"],
    orient="row",
)


def city(size: int = 20_000, traits: bool = True) -> carma.Scenario:
    """Shifts start on the hour, and others arrive around 8:15. Seven in ten adopt, and VOT is lognormal."""
    rng = np.random.default_rng(1)
    people = GROUPS[rng.choice(3, size, p=GROUPS["share"].to_numpy())].drop("share")
    spread = 5 * np.round(rng.normal(495, 30, size) / 5).clip(84, 114)
    arrival = np.where(people["group"] == "shift", rng.choice([420, 480, 540], size), spread)
    vot = rng.lognormal(np.log(14), 0.5, size).round(2)
    people = people.with_columns(desired_arrival=arrival, vot=vot, urgent_vot=4 * vot, adopts=rng.random(size) < 0.7)
    road = {"fast_capacity": 22 * size / 20_000, "slow_capacity": 88 * size / 20_000}
    with tempfile.TemporaryDirectory() as folder:
        people.drop([] if traits else GROUPS.columns[3:]).write_csv(path := Path(folder, "city.csv"))
        changes = {"population": path, "survey.time_unit": "minutes", "road": road, "time.step": 5, "karma.cap": 30}
        return carma.load_scenario(changes=changes)


if __name__ == "__main__":
    result = carma.run(city())
    print(result)
    result.save(sys.argv[1] if sys.argv[1:] else "out/city", force=True)
