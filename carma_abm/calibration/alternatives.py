"""The other fits that the data allow, and the range of gains over them. Each is solved in the mean field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from carma_abm.calibration.assumptions import Assumption, assuming, assumptions_to_try
from carma_abm.calibration.fitting import Fit, check, error_of
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.equilibrium.others import Equilibria
from carma_abm.equilibrium.threads import side_by_side
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.machine import give_back_memory
from carma_abm.pipeline.answer import answer
from carma_abm.pipeline.request import Request
from carma_abm.progress import bar
from carma_abm.results.data import RANGED
from carma_abm.scenario.model import Scenario
from carma_abm.version import FORMAT

_HOURS = "daily_gain_hours"
_UNSOLVED, _TOO_LARGE = "it could not be solved", "it is over a size limit"


@dataclass(frozen=True)
class Alternative:
    name: str
    assumptions: Sequence[Assumption]
    scenario: Scenario | None = None
    error: float | None = None
    answer: Mapping[str, Any] = field(default_factory=dict)  # empty if it is left out
    left_out: str | None = None

    def entry(self) -> dict[str, Any]:
        """For the summary."""
        types = self.answer.get("types", {})
        return {
            "name": self.name,
            "delay_error": self.error,
            **{name: self.answer.get(name) for name in (*RANGED, "gain_parts")},
            "losers": [label for label, group in types.items() if group["verdict"] == "loses"],
            "left_out": self.left_out,
        }


def _briefly(game: Game, time_limit: float, **_: Any) -> Equilibria:
    return Equilibria.of(find_equilibrium(game, time_limit=time_limit, restarts=0))


def _tried(found: Fit, tried: Alternative, worst_error: float, time_limit: float) -> Alternative:
    try:
        other = found.refitted(assuming(found.keys, tried.assumptions))
        error = error_of(check(other, time_limit)) or 0.0
        tried = replace(tried, scenario=other.scenario, error=error)
        if error > worst_error:
            return replace(tried, left_out="it fits clearly worse")
        request = Request(other.scenario, finite=False, time_limit=time_limit, solver=_briefly)
        block = answer(request).block
    except NotCertifiedError:
        return replace(tried, left_out=_UNSOLVED)
    except InputError as error:
        return replace(tried, left_out="the lane's counts rule it out" if "types.share" in str(error) else _TOO_LARGE)
    return replace(tried, left_out=_UNSOLVED) if block[_HOURS] is None else replace(tried, answer=block)


def _lead(answer: Mapping[str, Any]) -> str:
    """Beside a toll, the gain that counts is net of revenue."""
    return "daily_net_money" if answer["baseline"]["daily_revenue"] else _HOURS


def _together(singles: Sequence[Alternative], fitted: Mapping[str, Any]) -> list[Alternative]:
    """All that lower the gain, and all that raise it."""
    lead = _lead(fitted)
    shift = {single.assumptions[0]: single.answer[lead] - fitted[lead] for single in singles if single.answer}
    mixes = []
    for name, sign in (("all that lower the gain", -1), ("all that raise the gain", 1)):
        by_strength = sorted((change for change in shift if sign * shift[change] > 0), key=lambda c: abs(shift[c]))
        strongest = list({change.about: change for change in by_strength}.values())
        if len(strongest) > 1:
            mixes.append(Alternative(name, strongest))
    return mixes


def alternatives_to(
    found: Fit, fitted: Mapping[str, Any], worst_error: float, time_limit: float, progress: bool
) -> list[Alternative]:
    """One assumption at a time, and then several. `fitted` is the fit's own answer."""
    assumptions = assumptions_to_try(found.keys, found.profile.drop_in_flow)
    singles = [Alternative(one.name, [one]) for one in assumptions]
    with bar(progress, "trying other assumptions", len(singles) + 2, " fits") as fits:

        def tried_alone(alternative: Alternative) -> Alternative:
            with one_time_limit():  # so that one hard fit cannot use up the others' time
                done = _tried(found, alternative, worst_error, time_limit)
            give_back_memory()
            fits.update()
            return done

        singles = list(side_by_side(tried_alone, singles))
        return [*singles, *side_by_side(tried_alone, _together(singles, fitted))]


def ranges(fitted: Mapping[str, Any], alternatives: Sequence[Alternative]) -> dict[str, Any]:
    """The summary's keys on the range. `fitted` is the fit's own answer."""
    kept = [other for other in alternatives if other.answer]
    found: dict[str, Any] = {}
    for name in RANGED:
        gains = [fitted[name], *(other.answer[name] for other in kept)]
        found[f"{name}_range"] = [min(gains), max(gains)] if kept and None not in gains else None
    by_subject: dict[str, list[float]] = {}
    lead = _lead(fitted)
    for other in kept:
        if len(other.assumptions) == 1:
            by_subject.setdefault(other.assumptions[0].about, [fitted[lead]]).append(other.answer[lead])
    found["matters_most"] = max(by_subject, key=lambda about: np.ptp(by_subject[about]), default=None)
    found["missing_from_range"] = [other.name for other in alternatives if other.left_out in (_UNSOLVED, _TOO_LARGE)]
    return found | {"alternatives": [other.entry() for other in alternatives]}


def study_of(scenario: Scenario, alternatives: Sequence[Alternative]) -> dict[str, Any]:
    """The keys of a sweep that simulates the whole range."""
    fits = {"as fitted": scenario} | {
        other.name: other.scenario for other in alternatives if other.scenario and other.answer
    }
    keys = ("commuters", "road", "time", "penalties", "types", *(["toll"] if scenario.toll else []))
    points: list[dict[str, Any]] = [
        {"name": name} | {key: fitted.to_dict()[key] for key in keys} for name, fitted in fits.items()
    ]
    for point in points:  # the behaviours of the base scenario name copies of the user's files
        point["types"] = [{key: value for key, value in kind.items() if key != "behaviour"} for kind in point["types"]]
        point["road"] = {"capacity_spread": 0.0, "queue_loss": 0.0} | point["road"]
    return {"format": FORMAT, "scenario": "scenario.toml", "days": 1000, "replications": 2, "points": points}
