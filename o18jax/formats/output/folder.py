"""Writes a job's files whole or not at all, and replaces or removes only files that o18jax wrote."""

import errno
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from o18jax.data.errors import InputError, listed
from o18jax.data.notes import Note
from o18jax.formats.hdf5 import is_hdf5, stored_kind
from o18jax.formats.output import locks
from o18jax.formats.output.record import RECORD_FOLDER, Fingerprint, Record, has_content

RUNS_FOLDER = "runs"  # of a cohort; the only subfolder that a job writes into
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass
class Staging:
    """Gives each output a hidden file beside its final place, to be written in its stead."""

    folder: Path
    job_token: str
    files: dict[str, Path] = field(default_factory=dict)  # by the output's name

    def __call__(self, name: str) -> Path:
        if name not in self.files:
            target = self.folder / name
            target.parent.mkdir(exist_ok=True)
            hidden = f".{target.name}.{self.job_token}-{uuid.uuid4().hex[:6]}.partial"
            self.files[name] = target.with_name(hidden)
        return self.files[name]


@dataclass(frozen=True)
class OutputFolder:
    """A folder that a job has claimed. It can be sent to the job's workers. Names are relative to `path`."""

    path: Path
    job_token: str
    inputs: frozenset[Path]  # resolved; these are never replaced or removed
    force: bool  # whether a file that o18jax did not write may be replaced

    @property
    def record(self) -> Record:
        return Record(self.path)

    def holds(self, name: str) -> bool:
        """Whether the file is there, exactly as the record has it."""
        written = self.record.get(name)
        return written is not None and has_content(self.path / name, *written.contents)

    def check(self, names: Iterable[str], purpose: str) -> None:
        """Raises an InputError if one of these outputs could not be written. Call it before long work."""
        for name in names:
            path = self.path / name
            if path.is_dir():
                raise InputError(f"{path}: a folder is in the way of this file. Move it.")
            if not os.path.lexists(path):
                continue
            if _resolved(path) in self.inputs:
                raise InputError(
                    f"{path}: this is one of the job's inputs, and would be overwritten. "
                    "Move it, or choose another output."
                )
            if not self.force and (objection := self._objection(name, purpose)):
                raise InputError(
                    f"{path}: {objection}, and it would be overwritten. "
                    "Move it, choose another output, or add --force to replace it."
                )

    def is_free(self, name: str, purpose: str) -> bool:
        """Whether a file of this name could be written without `force`."""
        path = self.path / name
        if not os.path.lexists(path):
            return True
        return not (path.is_dir() or _resolved(path) in self.inputs or self._objection(name, purpose))

    @contextmanager
    def staged(self, purpose: str, superseding: Collection[str] = ()) -> Iterator[Staging]:
        """Collects outputs, and puts them in place together once the last is on disk.

        A failure before that leaves the earlier files whole. Of the files named in `superseding`, those that
        were not written anew are then removed.
        """
        staging = Staging(self.path, self.job_token)
        try:
            with _write_errors_explained(self.path):
                yield staging
                self._put_in_place(staging.files, purpose)
                self.remove(set(superseding) - staging.files.keys(), purpose)
        finally:
            for path in staging.files.values():
                with suppress(OSError):
                    path.unlink()

    def remove(self, names: Iterable[str], purpose: str) -> None:
        """Removes those of the files that o18jax wrote for this purpose, if they are unchanged."""
        for name in names:
            written, path = self.record.get(name), self.path / name
            is_own = written and written.purpose == purpose and not written.presumed
            with suppress(OSError):  # a file that stays behind harms nothing
                if is_own and _resolved(path) not in self.inputs and self.holds(name):
                    path.unlink()
                    self.record.forget(name)

    def presume_written(self, names: Iterable[str], purpose: str) -> None:
        """Records files that a release without a record has probably written.

        They may then be replaced, though a copy is kept, but they are never removed.
        """
        with _write_errors_explained(self.path):
            for name in names:
                if (self.path / name).is_file() and not self.record.get(name):
                    self.record.add(name, purpose, Fingerprint.of(self.path / name), presumed=True)

    def set_aside_damaged(self, name: str) -> None:
        """Clears the way for a file whose name holds a key that only o18jax would give it.

        Damage leaves an HDF5 file its size or its first bytes. One with neither is someone else's, and stays.
        """
        written, path = self.record.get(name), self.path / name
        with suppress(OSError, InputError):
            sizes = [content.size for content in written.contents] if written else []
            if _resolved(path) not in self.inputs and (path.stat().st_size in sizes or is_hdf5(path)):
                self._keep_copy(name)
                path.unlink()

    def describe_kept_copies(self) -> list[Note]:
        """A line on the files that this job replaced without being sure that they were as it wrote them."""
        if not (names := sorted(path.name for path in self._kept_copies.glob("*"))):
            return []
        line = (
            f"These files were replaced, but had been edited, damaged or written by an earlier release: "
            f"{listed(names)}. "
            f"Copies are in {self._kept_copies}, which you may delete."
        )
        return [Note(line)]

    def is_shared(self) -> bool:
        """Whether another job may be at work in the folder now."""
        others = locks.other_jobs(self.path, self.job_token)
        return not all(locks.has_ended(self.path, job) for job in others)

    def _objection(self, name: str, purpose: str) -> str:
        """Why the file of this name is not to be replaced, or nothing if it may be."""
        written, path = self.record.get(name), self.path / name
        if path.is_file() and not path.stat().st_size:
            return ""  # as `mktemp` leaves it, with nothing to lose
        if not written:
            # The HDF5 files of o18jax say what they are, wherever they were moved to. A copy is kept.
            is_own = path.is_file() and stored_kind(path) == purpose
            return "" if is_own else f"o18jax has no record of having written this file as {purpose}"
        if not self.holds(name):
            return "this file was changed or damaged after o18jax wrote it"
        return "" if written.purpose == purpose else f"o18jax wrote this file as {written.purpose}"

    def _put_in_place(self, files: dict[str, Path], purpose: str) -> None:
        for path in files.values():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        contents = {name: Fingerprint.of(path) for name, path in files.items()}
        # A file may have appeared while the job ran. If it equals the new one, nothing can be lost.
        self.check([name for name in files if not has_content(self.path / name, contents[name])], purpose)
        for name, content in contents.items():
            path, written = self.path / name, self.record.get(name)
            is_unsure = written.presumed if written else not self.force
            if is_unsure and path.is_file() and path.stat().st_size and not has_content(path, content):
                self._keep_copy(name)
            self.record.add(name, purpose, content)
        waiting = list(files)
        try:
            while waiting:
                files[waiting[-1]].replace(self.path / waiting[-1])
                waiting.pop()
        except (KeyboardInterrupt, SystemExit):  # stopping here would mix the old outputs with the new
            for name in filter(lambda name: files[name].exists(), waiting):
                files[name].replace(self.path / name)
            raise

    @property
    def _kept_copies(self) -> Path:
        return self.path / RECORD_FOLDER / "replaced" / self.job_token

    def _keep_copy(self, name: str) -> None:
        self.record.subfolder("replaced")
        self._kept_copies.mkdir(exist_ok=True)
        shutil.copy2(self.path / name, self._kept_copies)


@contextmanager
def claim_folder(
    path: Path, names: Collection[str], *, inputs: Iterable[Path] = (), force: bool = False
) -> Iterator[OutputFolder]:
    """Gives a job the use of a folder, in which no other job may claim any of these `names` meanwhile.

    At its end, however that comes, the job's half-written files are removed. Those of a job that was killed
    outright are removed by the next one.
    """
    _check_writable(path)
    with ExitStack() as stack:
        made = [place for place in (path, path / RECORD_FOLDER) if not place.exists()]
        if made:
            stack.callback(_remove_if_empty, [path / RECORD_FOLDER / "jobs", *reversed(made)])
        with _write_errors_explained(path):
            job = stack.enter_context(locks.registered(path, names))
        stack.callback(_remove_half_written, path, job)
        for other in locks.other_jobs(path, job.token):
            if locks.has_ended(path, other):
                _remove_half_written(path, other)
                locks.withdraw(path, other)
        yield OutputFolder(path, job.token, frozenset(map(_resolved, inputs)), force)


def _check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    for place in filter(os.path.lexists, (nearest, folder / RECORD_FOLDER)):
        if not place.is_dir():
            raise InputError(f"{place}: this is a file, but a folder is needed here. Choose another output.")
        if not os.access(place, os.W_OK):
            raise InputError(f"{place}: this folder cannot be written. Choose another.")


@contextmanager
def _write_errors_explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        advice = "make room or choose" if error.errno in _NO_ROOM else "check the folder, or choose"
        raise InputError(
            f"{folder}: writing failed ({cause}). Earlier results are unchanged; {advice} another folder."
        ) from error


def _remove_half_written(folder: Path, job: locks.Job) -> None:
    for place in (folder, folder / RUNS_FOLDER):
        with suppress(OSError):
            for path in place.glob(f".*.{job.token}-*.partial"):
                path.unlink(missing_ok=True)


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _resolved(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not fail on a loop of links."""
    return Path(os.path.realpath(path))
