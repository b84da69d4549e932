"""Reading text as people save it."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import chardet

from carma_abm import limits
from carma_abm.errors import InputError

StrPath = str | os.PathLike[str]
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


class WrittenFloat(float):
    """A number that remembers its spelling, since 8.30 may have been meant as a clock time."""

    spelling: str

    def __new__(cls, spelling: str) -> "WrittenFloat":
        number = super().__new__(cls, spelling)
        number.spelling = str(spelling)
        return number


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)})") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path}: the file is over the limit of {limit // 2**20} MiB; make it smaller")
    return content


def decode(content: bytes, origin: Path) -> str:
    """UTF-8, UTF-16 or Windows-1252 bytes as text with Unix line ends."""
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, no_match_encoding=None)
    if found["encoding"] is None or "\0" in (text := content.decode(found["encoding"], "replace")):
        raise InputError(f"{origin}: this is not a text file in a known encoding; save it as UTF-8")
    text = text.rstrip("\x1a")
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def parse_toml(text: str) -> dict[str, Any]:
    return tomllib.loads(text, parse_float=WrittenFloat)


def _toml_fix(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return 'use straight quotes (")'
    if "\\" in line:
        return "write paths with / in place of \\"
    if re.search(r"=\s*-?\d+,\d", line):
        return "write numbers with a decimal point and no thousands separator"
    if re.search(r"=\s*(True|False|TRUE|FALSE|yes|no)\b", line):
        return "write true or false, in lower case"
    return 'write each setting once, as key = value, with text and clock times in quotes ("07:30")'


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.SETTINGS_BYTES), path)
    # Text pasted from a page brings no-break spaces; outside quotes they can only be spacing.
    text = re.sub(r"(\"[^\"\n]*\"|'[^'\n]*')|\u00a0", lambda match: match[1] or " ", text)
    try:
        return parse_toml(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        quoted = f" in `{line}`" if line else ""
        raise InputError(f"{path}: not valid TOML: {error}{quoted}; {_toml_fix(line)}") from None
