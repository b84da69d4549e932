"""The karma rule for real people, where the user states none.

Those who travel off the peak never spend. Under a cap they fill up to it, and once there are enough of them they hold
all the karma. Under decay each holds only about grant / decay. docs/calibration.md has the evidence for this rate.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from carma_abm.scenario.sections import CommuterType

DECAY = 0.1
NOTE = (
    f"No karma rule was stated, so {DECAY:.0%} of each balance goes back to the pool each day, and there is no cap."
    " Otherwise those who travel off the peak could come to hold all the karma. Those who would save up for rare"
    " urgent days lose by this rule. To use another, state karma.decay or karma.cap."
)


def states_a_rule(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> bool:
    """Whether a scenario's keys as written, or the changes to them, say what becomes of karma that is not spent."""
    karma = changes.get("karma", keys.get("karma", {}))
    in_table = not isinstance(karma, dict) or karma.keys() & {"cap", "decay"}
    scheme = changes.get("scheme", keys.get("scheme"))
    return bool(in_table or changes.keys() & {"karma.cap", "karma.decay"} or scheme not in (None, "none"))


def is_needed(types: Iterable[CommuterType]) -> bool:
    """Nobody is off the peak where all want one arrival and drive as often. They keep the paper's rule."""
    return len({(kind.desired_arrival, kind.travel_chance, kind.alternative_cost) for kind in types}) > 1
