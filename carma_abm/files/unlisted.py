"""Telling our files by their content, in a folder with no checksums: one from version 0.1, or a partial copy."""

import base64
import contextlib
import json
import struct
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from carma_abm.files.manifest import stays_inside
from carma_abm.files.tables import RUN_TABLES, has_our_notes, read_parquet, spreadsheet_csv

NAME_LIST = ".carma-files"  # version 0.1 listed names alone
_POLICY = ("policy", "distribution")
_TABLES = (*RUN_TABLES, "results", "points")
_OVERVIEW_PIXELS = (1650, 510)


def _doubt() -> contextlib.suppress:
    """A file that is absent, or cannot be read as ours, is not ours."""
    return contextlib.suppress(AttributeError, LookupError, OSError, RecursionError, TypeError, ValueError)


def listed_names(folder: Path) -> list[str]:
    with _doubt():
        names = (folder / NAME_LIST).read_text(encoding="utf-8").splitlines()
        if "summary.json" in names:
            return [name for name in names if stays_inside(name)]
    return []


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _without_behaviours(keys: dict[str, Any]) -> dict[str, Any]:
    return keys | {"format": None, "types": [kind | {"behaviour": None} for kind in keys["types"]]}


def _settings(folder: Path, summary: dict[str, Any]) -> Iterator[str]:
    with _doubt():
        keys = tomllib.loads(text := _text(folder / "scenario.toml"))
        if text == tomli_w.dumps(keys) and _without_behaviours(keys) == _without_behaviours(summary["scenario"]):
            yield "scenario.toml"
    with _doubt():
        if _text(folder / "again.toml") == tomli_w.dumps(summary["study"]["file"]):
            yield "again.toml"
    with _doubt():
        if _text(folder / "points.csv") == spreadsheet_csv(read_parquet(folder / "points.parquet")[0]):
            yield "points.csv"


def _report(folder: Path) -> Iterator[str]:
    """The page holds a copy of each figure."""
    with _doubt():
        page = (folder / "report.html").read_bytes()
        if b"<footer>Made with carma-abm" not in page:
            return
        if page.endswith(b"</html>"):
            yield "report.html"
        for path in folder.glob("figures/*"):
            with _doubt():
                if f'download="{path.name}"'.encode() in page and b',%s"' % base64.b64encode(path.read_bytes()) in page:
                    yield f"figures/{path.name}"
        image = (folder / "comparison.png").read_bytes()
        whole = b"Matplotlib" in image[:200] and image[-8:-4] == b"IEND"
        if whole and struct.unpack(">II", image[16:24]) == _OVERVIEW_PIXELS:
            yield "comparison.png"


def _behaviours(folder: Path, summary: dict[str, Any]) -> Iterator[str]:
    """A source that lay in a folder named behaviours may be the very file that was listed as its copy."""
    sources = [Path(kind["behaviour"].rpartition(":")[0]) for kind in summary["scenario"]["types"]]
    for name in listed_names(folder):
        copy = folder / name
        originals = [source for source in sources if source.name == copy.name]
        if name.startswith("behaviours/") and not any(source.parent.name == "behaviours" for source in originals):
            with _doubt():
                untouched = copy.stat().st_mtime_ns <= (folder / NAME_LIST).stat().st_mtime_ns
                if untouched or copy.read_bytes() == originals[0].read_bytes():
                    yield name


def recognised(folder: Path) -> Iterator[str]:
    yield from (f"{name}.parquet" for name in _POLICY if has_our_notes(folder / f"{name}.parquet"))
    with _doubt():
        summary = json.loads(text := _text(folder / "summary.json"))
        if not {"format", "version", "scenario", "policy_source"} <= summary.keys():
            return
        if text == json.dumps(summary, indent=2) + "\n":
            yield "summary.json"
        if listed_names(folder):
            yield NAME_LIST
        yield from (f"{name}.parquet" for name in _TABLES if has_our_notes(folder / f"{name}.parquet"))
        yield from _settings(folder, summary)
        yield from _report(folder)
        yield from _behaviours(folder, summary)
