"""A sweep's finished work on disk, so that it can go on where it stopped."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from carma_abm.errors import InputError
from carma_abm.files import write_atomically, writing
from carma_abm.mean_field.solver import Hint
from carma_abm.policy.load import load_policy
from carma_abm.results.storage import check_destination
from carma_abm.studies.tasks import Solved

_PREFIX = "study-"


class Store:
    """Work is filed under the study's fingerprint, so that two studies can never mix."""

    def __init__(self, folder: Path, fingerprint: str, force: bool) -> None:
        self.root = folder / "points" / f"{_PREFIX}{fingerprint}"
        others = [path for path in self.root.parent.glob(f"{_PREFIX}*") if path != self.root]
        if others and not force:
            raise InputError(
                f"--out {folder}: it holds another study: the study file, an input file or carma-abm has changed. "
                "Add --force to start again, or name another folder"
            )
        if not self.root.exists():
            check_destination(folder, force)
        # With --force an unfinished study still resumes, so that the same command always does.
        with writing(folder):
            for path in others + [self.root] * (force and (self.root / "finished").exists()):
                shutil.rmtree(path)
            self.root.mkdir(parents=True, exist_ok=True)

    def read(self, name: object) -> Any:
        """None if it is not there, or is damaged and must be done again."""
        try:
            return json.loads((self.root / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return None

    def write(self, name: object, content: dict[str, Any]) -> None:
        write_atomically(self.root / f"{name}.json", json.dumps(content))

    def read_solved(self, key: str) -> Solved | None:
        if (stored := self.read(f"equilibria/{key}")) is None:
            return None
        if stored["reason"]:
            return Solved(reason=stored["reason"])
        try:
            policy = load_policy(self.root / "equilibria" / key)
        except InputError:
            return None
        return Solved(policy, Hint(np.array(stored["unknowns"]), stored["top"]))

    def write_solved(self, key: str, solved: Solved) -> None:
        if solved.policy:
            solved.policy.save(self.root / "equilibria" / key)
        hint = {"unknowns": solved.hint.unknowns.tolist(), "top": solved.hint.top} if solved.hint else {}
        self.write(f"equilibria/{key}", {"reason": solved.reason} | hint)

    def finish(self) -> None:
        write_atomically(self.root / "finished", "")
