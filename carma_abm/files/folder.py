"""Writing into a folder that may hold the user's own files.

A file is replaced or removed only if this program wrote it, and it is unchanged since. New files
are written aside, and then swapped in all together or not at all.
"""

import contextlib
import errno
import hashlib
import json
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import filelock

from carma_abm.errors import CarmaError, InputError, listed
from carma_abm.files.atomic import write_atomically, writing
from carma_abm.files.systems import folder_fault, move

MANIFEST = ".carma-files.json"
_LOCK, _SWAP = ".carma-lock", ".carma-swap-"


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


class TakenError(InputError):
    """Files that may be the user's stand in the way."""

    def __init__(self, folder: Path, names: Sequence[str] = ()) -> None:
        self.cause = f"carma-abm did not write {listed(names)}, or it has changed since"
        if read_manifest(folder) is None and (folder / "summary.json").is_file():
            self.cause = f"it has no checksums, which version 0.1 did not keep, so {listed(names)} may have been edited"
        super().__init__(
            f"--out {folder}: {self.cause}. Nothing is replaced, even with --force; move that, or name another folder"
        )


def _stamps(folder: Path, names: Iterable[str]) -> dict[str, Stamp]:
    return {name: stamp for name in names if (stamp := stamp_of(folder / name))}


def _files_below(folder: Path) -> list[str]:
    """On some drives macOS keeps a ._ file beside each, which moves with it."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file() and not path.name.startswith("._"))
    return [path.relative_to(folder).as_posix() for path in files]


def our_files(folder: Path) -> dict[str, Stamp]:
    """Those that this program wrote in `folder`, and that are unchanged."""
    written = read_manifest(folder) or {}
    return dict(_stamps(folder, written).items() & written.items())


def _is_a_lock(path: Path) -> bool:
    """An empty one is never opened: on Windows not even its holder can read a locked file.

    Where a file system has no locks, filelock writes its process's number and host into the file.
    """
    if path.is_symlink() or not path.is_file():
        return False
    return not path.stat().st_size or bool(re.fullmatch(rb"\d+(\s+\S+){1,4}\s*", path.read_bytes()))


def check_free(folder: Path, names: Iterable[str], ours: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, or in which anything but `ours` stands in the way of `names`."""
    if fault := folder_fault(folder):
        raise InputError(f"--out {folder}: {fault}; name another folder")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out {folder}: {nearest} is a file; name a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {folder}: there is no permission to write in {nearest}; name another folder")
    wanted = set(names) - set(ours)
    taken = {name for name in wanted if os.path.lexists(folder / name)}
    above = {parent for name in wanted for parent in Path(name).parents[:-1]}
    taken |= {path.as_posix() for path in above if os.path.lexists(folder / path) and not (folder / path).is_dir()}
    if os.path.lexists(folder / _LOCK) and not _is_a_lock(folder / _LOCK):
        taken.add(_LOCK)
    if taken:
        raise TakenError(folder, sorted(taken))


def _acquire(lock: filelock.BaseFileLock) -> None:
    """Some network and shared drives have no locks. Results are saved there all the same."""
    try:
        with warnings.catch_warnings(action="ignore"):
            lock.acquire()
    except NotImplementedError:
        pass
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            raise


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer at a time. The system drops the lock if its process dies, unless a marker file stands in for it."""
    check_free(folder, ())
    lock = filelock.FileLock(folder / _LOCK, timeout=0, is_singleton=True)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            _acquire(lock)
        except filelock.Timeout:
            raise InputError(
                f"--out {folder}: another run is writing there; wait, or name another folder. If none is, one was"
                f" killed on a drive with no locks: remove {folder / _LOCK}"
            ) from None
    try:
        yield
    finally:
        lock.release()


def _move(name: str, source: Path, target: Path) -> None:
    (target / name).parent.mkdir(parents=True, exist_ok=True)
    move(source / name, target / name)


def _close_swap(swap: Path) -> None:
    """Undo a swap, unless its manifest was moved in. Safe to repeat after a crash."""
    folder = swap.parent
    new = swap / "new"
    old = swap / "old"
    if old.exists() and (arriving := read_manifest(new)) is not None:
        for name in (read_manifest(swap) or {}).keys() - _files_below(new):
            if stamp_of(folder / name) == arriving[name]:
                _move(name, folder, new)
        for name in _files_below(old):
            if not os.path.lexists(folder / name):
                _move(name, old, folder)
    shutil.rmtree(old, ignore_errors=True)
    shutil.rmtree(swap)


def recover(folder: Path) -> None:
    """Make the folder whole, if a writer was killed in the middle of a swap."""
    swaps = list(folder.glob(_SWAP + "[0-9a-f]" * 32))
    if any((swap / "old").exists() for swap in swaps):
        with locked(folder), writing(folder):
            for swap in filter(Path.exists, swaps):
                _close_swap(swap)


def _swap_in(folder: Path, swap: Path, keep_others: bool) -> None:
    new = swap / "new"
    old = swap / "old"
    ours = our_files(folder)
    arriving = _stamps(new, _files_below(new))
    check_free(folder, arriving, ours)
    leaving = [name for name in ours if name in arriving or not keep_others]
    write_manifest(swap, arriving)
    write_manifest(new, ((read_manifest(folder) or {}) if keep_others else {}) | arriving)
    old.mkdir()
    moves = [*((name, folder, old) for name in leaving), *((name, new, folder) for name in (*arriving, MANIFEST))]
    for name, source, target in moves:
        try:
            _move(name, source, target)
        except OSError as error:
            raise CarmaError(
                f"{folder / name}: cannot be replaced ({error.strerror or error}). The earlier files are as they "
                "were; close any program that has it open, then run the command again"
            ) from None
    for emptied in {parent for name in leaving for parent in Path(name).parents[:-1]}:
        with contextlib.suppress(OSError):
            (folder / emptied).rmdir()


@contextlib.contextmanager
def replacing(folder: Path, keep_others: bool = False) -> Iterator[Path]:
    """Yield an empty folder to write into. If all goes well, its files take the place of all our earlier ones.

    With `keep_others`, they replace only those of the same name.
    """
    with locked(folder), writing(folder):
        recover(folder)
        for abandoned in folder.glob(_SWAP + "[0-9a-f]" * 32):
            shutil.rmtree(abandoned)
        swap = folder / f"{_SWAP}{uuid.uuid4().hex}"
        try:
            (swap / "new").mkdir(parents=True)
            yield swap / "new"
            _swap_in(folder, swap, keep_others)
        finally:
            if swap.exists():
                _close_swap(swap)
