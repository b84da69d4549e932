"""The results folder: replaced as a whole or not at all, and read back."""

import copy
import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import tomli_w

from carma_abm import limits
from carma_abm.errors import InputError, check_format
from carma_abm.files.atomic import write_atomically
from carma_abm.files.folder import check_free, check_intact, our_files, read_manifest, recover
from carma_abm.files.systems import free_name
from carma_abm.files.tables import RUN_TABLES, has_our_notes, read_parquet, write_parquet
from carma_abm.files.text import read_bytes, read_toml
from carma_abm.inputs.code.loader import code_keys, names_a_class, with_modules
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import write_policy
from carma_abm.results.data import BLOCKS, RunData, SweepData
from carma_abm.results.outcome import Json
from carma_abm.results.upgrade import RENAMED_TABLES, upgraded_summary, upgraded_sweep, upgraded_tables
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.paths import anchored
from carma_abm.version import FORMAT

Sources = dict[str, tuple[bytes, dict[str, bytes]]]  # users' files that have been read: see `with_modules`
GIVEN = "given-policy"  # the subfolder with the policy that a run was handed
STUDY = "study.toml"  # a calibration's


def copy_names(keys: dict[str, Any], skip_classes: bool = False) -> dict[str, str]:
    """Point a scenario's own classes at copies in behaviours/, and return each source's copy."""
    names: dict[str, str] = {}
    for table, key in code_keys(keys):
        file, _, name = table[key].rpartition(":")
        if skip_classes and names_a_class(file):
            continue
        taken = [Path(copy).name for copy in names.values()]
        names.setdefault(file, f"behaviours/{free_name(Path(file).name, taken)}")
        table[key] = f"{names[file]}:{name}"
    return names


def behaviour_files(keys: dict[str, Any], known: Sources, skip_classes: bool = False) -> dict[str, bytes]:
    """As `copy_names`, returning the content of each copy and of the modules that it imports. `known` gains them."""
    copies: dict[str, bytes] = {}
    for source, name in copy_names(keys, skip_classes).items():
        if source not in known:
            known[source] = with_modules(source)
        content, modules = known[source]
        copies |= {f"behaviours/{place}": module for place, module in modules.items()} | {name: content}
    return copies


def copies_to_write(folder: Path, keys: dict[str, Any], known: Sources) -> dict[str, bytes]:
    """`behaviour_files`, less those for which a file of the user's in `folder` will do. That stays the user's."""
    copies = behaviour_files(keys, known)
    theirs = [name for name in copies.keys() - our_files(folder) if (folder / name).is_file()] if copies else []
    same = [name for name in theirs if read_bytes(folder / name, limits.SETTINGS_BYTES) == copies[name]]
    return {name: content for name, content in copies.items() if name not in same}


def check_destination(folder: Path, names: Iterable[str], scenario: Scenario, force: bool) -> None:
    """Refuse a folder where results with these `names` cannot or must not be written."""
    recover(folder)
    ours = our_files(folder)
    copies = copies_to_write(folder, scenario.to_dict(), {})
    check_free(folder, ["summary.json", "scenario.toml", *names, *copies], ours)
    if ours and not force:
        raise InputError(
            f"--out {folder}: it already holds {'summary.json' if 'summary.json' in ours else min(ours)}; "
            "add --force to replace those results, or name another folder"
        )


def portable(keys: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys for show, with no folders in the names of its own classes."""
    keys = copy.deepcopy(keys)
    for table, key in code_keys(keys):
        table[key] = Path(table[key]).name
    return keys


def to_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def write_summary(staging: Path, folder: Path, summary: dict[str, Any], known: Sources) -> None:
    """summary.json, and scenario.toml beside copies of the files that it names, all bound for `folder`."""
    keys = copy.deepcopy(summary["scenario"])
    for name, content in copies_to_write(folder, keys, known).items():
        write_atomically(staging / name, content)
    write_atomically(staging / "scenario.toml", tomli_w.dumps({"format": FORMAT} | keys))
    write_atomically(staging / "summary.json", to_json(summary))


def policy_folders(other_equilibria: int) -> list[Path]:
    """Within a run's: for the policy that was followed, the given one, the finite one, and each other equilibrium."""
    return [Path(), Path(GIVEN), Path("finite"), *(Path("equilibria", str(n + 1)) for n in range(other_equilibria))]


def write_result(staging: Path, folder: Path, result: RunData) -> None:
    write_summary(staging, folder, result.summary, {})
    if result.study:
        write_atomically(staging / STUDY, tomli_w.dumps(result.study))
    policies = result.policy, result.given_policy, result.finite_policy, *result.other_policies
    for inner, policy in zip(policy_folders(len(result.other_policies)), policies, strict=True):
        if policy:
            write_policy(staging / inner, policy)
    for name in RUN_TABLES:
        if (frame := getattr(result, name)) is not None:
            write_parquet(staging / f"{name}.parquet", frame)


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary, once it and the tables beside it are found intact."""
    recover(folder)
    path = folder / "summary.json"
    if not path.is_file():
        raise InputError(f"{folder}: there is no summary.json; give a folder that was written with --out")
    content = read_bytes(path, limits.POPULATION_BYTES)
    try:
        summary = dict(json.loads(content))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path}: damaged, and not valid JSON; run the scenario again") from None
    check_format(summary.get("format"), path)
    for name, stamp in (read_manifest(folder) or {}).items():
        if name.endswith((".json", ".parquet")):
            check_intact(folder / name, stamp)
    return summary


def stored_scenario(folder: Path, summary: dict[str, Any]) -> Scenario:
    """The summary's scenario, with the user's own classes taken from the folder's own copies."""
    try:
        keys = copy.deepcopy(summary["scenario"])
        copy_names(keys)
        for (table, key), (stated, _) in zip(code_keys(keys), code_keys(summary["scenario"]), strict=True):
            is_here = (folder / table[key].rpartition(":")[0]).is_file()
            table[key] = anchored(key, table[key], folder) if is_here else stated[key]
        return Scenario(**keys)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / 'summary.json'}: scenario: damaged ({error}); run it again") from None


def read_sweep(folder: Path) -> SweepData:
    summary = read_summary(folder)
    if "study" not in summary:
        raise InputError(f"{folder}: this holds a single run; open it with load_result")
    has_indices = summary["study"]["file"].get("sample", {}).get("method") == "sobol"
    names = ["results", "points", *["sensitivity"] * has_indices]
    frames = {name: read_parquet(folder / f"{name}.parquet")[0] for name in names}
    if summary["format"] < FORMAT:
        summary, frames = upgraded_sweep(summary, frames)
    return SweepData(summary, **frames)


def _written(folder: Path) -> Collection[str]:
    """A copy may have lost its list of files. Ours are then told by their notes."""
    tables = (path for pattern in ("*.parquet", f"{GIVEN}/*.parquet") for path in folder.glob(pattern))
    ours = (path.relative_to(folder).as_posix() for path in tables if has_our_notes(path))
    return read_manifest(folder) or [STUDY, *ours]


def read_result(folder: Path) -> RunData:
    summary = read_summary(folder)
    if "study" in summary:
        raise InputError(f"{folder}: this holds a sweep; open it with load_sweep")
    if missing := [key for key in (*BLOCKS, "fairness", "warnings") if key not in summary]:
        raise InputError(f"{folder / 'summary.json'}: {missing[0]}: is missing; run the scenario again")
    needed = RUN_TABLES[: 3 if summary["simulated"] and summary["format"] == 1 else 2]
    written = _written(folder)
    names = (name for name in (*RUN_TABLES, *RENAMED_TABLES) if name in needed or f"{name}.parquet" in written)
    frames = {name: read_parquet(folder / f"{name}.parquet")[0] for name in names}
    if (written_in := summary["format"]) < FORMAT:
        summary = upgraded_summary(summary, stored_scenario(folder, summary))
    if written_in == 1:
        frames = upgraded_tables(folder, frames, summary)
    others = len(summary["mean_field"]["others"]) if summary["mean_field"] else 0
    has = ["policy.parquet" in written, f"{GIVEN}/policy.parquet" in written, summary["finite"], *[True] * others]
    folders = zip(policy_folders(others), has, strict=True)
    policy, given, finite, *more = (load_policy(folder / inner) if is_there else None for inner, is_there in folders)
    parts: Json = {**frames, "given_policy": given, "finite_policy": finite, "other_policies": tuple(more)}
    if STUDY in written and (folder / STUDY).is_file() and "fit" in frames:
        parts["study"] = read_toml(folder / STUDY)
    return RunData(stored_scenario(folder, summary), summary, policy, **parts)
