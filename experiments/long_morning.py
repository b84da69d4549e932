"""A made-up road that runs near capacity all morning, with a desired arrival for every step."""

import numpy as np

import carma_abm as carma


def long_morning(spread: float = 0.0) -> carma.Scenario:
    times = np.arange(260, 750, 10)
    flow = 0.35 + 0.75 * np.exp(-(((times - 510) / 170) ** 2))
    traits = {"group": "all", "vot": [1, 4], "probabilities": [0.85, 0.15], "taste": 0.1}
    return carma.Scenario(
        commuters=round(900 * flow.sum()),
        road={"fast_capacity": 18, "slow_capacity": 72, "capacity_spread": spread},
        time={"step": 10, "first": 210, "last": 810},
        penalties={"queue": 1, "early": 0.6, "late": 2.4},
        karma={"cap": 40},
        types=[
            traits | {"name": str(t), "desired_arrival": t, "share": s}
            for t, s in zip(times, flow / flow.sum(), strict=True)
        ],
    )
