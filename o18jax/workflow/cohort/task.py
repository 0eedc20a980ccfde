"""One run as one task, which writes one file named after all that decides its content."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import Estimates
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.data.sheet import Entry
from o18jax.data.tables import text_column
from o18jax.formats import scratch
from o18jax.formats.files import staged
from o18jax.formats.hdf5 import FORMAT_VERSION, create_store, open_store
from o18jax.workflow.cohort.digests import digest_of
from o18jax.workflow.extracting import extract_each
from o18jax.workflow.fitting import fit_with

_FORMAT_1_RELEASE = "0.1.0"


class Work(Protocol):
    """What a worker can be given. With GPUs, a CPU worker prepares it and one with a GPU finishes it."""

    @property
    def entry(self) -> Entry: ...

    def prepare(self) -> Any: ...

    def finish(self, prepared: Any) -> None: ...


@dataclass(frozen=True)
class Task:
    entry: Entry
    extraction: ExtractSettings
    fitting: FitSettings
    shares_ids: bool
    folder: Path  # the cohort's, absolute
    keep_spectra: bool = False  # for the transfers that follow

    @cached_property
    def path(self) -> Path:
        return self._path_by_content()

    @property
    def spectra_path(self) -> Path:
        return self.path.with_suffix(".spectra")

    def is_done(self) -> bool:
        """A run that was finished in format 1 is not computed again, but gets today's name."""
        try:
            if not self.path.exists() and (earlier := self._format_1_path()).exists():
                earlier.replace(self.path)
            return is_whole(self.path)
        except (InputError, OSError):  # preparing it will say why
            return False

    def prepare(self) -> tuple[Path, Clusters]:
        entry, path = self.entry, self.path

        def keep(run: Run) -> None:
            if self.keep_spectra and entry.ids:
                scratch.write_run(self.spectra_path, run)

        [clusters] = extract_each(
            [entry.run], entry.ids, self.extraction, alone=not self.shares_ids, seeing=keep
        )
        if self._path_by_content() != path:
            raise InputError(
                f"{entry.run}: it or its identifications changed while they were read. Try again."
            )
        [learnt] = clusters.provenance["runs"].values()
        ions = clusters.ions | {"run": text_column([entry.name] * len(clusters))}
        provenance = clusters.provenance | {"runs": {entry.name: learnt}}
        return path, replace(clusters, ions=ions, provenance=provenance)

    def finish(self, prepared: tuple[Path, Clusters]) -> None:
        path, clusters = prepared
        write_run_results(path, fit_with(clusters, self.fitting))

    @property
    def _inputs(self) -> list[Path]:
        return [file for file in (self.entry.run, self.entry.ids) if file]

    @property
    def _settings(self) -> str:
        return repr((replace(self.extraction, device="auto"), replace(self.fitting, device="auto")))

    def _path_by_content(self) -> Path:
        files = [(file.name, digest_of(file, self.folder / ".digests")) for file in self._inputs]
        return self.named(repr((self.entry.name, files, self._settings, version("o18jax"), FORMAT_VERSION)))

    def _format_1_path(self) -> Path:
        """It knew a file by its size and time, and its settings ended before the label."""
        files = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in self._inputs]
        settings = self._settings.replace(", neighbours=True", "").replace(
            f", label={FitSettings.label!r}", ""
        )
        return self.named(f"({self.entry.name!r}, {files!r}, {settings}, {_FORMAT_1_RELEASE!r}, 1)")

    def named(self, identity: str) -> Path:
        return self.folder / "runs" / f"{file_stem(self.entry.name)}.{key_of(identity)}.h5"


def key_of(identity: str) -> str:
    return hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:16]


def file_stem(name: str) -> str:
    """Safe as one file's name, and still different for different names."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:80]
    return safe if safe == name else f"{safe}-{key_of(name)[:8]}"


def is_whole(path: Path) -> bool:
    try:
        with open_store(path, "results"):
            return True
    except InputError:
        return False


def write_run_results(path: Path, estimates: Estimates) -> None:
    with staged(path.parent) as stage, create_store(stage(path.name), "results") as store:
        store.append_estimates(estimates)


def attempt(work: Work) -> str:
    """Gives the cause of a failure, or nothing. It raises nothing, so that one run never ends a cohort."""
    try:
        with as_input_error(work):
            work.finish(work.prepare())
    except InputError as error:
        return str(error)
    return ""


@contextmanager
def as_input_error(work: Work) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        advice = "Try `o18jax quantify` on this run alone."
        raise InputError(f"{work.entry.run}: the work failed unexpectedly ({error!r}). {advice}") from None
