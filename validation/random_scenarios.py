"""Fixed sets of random scenarios. The seed and the draws must never change."""

from typing import Any

import numpy as np

SEED = 20_261_225
COUNT = 200


def _commuter_type(rng: np.random.Generator, index: int, share: float, spread: bool) -> dict[str, Any]:
    states = int(rng.integers(1, 5))
    discounts = [rng.uniform(0.5, 1), 1 - 10 ** rng.uniform(-3, -1), 1.0]
    return {
        "name": f"type-{index}",
        "share": share,
        "desired_arrival": float(rng.choice([45, 60, 75, 90, 105, 112.5, 120, 135])) if spread else 120.0,
        "vot": np.sort(np.exp(rng.uniform(0, np.log(12), states))).round(2).tolist(),
        "transition": rng.dirichlet(np.ones(states), states).tolist(),
        "discount": float(discounts[rng.choice(3, p=[0.45, 0.45, 0.1])]),
    }


def draw(index: int) -> dict[str, Any]:
    """The keys of scenario number `index`."""
    rng = np.random.default_rng([SEED, index])
    shares = rng.dirichlet(np.full(rng.integers(1, 5), 2.0))
    spread = bool(rng.random() < 0.5)
    fast_share = rng.uniform(0.05, 0.5)
    average = int(rng.integers(2, 31))
    cap = average + int(rng.integers(1, 3 * average + 1))
    keys: dict[str, Any] = {
        "road": {"fast_capacity": 60 * fast_share, "slow_capacity": 60 * (1 - fast_share)},
        "karma": {"average": average, "cap": cap if rng.random() < 0.5 else "none"},
        "non_adopters": float(rng.uniform(0, 0.9)) if rng.random() < 0.4 else 0.0,
        "types": [_commuter_type(rng, i, float(share), spread) for i, share in enumerate(shares)],
    }
    rule = str(rng.choice(["uniform", "v-shaped", "weights"]))
    keys["redistribution"] = {"rule": rule}
    if rule != "uniform":
        keys["time"] = {"first": -30, "last": 180}
    if rule == "v-shaped":
        keys["redistribution"] |= {"lowest_at": 15 * int(rng.integers(2, 10)), "edge_multiplier": rng.uniform(1, 8)}
    if rule == "weights":
        keys["redistribution"]["weights"] = (rng.uniform(0, 1, 15) * (rng.random(15) > 0.15)).tolist()
    return keys


def draw_with_traits(index: int) -> dict[str, Any]:
    """One of 100 more, whose types also have their own penalties, days off, alternatives and tastes. All are capped."""
    keys, rng = draw(COUNT + index), np.random.default_rng([SEED, index, 1])
    average = keys["karma"]["average"]
    keys["karma"]["cap"] = average + int(rng.integers(1, 3 * average + 1))
    for kind in keys["types"]:
        queue = rng.uniform(4, 13)
        traits = {
            "penalties": {"queue": queue, "early": queue * rng.uniform(0.2, 0.8), "late": rng.uniform(4, 32)},
            "travel_chance": rng.uniform(0.4, 1),
            "alternative_cost": rng.uniform(3, 10),
            "taste": 10 ** rng.uniform(-1, 0.3),
        }
        kind |= {name: value for name, value in traits.items() if rng.random() < 0.5}
    return keys
