"""Karma beside the other schemes: what each gains over no control, on the usual road and for the same people."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from carma_abm.analysis.benchmarks.priced import MEASURES, PricedMarket
from carma_abm.arrays import Floats, Ints
from carma_abm.game.game import Game

SCHEMES = ("karma", "today", "toll", "toll handed back", "given toll", "lottery", "first best")


@dataclass(frozen=True)
class Levels:
    """One scheme's outcome for each level of VOT in each cohort that is present."""

    cohort: Ints  # among all the game's
    scale: Floats  # the multiple of the cohort's VOT
    vot: Floats  # the mean
    worth: Floats  # of a normalised cost of 1: money, times `penalties.queue`
    share: Floats  # of commuters
    travel_chance: Floats
    gain: Floats  # normalised, per trip, and before any payment
    paid: Floats  # likewise
    handed_back: float = 0.0  # to each commuter a day, in the unit of `revenue`

    @classmethod
    def of(cls, game: Game, gain: Floats, paid: Floats | None = None) -> "Levels":
        """From each cohort's gain and any payment, which all its members share."""
        rows = [
            (g, scale, cohort.mean_vot * scale, cohort.share / len(spread), cohort.kind.travel_chance)
            for g, cohort in enumerate(game.cohorts)
            if cohort.share > 0
            for spread in [cohort.kind.vot_spread or [1.0]]
            for scale in spread
        ]
        cohort, scale, vot, share, travel_chance = np.array(rows, float).T
        cohort = cohort.astype(np.int64)
        money_per_cost = scale * np.array([c.money_per_cost for c in game.cohorts])[cohort]
        return cls(
            cohort,
            scale,
            vot,
            money_per_cost * game.scenario.penalties.queue,
            share,
            travel_chance,
            gain[cohort],
            np.zeros(len(rows)) if paid is None else paid[cohort],
        )

    @classmethod
    def priced(cls, market: PricedMarket, no_control: Floats) -> "Levels":
        """`no_control` is each cohort's logsum there."""
        levels, outcome = (
            cls.of(market.game, no_control),
            dict(zip(MEASURES, np.vstack(market.by_level).T, strict=True)),
        )
        return replace(levels, gain=levels.gain - outcome["logsum"], paid=outcome["toll_paid"])

    @property
    def revenue(self) -> float:
        """Per commuter and day, as normalised cost times `worth`."""
        return float(self.share @ (self.travel_chance * self.worth * self.paid))

    @property
    def net_gain(self) -> Floats:
        """After paying, and after what is handed back."""
        return self.gain - self.paid + self.handed_back / (self.worth * self.travel_chance)


def schemes_frame(game: Game, schemes: Mapping[str, Levels]) -> pl.DataFrame:
    """Means over trips, by scheme and reported type. A null type is everyone."""
    scenario, rows = game.scenario, []
    if toll := schemes.get("toll"):
        schemes = {**schemes, "toll handed back": replace(toll, handed_back=toll.revenue)}
    for name in filter(schemes.__contains__, SCHEMES):
        levels = schemes[name]
        rate = levels.worth / (scenario.penalties.queue if scenario.money else np.nan)
        gain = levels.net_gain
        minutes = np.array([cohort.minutes_per_cost for cohort in game.cohorts])[levels.cohort]
        values = np.array([gain, minutes * gain, rate * gain, rate * levels.paid, levels.paid])
        for number, label in enumerate([None, *game.labels], -1):
            trips = levels.share * levels.travel_chance * (label is None or game.label_of[levels.cohort] == number)
            means = values @ trips / trips.sum() if trips.any() else np.full(len(values), np.nan)
            rows.append([name, label, *means.tolist()])
    numbers = dict.fromkeys(("gain", "gain_minutes", "gain_money", "paid_money", "paid"), pl.Float64)
    return pl.DataFrame(rows, {"scheme": pl.String, "type": pl.String} | numbers, orient="row").fill_nan(None)
