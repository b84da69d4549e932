"""What travel times cannot tell: tastes, penalties and urgency. Each is tried at both ends of a usual range."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from carma_abm.scenario.chain import stationary_distribution
from carma_abm.scenario.sections import CommuterType

Keys = dict[str, Any]
USUAL_TASTE = 0.1  # hours of queueing


def queue_penalty(keys: Keys, kind: Keys) -> float:
    return float((kind.get("penalties") or {}).get("queue") or keys["penalties"]["queue"])


def _set_taste(hours: float, keys: Keys) -> None:
    for kind in keys["types"]:
        kind["taste"] = round(hours * queue_penalty(keys, kind), 9)


def _set_penalties(early: float, late: float, keys: Keys) -> None:
    """As multiples of each type's own queue penalty."""
    for table in (keys["penalties"], *(kind["penalties"] for kind in keys["types"] if kind.get("penalties"))):
        queue = table.get("queue") or keys["penalties"]["queue"]
        table |= {"early": round(early * queue, 9), "late": round(late * queue, 9)}


def _set_urgency(ratio: float, chance: float, keys: Keys) -> None:
    """Each type keeps its mean VOT."""
    for kind in keys["types"]:
        chain = CommuterType(
            **{key: kind[key] for key in ("vot", "probabilities", "transition") if key in kind}
        ).chain()
        usual = float(stationary_distribution(chain) @ np.array(kind["vot"])) / (1 + chance * (ratio - 1))
        kind.pop("transition", None)
        kind |= {"vot": [usual, usual * ratio], "probabilities": [1 - chance, chance]}


@dataclass(frozen=True)
class Assumption:
    about: str
    name: str
    change: Callable[[Keys], None]


ASSUMPTIONS = (
    Assumption("tastes", "weak tastes (3 minutes)", partial(_set_taste, 0.05)),
    Assumption("tastes", "strong tastes (24 minutes)", partial(_set_taste, 0.4)),
    Assumption("penalties", "loose schedules (early 0.4, late 1.2)", partial(_set_penalties, 0.4, 1.2)),
    Assumption("penalties", "strict schedules (early 0.8, late 4)", partial(_set_penalties, 0.8, 4.0)),
    Assumption("urgency", "mild urgency (2 times, 1 day in 10)", partial(_set_urgency, 2.0, 0.1)),
    Assumption("urgency", "strong urgency (8 times, 1 day in 5)", partial(_set_urgency, 8.0, 0.2)),
)


def assuming(keys: Keys, assumptions: Sequence[Assumption]) -> Keys:
    keys = copy.deepcopy(keys)
    for assumption in assumptions:
        assumption.change(keys)
    return keys
