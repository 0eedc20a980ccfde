"""Reads spectra in a process of their own, since pyopenms can crash on a damaged file."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.run import Run
from o18jax.executor.processes import Aside, CrashError
from o18jax.formats.spectra.survey import read_survey

_SIGNALS_OF_BAD_DATA = (signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)


@contextmanager
def reading(paths: Sequence[Path], spots: bool) -> Iterator[Callable[[], list[Run]]]:
    """Starts on the files at once. The function that it gives waits for their runs."""
    with Aside() as reader:
        runs = reader.map(partial(read_survey, spots=spots), paths)

        def receive(path: Path) -> Run:
            try:
                return next(runs)
            except CrashError as crash:
                if crash.signal in _SIGNALS_OF_BAD_DATA:
                    cause = "The file is probably damaged: convert it again."
                elif crash.signal:
                    cause = "It was stopped from outside, perhaps for want of memory. Try again."
                else:
                    raise
                raise InputError(f"{path}: the reader crashed on it ({crash}). {cause}") from None

        yield lambda: [receive(path) for path in paths]
