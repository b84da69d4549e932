"""What travel times cannot tell. Each is tried at both ends of a usual range."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from carma_abm.scenario.chain import stationary_distribution
from carma_abm.scenario.recipe import Keys
from carma_abm.scenario.sections import CommuterType

USUAL_TASTE = 0.1  # hours of queueing
_USUAL_LOSS, _GREATEST_LOSS = 0.15, 0.4  # of capacity, in a queue
_DRIVERS = {"regular": (0.15, 0.8), "occasional": (0.85, 0.05)}  # their share of the people, and of days on the road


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
        of_the_chain = {key: kind[key] for key in ("vot", "probabilities", "transition") if key in kind}
        chain = CommuterType(**of_the_chain).chain()
        usual = float(stationary_distribution(chain) @ np.array(kind["vot"])) / (1 + chance * (ratio - 1))
        kind.pop("transition", None)
        kind |= {"vot": [usual, usual * ratio], "probabilities": [1 - chance, chance]}


def _set_daily(keys: Keys) -> None:
    for kind in keys["types"]:
        if kind.get("travel_chance", 1) < 1:
            kind["travel_chance"] = 1.0


def _set_mixed(keys: Keys) -> None:
    def of_group(kind: Keys) -> str:
        return f" in {kind['group']}" if len(keys["types"]) > 1 else ""

    keys["types"] = [
        kind
        | {"name": f"{kind['name']}, {who}", "group": f"{who} drivers{of_group(kind)}"}
        | {"share": kind["share"] * share, "travel_chance": chance}
        for kind in keys["types"]
        for who, (share, chance) in _DRIVERS.items()
    ]


def _set_loss(share: float, keys: Keys) -> None:
    keys["road"]["queue_loss"] = share


@dataclass(frozen=True)
class Assumption:
    about: str
    name: str
    change: Callable[[Keys], None]


_OF_PEOPLE = (
    Assumption("tastes", "weak tastes (3 minutes)", partial(_set_taste, 0.05)),
    Assumption("tastes", "strong tastes (24 minutes)", partial(_set_taste, 0.4)),
    Assumption("penalties", "loose schedules (early 0.4, late 1.2)", partial(_set_penalties, 0.4, 1.2)),
    Assumption("penalties", "strict schedules (early 0.8, late 4)", partial(_set_penalties, 0.8, 4.0)),
    Assumption("urgency", "mild urgency (2 times, 1 day in 10)", partial(_set_urgency, 2.0, 0.1)),
    Assumption("urgency", "strong urgency (8 times, 1 day in 5)", partial(_set_urgency, 8.0, 0.2)),
    Assumption("frequency", "everyone drives daily", _set_daily),
    Assumption("frequency", "15% regular drivers, 85% occasional", _set_mixed),
)


def _scale_carpools(factor: float, keys: Keys) -> None:
    free = sum(kind["share"] for kind in keys["types"] if kind.get("access") == "free")
    for kind in keys["types"] if 0 < factor * free < 1 else ():
        kind["share"] *= factor if kind.get("access") == "free" else (1 - factor * free) / (1 - free)


_OF_CARPOOLS = (
    Assumption("carpools", "half as many carpools", partial(_scale_carpools, 0.5)),
    Assumption("carpools", "1.5 times as many carpools", partial(_scale_carpools, 1.5)),
)


def assuming(keys: Keys, assumptions: Sequence[Assumption]) -> Keys:
    keys = copy.deepcopy(keys)
    for assumption in assumptions:
        assumption.change(keys)
    return keys


def assumptions_to_try(keys: Keys, drop_in_flow: float) -> list[Assumption]:
    """Those that differ from the fit's own `keys`. `drop_in_flow` is the loss of capacity that the counts suggest."""
    loss = round(float(np.clip(drop_in_flow, _USUAL_LOSS, _GREATEST_LOSS)), 2)
    losses = {"no": 0.0, f"{loss:.0%} of": loss}.items()
    of_the_road = [
        Assumption("queue loss", f"{much} capacity lost in a queue", partial(_set_loss, share))
        for much, share in losses
    ]
    return [one for one in (*_OF_PEOPLE, *_OF_CARPOOLS, *of_the_road) if assuming(keys, [one]) != keys]
