"""Knows an input by its content, wherever it was copied to, and reads it for that only once."""

import time
from contextlib import suppress
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.formats.output.record import Fingerprint, Record

_CLOCK_TICK = 2.0  # seconds: within one, a file can change and keep its times


def digest_of(file: Path, record: Record) -> str:
    """The SHA-256 of a file, which is noted in the record together with the file's size and times.

    Any change shows in those: a program can set the time of modification back, but not that of the last
    change of status.
    """
    key = str(file.absolute())
    try:
        state = _state(file)
        if (noted := record.read_note("digests", key)) and noted[0] == state:
            return str(noted[1])
        settled = time.time() - state[-1] / 1e9 > _CLOCK_TICK
        digest = Fingerprint.of(file).sha256
    except OSError as error:
        raise InputError(
            f"{file}: it cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    if settled:
        with suppress(OSError):
            record.write_note("digests", key, [state, digest])
    return digest


def _state(file: Path) -> list[int]:
    status = file.stat()
    return [status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns]
