"""The results folder: replaced as a whole or not at all, and read back."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import tomli_w

from carma_abm import limits
from carma_abm.errors import InputError, check_format
from carma_abm.files import StrPath, read_bytes, read_toml, write_atomically, writing
from carma_abm.parquet import read_parquet, write_parquet
from carma_abm.policy.load import load_policy
from carma_abm.results.result import BLOCKS, Result
from carma_abm.scenario.load import anchored
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import custom_behaviour
from carma_abm.version import FORMAT

_FRAMES = ("intervals", "karma", "days", "commuters", "traces", "learning", "design")
_TABLES = (*_FRAMES, "policy", "distribution", "results", "points")
_OURS = ("summary.json", "scenario.toml", "report.html", *(f"{name}.parquet" for name in _TABLES), "points.csv")
_STAGING, _READY, _MANIFEST = ".carma-staging", ".carma-ready", ".carma-files"


def check_destination(folder: StrPath, force: bool) -> None:
    """Refuse, before any work is done, a folder that cannot or must not be written."""
    folder = Path(folder)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out {folder}: {nearest} is a file; name a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {folder}: there is no permission to write in {nearest}; name another folder")
    found = [name for name in (*_OURS, _READY) if (folder / name).exists()]
    if found and not force:
        raise InputError(
            f"--out {folder}: it already holds {found[0]}; add --force to replace it, or name another folder"
        )


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer at a time. The system drops the lock if its process dies."""
    lock = filelock.FileLock(folder / ".carma-lock", timeout=0, is_singleton=True)
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"--out {folder}: another run is writing there; wait, or name another folder"
                ) from None
        yield
    finally:
        lock.release()


def _listed(manifest: Path) -> list[str]:
    names = manifest.read_text(encoding="utf-8").splitlines() if manifest.exists() else []
    return [name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts]


def _move_in(folder: Path) -> None:
    """Finish a replacement that was fully staged. Safe to repeat after a crash."""
    ready = folder / _READY
    if not ready.exists():
        return
    if (ready / _MANIFEST).exists():
        names = _listed(ready / _MANIFEST)
        for stale in {*_OURS, *_listed(folder / _MANIFEST)} - {*names}:
            (folder / stale).unlink(missing_ok=True)
        for name in (*sorted(names, key=lambda name: name == "summary.json"), _MANIFEST):
            if (ready / name).exists():
                (folder / name).parent.mkdir(exist_ok=True)
                (ready / name).replace(folder / name)
    shutil.rmtree(ready)


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to write into. Its files take the place of earlier results only if all goes well."""
    staging = folder / _STAGING
    with locked(folder), writing(folder):
        _move_in(folder)
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        try:
            yield staging
            names = [path.relative_to(staging).as_posix() for path in sorted(staging.rglob("*")) if path.is_file()]
            write_atomically(staging / _MANIFEST, "\n".join(names))
            staging.replace(folder / _READY)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            _move_in(folder)


def behaviour_files(keys: dict[str, Any], known: dict[str, bytes]) -> dict[str, bytes]:
    """Point a scenario's custom behaviours at copies in behaviours/, and return the copies by path.

    `known` holds files that were already read, and gains the others.
    """
    copies: dict[str, bytes] = {}
    for kind in keys["types"]:
        if custom := custom_behaviour(kind["behaviour"]):
            source = Path(custom[0])
            if custom[0] not in known:
                known[custom[0]] = read_bytes(source, limits.SETTINGS_BYTES)
            content, name = known[custom[0]], f"behaviours/{source.name}"
            if copies.get(name, content) != content:
                name = f"behaviours/{source.stem}_{len(copies)}.py"
            copies[name], kind["behaviour"] = content, f"{name}:{custom[1]}"
    return copies


def portable(keys: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys for show, with no folders in its behaviours."""
    kinds = [kind | {"behaviour": Path(kind["behaviour"]).name} for kind in keys["types"]]
    return keys | {"types": kinds}


def to_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def write_summary(folder: Path, summary: dict[str, Any], known: dict[str, bytes]) -> None:
    """summary.json, and scenario.toml beside copies of the files that it names."""
    keys = json.loads(json.dumps(summary["scenario"]))
    for name, content in behaviour_files(keys, known).items():
        write_atomically(folder / name, content)
    write_atomically(folder / "scenario.toml", tomli_w.dumps({"format": FORMAT} | keys))
    write_atomically(folder / "summary.json", to_json(summary))


def write_result(folder: Path, result: Result) -> None:
    write_summary(folder, result.summary, {})
    if result.policy:
        result.policy.save(folder)
    for name in _FRAMES:
        if (frame := getattr(result, name)) is not None:
            write_parquet(folder / f"{name}.parquet", frame)


def read_summary(folder: Path) -> dict[str, Any]:
    if (folder / _READY).exists():
        with locked(folder), writing(folder):
            _move_in(folder)
    path = folder / "summary.json"
    if not path.is_file():
        raise InputError(f"{folder}: there is no summary.json; give a folder that was written with --out")
    content = read_bytes(path, limits.POPULATION_BYTES)
    try:
        summary = dict(json.loads(content))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path}: damaged, and not valid JSON; run the scenario again") from None
    check_format(summary.get("format"), path)
    return summary


def stored_scenario(folder: Path, summary: dict[str, Any]) -> Scenario:
    """The summary's scenario, with custom behaviours taken from the folder's own copies."""
    try:
        keys = dict(summary["scenario"])
        if (folder / "behaviours").is_dir():
            keys["types"] = anchored("", read_toml(folder / "scenario.toml")["types"], folder)
        return Scenario(**keys)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / 'summary.json'}: scenario: damaged ({error}); run it again") from None


def load_result(folder: StrPath) -> Result:
    """The result that `Result.save` or `--out` wrote. Nothing in the folder is run."""
    folder = Path(folder)
    summary = read_summary(folder)
    if "study" in summary:
        raise InputError(f"{folder}: this holds a sweep; open it with load_sweep")
    if missing := [key for key in (*BLOCKS, "fairness", "warnings") if key not in summary]:
        raise InputError(f"{folder / 'summary.json'}: {missing[0]}: is missing; run the scenario again")
    needed = _FRAMES[: 3 if summary["simulated"] else 2]
    paths = {name: folder / f"{name}.parquet" for name in _FRAMES}
    frames = {name: read_parquet(path)[0] for name, path in paths.items() if name in needed or path.exists()}
    policy = load_policy(folder) if (folder / "policy.parquet").exists() else None
    return Result(stored_scenario(folder, summary), summary, policy, **frames)
