"""The `carma` command."""

import os
import sys
import warnings

from carma_abm.errors import CarmaError

_INTERRUPTED = 130


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show must not stop a run
            stream.reconfigure(errors="replace")
    # Starting BLAS threads slows every start, and the systems solved here are too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        from carma_abm.cli.commands import app

        app(prog_name="carma", windows_expand_args=False)  # the * in types.*.taste is no pattern of files
    except CarmaError as error:
        if os.environ.get("CARMA_TRACEBACK"):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        sys.exit("error: the machine ran out of memory; lower commuters, days, replications or karma.average")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
