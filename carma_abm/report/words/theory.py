"""The comparison with the mean field, and the certificates."""

from collections.abc import Mapping
from typing import Any

from carma_abm.labels import figure
from carma_abm.policy.policy import TUNED
from carma_abm.report.words.units import minutes
from carma_abm.results.data import RunData, sources
from carma_abm.results.holds import fault_text


def glossary(result: RunData) -> str:
    return (
        "The mean field is the equilibrium of an infinite population, and the finite equilibrium that of this many"
        " commuters, who allow for crowded and quiet days. Cost counts queueing and early or late arrival, over the"
        f" commuter's mean value of time (VOT): a cost of 1 is {minutes(result.scenario, 1)} of queueing. The logsum"
        " adds daily likings to it. No control opens both lanes to all. ± gives a 95% interval."
    )


def _against(cost: float, other: float, name: str) -> str:
    if other < 1e-9 or abs(cost / other - 1) < 0.0005:
        return f"{'about the same as' if abs(cost - other) < 0.01 else 'above'} {name} ({other:.3f})"
    return f"{abs(cost / other - 1):.1%} {'above' if cost > other else 'below'} {name} ({other:.3f})"


def _is_tuned(finite: Mapping[str, Any]) -> bool:
    """For real noise, or by smoothing."""
    return bool(finite.get("noise", 1) != 1 or finite.get("method", {}).get("route") == TUNED)


def _finite_policy(result: RunData) -> str:
    return "tuned finite policy" if _is_tuned(result.summary.get("finite") or {}) else "finite equilibrium"


def quoted(result: RunData) -> str:
    """Which source the answer is."""
    answer = result.answer
    summary = result.summary
    size = f"{result.scenario.commuters:,}"
    finite = _finite_policy(result)
    source = {
        "simulated": f"the simulation of {size} commuters",
        "finite": f"the {finite} of {size} commuters{', as simulated' if summary['simulated'] else ''}",
        "mean_field": "the mean-field equilibrium",
    }[answer["source"]]
    said = f"The answer is {source}: a trip costs {answer['cost']:.3f}"
    if summary["mean_field"] and answer["source"] != "mean_field" and not summary["disruptions"]:
        said += f", {_against(answer['cost'], summary['mean_field']['cost'], 'the mean field')}"
    return said + "."


def _stated_policy(result: RunData) -> str:
    on_finite = bool(result.policy and result.policy.finite)
    return "the finite policy from the stated start" if on_finite else "the mean-field policy"


def rejected(result: RunData) -> list[str]:
    """Why the scenario's own simulation is not the answer."""
    simulated = result.summary["simulated"]
    if not simulated or result.answer["source"] == "simulated":
        return []
    even = ", even with no disruption" if result.summary["disruptions"] else ""
    return [
        f"On {_stated_policy(result)} a trip costs {simulated['cost']:.3f}, but that policy does not hold{even}: "
        f"{fault_text(simulated, result.scenario)}."
    ]


def finite_size(result: RunData) -> list[str]:
    summary, said = result.summary, []
    if not (finite := summary.get("finite")):
        return []
    if result.answer["source"] != "finite":
        simulated = finite["simulated"]
        confirmed = (
            f", and {simulated['cost']:.3f} when simulated." if simulated else ". No simulation has confirmed that."
        )
        said.append(f"With the {_finite_policy(result)} a trip costs {finite['cost']:.3f}{confirmed}")
    if (gap := (finite["gap"] or {}).get("cost")) and gap["policy"]:
        rational = result.scenario.behaviours == {"equilibrium"} and summary["policy_source"] == "solved"
        cause = _stated_policy(result) if rational else "the simulated behaviour"
        said.append(
            f"Of the gap between {cause} and the mean field, {gap['size'] + gap['policy']:+z.3f}, finite size accounts "
            f"for {gap['size']:+z.3f} and {cause} itself for {gap['policy']:+z.3f}."
            + (f" The solvers' own error is up to {gap['error']:.2g}." if "error" in gap else "")
        )
    elif gap and gap["size"] is None:
        said.append(
            f"The gap to the mean field, {gap['total']:+z.4f}, is within the solvers' error of {gap['error']:.2g}."
        )
    return said


def _deviation(result: RunData, block: Mapping[str, Any]) -> str:
    """From the days that were judged."""
    deviation = block["deviation"]
    is_one_of_several = len(block["types"]) > 1 and deviation["type"]
    who = f"a commuter in the group {result.groups.short(deviation['type'])}" if is_one_of_several else "a commuter"
    is_undisturbed = result.summary["disruptions"] and deviation["limit"]
    days = "On the same days with no disruption" if is_undisturbed else "In the simulation"
    saving = f"{figure(deviation['saving_per_trip'])} a {'trip' if deviation['limit'] else 'day'}"
    said = f"{days}, a lone best response would save {who} {saving}"
    said += "" if deviation["error"] is None else f" (standard error {figure(deviation['error'], 1)})"
    if not block.get("holds") or not deviation["limit"]:
        return said + "."
    if deviation["saving_per_trip"] > deviation["limit"]:
        return (
            f"{said}. That is over the limit of {figure(deviation['limit'])} but within sampling error of it; more"
            " --days would settle it."
        )
    return f"{said}, under the limit of {figure(deviation['limit'])}. So the answer holds."


def certificates(result: RunData) -> list[str]:
    summary, said = result.summary, []
    for name, block in (("mean-field", summary["mean_field"]), ("finite", summary.get("finite"))):
        if block and block["certified"] and (block.get("noise", 1) == 1 or "method" in block):  # else for another size
            saving = figure(block.get("saving_per_trip", block["exploitability"]))
            said.append(
                f"The {name} equilibrium is certified: exploitability {saving}, limit {figure(block['tolerance'])}."
            )
    if (finite := summary.get("finite")) and _is_tuned(finite):
        how = f"for rivals who vary {finite['noise']:g} times as much as independent ones"
        if finite["noise"] == 1:
            how = "to mix among choices that are nearly as good as each other"
        is_certified = finite["certified"] and "method" in finite
        evidence = "" if is_certified else " It is not certified for this many, and its evidence is the simulation."
        said.append(
            f"The finite policy was tuned by simulation, {how}, because the exact equilibrium did worse in a trial"
            f" run.{evidence}"
        )
    run = {"simulated": "simulated", "finite": "finite_simulated"}.get(result.answer["source"], "")
    if block := sources(summary).get(run):
        said.append(_deviation(result, block))
    return [" ".join(said)] if said else []


def caveats(summary: Mapping[str, Any]) -> list[str]:
    blocks = {"no control": summary["no_control"], "the toll in continuous time, before payment": summary["toll"]}
    return [
        f"The cost of {name}, {block['numerical']['cost']:.3f}, was solved numerically. The paper's formula, "
        f"which {block['caveat']}, gives {block['cost']:.3f}."
        for name, block in blocks.items()
        if block and block.get("numerical")
    ]
