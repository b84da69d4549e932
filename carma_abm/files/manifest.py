"""A folder's list of the files that this program wrote there, each with its size and checksum."""

import hashlib
import json
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from carma_abm.errors import InputError
from carma_abm.files.atomic import write_atomically

MANIFEST = ".carma-files.json"


class Stamp(NamedTuple):
    size: int
    sha256: str


def stamp_of(path: Path) -> Stamp | None:
    """None unless `path` is a plain file that can be read. JSON may have had its line ends changed, as git does."""
    try:
        if path.is_symlink() or not path.is_file():
            return None
        if path.suffix == ".json":
            content = path.read_bytes().replace(b"\r\n", b"\n")
            return Stamp(len(content), hashlib.sha256(content).hexdigest())
        with path.open("rb") as file:
            return Stamp(path.stat().st_size, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError:
        return None


def stays_inside(name: str) -> bool:
    return not (Path(name).anchor or ".." in PurePosixPath(name.replace("\\", "/")).parts)


def read_manifest(folder: Path) -> dict[str, Stamp] | None:
    """None if the folder has none."""
    path = folder / MANIFEST
    if not path.exists() and not path.is_symlink():
        return None
    try:
        listed = json.loads(path.read_bytes())["carma-abm"]
        return {name: Stamp(*stamp) for name, stamp in listed.items() if stays_inside(name)}
    except (AttributeError, LookupError, OSError, RecursionError, TypeError, ValueError):
        raise InputError(f"{path}: damaged, or not carma-abm's list of its files; move it away") from None


def write_manifest(folder: Path, stamps: dict[str, Stamp]) -> None:
    write_atomically(folder / MANIFEST, json.dumps({"carma-abm": stamps}, sort_keys=True))


def check_intact(path: Path, stamp: Stamp) -> None:
    if stamp_of(path.resolve()) != stamp:
        fault = "damaged or changed since it was written" if path.exists() else "missing"
        raise InputError(f"{path}: {fault}; restore it, or run the scenario again")
