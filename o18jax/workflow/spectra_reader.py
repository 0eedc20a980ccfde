"""Reads spectra in a worker process, since pyopenms can crash on a damaged file."""

import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from o18jax.data.errors import InputError
from o18jax.data.run import Run
from o18jax.executor import Background, CrashError, WorkerProcess
from o18jax.formats.files import run_name
from o18jax.formats.spectra.guard import kind_of
from o18jax.progress import announce

_READ_SURVEY = "o18jax.formats.spectra.survey:read_survey"
_SIGNALS_OF_BAD_DATA = (signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)


class SpectraReader(ExitStack):
    """A context that reads a job's files. It begins on the first at once, while the caller gets ready.

    The files come in `groups` that are analysed together: each LC-MS run alone, or all MALDI spots at once.
    """

    def __init__(self, paths: Sequence[Path], *, spots: bool) -> None:
        super().__init__()
        _check_runs(paths, spots)
        self.paths, self._spots = paths, spots
        self.groups = [paths] if spots else [[path] for path in paths]

    def __enter__(self) -> Self:
        self._background = self.enter_context(Background())
        self._process = self.enter_context(WorkerProcess())
        self._background.start(self._read_group, self.groups[0])
        return self

    def __iter__(self) -> Iterator[list[Run]]:
        """The survey spectra of each group's files. A group is read only when it is asked for."""
        for group in self.groups:
            announce(f"Reading {group[0].name}")
            yield self._background.wait() or self._read_group(group)

    def _read_group(self, group: Sequence[Path]) -> list[Run]:
        runs = list(map(self._read_file, group))
        self._process.stop()
        return runs

    def _read_file(self, path: Path) -> Run:
        try:
            run: Run = self._process.call(_READ_SURVEY, path, self._spots)
        except CrashError as crash:
            if crash.signal in _SIGNALS_OF_BAD_DATA:
                cause = "The file is probably damaged: convert it again."
            elif crash.signal:
                cause = "It was stopped from outside, perhaps for want of memory. Try again."
            else:
                raise
            raise InputError(f"{path}: the reader crashed on it ({crash}). {cause}") from None
        return run


def _check_runs(paths: Sequence[Path], spots: bool) -> None:
    if not paths:
        raise InputError("no run was given. Name at least one mzML or mzXML file.")
    names: dict[object, Path] = {}
    for path in paths:
        if kind_of(path) == "text" and not spots:
            raise InputError(
                f"{path}: two-column text is one spectrum without a time. "
                "If it is a MALDI spot, add --replicates."
            )
        key = path.resolve() if spots else run_name(path)
        if key in names:
            raise InputError(
                f"{path}: it has the same name as {names[key]}, so their rows could not be told apart. "
                "Rename or drop one."
            )
        names[key] = path
