"""Parquet files that carry a format number, and fail with a short error when damaged."""

import io
import json
from pathlib import Path
from typing import Any

import polars as pl

from carma_abm.errors import InputError, check_format
from carma_abm.files import write_atomically
from carma_abm.version import FORMAT

_KEY = "carma-abm"


def write_parquet(path: Path, frame: pl.DataFrame, **notes: Any) -> None:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata={_KEY: json.dumps({"format": FORMAT, **notes})})
    write_atomically(path, buffer.getvalue())


def read_parquet(path: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The table and its notes, which are empty if another program wrote the file."""
    try:
        with path.open("rb") as file:
            notes = dict(json.loads(pl.read_parquet_metadata(file).get(_KEY, "{}")))
            file.seek(0)
            frame = pl.read_parquet(file)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; give a folder that was written with --out") from None
    except (OSError, ValueError, TypeError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(f"{path}: damaged, or not a Parquet file; write it again") from None
    check_format(notes.get("format", FORMAT), path)
    return frame, notes
