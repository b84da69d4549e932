"""Prints the lowest declared versions as pins, with the users' extras; or the path of the newest Python here."""

import itertools
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path


def lowest() -> str:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][extra] for extra in ("cluster", "dashboard", "rl"))
    declared = itertools.chain(project["dependencies"], *extras)
    return " ".join(requirement.partition(",")[0].replace(">=", "==") for requirement in declared)


def _version(python: Path) -> list[int]:
    """Empty if it cannot make a virtual environment."""
    code = "import ensurepip, sys; print(*sys.version_info[:3])"
    return list(map(int, subprocess.run([python, "-c", code], capture_output=True, text=True).stdout.split()))


def newest() -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path(sys.base_prefix).parents[1]))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [path for folder in folders for path in folder.glob("python3*") if re.fullmatch(r"python[\d.]+", path.name)]
    return str(max(found, key=_version))


if __name__ == "__main__":
    print({"lowest": lowest, "newest": newest}[sys.argv[1]]())
