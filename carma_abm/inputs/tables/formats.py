"""The kinds of file. Each is told from its content, whatever its name ends in."""

import csv
import functools
import gzip
import io
import itertools
import re
import statistics
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.files.text import decode, read_bytes
from carma_abm.inputs.tables.header import HEADER_WITHIN, Grid, Row, find_header
from carma_abm.inputs.tables.reading import Reading
from carma_abm.inputs.tables.workbook import workbook_grids
from carma_abm.machine import check_memory, use_polars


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
