"""The rules that Windows and macOS have for files and commands, and Linux does not."""

import re
import shlex
import subprocess
import sys
import time
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath

_RESERVED = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?", re.I)
_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]|(?<=[^.])[. ]+$')
_LONGEST_PATH = 259
_DEEPEST = 100  # characters that our own files add to their folder's path, while they are being written
_PAUSES = (0.01, 0.05, 0.2, 0.5)  # seconds


def on_windows() -> bool:
    return sys.platform == "win32"


def _long_paths_enabled() -> bool:
    if sys.platform != "win32":
        return False
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, r"SYSTEM\CurrentControlSet\Control\FileSystem") as key:
            return bool(winreg.QueryValueEx(key, "LongPathsEnabled")[0])
    except OSError:
        return False


def folder_fault(folder: Path) -> str | None:
    """Why this system could not hold results there, if it could not."""
    if not on_windows():
        return None
    folder = folder.absolute()
    for part in folder.parts[1:]:
        if _RESERVED.fullmatch(part) or _FORBIDDEN.search(part):
            return f"Windows does not allow the name {part!r}"
    if len(str(folder)) + _DEEPEST > _LONGEST_PATH and not _long_paths_enabled():
        return (
            f"Windows allows paths of {_LONGEST_PATH} characters, which leaves {_LONGEST_PATH - _DEEPEST} for the"
            " folder's"
        )
    return None


def free_name(name: str, taken: Collection[str]) -> str:
    """A file name like `name` that every system allows, and that none would take for one of those `taken`."""
    path = PurePosixPath(_FORBIDDEN.sub("_", name))
    used = {other.casefold() for other in taken}
    name, number = path.name, len(taken)
    while _RESERVED.fullmatch(name) or name.casefold() in used:
        first, dot, rest = path.name.partition(".")
        name = f"{first}_{number}{dot}{rest}"
        number = number + 1
    return name


def move(source: Path, target: Path) -> None:
    """Replace `target`. On Windows, a virus scanner or an indexer may hold a new file open for a moment."""
    for pause in _PAUSES if on_windows() else ():
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def command_line(words: Iterable[str]) -> str:
    """To paste into this system's shell. Windows' own knows only double quotes."""
    if not on_windows():
        return shlex.join(words)
    quoted = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(f'"{word}"' if re.search(r"[&|<>^(),;]", word) and word[0] != '"' else word for word in quoted)
