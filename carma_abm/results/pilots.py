"""Pilots of several sizes on one road, and which to choose."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from carma_abm.results.outcome import Json
from carma_abm.scenario.model import Scenario

_KARMAS_OWN = 0.05  # of its gain, by which karma must beat a lottery on the same places
COLUMNS = dict.fromkeys(
    (
        *("places_percent", "commuters_percent", "daily_gain_hours", "daily_gain_money", "daily_net_money"),
        *("share_losing", "revenue_lost", "lottery_daily_gain_hours", "wait_change", "days_needed"),
    ),
    pl.Float64,
) | {"doubts": pl.String}


@dataclass(frozen=True, eq=False, repr=False)
class PilotData:
    scenario: Scenario
    name: str
    days: int  # that the trial may last
    spread: float  # minutes: the standard deviation of a day's mean wait
    pilots: pl.DataFrame  # a row for each, the smallest first
    answers: list[Json | None]  # by row; None if it could not be solved
    doubts: list[str]  # about them all

    def hurdles(self) -> dict[str, pl.Expr]:
        """What a pilot must clear to be worth it, in turn, by what is said if none does."""
        hours = pl.col("daily_gain_hours")
        gains = pl.Series([bool(answer and answer["verdict"] == "gains") for answer in self.answers])
        return {
            "none leaves commuters better off": pl.lit(gains),
            "each loses more revenue than commuters gain": pl.col("daily_net_money").fill_null(1) > 0,
            "a lottery on the same places does as well": hours - pl.col("lottery_daily_gain_hours")
            > _KARMAS_OWN * hours,
            f"none could be measured in {self.days:,} days": pl.col("days_needed") <= self.days,
        }

    def choice(self) -> tuple[int | None, str]:
        """The row of the smallest that is worth it; or else why there is none."""
        cleared = pl.lit(True)
        for reason, hurdle in self.hurdles().items():
            cleared = cleared & hurdle.fill_null(False)
            if not len(rows := self.pilots.with_row_index().filter(cleared)):
                return None, reason
        return int(rows["index"][0]), ""

    @property
    def chosen(self) -> dict[str, Any] | None:
        """The row of the pilot to choose, if any is worth it."""
        row = self.choice()[0]
        return None if row is None else self.pilots.row(row, named=True)


def pilot_scenario(scenario: Scenario, places: float, commuters: float) -> Scenario:
    """With these shares of the places that free vehicles leave, and of the commuters who could take part."""
    return scenario.replace({"auction.lane_share": round(places, 9), "non_adopters": round(1 - commuters, 9)})
