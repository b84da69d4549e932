"""How long to simulate: until the gain is known well enough to quote.

A first try has the fewest days. Its interval says how many would do, and the run is then made again at that length.
So the result is always that of a run with so many `days`, whatever the threads.
"""

import math
from dataclasses import replace

from carma_abm.pipeline.answer import Answer, answer
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.runs import play, simulated
from carma_abm.simulation.settings import FEWEST_DAYS, MOST_DAYS, USUAL_DAYS, Settings

_SHARE, _MINUTES = 1 / 50, 0.02  # a margin within either will do: of the gain, or on a trip
_SPARE = 1.5  # since a margin is itself an estimate


def _is_undecided(found: Answer) -> bool:
    """Whether more days might change what holds: a finite equilibrium failed, or a run passed only by its error."""
    if found.runs.finite and found.runs.finite.block["holds"] is False:
        return True
    run = found.runs.trusted
    return bool(run and run.block["holds"] and run.block["saving_per_trip"] > run.block["deviation"]["limit"])


def _days_needed(found: Answer, settings: Settings) -> int:
    if settings.days < USUAL_DAYS and _is_undecided(found):
        return USUAL_DAYS
    if not (bounds := found.block["gain_minutes_interval"]):
        return settings.days
    too_wide = (bounds[1] - bounds[0]) / 2 / max(_SHARE * abs(found.block["gain_minutes"]), _MINUTES)
    if too_wide <= 1:
        return settings.days
    return min(FEWEST_DAYS * math.ceil(_SPARE * too_wide**2 * settings.days / FEWEST_DAYS), MOST_DAYS)


def full_answer(request: Request) -> Answer:
    found, settings = answer(play(request)), request.settings
    while settings and settings.open_ended and (days := _days_needed(found, settings)) > settings.days:
        settings = settings.model_copy(update={"days": days})
        experiment = replace(found.runs.experiment, request=replace(request, settings=settings))
        found = answer(simulated(experiment, settings))
    return found
