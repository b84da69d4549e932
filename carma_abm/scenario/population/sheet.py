"""The cells of a CSV, TSV, Parquet or spreadsheet file, found under their header."""

import csv
import difflib
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.files import decode, read_bytes

REQUIRED = ("desired_arrival", "vot")
COLUMNS = ("group", "count", *REQUIRED, "adopts", "urgent_vot", "urgent_chance", "discount")
_ALIASES = {
    "valueoftime": "vot",
    "desiredarrivaltime": "desired_arrival",
    "voturgent": "urgent_vot",
    "urgentprobability": "urgent_chance",
} | {name.replace("_", ""): name for name in COLUMNS}
_HEADER_WITHIN = 50  # rows

Row = tuple[int, Sequence[Any]]  # its number as a spreadsheet shows it, and its cells


@dataclass(frozen=True)
class Sheet:
    path: Path
    numbers: list[int]  # of the rows that hold anything
    columns: dict[str, list[Any]]
    others: list[str]  # headers that were not recognised
    delimiter: str = ""

    def near_misses(self, name: str) -> list[str]:
        return difflib.get_close_matches(name, [other.lower() for other in self.others], n=1, cutoff=0.75)


def _column_name(header: object) -> str | None:
    without_units = re.sub(r"\(.*?\)|\[.*?\]", "", str(header)[:200])
    return _ALIASES.get(re.sub(r"[\W_]", "", without_units.lower()))


def _header_score(row: Row) -> int:
    return len(set(filter(None, map(_column_name, row[1]))))


def _is_blank(cells: Iterable[Any]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def _collect(path: Path, rows: Iterator[Row], delimiter: str = "") -> Sheet:
    opening = list(itertools.islice(rows, _HEADER_WITHIN))
    number, header = max(opening, key=_header_score, default=(0, []))
    names = [_column_name(cell) for cell in header]
    if not any(names):
        raise InputError(
            f"{path}: no header found in the first {_HEADER_WITHIN} rows; name the columns {', '.join(COLUMNS[:5])}"
        )
    if twice := next((name for name in COLUMNS if names.count(name) > 1), None):
        raise InputError(f"{path}: row {number}: two columns are named {twice}; rename or remove one")
    others = [str(cell).strip() for cell, name in zip(header, names, strict=True) if not name]
    sheet = Sheet(path, [], {name: [] for name in names if name}, others, delimiter)
    wanted = [(place, sheet.columns[name].append) for place, name in enumerate(names) if name]
    named = max(place for place, cell in enumerate(header) if not _is_blank([cell])) + 1
    width, seen = named if delimiter == "," else len(header), {}  # type: ignore[var-annotated]
    for row, cells in itertools.chain((row for row in opening if row[0] > number), rows):
        if _is_blank(cells):
            continue
        if len(cells) > width and not _is_blank(cells[width:]):
            raise InputError(
                f"{path}: row {row}, column {width + 1}: more cells than the header has; "
                f'name that column, or put quotes round values that hold a "{delimiter}"'
            )
        sheet.numbers.append(row)
        for place, append in wanted:
            cell = cells[place] if place < len(cells) else None
            append(seen.setdefault(cell, cell) if delimiter else cell)  # repeated text is stored once
    for row, cells in opening:
        filled = row < number and len(cells) >= named and not any(_is_blank([cells[place]]) for place, _ in wanted)
        if filled and any(re.fullmatch(r"[\d.,: ]+", str(cells[place])) for place, _ in wanted):
            raise InputError(f"{path}: row {row}: this looks like data above the header in row {number}; move it below")
    return sheet


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # Strict, since otherwise a stray quote would swallow the rows after it without a word.
    lines = (re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line for line in io.StringIO(text))
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}: row {number + 1}: cannot be split into cells ({error}); check its quotes") from None


def _read_text(path: Path, content: bytes) -> Sheet:
    text = decode(content, path)
    limits.check(text.count("\n") - _HEADER_WITHIN, limits.POPULATION_ROWS, str(path), "rows")
    opening = text[:1_000_000].split("\n")[:_HEADER_WITHIN]
    delimiter = max(",;\t|", key=lambda mark: max(_header_score((0, line.split(mark))) for line in opening))
    return _collect(path, _text_rows(path, text, delimiter), delimiter)


def _read_parquet(path: Path, content: bytes) -> Sheet:
    import polars as pl

    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        limits.check(scan.select(pl.len()).collect().item(), limits.POPULATION_ROWS, str(path), "rows")
        frame = scan.collect().fill_nan(None)
        frame = frame.with_columns(pl.col(pl.Float32).cast(pl.String).cast(pl.Float64))  # 0.2 stays 0.2
        return _collect(path, itertools.chain([(0, frame.columns)], enumerate(frame.iter_rows(), 1)))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{path}: the Parquet file is damaged; save it again") from None


def _read_workbook(path: Path, content: bytes) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(io.BytesIO(content)):
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            limits.check(unpacked, 2 * limits.POPULATION_BYTES, str(path), "bytes, once unpacked,")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except InputError:
        raise
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        raise InputError(f"{path}: the workbook is damaged or has a password; save it again as xlsx or CSV") from None
    scores = {
        n: max((_header_score((0, row)) for row in rows[:_HEADER_WITHIN]), default=0) for n, rows in sheets.items()
    }
    found = [name for name, score in scores.items() if score >= len(REQUIRED)]
    if len(found) > 1:
        raise InputError(f"{path}: sheets {found[0]!r} and {found[1]!r} both look like a population; keep one")
    return _collect(path, enumerate(sheets[max(scores, key=scores.__getitem__)] if sheets else [], 1))


def read_sheet(path: Path) -> Sheet:
    """The kind of file is told from its content, whatever its name ends in."""
    content = read_bytes(path, limits.POPULATION_BYTES)
    limits.check_memory(12 * len(content), str(path))
    if content.startswith(b"PAR1"):
        return _read_parquet(path, content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(path, content)
    return _read_text(path, content)
