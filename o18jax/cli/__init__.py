"""The command line: arguments, progress and exit codes."""

import atexit
import os
import signal
import sys
from typing import NoReturn

from o18jax.cli.commands import app
from o18jax.cli.streams import guard_standard_streams
from o18jax.cli.terminal import BAD_INPUT, show

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def main() -> None:
    output = guard_standard_streams()
    for number in _STOP_SIGNALS:
        if signal.getsignal(number) == signal.SIG_DFL:  # under nohup, a hang-up stays ignored
            signal.signal(number, _stop)
    codes: list[int] = []
    atexit.register(_leave, codes)  # before JAX and Dask register theirs, so that it runs after them
    try:
        app(prog_name="o18jax")
    except SystemExit as end:
        code = end.code if isinstance(end.code, int) else int(bool(end.code))
        # A reader that has seen enough, such as `head`, is no failure.
        if output.failure and not isinstance(output.failure, BrokenPipeError):
            cause = output.failure.strerror
            show([f"Error: the standard output cannot be written ({cause}). No file is affected."], err=True)
            code = code or BAD_INPUT
        codes.append(code)
        sys.exit(code)


def _stop(number: int, _: object) -> NoReturn:
    """Unwinds the job, so that it removes its half-written files. A second signal ends it at once."""
    signal.signal(number, signal.SIG_DFL)
    sys.exit(128 + number)


def _leave(codes: list[int]) -> None:
    """Ends the process without taking JAX and OpenMS apart, which would add most of a second to a job."""
    if codes:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(codes[0])
