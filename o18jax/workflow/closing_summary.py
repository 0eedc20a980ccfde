"""The lines that a job prints at its end, which are read back from the files that it wrote."""

from collections.abc import Collection, Iterable
from pathlib import Path

from o18jax.data.notes import Note
from o18jax.data.settings import FitSettings
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.output.folder import OutputFolder
from o18jax.report.overview import describe_calibration, describe_extraction, describe_statuses
from o18jax.workflow.claims import describe_leftovers
from o18jax.workflow.reporting import status_counts

_MOST_LINES = 8  # of each kind


def describe_results(folder: OutputFolder, outputs: Collection[str]) -> list[Note]:
    """The summary of `quantify` or `fit`."""
    with open_store(folder.path / "results.h5", "results") as store:
        settings = store.settings()
        label = "" if settings.label == FitSettings.label else f"label {settings.label}, "
        purity = settings.purity or "not given"
        notes = _on_extraction(store)
        notes.append(Note(f"Model: {settings.model}, {label}isotopes {settings.isotopes}, purity {purity}"))
        notes += _shortened(map(Note, describe_calibration(store.calibration)))
        notes.append(Note(f"Ions: {describe_statuses(status_counts(store, 'ions'))}"))
        if proteins := status_counts(store, "proteins"):
            notes.append(Note(f"Proteins: {describe_statuses(proteins)}"))
    return [*notes, *describe_leftovers(folder), where_to_look(folder.path, outputs)]


def describe_clusters(path: Path) -> list[Note]:
    """The summary of `extract`."""
    with open_store(path, "clusters") as store:
        written = f"Wrote {store.rows('clusters/ions'):,} clusters to {path}."
        return [*_on_extraction(store), Note(f"{written} Next: o18jax fit {path} -o results")]


def describe_comparisons(folder: Path) -> list[Note]:
    """One line for each of a cohort's comparisons, with the count of its findings."""
    with open_store(folder / "results.h5", "results") as store:
        table = store.table("comparisons")
    notes, tested = [], "peptide" if "sequence" in table else "protein"
    for name in dict.fromkeys(table.get("comparison", ())):
        own = table["comparison"] == name
        q = table["q"][own]
        line = f"{name}: {(q < 0.05).sum()} of {(q >= 0).sum()} tested {tested}s differ at q < 0.05."
        if not (q >= 0).any():
            line += f" A test needs biological replicates of a {tested}."
        if bounds := ((q < 0.05) & (table["bound"][own] != "")).sum():
            line += f" For {bounds} of them, a channel is empty and log2_ratio is a bound."
        notes.append(Note(line))
    return notes


def where_to_look(folder: Path, outputs: Collection[str]) -> Note:
    if "report" in outputs:
        return Note(f"Results are in {folder}. Open {folder / 'report.html'} to judge them.")
    return Note(f"Results are in {folder}. `o18jax report {folder}` draws their report.")


def _on_extraction(store: Store) -> list[Note]:
    stored = map(Note.from_line, store.provenance["notes"])
    return _shortened(stored) + _shortened(map(Note, describe_extraction(store.provenance)))


def _shortened(notes: Iterable[Note]) -> list[Note]:
    notes = list(notes)
    more = len(notes) - _MOST_LINES
    return (
        [*notes[:_MOST_LINES], Note(f"... and {more} more such lines in the report")] if more > 1 else notes
    )
