"""A sweep's finished work on disk, so that it can go on where it stopped.

Each file carries a checksum of its own, which tells finished work from a damaged file, or one of the user's.
"""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carma_abm.equilibrium.others import Starts
from carma_abm.errors import InputError
from carma_abm.files.atomic import write_atomically, writing
from carma_abm.files.folder import check_free, stamp_of
from carma_abm.files.tables import has_our_notes
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import POLICY_FILES, write_policy
from carma_abm.studies.study import digest
from carma_abm.studies.tasks import Solved

_STUDIES = "study-" + "[0-9a-f]" * 20
_FINISHED = "equilibria/finished"


def _text(content: dict[str, Any]) -> str:
    return json.dumps(content | {"checksum": digest(content)})


def _content(path: Path) -> dict[str, Any] | None:
    with contextlib.suppress(AttributeError, LookupError, OSError, RecursionError, TypeError, ValueError):
        content = json.loads(path.read_bytes())
        if content.pop("checksum") == digest(content):
            return dict(content)
    return None


def _stamps(folders: list[Path]) -> list[list[Any]]:
    return [list(stamp_of(folder / name) or ()) for folder in folders for name in POLICY_FILES]


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    if path.name in POLICY_FILES:
        return has_our_notes(path)
    content = _content(path) if path.suffix == ".json" else None
    return content is not None and path.read_bytes() == _text(content).encode()


def _clear(study: Path) -> None:
    for path in [*sorted(study.rglob("*"), reverse=True), study]:
        if _is_ours(path):
            path.unlink()
        elif path.is_dir() and not path.is_symlink() and not any(path.iterdir()):
            path.rmdir()


class Store:
    """Work is filed under the study's fingerprint, so that two studies can never mix.

    What `force` replaces stays until the new work is finished. So a study that is done again takes a second name.
    """

    def __init__(self, folder: Path, fingerprint: str, force: bool) -> None:
        names = [folder / "points" / f"study-{name}" for name in (fingerprint, digest(fingerprint))]
        check_free(folder, [f"points/{root.name}/equilibria/any" for root in names])
        studies = [study for study in names[0].parent.glob(_STUDIES) if any(map(_is_ours, study.rglob("*")))]
        if studies and not (force or set(studies) & set(names)):
            raise InputError(
                f"--out {folder}: it holds another study: the study file, an input file or carma-abm has changed. "
                "Add --force to start again, or name another folder"
            )
        finished = [root for root in names if _content(root / f"{_FINISHED}.json")]
        unfinished = sorted(set(names) - set(finished), key=lambda root: (root not in studies, names.index(root)))
        self.root = (unfinished + finished if force else finished + unfinished)[0]
        self._replaced = [study for study in studies if force and study != self.root]

    def _places(self, name: object, suffix: str = ".json") -> Iterator[Path]:
        """A file that is not as we wrote it stays where it is, and the work goes under the next name."""
        yield self.root / f"{name}{suffix}"
        yield from (self.root / f"{name}~{count}{suffix}" for count in itertools.count(1))

    def read(self, name: object) -> Any:
        """None if it is not there, or is damaged and must be done again."""
        return next(filter(None, map(_content, itertools.takewhile(os.path.lexists, self._places(name)))), None)

    def write(self, name: object, content: dict[str, Any]) -> None:
        path = next(path for path in self._places(name) if not os.path.lexists(path) or _content(path))
        write_atomically(path, _text(content))

    def read_solved(self, key: str) -> Solved | None:
        if (stored := self.read(f"equilibria/{key}")) is None:
            return None
        if stored["reason"]:
            return Solved(reason=stored["reason"], time_limit=stored["time_limit"])
        folders = [self.root / "equilibria" / name for name in stored["folders"]]
        if _stamps(folders) != stored["stamps"]:
            return None
        policies = list(map(load_policy, folders))
        found = tuple(policies[: stored["found"]])
        followed = next(iter(policies[stored["found"] :]), None)
        return Solved(found, followed, time_limit=stored["time_limit"], starts=Starts(*stored["starts"]))

    def write_solved(self, key: str, solved: Solved) -> None:
        folders = []
        for policy in filter(None, (*solved.policies, solved.followed)):
            folders.append(next(path for path in self._places(f"equilibria/{key}", "") if not os.path.lexists(path)))
            write_policy(folders[-1], policy)
        content = {"reason": solved.reason, "time_limit": solved.time_limit, "found": len(solved.policies)}
        content["starts"] = solved.starts
        self.write(f"equilibria/{key}", content | {"folders": [f.name for f in folders], "stamps": _stamps(folders)})

    def finish(self) -> None:
        self.write(_FINISHED, {"reason": None})
        with writing(self.root):
            for study in self._replaced:
                _clear(study)
