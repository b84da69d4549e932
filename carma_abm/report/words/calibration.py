"""How well a scenario fits its road, and what the data leave open."""

from collections.abc import Mapping, Sequence
from typing import Any

from carma_abm.errors import listed
from carma_abm.inputs.clock import clock_time
from carma_abm.labels import figure
from carma_abm.report.words.finding import span
from carma_abm.report.words.units import amount_of, counted, joined, money, number, rounded
from carma_abm.results.data import RunData

_MOST_FAULTS = 12
_SUBJECTS = {
    "tastes": "how freely people vary their departure",
    "penalties": "how much they mind being early or late",
    "urgency": "how urgent their urgent days are",
    "income": "whether toll payers are rich or hurried",
    "carpools": "how many go free",
    "frequency": "how often each person drives",
    "queue loss": "how much capacity is lost in a queue",
    "step": "the model's time step",
}


def the_range(result: RunData) -> list[str]:
    fit = result.summary.get("calibration", {})
    if not fit.get("daily_gain_hours_range"):
        return []
    hours = span(fit["daily_gain_hours_range"], lambda hours: figure(rounded(hours)))
    said = f"Over all the fits, commuters' gain runs {hours} hours of queueing a day"
    if in_money := fit["daily_gain_money_range"]:
        said += f", or {span(in_money, lambda amount: money(result.scenario, rounded(amount)))}"
    return [f"{said}."]


def _losers(fit: Mapping[str, Any]) -> str:
    trials = [trial for trial in fit["alternatives"] if trial.get("losers")]
    if not trials:
        return ""
    others = f" Some lose in {counted(len(trials) - 1, 'more fit')} too." if trials[1:] else ""
    return f" In the fit “{trials[0]['name']}”, some are worse off: {listed(trials[0]['losers'], 3)}.{others}"


def _left_out(entries: Sequence[Mapping[str, Any]]) -> str:
    """Days of the week that were not wanted are no fault."""
    days = [entry["reason"] for entry in entries if "rows" not in entry]
    unwanted = sum(reason.endswith("day") for reason in days)
    counts = {
        "other day": unwanted,
        "faulty or exceptional day": len(days) - unwanted,
        "faulty reading": sum(len(entry.get("rows", ())) for entry in entries),
    }
    said = [counted(count, what) + " of the week" * (what == "other day") for what, count in counts.items() if count]
    return f" That leaves out {joined(said)}." if said else ""


def in_brief(result: RunData) -> list[str]:
    if not (fit := result.summary.get("calibration")):
        return []
    period = f" from {clock_time(fit['first'])} to {clock_time(fit['last'])}" if fit["first"] is not None else ""
    said = (
        f"The commuters were fitted to the road's observed delays{period}, which peak at {fit['peak_delay']:.1f}"
        f" minutes, with an error of {amount_of(fit['delay_error'], 'minute', 1)}."
    )
    if fit["express"] and fit["express"]["count_error"] is not None:
        said += f" The error in the express lane's counts is {fit['express']['count_error']:.0%}."
    if fit["express"] and fit["express"].get("vot_factor") and fit["express"].get("toll_error") is not None:
        error = money(result.scenario, fit["express"]["toll_error"])
        said += f" The toll's shape through the day was not fitted, and has an error of {error}."
    said += _left_out(fit["left_out"])
    if fit["matters_most"]:
        said += f" What matters most is {_SUBJECTS[fit['matters_most']]}."
    return [said + _losers(fit)]


def _assumed(result: RunData) -> str:
    scenario = result.scenario
    kind = max(scenario.types, key=lambda kind: kind.share)
    penalties = scenario.penalties_of(kind)
    whose = "in the largest group" if len(result.groups.place) > 1 else "here"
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
    has_toll = bool(result.scenario.toll and fit["daily_net_money_range"])
    rows = [["Assumption", "Error (min)", "Gain a day (h)", "A trip (min)", "Of which waiting", *["Net"] * has_toll]]
    main: dict[str, Any] = result.answer | {"name": "the main fit", "delay_error": fit["delay_error"]}
    for trial in (main, *fit["alternatives"]):
        gains = [
            number(trial.get("daily_gain_hours"), 0, sign="+"),
            number(trial["gain_minutes"], 2, sign="+"),
            number((trial.get("gain_parts") or {}).get("waiting"), 2, sign="+"),
        ]
        if has_toll:
            gains.append("-" if (net := trial["daily_net_money"]) is None else money(result.scenario, rounded(net)))
        name = "* " * bool(trial.get("left_out")) + trial["name"].capitalize()
        rows.append([name, number(trial["delay_error"], 2), *gains])
    return [rows]


def left_out_of_range(result: RunData) -> str:
    """The note under that table."""
    trials = result.summary.get("calibration", {}).get("alternatives", ())
    reasons = [f"{trial['name']}, as {trial['left_out']}" for trial in trials if trial.get("left_out")]
    return f"* Left out of the range: {'; '.join(reasons)}." if reasons else ""


def left_out_table(result: RunData) -> list[list[list[str]]]:
    """The faults, of which summary.json has every one."""
    entries = [e for e in result.summary.get("calibration", {}).get("left_out", ()) if not e["reason"].endswith("day")]
    rows = [["Left out", "Times", "Why"]]
    for entry in entries[:_MOST_FAULTS]:
        places = [f"{name} {entry[name]}" for name in ("section", "lane") if name in entry]
        times = listed(entry.get("times", ["all day"]), 4)
        rows.append([", ".join([entry.get("day", entry.get("file")), *places]), times, entry["reason"]])
    if len(entries) > _MOST_FAULTS:
        rows.append([f"{len(entries) - _MOST_FAULTS:,} more", "", "see summary.json"])
    return [rows] if entries else []
