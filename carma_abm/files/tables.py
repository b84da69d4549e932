"""Tables on disk: Parquet that carries a format number and fails with a short error, and CSV for spreadsheets."""

import io
import json
from pathlib import Path
from typing import Any

import polars as pl

from carma_abm.errors import InputError, check_format
from carma_abm.files.atomic import write_atomically
from carma_abm.machine import use_polars
from carma_abm.version import FORMAT

RUN_TABLES = (  # every result has the first two, and every simulation the third
    *("intervals", "karma", "days", "commuters", "traces", "learning", "design", "rows", "launch", "schemes", "fit"),
    *("observations", "days_by_type"),
    *("stated_days", "stated_commuters", "stated_traces"),
)
_KEY = "carma-abm"
_UNREADABLE = (OSError, ValueError, TypeError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


def write_parquet(path: Path, frame: pl.DataFrame, **notes: Any) -> None:
    use_polars()
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata={_KEY: json.dumps({"format": FORMAT, **notes})})
    write_atomically(path, buffer.getvalue())


def read_parquet(path: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The table and its notes, which are empty if another program wrote the file."""
    use_polars()
    try:
        content = path.read_bytes()  # polars would map the file, and Windows then refuse to replace it
        notes = dict(json.loads(pl.read_parquet_metadata(io.BytesIO(content)).get(_KEY, "{}")))
        frame = pl.read_parquet(io.BytesIO(content))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; give a folder that was written with --out") from None
    except _UNREADABLE:
        raise InputError(f"{path}: damaged, or not a Parquet file; write it again") from None
    check_format(notes.get("format", FORMAT), path)
    return frame, notes


def has_our_notes(path: Path) -> bool:
    """Whether this is a Parquet file as `write_parquet` left it. Other programs drop the notes when they save."""
    try:
        with path.open("rb") as file:
            return _KEY in pl.read_parquet_metadata(file)
    except _UNREADABLE:
        return False


def spreadsheet_csv(frame: pl.DataFrame) -> str:
    """CSV that a spreadsheet opens as UTF-8, with an apostrophe before any text that it would run as a formula."""
    formula = r"^([\s]*[=+\-@]|[\t\r])"
    frame = frame.with_columns(pl.col(pl.String).str.replace(formula, "'${1}"))
    return "\ufeff" + frame.write_csv()
