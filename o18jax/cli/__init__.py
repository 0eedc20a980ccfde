"""The command line: arguments, progress and exit codes."""

import atexit
import os
import sys
from contextlib import suppress


def main() -> None:
    codes: list[int] = []
    atexit.register(_leave, codes)  # first in, so it runs after every other handler
    from o18jax.cli.commands import app

    try:
        app(prog_name="o18jax")
    except SystemExit as end:
        codes += [end.code] if isinstance(end.code, int) else []
        raise


def _leave(codes: list[int]) -> None:
    """Taking JAX and OpenMS apart object by object would add most of a second to every job."""
    if codes:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(codes[0])
