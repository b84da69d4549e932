"""Detector files as one table of readings, in minutes and vehicles. Each file is read as a survey is.

A reading has its `file` and `row`; the fields of a `Moment`, or the `name` of a day that has no date; its `section`
and `lane`; the `measured` speed or time as it was written, and the `travel_time` that follows; its `sd` and `weight`;
and a `count`, which is for so many `counted_minutes`, or else for the row's own interval. Beside an express lane it
has those of EXPRESS too.
"""

import glob
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.calibration.detectors import units
from carma_abm.calibration.detectors.observed import EXPRESS, Observed
from carma_abm.calibration.detectors.stamps import Moment, date_in_name, is_stamp, plain_dates, plain_times, stamps_in
from carma_abm.errors import InputError, listed
from carma_abm.inputs.tables import cells
from carma_abm.inputs.tables.cells import Column
from carma_abm.inputs.tables.sheet import NoRowsError
from carma_abm.inputs.tables.table import Table
from carma_abm.inputs.tables.times import minutes_of, read_arrivals
from carma_abm.progress import bar

_SHOW_THE_MARK = ("toll", "express_travel_time", "travel_time", "speed", "length", "travel_time_sd", "time")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


@dataclass
class Notes:
    """What is said about the reading, as it goes."""

    account: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Files:
    paths: list[Path]
    readings: pl.DataFrame
    quantity: str  # "speed" or "travel_time"
    title: str  # of the column that has it
    unit: str | None  # that they were read in, where anything stated one

    @property
    def name(self) -> str:
        return str(self.paths[0]) + (f" and {len(self.paths) - 1:,} more" if self.paths[1:] else "")

    def place(self, reading: dict[str, Any]) -> str:
        return f"row {reading['row']}" + (f" of {self.paths[reading['file']].name}" if self.paths[1:] else "")


def _is_blank(cell: Any) -> bool:
    return cell is None or cells.is_not_available(cell) or cell == "#N/A"


def label(cell: Any) -> str:
    """Equal for names that a person would call the same."""
    return cells.text_of(cells.comparable(cell)).upper()


def _labels(column: Column) -> pl.Series:
    return pl.Series(list(map(label, column.distinct)), dtype=pl.String).gather(column.which)


class _File(Table):
    def __init__(self, path: Path, observed: Observed, more: Collection[str] = ()) -> None:
        super().__init__(path, observed.flattened(more))
        self.observed = observed
        self.measure = "travel_time" if self._column("travel_time", 0) else "speed"
        self.mark = self.decimal_mark(self.marks(*_SHOW_THE_MARK), self.sheet.grid.delimiter == ",")
        for name in observed.defaults:
            if (column := self._column(name, 0)) and column.title:
                raise InputError(
                    f"{path}: observed.defaults.{name} and the column {column.title!r} both give the {name}. If that"
                    " column holds something else, rename it; otherwise remove the default"
                )

    def _column(self, name: str, section: int) -> Column | None:
        return self.columns.get(f"{name}#{section}") or self.columns.get(name)

    def title(self, name: str, section: int = 0) -> str:
        return column.title if (column := self._column(name, section)) else ""

    def unit(self, name: str, section: int = 0) -> str | None:
        """As it is stated, or as the column's title has it."""
        return self.observed.units.of(name, self.title(name, section))

    def _count_mark(self, column: Column) -> str | None:
        """Vehicles come whole, so 1,050 among whole numbers is over a thousand."""
        if isinstance(self.mark, cells.StatedMark):
            return self.mark
        if len(in_counts := cells.decimal_marks(column.distinct)) == 1:
            return cells.StatedMark(in_counts.pop())
        grouped = [_THOUSANDS.fullmatch(str(cell)) for cell in column.distinct if not _is_blank(cell)]
        separators = {match[1] for match in grouped if match}
        if len(separators) != 1 or (all(grouped) and self.mark in separators):
            return self.mark
        return cells.StatedMark("," if "." in separators else ".")

    def _values(self, column: Column | None, read: Any) -> Floats:
        """NaN where the cell is empty."""
        values = np.full(len(self.rows), math.nan)
        if column and (filled := ~column.where(_is_blank)).any():
            values[filled] = column.only(filled).values(read)
        return values

    def _amounts(self, name: str, section: int) -> Floats:
        column = self._column(name, section)
        mark = self._count_mark(column) if column and name in ("count", "express_count", "weight") else self.mark
        return self._values(column, lambda cell: cells.number(cell, mark))

    def time_unit(self, section: int = 0) -> str | None:
        """`time_unit` is for the times of day, but a file that counts those in seconds does so throughout."""
        return self.unit("travel_time", section) or ("seconds" if self.observed.time_unit == "seconds" else None)

    def _durations(self, name: str, section: int, unit: str | None) -> Floats:
        """In that unit. 1:12 is hours and minutes, unless the unit is shorter than an hour."""

        def read(cell: Any) -> float:
            if isinstance(cells.comparable(cell), float) or (isinstance(cell, str) and ":" not in cell):
                return cells.number(cell, self.mark)
            clock = re.fullmatch(r"(\d+):([0-5]\d(?:\.\d+)?)", str(cell)) if unit not in (None, "hours") else None
            minutes = int(clock[1]) + float(clock[2]) / 60 if clock else minutes_of(cell, "minutes", self.mark)
            return minutes / units.MINUTES_IN[unit or "minutes"]

        return self._values(self._column(name, section), read)

    def _lengths(self, section: int, sections: pl.Series) -> Floats:
        stated = self.observed.defaults.get("length")
        if isinstance(stated, dict):
            by_section = {label(name): length for name, length in stated.items()}
            return sections.replace_strict(by_section, default=None, return_dtype=pl.Float64).to_numpy()
        if isinstance(stated, list):
            return np.full(len(self.rows), stated[section])
        return self._amounts("length", section)

    def _travel_times(self, section: int, sections: pl.Series) -> dict[str, Floats]:
        unit = self.time_unit(section)
        if self.measure == "travel_time":
            measured = self._durations("travel_time", section, unit)
            minutes = measured * units.MINUTES_IN[unit or "minutes"]
        else:
            measured = self._amounts("speed", section)
            lengths = self._lengths(section, sections)
            rate = units.minutes_per_length_over_speed(self.unit("length", section), self.unit("speed", section))
            minutes = rate * np.where(lengths > 0, lengths, math.nan) / np.where(measured > 0, measured, math.nan)
        sd_unit = units.unit_in(self.title("travel_time_sd", section), "travel_time") or unit
        sd = self._durations("travel_time_sd", section, sd_unit) * units.MINUTES_IN[sd_unit or "minutes"]
        return {"measured": measured, "travel_time": minutes, "sd": np.where(sd >= 0, sd, math.nan)}

    def _counts(self, section: int) -> dict[str, Any]:
        """One column of counts, beside a column for each section, is the bottleneck's."""
        title, counts = self.title("count", section), self._amounts("count", section)
        if re.search(r"(per|/)[ _]?(lane|ln)|vphpl", title.lower()) and "lane" not in self.columns:
            raise InputError(
                f"{self.path}: the counts in {title!r} are for one lane; name a column with the whole road's"
            )
        minutes = units.minutes_counted(self.unit("count", section))
        shared = section > 0 and f"count#{section}" not in self.columns
        return {"count": counts * (math.nan if shared else 1), "counted_minutes": minutes or math.nan}

    def _express_lane(self) -> dict[str, Any]:
        """Its times and counts are in the general lanes' units, unless its own titles say otherwise."""
        if self.columns.keys().isdisjoint(EXPRESS):
            return {}
        unit = units.unit_in(self.title("express_travel_time"), "travel_time") or self.time_unit()
        counted = self.observed.units.of("count", self.title("express_count")) or self.unit("count")
        times = self._durations("express_travel_time", 0, unit)
        tolls = self._amounts("toll", 0)
        if re.search(r"(per|/)[ _]?(mi|km|kilomet)", (title := self.title("toll")).lower()):
            raise InputError(f"{self.path}: the tolls in {title!r} are by distance; name a column with the whole toll")
        return {
            "express_written": times,
            "express_travel_time": times * units.MINUTES_IN[unit or "minutes"],
            "express_count": self._amounts("express_count", 0),
            "express_minutes": units.minutes_counted(counted) or math.nan,
            "toll_written": tolls,
            "toll": tolls / (100 if self.unit("toll") == units.CENTS else 1),
        }

    def assumed_units(self) -> list[str]:
        """Of the columns that it has, where nothing states one."""
        by_speed, toll = self.measure == "speed", self.title("toll")
        is_assumed = {
            "travel times are in minutes": not (by_speed or self.time_unit()),
            "speeds and lengths are in the same unit of length": by_speed and not all(self.speed_units()),
            "counts are for each row's own interval": self.title("count") and not self.unit("count"),
            "tolls are in whole units of money": toll and not (self.unit("toll") or re.search("[$€£]", toll)),
        }
        return [unit for unit, assumed in is_assumed.items() if assumed]

    def speed_units(self) -> tuple[str | None, str | None]:
        return self.unit("speed"), self.unit("length")

    def _moments(self, dated_by_name: bool) -> dict[str, Any]:
        times, to_middle = plain_times(self.columns["time"], self.observed.time_unit is not None)
        dates = plain_dates(self.columns["date"]) if "date" in self.columns else None
        zone = self.observed.time_zone
        stamps = np.full((len(self.rows), len(Moment._fields)), math.nan)
        names = None
        if any(map(is_stamp, times.distinct[:9])):
            stamps = stamps_in(times, zone)
            if not stamps[:, 2].any():
                raise times.fault(self.rows > 0, "these are dates with no time of day; name the column of times too")
        else:
            stamps[:, 2] = read_arrivals(times, self.observed.time_unit, self.mark, self.doubts)
        if np.isnan(stamps[:, 0]).all():
            if dates and is_stamp(dates.distinct[0]):
                stamps[:, :2] = stamps_in(dates, zone)[:, :2]
            elif dates:
                names = _labels(dates)
            elif dated_by_name:
                stamps[:, :2] = date_in_name(self.path.name), False
        more = {"name": pl.lit(names, pl.String), "to_middle": math.nan if to_middle is None else to_middle}
        return dict(zip(Moment._fields, stamps.T, strict=True)) | more

    def readings(self, number: int, dated_by_name: bool) -> pl.DataFrame:
        unnamed = pl.Series([""] * len(self.rows))
        weights = self._amounts("weight", 0) if "weight" in self.columns else np.ones(len(self.rows))
        shared = pl.DataFrame({"row": self.rows, "weight": np.nan_to_num(weights).clip(min=0)}).with_columns(
            **self._moments(dated_by_name),
            file=pl.lit(number),
            lane=_labels(self.columns["lane"]) if "lane" in self.columns else unnamed,
            **{name: _labels(column) for name, column in self.columns.items() if name.startswith("#")},
        )
        in_rows = _labels(self.columns["section"]) if "section" in self.columns else unnamed
        sections = [unnamed + label(name) for name in self.observed.sections] or [in_rows]
        frames = [
            shared.with_columns(
                section=names, **self._travel_times(i, names), **self._counts(i), **self._express_lane()
            )
            for i, names in enumerate(sections)
        ]
        return pl.concat(frames).fill_nan(None)


def _paths(observed: Observed) -> list[Path]:
    """A spreadsheet program keeps a ~$ file beside each workbook that is open."""
    paths: list[Path] = []
    for name in observed.file:
        is_pattern = bool(re.search(r"[*?]|\[.+\]", name)) and not Path(name).exists()
        found = map(Path, glob.glob(name, recursive=True)) if is_pattern else []  # noqa: PTH207
        matches = sorted(path for path in found if path.is_file() and not path.name.startswith("~$"))
        if is_pattern and not matches:
            raise InputError(f"observed.file: no file matches {name}; check the pattern")
        paths += matches or [Path(name)]
    limits.check(len(paths), limits.OBSERVED_FILES, "observed.file", "files")
    return sorted(set(paths))


def _dated_by_name(paths: list[Path]) -> bool:
    return len(paths) > 1 and not any(math.isnan(date_in_name(path.name)) for path in paths)


def read_files(observed: Observed, notes: Notes, progress: bool) -> Files:
    paths = _paths(observed)
    frames = list[pl.DataFrame]()
    empty = list[NoRowsError]()
    total = 0
    kept = 0
    dated_by_name = _dated_by_name(paths)
    with bar(progress, "reading", len(paths), " files") as done:
        for number, path in enumerate(paths):
            try:
                file = _File(path, observed)
                frames.append(file.readings(number, dated_by_name))
                total = total + len(file.sheet.asides)
                kept = kept + len(frames[-1])
                notes.doubts += file.doubts if len(frames) == 1 else []
            except NoRowsError as error:
                empty.append(error)
            limits.check(kept, limits.READINGS, "observed.file", "readings", "use fewer days or sections")
            done.update()
    if not frames:
        raise InputError(str(empty[0]))
    several = f"{len(paths):,} files, from {paths[0].name} to {paths[-1].name}: kept {kept:,} readings"
    notes.account.append(f"{several} from {total:,} rows." if paths[1:] else f"{paths[0].name}: {file.selection}")
    if paths[1:] and (dropped := total - sum(frame["row"].n_unique() for frame in frames)):
        notes.account.append(f"{dropped:,} rows were left out as notes, or by observed.keep or observed.missing.")
    if empty:
        notes.account.append(f"{len(empty):,} of the files had no row to keep.")
    if assumed := file.assumed_units():
        notes.account.append(f"It was assumed that {'; that '.join(assumed)}. If not, state observed.units.")
    unit = file.time_unit() if file.measure == "travel_time" else listed(filter(None, file.speed_units())) or None
    return Files(paths, pl.concat(frames, how="diagonal"), file.measure, file.title(file.measure), unit)


def other_columns(files: Files, numbers: Collection[int], observed: Observed) -> pl.DataFrame:
    """By `file` and `row`, the columns of these files that hold none of ours. Each is named "#" and its title."""
    frames = []
    for number in numbers:
        first_look = _File(files.paths[number], observed)
        ours = {column.title for column in first_look.columns.values()}
        titles = [*first_look.sheet.unused, *{column.title for column in first_look.sheet.filters.values()} - ours]
        file = _File(files.paths[number], observed, [title for title in titles if titles.count(title) == 1])
        frames.append(file.readings(number, False).select("file", "row", pl.col("^#.*$")).unique(["file", "row"]))
    return pl.concat(frames, how="diagonal")
