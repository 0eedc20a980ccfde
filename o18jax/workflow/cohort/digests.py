"""Knows an input by its content, wherever it was copied to, and reads it for that only once."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.formats.files import staged

_CLOCK_TICK = 2.0  # seconds: within one, a file can change and keep its times


def digest_of(file: Path, memory: Path) -> str:
    """A digest is remembered in the folder `memory`, with a state of the file that no change leaves alone:
    a program can set the time of modification back, but not that of the last change of status."""
    note = memory / f"{hashlib.sha256(bytes(file.absolute())).hexdigest()[:24]}.json"
    try:
        state = _state(file)
        with suppress(OSError, ValueError):
            remembered, digest = json.loads(note.read_text())
            if remembered == state:
                return str(digest)
        settled = time.time() - state[-1] / 1e9 > _CLOCK_TICK
        with file.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"{file}: it cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    if settled:
        with suppress(InputError), staged(memory) as stage:
            stage(note.name).write_text(json.dumps([state, digest]))
    return str(digest)


def _state(file: Path) -> list[int]:
    status = file.stat()
    return [status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns]
