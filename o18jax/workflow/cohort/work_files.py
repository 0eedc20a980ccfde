"""The files that a cohort keeps under runs/. Each is named after a key of all that decides its content."""

import hashlib
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.formats.hdf5 import create_store, verify_results
from o18jax.formats.output.folder import RUNS_FOLDER, OutputFolder

_RUN_RESULTS = re.compile(r"[\w-]+\.[0-9a-f]{16}\.h5")


class WorkFile(NamedTuple):
    folder: OutputFolder
    file_name: str
    purpose: str = ""  # in the record, where the files that supersede one another share it

    @property
    def name(self) -> str:
        """Its name in the folder's record."""
        return f"{RUNS_FOLDER}/{self.file_name}"

    @property
    def path(self) -> Path:
        return self.folder.path / self.name

    def holds_whole_results(self) -> bool:
        """Whether a run's results are here, undamaged. Without a record of the file, all of it is read."""
        try:
            if self.folder.record.get(self.name):
                return self.folder.holds(self.name)
            verify_results(self.path)
        except (InputError, OSError):
            return False
        return True

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Gives the path to write to. The file takes its place at the end, instead of any damaged one."""
        with self.folder.staged(self.purpose) as stage:
            yield stage(self.name)
            if not self.folder.holds(self.name):
                self.folder.set_aside_damaged(self.name)

    def write_results(self, estimates: IonEstimates) -> None:
        with self.writing() as path, create_store(path, "results") as store:
            store.append_estimates(estimates)

    def remove(self) -> None:
        self.folder.remove([self.name], self.purpose)


def key_of(*parts: object) -> str:
    """Sixteen hexadecimal digits that stand for these values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def file_stem(run: str) -> str:
    """A run's name in a form that is safe in a file's name, and still different for different runs."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", run)[:80]
    return safe if safe == run else f"{safe}-{hashlib.sha256(run.encode(errors='replace')).hexdigest()[:8]}"


def stored_results_of(run: str, folder: Path) -> list[Path]:
    """The files that any release may have stored for this run, under any settings."""
    paths = (folder / RUNS_FOLDER).glob(f"{file_stem(run)}.*.h5")
    return [path for path in paths if _RUN_RESULTS.fullmatch(path.name) and path.is_file()]


def remove_superseded(folder: OutputFolder, current: Collection[WorkFile]) -> None:
    """Removes the earlier versions of these files. Results under other settings are no such versions."""
    names, purposes = {file.name for file in current}, {file.purpose for file in current}
    for path in (folder.path / RUNS_FOLDER).iterdir():
        name = f"{RUNS_FOLDER}/{path.name}"
        if name not in names and (written := folder.record.get(name)) and written.purpose in purposes:
            folder.remove([name], written.purpose)
