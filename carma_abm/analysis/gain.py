"""What karma gains: the difference between two sides that differ in nothing but the scheme.

gain         = the baseline's logsum - karma's          per trip, over the commuter's mean VOT
gain_minutes = gain * 60 / penalties.queue              the minutes of queueing that it is worth
gain_money   = gain * mean VOT / penalties.queue        averaged over trips
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from carma_abm.analysis.fairness import margin_of, verdict_on
from carma_abm.analysis.reliability import predicted_band, predicted_tally, reliability, simulated_band, simulated_tally
from carma_abm.analysis.simulated import by_label, cohort_sums, daily_series, is_steady, measured_sums
from carma_abm.analysis.statistics import components, interval_of, paired_difference
from carma_abm.analysis.summary import HEADLINES
from carma_abm.arrays import Floats, or_none
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.game import Game
from carma_abm.game.reliability import Tally
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.replications import Simulation
from carma_abm.simulation.state import Sum

MEASURES = ("cost", "logsum", "queue_delay")
Parts = dict[str, Floats]  # the `components` of each measure. A prediction has one number, and no trips none.


@dataclass(frozen=True)
class Side:
    """One side of a comparison. Arrays are by cohort, and per trip."""

    trips: Floats
    cost: Floats
    logsum: Floats
    parts: list[Parts]  # of everyone, and then of each reported type
    reliability: list[dict[str, Any]]  # likewise
    band: Floats  # (2, T) of the slow lane's wait over days

    @classmethod
    def simulated(cls, game: Game, simulation: Simulation) -> "Side":
        sums, steady = cohort_sums(simulation), is_steady(game, simulation.settings)
        trips, records = sums[:, Sum.TRIPS], simulation.records
        cost, tastes = (sums[:, measure] / trips.clip(min=1) for measure in (Sum.COST, Sum.TASTE))
        series = map(daily_series, by_label(measured_sums(simulation.records, simulation.settings)))
        parts = [{name: components(measures[name], steady) for name in MEASURES if measures} for measures in series]
        return cls(trips, cost, cost + tastes, parts, reliability(simulated_tally(records)), simulated_band(records))

    @classmethod
    def predicted(cls, game: Game, solution: Solution[Any]) -> "Side":
        known = {
            c.name: (c.share, measures) for c, measures in zip(solution.game.present, solution.measures, strict=True)
        }
        shares, rows = zip(*(known.get(cohort.name, (0.0, {})) for cohort in game.cohorts), strict=True)
        trips = np.array(shares) * [cohort.kind.travel_chance for cohort in game.cohorts]
        values = {name: np.array([row.get(name, 0.0) for row in rows]) for name in MEASURES}
        parts = [
            {name: np.array([[weights @ by_cohort]]) for name, by_cohort in values.items() if weights.any()}
            for weights in trip_shares(game, trips)
        ]
        bad_trips, band = reliability(predicted_tally(game, solution)), predicted_band(*solution.market.wait_chances())
        return cls(trips, values["cost"], values["logsum"], parts, bad_trips, band)


def trip_shares(game: Game, trips: Floats) -> Floats:
    """Each cohort's share of the trips of everyone, and then of each reported type."""
    members = np.vstack([np.ones(len(trips)), game.label_of == np.arange(len(game.labels))[:, None]]) * trips
    return np.asarray(members / members.sum(axis=1, keepdims=True).clip(min=1e-300))


def in_minutes(scenario: Scenario, gain: Any) -> Any:
    return None if gain is None else gain * 60 / scenario.penalties.queue


def money_rates(game: Game) -> Floats:
    """By cohort, the money that a normalised cost of 1 is worth. NaN with no `money.unit`."""
    vots = np.array([cohort.mean_vot * np.mean(cohort.kind.vot_spread or 1) for cohort in game.cohorts])
    return vots / (game.scenario.penalties.queue if game.scenario.money else np.nan)


def gain_parts(karma: Parts, baseline: Parts) -> Floats | None:
    """The sides share their luck, so this is paired."""
    return paired_difference(baseline["logsum"], karma["logsum"]) if karma and baseline else None


def _mean(parts: Floats | None) -> float | None:
    return None if parts is None else float(parts[:, 0].mean())


def _means(parts: Parts) -> dict[str, Any]:
    means: dict[str, Any] = {name: _mean(parts.get(name)) for name in MEASURES}
    return means | {f"{name}_interval": interval_of(parts[name]) if parts else None for name in HEADLINES}


def _entry(scenario: Scenario, karma: Parts, baseline: Parts, money: float, yardstick: float) -> dict[str, Any]:
    parts = gain_parts(karma, baseline)
    gain, bounds = _mean(parts), None if parts is None else interval_of(parts)
    return _means(karma) | {
        "baseline": _means(baseline),
        "gain": gain,
        "gain_interval": bounds,
        "gain_minutes": in_minutes(scenario, gain),
        "gain_money": None if gain is None else or_none(money),
        "verdict": None if gain is None else verdict_on(gain, margin_of(yardstick, bounds)),
    }


def compared(game: Game, karma: Side, baseline: Side | None, yardstick: float) -> dict[str, Any]:
    """Both sides and the gain: for everyone, and under `types`."""
    by_cohort = baseline.logsum - karma.logsum if baseline else np.full(len(karma.trips), np.nan)
    money = trip_shares(game, karma.trips) @ (by_cohort * money_rates(game))
    others = baseline.parts if baseline else [{}] * len(karma.parts)
    entries = [
        _entry(game.scenario, *sides, yardstick) for sides in zip(karma.parts, others, money.tolist(), strict=True)
    ]
    no_control = reliability(Tally.empty(len(game.labels))) if baseline is None else baseline.reliability
    for entry, with_karma, without in zip(entries, karma.reliability, no_control, strict=True):
        entry |= with_karma
        entry["baseline"] |= without
    everyone, *types = entries
    return everyone | {"types": dict(zip(game.labels, types, strict=True)), "yardstick": yardstick}
