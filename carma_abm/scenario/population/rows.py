"""A population file's rows as checked numbers, with an account of how they were read."""

import functools
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.errors import InputError, listed
from carma_abm.inputs.clock import clock_time
from carma_abm.inputs.tables import cells
from carma_abm.inputs.tables.cells import Column
from carma_abm.inputs.tables.header import PERCENT, unit_words
from carma_abm.inputs.tables.table import Table
from carma_abm.inputs.tables.times import midnight_doubts, read_arrivals, read_durations
from carma_abm.scenario.population.survey import COLUMNS, PENALTIES, TRAITS, Survey
from carma_abm.scenario.sections import LEAST_TRAVEL, CommuterType, Penalties

_DECIMALS = ("vot", "urgent_vot", "urgent_chance", "discount")


@dataclass(frozen=True, eq=False)
class Rows:
    """A row with no urgent days has chance 0, and an urgent VOT equal to its usual one."""

    path: Path
    time_title: str  # of the column that has the times
    groups: list[str]
    group: Ints
    count: Floats  # may be fractional
    arrival: Floats
    vot: Floats
    adopts: Floats
    free: Floats
    urgent_vot: Floats
    urgent_chance: Floats
    discount: Floats
    traits: dict[str, Floats]  # those of TRAITS that the file has; inf with no alternative, and NaN with no penalty
    numbers: Ints  # as a spreadsheet shows them
    ids: list[str | None] | None
    doubts: list[str]
    account: str

    @property
    def standing(self) -> Floats:
        """Tells apart adopters, non-adopters and free vehicles, in that order."""
        return np.where(self.free, 2, 1 - self.adopts)


def whole_total(count: Floats) -> int:
    return max(math.floor(math.fsum(count) + 0.5), 1)


class _Reader(Table):
    def __init__(self, path: Path, survey: Survey) -> None:
        super().__init__(path, survey)
        self.survey = survey
        self.account = [self.selection]
        self.size = len(self.rows)
        marks = self.marks(*_DECIMALS, *TRAITS) or self.marks("count", survey.time_column, "travel_time")
        self.mark = self.decimal_mark(marks, self.sheet.grid.delimiter != ";")  # semicolons suggest a comma

    def _select(self) -> None:
        super()._select()
        if not ((counts := self.sheet.columns.get("count")) and counts.title):
            return
        if (blank := self._kept & counts.where(lambda cell: cell is None)).any():
            self._leave_out(blank, f"with an empty {counts.title}")
            said = f"{blank.sum():,} of the rows have an empty {counts.title}, and were left out"
            self.doubts.append(f"{said} ({self._rows_named(blank)}).")

    def _count_mark(self, column: Column) -> str | None:
        """Counts do run into thousands, so only the column's own cells can show that 1.234 is a weight."""
        if self.survey.decimal_mark:
            return self.mark
        if len(in_counts := self.marks("count")) == 1:
            return cells.StatedMark(in_counts.pop())
        weights = "count" not in column.title.lower() and self.mark == "."
        return "." if weights and all("." in str(cell) for cell in column.distinct) else None

    def groups(self) -> tuple[list[str], Ints]:
        known: dict[str, int] = {}

        def place(cell: object) -> float:
            if known.setdefault(cells.name(cell), len(known)) >= limits.GROUPS:
                raise ValueError(
                    f"the file has over {limits.GROUPS} groups; merge some, as results are reported by group"
                )
            return known[cells.name(cell)]

        group = self.columns["group"].values(place) if "group" in self.columns else np.zeros(self.size)
        self._remark_on_groups(list(known))
        return list(known) or ["all"], group.astype(np.int64)

    def _remark_on_groups(self, names: list[str]) -> None:
        alike: dict[str, list[str]] = {}
        for name in names:
            alike.setdefault(re.sub(r"[\s_-]+", " ", name.casefold()).strip(" .,;:!?'\""), []).append(name)
        for spellings in (names for names in alike.values() if len(names) > 1):
            self.doubts.append(
                f"The groups {listed(map(repr, spellings))} were kept apart. If they are one, spell them alike."
            )

    def arrivals(self) -> Floats:
        unit = self.survey.time_unit
        times = self.columns[self.survey.time_column]
        arrival = read_arrivals(times, unit, self.mark, self.doubts)
        if self.survey.time_column == "departure":
            travel = read_durations(self.columns["travel_time"], unit, self.mark)
            self.account.append(
                f"The desired arrival is {times.title} plus a travel time, of {travel.mean():.0f} minutes on average."
            )
            arrival = arrival + travel
        self.doubts += midnight_doubts(arrival)
        return arrival

    def counts(self) -> Floats:
        if (column := self.columns.get("count")) is None:
            return np.ones(self.size)
        count = column.values(functools.partial(cells.head_count, decimal_mark=self._count_mark(column)))
        unit = set(unit_words(column.title))
        if unit & {"thousand", "thousands", "000", "1000"}:
            count = (1000 * count).round(6)
        if unit & set(PERCENT):
            self.doubts.append(f"Column {column.title!r} was read as head counts. Set their total with --commuters.")
        limits.check(count.sum(), limits.COMMUTERS, f"{self.path}: column {column.label}", "commuters")
        if not count.sum():
            raise InputError(f"{self.path}: column {column.label}: the rows add up to nobody; give some commuters")
        if column.title and not column.title.lower().startswith("count"):
            self.account.append(f"Column {column.title} is the count.")
        if (count % 1).any() and count.sum() < 1.5:
            self.doubts.append(
                f"Column {column.title} adds up to {count.sum():g}, as shares do. Set the number of commuters with"
                " --commuters."
            )
        elif (count % 1).any():
            self.account.append(f"Fractional counts were rounded, keeping their total of {count.sum():,.1f}.")
        return count

    def values_of_time(self, name: str, blank: float | None) -> Floats:
        if (column := self.columns.get(name)) is None:
            return np.full(self.size, math.nan)
        values = column.values(functools.partial(cells.positive, decimal_mark=self.mark), blank)
        coded = column.where(cells.looks_missing) if np.nanmax(values, initial=0) >= 888 else np.zeros(self.size, bool)
        if coded.any() and values[coded].max() > 3 * np.nanmax(values[~coded], initial=0) > 0:
            cell = column.cell(int(np.where(coded, values, 0).argmax()))
            self.doubts.append(f"{cell} in column {column.label} was read as a value of time. {column.leave_out(cell)}")
        return values

    def fractions(self, name: str, blank: float) -> Floats:
        if (column := self.columns.get(name)) is None:
            return np.full(self.size, blank)
        in_percent = bool(set(unit_words(column.title)) & set(PERCENT))
        plain = (cell for cell in column.distinct if not isinstance(cell, cells.Percentage))
        highest = max((value for value in map(cells.comparable, plain) if isinstance(value, float)), default=0)
        if in_percent and 0 < highest <= 1:
            in_percent = name == "urgent_chance"  # nobody keeps under 1% of tomorrow's cost, or travels so seldom
            readings = [f"{highest:g}%", f"{100 * highest:g}%"][:: 1 if in_percent else -1]
            self.doubts.append(
                f"In column {column.title!r}, {highest:g} was read as {readings[0]}. "
                f"If it means {readings[1]}, write it so, with the sign."
            )
        return column.values(functools.partial(cells.fraction, decimal_mark=self.mark, in_percent=in_percent), blank)

    def urgent_days(self, vot: Floats) -> tuple[Floats, Floats]:
        if "urgent_vot" in self.columns:
            self._blank_out_not_available()
        urgent, chance = self.values_of_time("urgent_vot", math.nan), self.fractions("urgent_chance", math.nan)
        for name, own, other in (("urgent_vot", urgent, chance), ("urgent_chance", chance, urgent)):
            if (lacking := np.isnan(own) & (other > 0)).any():
                fix = "give both urgent_vot and urgent_chance, or neither"
                raise self.columns[name].fault(lacking, f"the cell is empty; {fix}")
        never = ~(chance > 0) | (urgent == vot)
        if (lower := ~never & (urgent < vot)).any():
            self.doubts.append(
                f"In {lower.sum():,} rows urgent_vot is below vot. It is a value of time, not a multiple."
            )
        titles = [self.columns[name].title.lower() for name in ("vot", "urgent_vot") if name in self.columns]
        units = [re.findall(r"(?:/|per )\s?([a-z])", title) for title in titles]
        if all(units) and units[0] != units[-1]:
            self.doubts.append(
                "The headers give vot and urgent_vot different units, but they were read as being in one."
            )
        return np.where(never, vot, urgent), np.where(never, 0.0, chance)

    def _blank_out_not_available(self) -> None:
        """NA in both columns is how R and pandas save a row with no urgent days."""
        pair = {name: self.columns[name] for name in ("urgent_vot", "urgent_chance")}
        first, second = (column.where(cells.is_not_available) for column in pair.values())
        if first.any() and (first == second).all():
            self.account.append(f"{first.sum():,} rows with no urgent VOT or chance have no urgent days.")
            for name, column in pair.items():
                distinct = [None if cells.is_not_available(cell) else cell for cell in column.distinct]
                self.columns[name] = replace(column, distinct=distinct)

    def _amounts(self, name: str, least: float, blank: float) -> Floats:
        def read(cell: object) -> float:
            if name == "alternative_cost" and cells.is_not_available(cell):
                return blank
            if not least <= (value := cells.number(cell, self.mark)) <= (1000 if name == "taste" else 1e9):
                raise ValueError(
                    f"{cell!r} is out of range; write a number {'above 0' if least else 'that is 0 or more'}"
                )
            return value

        return self.columns[name].values(read, blank) if name in self.columns else np.full(self.size, blank)

    def traits(self) -> dict[str, Floats]:
        """An empty cell has the scenario's penalty, travels daily, has no alternative, or has no taste."""
        found = {name: self._amounts(name, 1e-6, math.nan) for name in PENALTIES}
        found["travel_chance"] = self.fractions("travel_chance", 1.0)
        found["alternative_cost"] = self._amounts("alternative_cost", 0, math.inf)
        found["taste"] = self._amounts("taste", 0, 0.0)
        if (never := found["travel_chance"] < LEAST_TRAVEL).any():
            fix = "use a chance above 0, or leave such rows out with survey.keep"
            raise self.columns["travel_chance"].fault(never, f"those who never travel have no cost per trip; {fix}")
        return {name: values for name, values in found.items() if name in self.columns}

    def ids(self) -> list[str | None] | None:
        if (column := self.columns.get("id")) is None:
            return None
        texts = [None if cell is None else cells.text_of(cell) for cell in column.distinct]
        return [texts[index] for index in column.which.tolist()]

    def _remark_on_columns(self) -> None:
        for name in COLUMNS:
            if name not in (*self.columns, "id", "taste", "desired_arrival") and (near := self.sheet.near_miss(name)):
                self.doubts.append(f"Column {near!r} was not used. If it means {name}, name it in survey.columns.")
            if name in self.survey.defaults and self.columns[name].title:
                self.doubts.append(f"survey.defaults.{name} was not used, as the file has that column.")
        if (near := self.sheet.near_miss("weight")) and "count" not in self.survey.columns:
            self.doubts.append(
                f'Column {near!r} was not used. If it is the count, set survey.columns.count = "{near}".'
            )
        if self.sheet.unused:
            self.account.append(f"Columns not used: {listed(self.sheet.unused, 12)}.")

    def free_access(self) -> Floats:
        free = np.zeros(self.size)
        if (column := self.columns.get("access")) and (filled := ~column.where(lambda cell: cell is None)).any():
            free[filled] = column.only(filled).values(cells.is_free)
        return free

    def checked(self) -> Rows:
        (groups, group), count = self.groups(), self.counts()
        arrival = self.arrivals()
        vot = self.values_of_time("vot", None)
        adopts = self.columns["adopts"].values(cells.yes_or_no) if "adopts" in self.columns else np.ones(self.size)
        free = self.free_access()
        urgent_vot, chance = self.urgent_days(vot)
        discount = self.fractions("discount", CommuterType().discount)
        first, last = clock_time(arrival[count > 0].min()), clock_time(arrival[count > 0].max())
        when = f"at {first}" if first == last else f"from {first} to {last}"
        self.account.insert(1, f"They are {whole_total(count):,} commuters, who want to arrive {when}.")
        self._remark_on_columns()
        time_title = self.columns[self.survey.time_column].title
        who = groups, group, count, arrival, vot, adopts, free, urgent_vot, chance, discount, self.traits()
        return Rows(self.path, time_title, *who, self.rows, self.ids(), self.doubts, " ".join(self.account))


def read_rows(path: Path, survey: Survey) -> Rows:
    return _Reader(path, survey).checked()


def with_penalties(rows: Rows, usual: Penalties) -> Rows:
    """With the scenario's penalties in the cells that were left empty."""
    blank = np.full(len(rows.count), math.nan)
    penalties = {}
    for name in PENALTIES:
        penalties[name] = np.nan_to_num(rows.traits.get(name, blank), nan=getattr(usual, name.partition("_")[0]))
    early, queue = penalties["early_penalty"], penalties["queue_penalty"]
    if (early >= queue).any():
        wrong = (early >= queue).argmax()
        column = "early_penalty" if "early_penalty" in rows.traits else "queue_penalty"
        raise InputError(
            f"{rows.path}: row {rows.numbers[wrong]}, column {column}: the early penalty ({early[wrong]:g}) must be "
            f"below the queue penalty ({queue[wrong]:g}); change one of them"
        )
    return replace(rows, traits={name: penalties.get(name, values) for name, values in rows.traits.items()})
