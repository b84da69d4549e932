"""A scenario that was stored in format 1, with the defaults of its day written out."""

from typing import Any

from carma_abm.scenario.default_rule import states_a_rule


def upgraded_scenario(keys: dict[str, Any]) -> dict[str, Any]:
    if "toll" in keys:  # it was only a rival to compare with
        keys = {"baseline": "no-control"} | keys
    if "population" in keys and not states_a_rule(keys, {}):
        keys = keys | {"karma": keys.get("karma", {}) | {"decay": 0}}
    return keys
