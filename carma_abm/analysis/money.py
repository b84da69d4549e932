"""Gains in people's own terms, a day: for each row of a survey, and by fifth of VOT.

These are a normalised gain times the VOT. Divided by the queue penalty they are money, if the VOT is money an hour.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.fairness import margin_of
from carma_abm.analysis.schemes import Levels
from carma_abm.analysis.side import Side
from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.cohorts import distinct
from carma_abm.game.game import Game
from carma_abm.scenario.chain import largest_remainder
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.survey_rows import SurveyRows


def _type_of(game: Game) -> Ints:
    return distinct(cohort.kind.name for cohort in game.cohorts)[1]


def _by_type(game: Game, values: Floats, trips: Floats) -> Floats:
    """The mean over the trips of each type's cohorts. NaN if it has none."""
    with np.errstate(invalid="ignore"):
        return weighted_count(_type_of(game), values * trips) / weighted_count(_type_of(game), trips)


def _members(rows: SurveyRows) -> list[Ints]:
    """The rows of each type."""
    order = rows.type.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(rows.type[order])) + 1)


def _toll_by_row(game: Game, rows: SurveyRows, toll: Levels | None) -> tuple[Floats, Floats]:
    """Each row's normalised gain before payment, and its payment, from the levels of VOT on both sides of its own."""
    gain, paid = np.full((2, len(rows.type)), np.nan)
    if toll is None:
        return gain, paid
    type_of_level = _type_of(game)[toll.cohort]
    for kind, members in enumerate(_members(rows)):
        levels = np.flatnonzero(type_of_level == kind)
        if len(levels):
            levels, scale = levels[toll.scale[levels].argsort()], rows.vot_scale[members]
            gain[members] = np.interp(scale, toll.scale[levels], toll.gain[levels])
            paid[members] = np.interp(scale, toll.scale[levels], (toll.paid * toll.scale)[levels]) / scale
    return gain, paid


def _beyond_doubt(gain: Floats, yardstick: float) -> Floats:
    """0 within the solvers' accuracy."""
    return np.where(np.abs(gain) <= margin_of(yardstick), 0.0, gain)


def rows_frame(
    game: Game, karma: Side, baseline: Side | None, toll: Levels | None, yardstick: float
) -> pl.DataFrame | None:
    """The sides are the answer's."""
    scenario, rows = game.scenario, game.scenario.survey_rows
    if rows is None:
        return None
    mean_vot = np.array(list({cohort.kind.name: cohort.mean_vot for cohort in game.cohorts}.values()))
    travel = np.array([kind.travel_chance for kind in scenario.types])[rows.type]
    daily = mean_vot[rows.type] * rows.vot_scale * rows.columns.get("travel_chance", travel)
    gain = _by_type(game, (baseline.per_trip.logsum if baseline else np.nan) - karma.per_trip.logsum, karma.trips)
    toll_gain, toll_paid = _toll_by_row(game, rows, toll)
    amounts = {
        "gain": daily * gain[rows.type],
        "toll_gain": daily * _beyond_doubt(toll_gain, yardstick),
        "toll_paid": daily * toll_paid,
    }
    queue_penalty = np.array([scenario.penalties_of(kind).queue for kind in scenario.types])[rows.type]
    per_money = queue_penalty if scenario.money else np.nan
    money = {f"{name}_money": amount / per_money for name, amount in amounts.items()}
    own_type = {
        "type": pl.Series(rows.types).gather(rows.type),
        "cost": _by_type(game, karma.per_trip.cost, karma.trips)[rows.type],
    }
    frame = pl.DataFrame(rows.columns | own_type | amounts | money)
    return frame.with_columns(pl.col("id").cast(pl.String), pl.col(pl.Float64).replace(np.inf, None).fill_nan(None))


def rows_of_commuters(game: Game) -> dict[str, Ints]:
    """The `row` that each simulated commuter stands for: each type's commuters are shared out by the rows' counts."""
    if (rows := game.scenario.survey_rows) is None:
        return {}
    sizes = largest_remainder(np.array([kind.share for kind in game.scenario.types]), game.scenario.commuters)
    parts = [
        members.repeat(largest_remainder(rows.count[members] + 1e-12, size))
        for members, size in zip(_members(rows), sizes, strict=True)
    ]
    return {"row": rows.columns["row"][np.concatenate(parts)]}


def _fifths(vot: Floats, share: Floats) -> Floats:
    """Each level's weight in each fifth of commuters, shape (5, levels). Those with one VOT are split alike."""
    same = np.unique(vot.round(9), return_inverse=True)[1]
    held, edges = weighted_count(same, share), np.linspace(0, 1, 6)[:, None]
    below = (edges - (held.cumsum() - held)).clip(0, held) / held
    return np.asarray(5 * np.diff(below, axis=0)[:, same] * share)


def by_vot(karma: Levels | None, toll: Levels | None, yardstick: float) -> dict[str, Any] | None:
    """Mean gains by fifth of mean VOT, and the share whom the toll does not help. None if all have the same VOT."""
    if karma is None or toll is None or np.ptp(toll.vot) < 1e-6 * toll.vot[0]:
        return None
    daily, before_payment = toll.worth * toll.travel_chance, _beyond_doubt(toll.gain, yardstick)
    after_payment = daily * (before_payment - toll.paid)
    values = {
        "vot": toll.vot,
        "karma": daily * karma.gain,
        "toll": after_payment,
        "toll_handed_back": after_payment + toll.revenue,
    }
    fifths = _fifths(toll.vot, toll.share)
    means: dict[str, Any] = {name: (fifths @ column).tolist() for name, column in values.items()}
    return means | {"unhelped_by_toll": float(toll.share @ (before_payment <= 0))}


def fifths_in_units(scenario: Scenario, equity: Mapping[str, Any]) -> dict[str, Floats]:
    """The daily gains of `by_vot`: in money if there is a unit, and else in minutes at the fifth's mean VOT."""
    per_unit = scenario.penalties.queue * (1 if scenario.money else np.array(equity["vot"]) / 60)
    return {name: np.array(equity[name]) / per_unit for name in ("karma", "toll", "toll_handed_back")}
