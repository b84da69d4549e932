"""Writing files so that a crash leaves no half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from carma_abm.errors import CarmaError
from carma_abm.files.systems import move


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write below `path`, such as a full disk, into a short error."""
    try:
        yield
    except OSError as error:
        raise CarmaError(
            f"{path}: cannot write ({error.strerror or error}). What was finished is kept; "
            "free some space, check the permissions or close any program that has it open, then run the command again"
        ) from None


def write_atomically(path: Path, content: bytes | str) -> None:
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with scratch.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            move(scratch, path)
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()
