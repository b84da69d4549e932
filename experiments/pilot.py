"""Size a pilot on an express lane: how many of its places, and how many commuters?

    python experiments/pilot.py road/scenario.toml --days 60 --out pilot

It simulates each share of places and of commuters against today's lane, and writes the sweep's page. A pilot's effect
counts as measurable if a trial would find it at the 5% level four times in five. That trial sets the mean trip's cost
over so many days against as many days before. The model knows only the luck of the road and of who travels when, so a
real road needs at least these days.
"""

import argparse
import math
import sys

import polars as pl

import carma_abm as carma

PLACES, MEMBERS = (0.05, 0.1, 0.25, 0.5), (0.05, 0.2, 0.5)
_DETECTABLE = 1.96 + 0.84  # standard errors


def daily_noise(scenario: carma.Scenario) -> float:
    """The standard deviation of a day's mean cost on today's road."""
    today = carma.run(scenario.replace({"auction.lane_share": 0}), days=500, replications=1, progress=False)
    assert today.days is not None
    return float(today.days["cost"].to_numpy().std())


def pilots(sweep: carma.SweepResult, noise: float) -> pl.DataFrame:
    """A row for each, the smallest first."""
    losers = sweep.points.drop_nulls("type").filter(verdict="loses").group_by("point").agg(loses=pl.col("type").sort())
    everyone = sweep.points.filter(pl.col("type").is_null()).join(losers, "point", how="left")
    return everyone.select(
        places=pl.col("auction.lane_share"),
        commuters=(1 - pl.col("non_adopters")).round(6),
        hours_gained=pl.col("answer_daily_gain_hours"),
        money_gained=pl.col("answer_daily_gain_money"),
        revenue_lost=pl.col("baseline_daily_revenue") - pl.col("answer_daily_revenue"),
        days_needed=(2 * (_DETECTABLE * noise / pl.col("answer_gain")) ** 2).ceil(),
        loses=pl.col("loses").list.join(", "),
    ).sort("places", "commuters")


def smallest(table: pl.DataFrame, days: int) -> str:
    measurable = table.filter(pl.col("days_needed") <= days, pl.col("hours_gained") > 0)
    if measurable.is_empty():
        return f"None of these pilots has a gain that could be measured in {days} days."
    pilot = measurable.row(0, named=True)
    return (
        f"The smallest pilot whose gain could be measured in {days} days has {pilot['places']:.0%} of the places and"
        f" {pilot['commuters']:.0%} of the commuters. It needs at least {math.ceil(pilot['days_needed'])} of them."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", help="a road with a toll or free vehicles, such as a calibration's scenario.toml")
    parser.add_argument("--days", type=int, default=60, help="that the trial would last")
    parser.add_argument("--places", type=float, nargs="+", default=PLACES, help="karma's shares of the lane")
    parser.add_argument("--members", type=float, nargs="+", default=MEMBERS, help="shares of commuters who take part")
    parser.add_argument("--out", help="a folder for the page")
    wanted = parser.parse_args()
    scenario = carma.load_scenario(wanted.scenario)
    if scenario.baseline_name != "today":
        raise carma.InputError(
            f"{wanted.scenario}: toll: a pilot is set against today's lane; add its toll or carpools"
        )
    vary = {"auction.lane_share": list(wanted.places), "non_adopters": [round(1 - m, 9) for m in wanted.members]}
    sweep = carma.sweep({"scenario": wanted.scenario, "days": 500, "replications": 2, "vary": vary}, out=wanted.out)
    table = pilots(sweep, daily_noise(scenario))
    with pl.Config(tbl_rows=-1, tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True, fmt_str_lengths=60):
        print(table.with_columns(pl.col("^.*_(gained|lost|needed)$").round(0)))
    print("Gains and revenue are a day's.", smallest(table, wanted.days))


if __name__ == "__main__":
    try:
        main()
    except carma.CarmaError as error:
        sys.exit(f"error: {error}")
