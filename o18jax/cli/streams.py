"""Standard output and standard error that cannot end a job, whether they are closed, full or unread."""

import io
import os
import sys
from typing import Any, TextIO


class ForgivingFile(io.FileIO):
    """A standard stream that drops what it cannot write, and remembers why."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            return len(data)


def guard_standard_streams() -> ForgivingFile:
    """Replaces `sys.stdout` and `sys.stderr`, and returns the file beneath the former.

    A closed stream is first opened on the null device. Otherwise the next file to be opened would get its
    descriptor, and with it whatever a C library prints.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    output, error = (ForgivingFile(descriptor, "w", closefd=False) for descriptor in (1, 2))
    sys.stdout, sys.stderr = _as_text(output, sys.stdout), _as_text(error, sys.stderr)
    return output


def _as_text(file: ForgivingFile, original: TextIO | None) -> TextIO:
    encoding = original.encoding if original else "utf-8"
    return io.TextIOWrapper(io.BufferedWriter(file), encoding, errors="replace", line_buffering=True)
