"""Who gains: the spread of karma and of costs across single commuters, each row of a survey, and each fifth of VOT.

A gain in people's own terms is a normalised gain times the VOT. Over the queue penalty, that is money.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from carma_abm.arrays import Floats, Ints, padded_sum, weighted_count
from carma_abm.game.cohorts import distinct
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.results.compare import margin_of
from carma_abm.results.measures import LOGSUM, Gain
from carma_abm.results.outcome import Failure, Outcome
from carma_abm.scenario.chain import largest_remainder
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.population.binning import SurveyRows
from carma_abm.simulation.experience import NO_CENSUS
from carma_abm.simulation.recorder import HORIZONS, QUANTILES, Record


def gini(counts: Floats) -> float | None:
    """The Gini coefficient, where `counts[k]` hold k credits."""
    shares = counts / (counts.sum() or 1)
    mean = shares @ np.arange(len(shares))
    below = shares.cumsum()
    return float(below @ (1 - below) / mean) if mean else None


def census_of(records: Sequence[Record]) -> Floats:
    """Sampled states over all measured days, shape (cohorts, karma, VOT states)."""
    return reduce(padded_sum, (seen.census for r in records for batch in r.batches for seen in batch), NO_CENSUS)


def _spread(records: Sequence[Record], horizon: str) -> dict[str, Any] | None:
    if horizon not in records[0].spreads:
        return None
    deviation, *quantiles = np.mean([record.spreads[horizon] for record in records], axis=0).tolist()
    percentiles = {f"p{round(100 * q)}": value for q, value in zip(QUANTILES, quantiles, strict=True)}
    return {"days": HORIZONS[horizon], "standard_deviation": deviation} | percentiles


def across_commuters(game: Game, records: Sequence[Record]) -> dict[str, Any]:
    """A commuter is urgent when their VOT is above their own mean."""
    census = census_of(records)
    held, urgent = np.zeros((2, census.shape[1]))
    for cohort, states in zip(game.cohorts, census, strict=True):
        if cohort.holds_karma:
            held += states.sum(axis=1)
            urgent += states[:, np.flatnonzero(cohort.urgency > 1 + 1e-9)].sum(axis=1)
    return {
        "karma_gini": gini(held),
        "urgent_without_karma": float(urgent[0] / urgent.sum()) if urgent.any() else None,
        "cost_spread": {horizon: _spread(records, horizon) for horizon in HORIZONS},
    }


def _type_of(game: Game) -> Ints:
    return distinct(cohort.kind.name for cohort in game.cohorts)[1]


def _by_type(outcome: Outcome, *summed: Sum) -> Floats:
    """The mean over the trips of each of the scenario's types. NaN if it has none."""
    sums, trips = (outcome.sums[:, list(parts)].sum(axis=1) for parts in (summed, [Sum.TRIPS]))
    with np.errstate(invalid="ignore"):
        return weighted_count(_type_of(outcome.game), sums) / weighted_count(_type_of(outcome.game), trips)


def _under_the_toll(toll: Gain, yardstick: float) -> pl.DataFrame:
    """A row for each cohort that is present, and so each level of VOT. `gain` and `paid` are normalised, a trip."""
    game, sums = toll.scheme.game, toll.scheme.sums
    present = sums[:, Sum.TRIPS] > 0
    kind = _type_of(game)[present]
    per_trip = (sums[present] / sums[present, Sum.TRIPS, None]).T
    gain = _by_type(toll.baseline, *LOGSUM)[kind] - per_trip[list(LOGSUM)].sum(axis=0) + per_trip[Sum.TOLLS]
    scale = np.array([cohort.scale * np.mean(cohort.spread) for cohort in game.present])
    columns = {
        "type": kind,
        "scale": scale,
        "vot": scale * [cohort.vot_shares @ cohort.kind.vot for cohort in game.present],
        "share": [cohort.share for cohort in game.present],
        "worth": [c.kind.travel_chance * c.money_per_cost * game.scenario.penalties.queue for c in game.present],
        "gain": np.where(np.abs(gain) <= margin_of(yardstick), 0.0, gain),  # before payment
        "paid": per_trip[Sum.TOLLS],
    }
    return pl.DataFrame(columns)


def _members(rows: SurveyRows) -> list[Ints]:
    """The rows of each type."""
    order = rows.type.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(rows.type[order])) + 1)


def _toll_by_row(rows: SurveyRows, toll: Gain | None, yardstick: float) -> Floats:
    """Each row's normalised gain before payment, and its payment, from the levels of VOT on both sides of its own."""
    found = np.full((2, len(rows.type)), np.nan)
    members = _members(rows)
    for levels in _under_the_toll(toll, yardstick).sort("scale").partition_by("type") if toll else ():
        own = members[levels["type"][0]]
        found[:, own] = [np.interp(rows.vot_scale[own], levels["scale"], levels[name]) for name in ("gain", "paid")]
    return found


def rows_frame(
    game: Game, karma: Outcome, baseline: Outcome | Failure, toll: Gain | None, yardstick: float
) -> pl.DataFrame | None:
    """`toll` is the one that fills the lane, over no control."""
    scenario, rows = game.scenario, game.scenario.survey_rows
    if rows is None:
        return None
    mean_vot = np.array(list({c.kind.name: c.mean_vot / c.scale for c in game.cohorts}.values()))
    travel = np.array([kind.travel_chance for kind in scenario.types])[rows.type]
    daily = mean_vot[rows.type] * rows.vot_scale * rows.columns.get("travel_chance", travel)
    gain = (_by_type(baseline, *LOGSUM) if baseline else np.nan) - _by_type(karma, *LOGSUM)
    toll_gain, toll_paid = _toll_by_row(rows, toll, yardstick)
    amounts = {"gain": daily * gain[rows.type], "toll_gain": daily * toll_gain, "toll_paid": daily * toll_paid}
    queue_penalty = np.array([scenario.penalties_of(kind).queue for kind in scenario.types])[rows.type]
    per_money = queue_penalty if scenario.money else np.nan
    money = {f"{name}_money": amount / per_money for name, amount in amounts.items()}
    own_type = {"type": pl.Series(rows.types).gather(rows.type), "cost": _by_type(karma, Sum.COST)[rows.type]}
    frame = pl.DataFrame(rows.columns | own_type | amounts | money)
    return frame.with_columns(pl.col("id").cast(pl.String), pl.col(pl.Float64).replace(np.inf, None).fill_nan(None))


def rows_of_commuters(game: Game) -> dict[str, Ints]:
    """The `row` that each simulated commuter stands for: each type's commuters are shared out by the rows' counts."""
    if (rows := game.scenario.survey_rows) is None:
        return {}
    sizes = largest_remainder(np.array([kind.share for kind in game.scenario.types]), game.scenario.commuters)
    by_vot = [own[rows.vot_scale[own].argsort(kind="stable")] for own in _members(rows)]  # as the levels run
    parts = [own.repeat(largest_remainder(rows.count[own] + 1e-12, n)) for own, n in zip(by_vot, sizes, strict=True)]
    return {"row": rows.columns["row"][np.concatenate(parts)]}


def _fifths(vot: Floats, share: Floats) -> Floats:
    """Each level's weight in each fifth of commuters, shape (5, levels). Those with one VOT are split alike."""
    same = np.unique(vot.round(9), return_inverse=True)[1]
    held = weighted_count(same, share)
    edges = np.linspace(0, 1, 6)[:, None]
    below = (edges - (held.cumsum() - held)).clip(0, held) / held
    return np.asarray(5 * np.diff(below, axis=0)[:, same] * share)


def by_vot(karma: Outcome, toll: Gain, yardstick: float) -> dict[str, Any] | None:
    """Mean gains by fifth of mean VOT, and the share whom the toll does not help. None if all have the same VOT."""
    kind, _, vot, share, worth, gain, paid = (column.to_numpy() for column in _under_the_toll(toll, yardstick))
    if np.ptp(vot) < 1e-6 * vot[0]:
        return None
    values = {
        "vot": vot,
        "karma": worth * np.nan_to_num(_by_type(toll.baseline, *LOGSUM) - _by_type(karma, *LOGSUM))[kind],
        "toll": worth * (gain - paid),
        "toll_handed_back": worth * (gain - paid) + share @ (worth * paid),
    }
    means: dict[str, Any] = {name: (_fifths(vot, share) @ column).tolist() for name, column in values.items()}
    return means | {"unhelped_by_toll": float(share @ (gain <= 0))}


def fifths_in_units(scenario: Scenario, equity: Mapping[str, Any]) -> dict[str, Floats]:
    """The daily gains of `by_vot`: in money if there is a unit, and else in minutes at the fifth's mean VOT."""
    per_unit = scenario.penalties.queue * (1 if scenario.money else np.array(equity["vot"]) / 60)
    return {name: np.array(equity[name]) / per_unit for name in ("karma", "toll", "toll_handed_back")}
