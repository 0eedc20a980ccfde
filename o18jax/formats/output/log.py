"""A job's log, the one output that is written in place, so that it can be followed and outlasts a crash.

A log is only ever appended to, and is known by how it begins. So jobs may share one.
"""

import os
import shlex
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from o18jax.data.errors import InputError

_BEGINNING = "# o18jax log"


def open_log(path: Path, others: Iterable[Path]) -> TextIO:
    """Opens a new or empty file, or an earlier log. `others` are the job's inputs and its output."""
    if os.path.realpath(path) in map(os.path.realpath, others):
        raise InputError(f"{path}: the job reads or writes this already. Choose another file for the log.")
    try:
        if path.is_file():
            with path.open("rb") as earlier:
                if earlier.read(len(_BEGINNING)) not in (b"", _BEGINNING.encode()):
                    raise InputError(f"{path}: this is no log of o18jax. Move it, or choose another file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        log = path.open("a", buffering=1, encoding="utf-8", errors="replace")
        log.write(f"{_BEGINNING}, {time.strftime('%Y-%m-%d %H:%M:%S')}: o18jax {shlex.join(sys.argv[1:])}\n")
    except OSError as error:
        raise InputError(
            f"{path}: the log cannot be written ({error.strerror}). Choose another file."
        ) from None
    return log
