"""The kinds of file. Each is told from its content, whatever its name ends in.

A workbook's cells are as a person sees them: with errors, merged ranges and the formats that give a meaning.
"""

import contextlib
import csv
import datetime
import functools
import gzip
import io
import itertools
import re
import statistics
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.files.text import decode, read_bytes
from carma_abm.inputs.tables.cells import Broken, ClockNumber, Percentage
from carma_abm.inputs.tables.header import HEADER_WITHIN, Grid, Row, find_header
from carma_abm.inputs.tables.reading import Reading
from carma_abm.machine import check_memory, use_polars

_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NO_STORED_VALUE = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v\s*(?:/>|></(?:\w+:)?v>))?\s*</(?:\w+:)?c>"
)
_CLOCK_FORMAT = re.compile(r'0000|[0#]?0(\\?[:h]|"[:h]"|\\\.|"\.")00')
_PADDING = re.compile(r"[_*].")
_LITERAL = re.compile(r'"[^"]*"|\\.|[_*].|\[[^]]*\]')
_LAST_ROW = 2**20
_BLIND = (
    "In this kind of workbook an error such as #N/A, and the rest of a merged range, look like empty cells. "
    "If it has any, save it as xlsx."
)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The libraries raise errors of many kinds for a damaged file, and warn of features that they skip."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(f"{path}: the workbook is damaged or has a password; save it again as xlsx or CSV") from None


def _shown(cell: Any, epoch: datetime.datetime) -> Any:
    value = cell.value
    if isinstance(value, str):
        return Broken(value) if cell.data_type == "e" else value
    if isinstance(value, datetime.datetime):
        if value.year == epoch.year + (epoch.month == 12):  # a time past 24:00 is stored as one of the first days
            return value - max(epoch, datetime.datetime(1899, 12, 31))
        return value if "h" in cell.number_format.lower() or value.time() != datetime.time() else value.date()
    if type(value) in (int, float):
        if _CLOCK_FORMAT.fullmatch(style := cell.number_format):
            return ClockNumber(value)
        if "%" in _LITERAL.sub("", style):  # the format multiplies by 100
            return Percentage(value)
        if "%" in _PADDING.sub("", style):  # it only adds the sign
            return Percentage(round(value / 100, 14))
    return value


def _xlsx_rows(path: Path, reader: Any, name: str, part: str) -> Iterator[Row]:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with _reading(path):
        sheet = reader.wb[name]
        xml = reader.archive.read(part)
        sheet.reset_dimensions()  # they are often wrong, and one stray cell would make every row as wide as the sheet
        starts: dict[int, list[Any]] = {}
        for area in _MERGED.findall(xml):
            left, top, right, bottom = range_boundaries(area.decode())
            starts.setdefault(top, []).append((left - 1, right, bottom))
        unsaved: dict[int, list[int]] = {}
        for attributes in _NO_STORED_VALUE.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else ():
            if b't="str"' not in attributes and (place := re.search(rb'r="(\w+)"', attributes)):
                row, column = coordinate_to_tuple(place[1].decode())
                unsaved.setdefault(row, []).append(column - 1)
        del xml
        rows = sheet.iter_rows()
        merged = list[tuple[int, int, int, Any]]()
    for number in range(1, _LAST_ROW + 1):
        if number % 1000 == 1:  # setting up the guard for each row would take longer than reading it
            with _reading(path):
                batch = [[_shown(c, reader.wb.epoch) for c in row] for row in itertools.islice(rows, 1000)][::-1]
        if not batch:
            return
        cells = batch.pop()
        for column in unsaved.get(number, ()):
            cells[column] = Broken("a formula with no stored value")
        merged += [(left, *rest, cells[left]) for left, *rest in starts.get(number, ()) if left < len(cells)]
        merged = [area for area in merged if number <= area[2]]
        for left, right, _, value in merged:
            cells += [None] * (right - len(cells))
            cells[left:right] = [value] * (right - left)
        yield number, cells


def _xlsx_grids(path: Path, content: bytes) -> list[Grid]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    reader.read()
    return [
        Grid(functools.partial(_xlsx_rows, path, reader, s.name, link.target), s.name, s.state != "visible")
        for s, link in reader.parser.find_sheets()
        if "chartsheet" not in link.Type
    ]


def _other_grids(path: Path, content: bytes) -> list[Grid]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(name: str) -> Iterator[Row]:
        with _reading(path):
            return enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)

    return [
        Grid(functools.partial(rows, s.name), s.name, s.visible != SheetVisibleEnum.Visible, caveat=_BLIND)
        for s in book.sheets_metadata
    ]


def workbook_grids(path: Path, content: bytes) -> list[Grid]:
    """openpyxl sees formats and errors. calamine reads the rest: xls, xlsb, ods, and xlsx that breaks the standard."""
    with _reading(path):
        if zipfile.is_zipfile(io.BytesIO(content)):
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            limits.check(unpacked, 2 * limits.POPULATION_BYTES, str(path), "bytes, once unpacked,")
            with contextlib.suppress(Exception):
                if grids := _xlsx_grids(path, content):
                    return grids
        return _other_grids(path, content)


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # Strict, since otherwise a stray quote would swallow the rows after it without a word.
    lines = (re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line for line in io.StringIO(text))
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}: row {number + 1}: cannot be split into cells ({error}); check its quotes") from None


def _text_grid(path: Path, content: bytes, reading: Reading) -> Grid:
    text = decode(content, path)
    limits.check(text.count("\n") - HEADER_WITHIN, limits.POPULATION_ROWS, str(path), "rows")
    lines = text[:1_000_000].split("\n")[:HEADER_WITHIN]

    def merit(mark: str) -> tuple[int, float]:
        opening = [(number, line.replace('"', "").split(mark)) for number, line in enumerate(lines)]
        widths = [len(cells) for _, cells in opening if any(cells)]
        return find_header(opening, reading).score(reading), statistics.median_low(widths or [0])

    delimiter = max(",;\t|", key=merit)
    return Grid(functools.partial(_text_rows, path, text, delimiter), delimiter=delimiter)


def _parquet_grid(path: Path, content: bytes) -> Grid:
    import polars as pl

    use_polars()
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        limits.check(scan.select(pl.len()).collect().item(), limits.POPULATION_ROWS, str(path), "rows")
        frame = scan.collect().fill_nan(None)
        frame = frame.with_columns(pl.col(pl.Float32).cast(pl.String).cast(pl.Float64))  # 0.2 stays 0.2
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{path}: the Parquet file is damaged; save it again") from None
    return Grid(lambda: itertools.chain([(0, frame.columns)], enumerate(frame.iter_rows(), 1)))


def _unpacked(path: Path, content: bytes) -> bytes:
    """What a gzip file holds, or a zip file with one file in it."""
    stream: io.BufferedIOBase | IO[bytes] | None = None
    try:
        if content.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=io.BytesIO(content))
        elif content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content)):
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            stream = archive.open(names[0]) if len(names) == 1 else None
        content = stream.read(limits.POPULATION_BYTES + 1) if stream else content
    except (EOFError, OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path}: the packed file is damaged or has a password; pack it again") from None
    if len(content) > limits.POPULATION_BYTES:
        raise InputError(
            f"{path}: it unpacks to over the limit of {limits.POPULATION_BYTES // 2**20} MiB; make it smaller"
        )
    return content


def grids_of(path: Path, reading: Reading) -> list[Grid]:
    content = _unpacked(path, read_bytes(path, limits.POPULATION_BYTES))
    check_memory(12 * len(content), str(path))
    if content.startswith(b"PAR1"):
        return [_parquet_grid(path, content)]
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbook_grids(path, content)
    return [_text_grid(path, content, reading)]
