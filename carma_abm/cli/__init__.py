"""The `carma` command."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator

from carma_abm.errors import CarmaError
from carma_abm.machine import collect_garbage_rarely

_INTERRUPTED = 130


@contextlib.contextmanager
def _quiet_on_ctrl_c() -> Iterator[None]:
    """A library that calls back into Python, as pydantic does, may turn the interrupt into an error of its own."""
    pressed = threading.Event()

    def interrupt(*_: object) -> None:
        pressed.set()
        raise KeyboardInterrupt

    if listening := signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a background job ignores it
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if pressed.is_set() or isinstance(error, KeyboardInterrupt):
            sys.exit(_INTERRUPTED)
        raise
    finally:
        if listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show must not stop a run
            stream.reconfigure(errors="replace")
    # Starting BLAS threads slows every start, and the systems solved here are too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_garbage_rarely()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with _quiet_on_ctrl_c():
            from carma_abm.cli.commands import app

            app(prog_name="carma", windows_expand_args=False)  # the * in types.*.taste is no pattern of files
    except CarmaError as error:
        if os.environ.get("CARMA_TRACEBACK"):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        sys.exit("error: the machine ran out of memory; lower commuters, days, replications or karma.average")
