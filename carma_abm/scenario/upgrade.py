"""A scenario that was stored in an earlier format, with the defaults of its day written out."""

import re
from typing import Any

from carma_abm.scenario.default_rule import states_a_rule


def _was_fitted(types: Any) -> bool:
    """A calibration left no mark of its own, but named each type by its time."""
    if not isinstance(types, list) or len(types) < 4 or not all(isinstance(kind, dict) for kind in types):
        return False
    return all("group" in kind and re.search(r" at \d+:\d\d", str(kind.get("name"))) for kind in types)


def _from_format_1(keys: dict[str, Any]) -> dict[str, Any]:
    if _was_fitted(keys.get("types")):
        keys = {"fitted": {}} | keys
    if "toll" in keys:  # it was only a rival to compare with
        keys = {"baseline": "no-control"} | keys
    if "population" in keys and not states_a_rule(keys, {}):
        keys = keys | {"karma": keys.get("karma", {}) | {"decay": 0}}
    return keys


def upgraded_scenario(keys: dict[str, Any], written_in: int) -> dict[str, Any]:
    keys = _from_format_1(keys) if written_in == 1 else keys
    if written_in <= 2 and "population" in keys and isinstance(time := keys.get("time", {}), dict):
        keys = keys | {"time": {"step": 15} | time}
    return keys
