"""summary.json: the end of a job as a script reads it. It is written last, after the job's settings."""

import json
import math
import platform
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from o18jax.data.notes import Note, Severity
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.output.folder import OutputFolder
from o18jax.report.overview import describe_label
from o18jax.version import code_name
from o18jax.workflow.claims import RESULTS, SETTINGS_FILES, SUMMARY_FILE
from o18jax.workflow.config import Config
from o18jax.workflow.reporting import status_counts

_COUNTED_TABLES = ("runs", "ions", "peptides", "proteins", "sites")
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "h5py", "pyarrow", "pyopenms")


def write_closing_files(folder: OutputFolder, config: Config | None, notes: Iterable[Note]) -> list[Note]:
    """Saves a job's settings and summary beside its results.h5, and warns of any file that is in their way.

    A job whose inputs are in memory has no `config`.
    """
    saved_as, warnings = config.save(folder, SETTINGS_FILES, RESULTS) if config else (None, [])
    if not folder.is_free(SUMMARY_FILE, RESULTS):
        problem = f"{folder.path / SUMMARY_FILE} is not as o18jax wrote it, so it was left as it is."
        return [*warnings, Note.warning(f"{problem} Move it, and run the job again to get its summary.")]
    with open_store(folder.path / "results.h5", "results") as store:
        summary = {
            "versions": {"o18jax": code_name(), "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
            "settings": saved_as,
            "counts": {table: _counts(store, table) for table in _COUNTED_TABLES if table in store.file},
            **_on_label(store),
            "warnings": _warnings(store, [*notes, *warnings]),
            "extraction": {run: _figures(learnt) for run, learnt in store.provenance.get("runs", {}).items()},
            "calibration": {run: asdict(learnt) for run, learnt in store.calibration.items()},
        }
    with folder.staged(RESULTS) as stage:
        stage(SUMMARY_FILE).write_text(json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")
    return warnings


def _counts(store: Store, table: str, column: str = "status") -> dict[str, int]:
    """The number of a table's rows, in all and with each status."""
    return {"total": store.rows(table), "ok": 0} | dict(status_counts(store, table, column).most_common())


def _on_label(store: Store) -> dict[str, object]:
    """The label with what was learnt of it, and the counts of a third channel's statuses."""
    label, learnt = store.settings().labelling, describe_label(store.calibration, store.provenance)
    medium = [table for table in _COUNTED_TABLES if "medium_status" in store.columns(table)]
    counts = {"medium_counts": {table: _counts(store, table, "medium_status") for table in medium}}
    return (counts if medium else {}) | {
        "label": {"name": label.name, "channels": label.channels, "learnt": learnt}
    }


def _warnings(store: Store, notes: Iterable[Note]) -> list[str]:
    """The job's warnings, with the stored ones that its closing lines had no room for."""
    stored = map(Note.from_line, store.provenance.get("notes", []))
    return list(dict.fromkeys(note.text for note in (*notes, *stored) if note.severity == Severity.WARNING))


def _figures(learnt: dict[str, Any]) -> dict[str, float]:
    return {name: value for name, value in learnt.items() if isinstance(value, int | float)}


def _plain(value: object) -> object:
    """A value in JSON's own types. A number that is not finite becomes null, since JSON has none."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
