"""How karma ranks among the other schemes, and by which measure."""

import itertools

import polars as pl

from carma_abm.labels import figure
from carma_abm.report.words.units import joined
from carma_abm.results.compare import margin_of
from carma_abm.results.data import RunData

NAMES = {
    "karma": "karma",
    "today": "today's lane",
    "toll": "the lane-filling toll",
    "toll handed back": "that toll handed back",
    "given toll": "today's toll with no free pass",  # in results of format 2
    "lottery": "a lottery",
    "first best": "the ideal, with no queue",
}
MEANINGS = (
    "Each gain here is over an open road. The lane-filling toll is the lowest that keeps a queue out of the fast lane,"
    " so another toll may leave commuters better off. A toll's gain is after paying it, unless its revenue is handed"
    " back to all equally. A lottery gives the places by lot. Carpools that go free today do so under each. The"
    " ideal is what no scheme could beat in minutes."
)


def _standing(gains: dict[str, float], margin: float) -> dict[str, int]:
    """For each rival: 1 if karma gains more, -1 if less, and 0 if about as much."""
    lead = {name: gains["karma"] - gain for name, gain in gains.items() if name not in ("karma", "first best")}
    return {name: (amount > margin) - (amount < -margin) for name, amount in lead.items()}


def _ranked(standing: dict[str, int]) -> str:
    parts = []
    for side, words in ((1, "more than"), (0, "about as much as"), (-1, "less than")):
        if rivals := [NAMES[name] for name, rank in standing.items() if rank == side]:
            parts.append(f"{words} {joined(rivals)}")
    return f"karma gains {', and '.join(parts)}"


def _in_money(result: RunData, everyone: pl.DataFrame, by_minutes: dict[str, int]) -> list[str]:
    gains = dict(everyone.select("scheme", "gain_money").iter_rows())
    by_money = _standing(gains, 0.005 * max(map(abs, gains.values())))
    said = ["Counting money, which gives the rich more weight, the order is the same."]
    if by_money != by_minutes:
        said = [f"Counting money, which gives the rich more weight, {_ranked(by_money)}. So the two measures disagree."]
    if by_money.get("toll handed back") and min(gains["karma"], gains["toll handed back"]) > 1e-3 * max(gains.values()):
        ratio = figure(gains["toll handed back"] / gains["karma"])
        said.append(f"In money, the lane-filling toll with its revenue gains {ratio} times what karma does.")
    return said


def ranking(result: RunData) -> list[str]:
    if result.schemes is None or not result.scenario.road.fast:
        return []
    everyone = result.schemes.filter(pl.col("type").is_null())
    gains = dict(everyone.select("scheme", "gain_minutes").iter_rows())
    margin = result.scenario.in_minutes(5 * margin_of(result.answer["yardstick"]))
    if "karma" not in gains or not (by_minutes := _standing(gains, margin)):
        return []
    said = [f"Counting everyone's minutes alike, {_ranked(by_minutes)}."]
    in_money = _in_money(result, everyone, by_minutes) if result.scenario.money else []
    return [" ".join(itertools.chain(said, in_money))]


def footing(result: RunData) -> str:
    """Why karma's row may differ from the answer."""
    road = " on the usual road" if result.scenario.disruptions else ""
    said = f"Each is worked out in theory, for a very large population in the long run{road}"
    if not result.summary["mean_field"]:
        return f"{said}. Karma has no such figure here, so any row for it is the answer above."
    may_differ = ", so karma's row can differ from the answer above" if result.answer["source"] != "mean_field" else ""
    return f"{said}{may_differ}."


def unhelped(result: RunData) -> list[str]:
    share = (result.summary["fairness"]["by_vot"] or {}).get("unhelped_by_toll", 0)
    said = f"Under the lane-filling toll, {share:.0%} of commuters gain nothing even before they pay."
    return [said] if share >= 0.005 else []
