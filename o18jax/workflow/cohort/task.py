"""One run as one task, which writes one file named after all that decides its content."""

import hashlib
import re
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.data.sheet import Entry
from o18jax.data.tables import text_column
from o18jax.formats.files import staged
from o18jax.formats.hdf5 import FORMAT_VERSION, create_store, open_store
from o18jax.workflow.extracting import extract_each
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.process import prepare_process

_FORMAT_1_RELEASE = "0.1.0"


class Task(NamedTuple):
    entry: Entry
    extraction: ExtractSettings
    fitting: FitSettings
    shares_ids: bool
    path: Path

    @classmethod
    def plan(
        cls, entry: Entry, extraction: ExtractSettings, fitting: FitSettings, shares_ids: bool, folder: Path
    ) -> "Task":
        """A file is known by its name, size and time of change: reading hundreds of them would take hours."""
        files = [
            (file.name, file.stat().st_size, file.stat().st_mtime_ns)
            for file in (entry.run, entry.ids)
            if file
        ]
        settings = replace(extraction, device="auto"), replace(fitting, device="auto")
        identity = repr((entry.name, files, settings, version("o18jax"), FORMAT_VERSION))
        task = cls(entry, extraction, fitting, shares_ids, _path(folder, entry, identity))
        if fitting.label != FitSettings.label or task.path.exists():
            return task
        # A run that was finished in format 1, whose settings ended before the label, is not computed again.
        identity = re.sub(r", label=[^)]*\)", ")", repr(settings))
        identity = f"({entry.name!r}, {files!r}, {identity}, {_FORMAT_1_RELEASE!r}, 1)"
        earlier = task._replace(path=_path(folder, entry, identity))
        return earlier if earlier.path.exists() and earlier.is_done() else task

    def is_done(self) -> bool:
        try:
            with open_store(self.path, "results"):
                return True
        except InputError:
            return False


def _path(folder: Path, entry: Entry, identity: str) -> Path:
    key = hashlib.sha256(identity.encode()).hexdigest()
    return folder.absolute() / "runs" / f"{file_stem(entry.name)}.{key[:16]}.h5"


def file_stem(name: str) -> str:
    """Safe as one file's name, and still different for different names."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:80]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def perform(task: Task) -> str:
    """Gives the cause of a failure, or nothing. It raises nothing, so that one run never ends a cohort."""
    entry = task.entry
    try:
        prepare_process()
        [clusters] = extract_each([entry.run], entry.ids, task.extraction, alone=not task.shares_ids)
        [learnt] = clusters.provenance["runs"].values()
        ions = clusters.ions | {"run": text_column([entry.name] * len(clusters))}
        provenance = clusters.provenance | {"runs": {entry.name: learnt}}
        estimates = fit_with(replace(clusters, ions=ions, provenance=provenance), task.fitting)
        with staged(task.path.parent) as stage, create_store(stage(task.path.name), "results") as store:
            store.append_estimates(estimates)
    except InputError as error:
        return str(error)
    except Exception as error:
        return (
            f"{entry.run}: the work failed unexpectedly ({error!r}). Try `o18jax quantify` on this run alone."
        )
    return ""
