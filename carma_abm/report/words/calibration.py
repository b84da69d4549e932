"""How well a scenario fits its road, and what the data leave open."""

from carma_abm.analysis.data import RunData
from carma_abm.labels import figure
from carma_abm.report.words.units import number
from carma_abm.scenario.clock import clock_time

_SUBJECTS = {
    "tastes": "how freely people vary their departure",
    "penalties": "how much they mind being early or late",
    "urgency": "how urgent their urgent days are",
}


def in_brief(result: RunData) -> list[str]:
    if not (fit := result.summary.get("calibration")):
        return []
    said = (
        f"The commuters were fitted to the road's observed delays, which peak at {fit['peak_delay']:.1f} minutes, and "
        f"match them to {figure(fit['delay_error'], 1)} minutes."
    )
    if gains := fit["gain_minutes_range"]:
        said += f" Other commuters fit as well, and gain from {figure(gains[0])} to {figure(gains[1])} minutes."
    if fit["matters_most"]:
        said += f" What matters most is {_SUBJECTS[fit['matters_most']]}, which travel times cannot tell."
    return [said]


def _assumed(result: RunData) -> str:
    scenario = result.scenario
    kind = max(scenario.types, key=lambda kind: kind.share)
    penalties, whose = scenario.penalties_of(kind), "in the largest group" if len(result.groups.place) > 1 else "here"
    urgency = (
        f"time on the most urgent days is worth {max(kind.vot) / min(kind.vot):.3g} times as much as on the calmest"
    )
    return (
        f"Assumed {whose}: a minute early costs {penalties.early / penalties.queue:.3g} of a minute in the queue, and a"
        f" minute late {penalties.late / penalties.queue:.3g}; tastes are {60 * kind.taste / penalties.queue:.3g}"
        f" minutes; {urgency if len(set(kind.vot)) > 1 else 'no day is more urgent than another'}."
    )


def account(result: RunData) -> list[str]:
    if not (fit := result.summary.get("calibration")):
        return []
    spread = (
        f", and a capacity that varies by {fit['capacity_spread']:.1%} from day to day"
        if fit["capacity_spread"]
        else ""
    )
    found = (
        f"The delay peaks at {clock_time(fit['peak_time'])}. The fit has {fit['commuters']:,} commuters, counting two"
        f" hours of made-up traffic on each side{spread}. Its error is {fit['delay_error']:.2f} minutes (root mean"
        " square)."
    )
    return [" ".join(fit["account"]), found, _assumed(result)]


def alternatives(result: RunData) -> list[list[list[str]]]:
    """A table, if any were tried."""
    fit = result.summary.get("calibration")
    if not fit or not fit["alternatives"]:
        return []
    rows = [["Assumption", "Error (min)", "Gain a trip (min)"]]
    fitted = {"name": "as above", "delay_error": fit["delay_error"], "gain_minutes": result.answer["gain_minutes"]}
    for trial in (fitted, *fit["alternatives"]):
        gain = f"left out: {trial['left_out']}" if trial.get("left_out") else number(trial["gain_minutes"], 2, sign="+")
        rows.append([trial["name"].capitalize(), number(trial["delay_error"], 2), gain])
    return [rows]
