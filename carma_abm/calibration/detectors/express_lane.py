"""An express lane's usual day, from its sound readings."""

import polars as pl

from carma_abm.calibration.detectors.faults import sound
from carma_abm.calibration.detectors.files import Notes, label
from carma_abm.calibration.detectors.observed import Observed
from carma_abm.errors import listed
from carma_abm.inputs.clock import clock_time

COLUMNS = ("time", "travel_time", "flow", "toll", "open")


def _with_opening_hours(by_time: pl.DataFrame) -> pl.DataFrame:
    """It is shut where it never carries anyone, or where nothing is read of it for a stretch. One blank is a gap."""
    flow = pl.col("flow")
    is_blank = pl.col("travel_time").is_null() & pl.col("flow").is_null()
    in_a_stretch = is_blank & (is_blank.shift(1, fill_value=True) | is_blank.shift(-1, fill_value=True))
    is_shut = ((flow == 0).fill_null(False) | in_a_stretch) & ~is_blank.all()
    return by_time.with_columns(
        pl.when(~is_shut).then(pl.col("travel_time", "toll")),
        flow=pl.when(is_shut & (flow.count() > 0)).then(0.0).otherwise(flow),
        open=1.0 - is_shut.cast(pl.Float64),
    )


def _tell_of_its_hours(by_time: pl.DataFrame, notes: Notes) -> None:
    if by_time["open"].min() == 0:
        ends = by_time.group_by(pl.col("open").rle_id().alias("stretch"), maintain_order=True).agg(
            pl.col("open").first(), first=pl.col("time").first(), last=pl.col("time").last()
        )
        hours = (
            f"from {clock_time(row['first'])} to {clock_time(row['last'])}" for row in ends.filter(open=1).to_dicts()
        )
        notes.account.append(f"The express lane is open {listed(hours, 4) or 'at no time'}, and otherwise shut.")


def express_lane(readings: pl.DataFrame, observed: Observed, notes: Notes) -> pl.DataFrame:
    """By `time`: the means of its `travel_time`, its `flow` and the `toll`, and whether it is `open`.

    Each mean is null where nothing was read. With a row for each section, times and tolls add up.
    """
    if "toll" not in readings.columns:
        return pl.DataFrame(schema=dict.fromkeys(COLUMNS, pl.Float64))
    means = {
        "travel_time": sound("express_travel_time", "express_time_fault").mean(),
        "flow": sound("express_flow", "express_count_fault").mean(),
        "toll": sound("toll", "toll_fault").mean(),
    }
    sections = readings.group_by("time", "section").agg(**means).sort("time", "section")
    if observed.count_section is not None and not observed.sections:
        is_the_bottleneck = pl.col("section") == label(observed.count_section)
        if sections.filter(is_the_bottleneck)["flow"].count():
            sections = sections.with_columns(pl.when(is_the_bottleneck).then("flow"))

    def whole_trip(name: str) -> pl.Expr:
        """One column beside a column for each section is for the whole trip already."""
        having = sections.drop_nulls(name)["section"].n_unique()
        total = pl.col(name).mean() if observed.sections else pl.col(name).sum()
        return pl.when(pl.col(name).count() == max(having, 1)).then(total)

    if not observed.sections and sections.drop_nulls("toll")["section"].n_unique() > 1:
        notes.account.append("Tolls were added over the sections.")
    by_time = sections.group_by("time").agg(whole_trip("travel_time"), pl.col("flow").mean(), whole_trip("toll"))
    _tell_of_its_hours(by_time := _with_opening_hours(by_time.sort("time")), notes)
    return by_time.select(COLUMNS)
