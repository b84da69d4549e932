"""Gains in people's own terms: a day, in the unit of their VOT. For each row of a survey, and by fifth of VOT."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from carma_abm.analysis.benchmarks.priced import MEASURES
from carma_abm.analysis.fairness import margin_of
from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.game.cohorts import distinct
from carma_abm.game.game import Game
from carma_abm.scenario.chain import largest_remainder

_COST, _PAID = MEASURES.index("cost"), MEASURES.index("toll_paid")


@dataclass(frozen=True)
class Costs:
    """Normalised, per trip. There is an entry for each of the scenario's types, NaN if it has nobody."""

    karma: Floats
    no_control: Floats  # on the roads that karma was played on
    untolled: Floats
    toll: list[Floats] | None  # (levels of the type's vot_spread, len(MEASURES))


def by_type(game: Game, values: Floats, weights: Floats) -> Floats:
    """The weighted mean over each type's cohorts."""
    type_of = distinct(cohort.kind.name for cohort in game.cohorts)[1]
    with np.errstate(invalid="ignore"):
        return weighted_count(type_of, np.where(weights > 0, values, 0) * weights) / weighted_count(type_of, weights)


def _in_money(game: Game, costs: Costs, kind: Ints, scale: Floats) -> dict[str, Floats]:
    """For members of these types, with these multiples of their type's VOT."""
    cohorts = list({cohort.kind.name: cohort for cohort in game.cohorts}.values())
    daily = np.array([cohort.mean_vot * cohort.kind.travel_chance for cohort in cohorts])[kind] * scale
    tolled, paid = np.full((2, len(kind)), np.nan)
    order = kind.argsort(kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1) if costs.toll else ():
        spread, own = np.array(cohorts[kind[members[0]]].kind.vot_spread or [1.0]), (costs.toll or [])[kind[members[0]]]
        rising = spread.argsort()
        tolled[members] = np.interp(scale[members], spread[rising], own[rising, _COST])
        paid[members] = np.interp(scale[members], spread[rising], (own[:, _PAID] * spread)[rising]) / scale[members]
    saving = costs.untolled[kind] - tolled
    saving[np.abs(saving) <= margin_of(game.scale)] = 0  # within the solvers' accuracy
    return {
        "cost": costs.karma[kind],
        "gain": daily * (costs.no_control - costs.karma)[kind],
        "toll_gain": daily * saving,
        "toll_paid": daily * paid,
    }


def rows_frame(game: Game, costs: Costs) -> pl.DataFrame | None:
    if (rows := game.scenario.survey_rows) is None:
        return None
    names = pl.Series(rows.types).gather(rows.type)
    frame = pl.DataFrame(rows.columns | {"type": names} | _in_money(game, costs, rows.type, rows.vot_scale))
    return frame.with_columns(pl.col("id").cast(pl.String), pl.col(pl.Float64).replace(np.inf, None).fill_nan(None))


def rows_of_commuters(game: Game) -> dict[str, Ints]:
    """The `row` that each simulated commuter stands for: each type's commuters are shared out by the rows' counts."""
    if (rows := game.scenario.survey_rows) is None:
        return {}
    sizes = largest_remainder(np.array([kind.share for kind in game.scenario.types]), game.scenario.commuters)
    order = rows.type.argsort(kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(rows.type[order])) + 1)
    parts = (own.repeat(largest_remainder(rows.count[own] + 1e-12, n)) for own, n in zip(members, sizes, strict=True))
    return {"row": rows.columns["row"][np.concatenate(list(parts))]}


def by_vot(game: Game, costs: Costs) -> dict[str, Any] | None:
    """Mean gains by fifth of mean VOT, and the share whom the toll does not help. None if all have the same VOT."""
    cohorts = list({cohort.kind.name: cohort for cohort in game.cohorts}.values())
    levels = [
        (i, scale, cohort.kind.share / len(cohort.kind.vot_spread or [1.0]), cohort.mean_vot * scale)
        for i, cohort in enumerate(cohorts)
        for scale in cohort.kind.vot_spread or [1.0]
        if cohort.kind.share and np.isfinite(costs.karma[i])
    ]
    if not costs.toll or np.ptp([level[-1] for level in levels]) < 1e-6 * levels[0][-1]:
        return None
    kind, scale, mass, vot = np.array(levels).T
    mass, kind = mass / mass.sum(), kind.astype(np.int64)
    money = _in_money(game, costs, kind, scale)
    after = money["toll_gain"] - money["toll_paid"]
    values = {"vot": vot, "karma": money["gain"], "toll": after, "toll_handed_back": after + mass @ money["toll_paid"]}
    level_of = np.unique(vot.round(9), return_inverse=True)[1]  # those with one VOT are split between fifths alike
    held, edges = weighted_count(level_of, mass), np.linspace(0, 1, 6)[:, None]
    below = (edges - (held.cumsum() - held)).clip(0, held) / held
    fifths = 5 * np.diff(below, axis=0)[:, level_of] * mass
    return {name: (fifths @ own).tolist() for name, own in values.items()} | {
        "unhelped_by_toll": float(mass @ (money["toll_gain"] <= 0))
    }
