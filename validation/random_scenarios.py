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


def draw_ordinary(index: int) -> dict[str, Any]:
    """One of 1,000 populations as users type them: 2 to 6 groups, with round shares and times. Half have no cap."""
    rng = np.random.default_rng([SEED, index, 2])
    groups = int(rng.integers(2, 7))
    shares = (1 + rng.multinomial(20 - groups, rng.dirichlet(np.full(groups, 3.0)))) / 20
    commuters = int(rng.choice([1000, 3000, 6000, 9000, 12_000]))
    capacity, fast_share = commuters / rng.choice([100, 120, 150]), rng.choice([0.1, 0.2, 0.2, 0.25])
    types = []
    for number, share in enumerate(shares):
        vot, urgent = float(rng.choice([1, 2, 10, 20])), float(rng.choice([0.05, 0.1, 0.2, 0.25, 0.5]))
        types.append(
            {
                "name": f"group-{number}",
                "share": float(share),
                "desired_arrival": int(rng.choice([450, 465, 480, 480, 495, 510, 510, 540])),
                "vot": [vot, vot * float(rng.choice([2, 3, 4, 6]))],
                "probabilities": [1 - urgent, urgent],
            }
        )
    return {
        "commuters": commuters,
        "road": {"fast_capacity": capacity * fast_share, "slow_capacity": capacity * (1 - fast_share)},
        "karma": {"cap": "none" if index % 2 else int(rng.choice([25, 30, 40, 50]))},
        "types": types,
    }


def draw_long_morning(index: int) -> dict[str, Any]:
    """One of 20 mornings with desired arrivals over four hours, near capacity throughout. Half have tastes."""
    rng = np.random.default_rng([SEED, index, 3])
    arrivals = np.arange(360, 601, 15)
    shares = np.exp(-0.5 * ((arrivals - rng.uniform(450, 510)) / rng.uniform(50, 90)) ** 2)
    shares *= rng.uniform(0.7, 1.3, len(arrivals))
    commuters, urgent = int(rng.choice([2000, 3000, 5000])), float(rng.choice([0.1, 0.2]))
    capacity = commuters / rng.uniform(210, 260)
    traits: dict[str, Any] = {"vot": [1, float(rng.choice([3, 4, 6]))], "probabilities": [1 - urgent, urgent]}
    traits |= {"taste": float(rng.choice([0.3, 0.6]))} if index % 2 else {}
    return {
        "commuters": commuters,
        "road": {"fast_capacity": 0.2 * capacity, "slow_capacity": 0.8 * capacity},
        "karma": {"cap": int(rng.choice([30, 40]))},
        "types": [
            traits | {"name": str(time), "group": "all", "share": float(share), "desired_arrival": int(time)}
            for time, share in zip(arrivals, shares / shares.sum(), strict=True)
        ],
    }


def draw_varying(index: int) -> dict[str, Any]:
    """One of 100 with traits, caps and non-adopters, on a road that varies or loses capacity to its queue."""
    keys, rng = draw_with_traits(100 + index), np.random.default_rng([SEED, index, 4])
    road = keys["road"]
    if rng.random() < 0.5:
        road["capacity_spread"] = rng.uniform(0.01, 0.12)
    else:
        count, worst = int(rng.integers(2, 6)), max(0.6, road["fast_capacity"] / 60 + 0.25)
        road["capacity_factors"] = [1.0, *rng.uniform(worst, 1.1, count - 1).tolist()]
        road["capacity_chances"] = np.sort(rng.dirichlet(np.full(count, 2.0)))[::-1].tolist()
    if rng.random() < 0.5:
        road["queue_loss"] = rng.uniform(0.02, 0.11)
    return keys


def draw_pilot(index: int) -> dict[str, Any]:
    """An express lane with a toll and often carpools, of which karma has some places and some commuters."""
    rng = np.random.default_rng([33, index])
    traits = {"taste": float(rng.choice([0, 0.3, 1])), "travel_chance": float(rng.choice([1, 1, 0.7]))}
    free, kinds = float(rng.choice([0, 0.05, 0.15])), int(rng.integers(1, 4))
    types = [
        traits
        | {"name": str(i), "share": float(share), "desired_arrival": 480 + 15 * int(rng.integers(-2, 3))}
        | {"vot": [vot := float(rng.uniform(8, 40)), vot * float(rng.uniform(2, 6))]}
        for i, share in enumerate((1 - free) * rng.dirichlet(np.full(kinds, 3)))
    ]
    carpools = traits | {"name": "pool", "share": free, "desired_arrival": 480, "vot": [15, 60], "access": "free"}
    fast = float(rng.uniform(10, 20))
    return {
        "types": types + [carpools] * bool(free),
        "non_adopters": float(rng.choice([0, 0.5, 0.8, 0.95])),
        "road": {"fast_capacity": fast, "slow_capacity": 60 - fast, "capacity_spread": float(rng.choice([0, 0, 0.06]))},
        "karma": {"decay": 0.1} if rng.random() < 0.6 else {"cap": int(rng.integers(25, 50))},
        "auction": {"lane_share": float(rng.choice([0.02, 0.05, 0.1, 0.25, 0.5]))},
        "money": {"unit": "$"},
        "toll": {"prices": {"0:00": 1.0, "6:45": round(float(rng.uniform(3, 30)), 2), "8:45": 1.0}},
    }
