"""The answer, in plain sentences."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from carma_abm.analysis.data import RunData, value_text
from carma_abm.analysis.fairness import margin_of
from carma_abm.analysis.holds import SAVING_ROOM
from carma_abm.analysis.summary import basis_of, fault_text, sources
from carma_abm.errors import listed
from carma_abm.labels import told_apart
from carma_abm.scenario.clock import clock_time
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import SOLVED, Disruption

_NAMED = 6


def _against(cost: float, other: float, name: str) -> str:
    if other < 1e-9 or abs(cost / other - 1) < 0.0005:
        return f"{'about the same as' if abs(cost - other) < 0.01 else 'above'} {name} ({other:.3f})"
    return f"{abs(cost / other - 1):.1%} {'above' if cost > other else 'below'} {name} ({other:.3f})"


def _headline(result: RunData) -> str:
    """The number to quote: that of the source which the verdicts rest on."""
    blocks, basis, size = sources(result.summary), basis_of(result.summary), f"{result.scenario.commuters:,}"
    in_finite = f"In the equilibrium of {size} commuters"
    who, own = {
        "simulated": (f"With {size} simulated commuters", blocks.get("simulated")),
        "finite": (f"{in_finite}, as simulated", blocks.get("finite_simulated")),
        "mean_field": ("In the mean-field equilibrium", blocks.get("mean_field")),
    }[basis]
    who, own = (who, own) if own else (in_finite, blocks["finite"])
    grid, roads = blocks.get("no_control_on_grid"), "grid"
    if result.summary["disruptions"]:
        roads = "disrupted roads" if "no_control_disrupted" in blocks else "grid, undisrupted"
        grid = blocks.get("no_control_disrupted", grid)
    theory = blocks.get("mean_field") if basis != "mean_field" and not result.summary["disruptions"] else None
    others = [(theory, "the mean-field equilibrium"), (grid, f"no control on the same {roads}")]
    comparisons = " and ".join(_against(own["cost"], block["cost"], name) for block, name in others if block)
    return (
        f"{who}, a trip costs {own['cost']:.3f} on average{', ' * bool(comparisons)}{comparisons}. "
        f"The queue delay is {own['queue_delay']:.1f} minutes"
        + (f", against {grid['queue_delay']:.1f} with no control." if grid else ".")
    )


def _three_answers(result: RunData) -> list[str]:
    """What the sources that the headline left out say, and why it left them out."""
    summary, blocks, basis = result.summary, sources(result.summary), basis_of(result.summary)
    simulated, finite, size = blocks.get("simulated"), blocks.get("finite"), f"{result.scenario.commuters:,}"
    mean_field_policy = {kind.behaviour for kind in result.scenario.types} == {"equilibrium"} and not (
        result.policy and result.policy.finite
    )
    mean_field_policy &= "mean_field" in blocks
    said, grid = [], blocks.get("no_control_disrupted")
    if simulated and basis != "simulated":
        policy = "the mean-field policy" if mean_field_policy else "the policy that they were given"
        against = f", {_against(simulated['cost'], grid['cost'], 'no control on those roads')}" if grid else ""
        said.append(
            f"If {size} commuters follow {policy}, a trip costs {simulated['cost']:.3f}{against}. That policy does not "
            f"hold{', even with no disruption' * bool(grid)}: {fault_text(simulated)}."
        )
        if not finite and summary["options"].get("finite") is False:
            said.append("Use --finite to find the equilibrium of this many commuters.")
    if finite and basis != "finite" and (simulated or "mean_field" in blocks):
        own = blocks.get("finite_simulated")
        said.append(
            f"In the equilibrium of {size} commuters it costs {finite['cost']:.3f}"
            + (f", and {own['cost']:.3f} when simulated." if own else ". That has not been confirmed by a simulation.")
        )
    if finite and (gap := (finite["gap"] or {}).get("cost")) and abs(gap["policy"]) > 0:
        cause = (
            "playing the mean-field policy"
            if mean_field_policy and summary["policy_source"] == "solved"
            else "the simulated behaviour"
        )
        said.append(
            f"Of the simulation's gap to the mean field, {gap['size'] + gap['policy']:+z.3f}, finite size accounts for "
            f"{gap['size']:+z.3f} and {cause} for {gap['policy']:+z.3f}."
        )
    return [" ".join(said)] if said else []


def _short_names(labels: Collection[str]) -> dict[str, str]:
    return dict(zip(labels, told_apart(list(labels), 44), strict=True))


_BASES = {"simulated": "As simulated", "finite": "In the finite equilibrium", "mean_field": "In the mean field"}


def _winners(summary: Mapping[str, Any]) -> list[str]:
    fairness = summary["fairness"][basis := basis_of(summary)]
    if fairness is None or len(fairness["verdict"]) < 2:
        return []
    fallback = ", since no simulation holds" * bool(basis == "mean_field" and summary["simulated"])
    said, names = [f"{_BASES[basis]}{fallback}:"], _short_names(fairness["verdict"])
    openings = {"gains": "Better off than with no control", "loses": "Worse off", "no change": "No clear change"}
    for verdict, opening in openings.items():
        labels = sorted(
            (t for t, v in fairness["verdict"].items() if v == verdict), key=lambda t: -abs(fairness["gain"][t])
        )
        if labels:
            amounts = [names[t] + f" (by {abs(fairness['gain'][t]):.2f})" * (verdict != "no change") for t in labels]
            said.append(f"{opening}: {listed(amounts)}.")
    equity = (
        "Costs are equal across types."
        if fairness["equitable"]
        else f"Costs differ across types by up to {fairness['equity_gap']:.2f}."
    )
    return [" ".join([*said, *["No type loses."] * fairness["weak_pareto"], equity])]


def _nearness(summary: Mapping[str, Any]) -> list[str]:
    said = []
    if theory := summary["mean_field"]:
        said.append(
            f"The mean-field equilibrium is certified: exploitability {theory['exploitability']:.2g}, "
            f"limit {theory['tolerance']:.2g}."
        )
    if finite := summary.get("finite"):
        said.append(
            f"So is the finite one, at {finite['exploitability']:.2g}."
            if theory
            else "The finite equilibrium is certified."
        )
    if finite and finite["noise"] != 1:
        said.append(
            f"Its odds allow for {finite['noise']:g} times the variance of independent rivals, because balances "
            "feed back from day to day, and the equilibrium for independent ones did worse in a trial run."
        )
    name = "finite_simulated" if basis_of(summary) == "finite" else "simulated"
    if basis_of(summary) != "mean_field" and (own := sources(summary).get(name)):
        error = own["exploitability_error"]
        margin = "" if error is None else f" (standard error {error:.3f})"
        who = (
            f"a commuter of type {own['exploitability_type']}"
            if len(own["types"]) > 1 and "exploitability_type" in own
            else "a commuter"
        )
        opening = "Its" if name == "finite_simulated" else "The"
        opening += (
            " simulation holds: a" if own.get("holds") and not summary["disruptions"] else " simulation shows that a"
        )
        if own.get("holds") and own["exploitability"] > SAVING_ROOM * Scenario(**summary["scenario"]).no_control_cost:
            margin += ", which is over the limit but within sampling error of it; more --days would settle that"
        said.append(f"{opening} lone best response would save {who} {own['exploitability']:.3f} a day{margin}.")
    return [" ".join(said)]


def _against_the_toll(summary: Mapping[str, Any]) -> list[str]:
    """On the same grid and the same people. The toll is not worked out for disrupted roads."""
    blocks, basis = sources(summary), basis_of(summary)
    own = blocks.get("finite_simulated" if basis == "finite" else basis) or blocks["finite"]
    if not (toll := blocks.get("toll_on_grid")) or summary["disruptions"] or summary.get("launch"):
        return []
    said = (
        f"Karma's cost is {_against(own['cost'], toll['cost'], 'that of the optimal toll on the same grid')}, "
        f"which leaves out the {toll['toll_paid']:.2f} a trip that is paid."
    )
    if (unhelped := (summary["fairness"]["by_vot"] or {}).get("unhelped_by_toll", 0)) >= 0.005:
        said += f" Under that toll, {unhelped:.0%} of commuters gain nothing even before they pay."
    return [said]


def _launch(result: RunData) -> list[str]:
    if not (launch := result.summary.get("launch")):
        return []

    def gain(own: Mapping[str, Any]) -> str:
        day = own["days_to_gain"]
        return "not within these days" if day is None else f"from day {day:,} on" if day else "from the first day"

    means = [
        f"{launch[f'cost_{n}']:.2f} over the first {n} days" for n in (5, 21, 60) if launch[f"cost_{n}"] is not None
    ]
    types = [f"type {label} {gain(own)}" for label, own in launch["types"].items() if own["worst_day"] is not None]
    learns = any(kind.behaviour not in SOLVED for kind in result.scenario.types)
    return [
        f"These are the first {result.summary['settings']['days']:,} days from launch, not the long run. "
        + f"A trip costs {', '.join(means)}. " * bool(means)
        + f"The worst is day {launch['worst_day_number']:,}, at {launch['worst_day']:.2f}. "
        + f"When is it cheaper than no control for good? For everyone together, {gain(launch)}"
        + f"; for {listed(types)}" * (len(types) > 1)
        + "."
        + " The pace depends on the settings in [learning], which are not estimates of how fast people learn." * learns
    ]


def _adoption(result: RunData) -> list[str]:
    """Said where someone stays out, or would like to."""
    gains, margin = result.summary.get("adoption") or {}, margin_of(result.scenario.no_control_cost)
    gains = dict(zip(_short_names(gains).values(), gains.values(), strict=True))
    leavers = [
        f"{t} (by {own['gain_from_leaving']:.2f})"
        for t, own in gains.items()
        if (own["gain_from_leaving"] or 0) > margin
    ]
    if not gains or not (leavers or result.scenario.non_adopters or not all(k.adopts for k in result.scenario.types)):
        return []
    joining = listed(f"{own['gain_from_joining']:z.2f}" + f" ({t})" * (len(gains) > 1) for t, own in gains.items())
    leaving = f"Adopters would gain by leaving: {listed(leavers)}." if leavers else "No adopter would gain by leaving."
    return [f"In equilibrium, one more commuter who joined would save {joining} a day. {leaving}"]


def _caveats(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"The cost of {name}, {block['numerical']['cost']:.3f}, was solved numerically. The paper's formula, "
        f"which {block['caveat']}, gives {block['cost']:.3f}."
        for name, block in (
            ("no control", summary["no_control"]),
            ("the toll in continuous time, before payment", summary["toll"]),
        )
        if block and block.get("numerical")
    ]


def _days(count: int) -> str:
    return f"{count:,} day{'s' * (count != 1)}"


def _shock(entry: Mapping[str, Any]) -> str:
    recovery, since = "The run ends too soon to see a recovery.", "ended" if "until" in entry else "began"
    if (days := entry["days_to_recover"]) is not None:
        recovery = f"Costs were back to normal {f'{_days(days)} after' if days else 'as soon as'} it {since}."
        recovery = recovery if days or "until" in entry else "Costs stayed near normal."
    elif (days := entry["days_to_settle"]) is not None:
        lasting = entry["lasting_extra_cost"]
        recovery = (
            f"The change lasts: costs settled {abs(lasting):.2f} {'above' if lasting > 0 else 'below'} normal, "
            f"{f'{_days(days)} after' if days else 'as soon as'} it {since}."
        )
    what = ", ".join(
        f"{key} = {value_text(entry[key])}" for key in Disruption.model_fields if key in entry.keys() - {"day", "until"}
    )
    span = f"from day {entry['day']}" + (f" until day {entry['until']}" if "until" in entry else "")
    effect = "cost" if entry["extra_cost"] >= 0 else "saved"
    return (
        f"The disruption {span} ({what}) {effect} each commuter {abs(entry['extra_cost']):.1f} in all "
        f"over {_days(entry['days_followed'])}. {recovery}"
    )


def _design(result: RunData) -> list[str]:
    if not (entry := result.summary.get("design")):
        return []
    weights = [
        f"{clock_time(time)} {own:g}" for time, own in zip(result.scenario.departures, entry["weights"], strict=True)
    ]
    said = [
        f"This is the best of {entry['evaluations']:,} rules tried ({entry['certified']:,} certified) at which no type "
        f"is worse off. Grant weights by departure: {', '.join(weights)}. Cap {entry['cap']}"
        + "".join(f", {key} {entry[key]:g}" for key in ("decay", "fast_lane") if key in entry)
        + "."
    ]
    if (distance := entry.get("above_first_best")) is not None:
        said.append(
            f"It holds at this size, and no other known equilibrium is over 2% worse. In the mean field it costs "
            f"{distance:.3f} more than the first best, {result.summary['first_best']['cost']:.3f}."
        )
    for name, own in (entry["learners"] or {}).items():
        verdict = "reach it" if own["reaches"] else "do not come within 2% of it"
        said.append(
            f"The {name} learners {verdict}: cost {own['cost']:.3f}, exploitability {own['exploitability']:.2f}."
        )
    return said


def findings(result: RunData) -> list[str]:
    summary = result.summary
    winners = _winners(summary)
    source = summary["policy_source"]
    given = [f"Commuters follow, or start from, the policy that was in {Path(source).name or source}."] * (
        source not in ("solved", "learned")
    )
    shocks, more = list(map(_shock, summary["disruptions"][:_NAMED])), len(summary["disruptions"]) - _NAMED
    shocks += [f"summary.json has the other {more} disruptions."] * (more > 0)
    opening = [_headline(result), *_launch(result), *_three_answers(result), *_design(result), *given]
    return [
        *opening,
        *winners,
        *_adoption(result),
        *_against_the_toll(summary),
        *shocks,
        *_nearness(summary),
        *_caveats(summary),
    ]
