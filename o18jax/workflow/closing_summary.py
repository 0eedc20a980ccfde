"""The lines that a job prints at its end, which are read back from the files that it wrote."""

from collections.abc import Collection, Iterable
from pathlib import Path

from o18jax.data.notes import Note, Severity
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Table
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.output.folder import OutputFolder
from o18jax.report.overview import describe_calibration, describe_extraction, describe_statuses
from o18jax.summary.comparisons import Untested
from o18jax.workflow.claims import describe_leftovers
from o18jax.workflow.reporting import status_counts
from o18jax.workflow.summarising import SUMMARY_NOTES

_MOST_LINES = 8  # of each kind


def describe_results(folder: OutputFolder, outputs: Collection[str]) -> list[Note]:
    """The summary of `quantify` or `fit`."""
    with open_store(folder.path / "results.h5", "results") as store:
        settings = store.settings()
        label = "" if settings.label == FitSettings.label else f"label {settings.label}, "
        purity = settings.purity or "not given"
        notes = _on_extraction(store) + list(map(Note.from_line, store.provenance.get(SUMMARY_NOTES, [])))
        notes.append(Note(f"Model: {settings.model}, {label}isotopes {settings.isotopes}, purity {purity}"))
        notes += shortened(map(Note, describe_calibration(store.calibration)))
        notes.append(Note(f"Ions: {describe_statuses(status_counts(store, 'ions'))}"))
        for table in ("proteins", "sites"):
            if counts := status_counts(store, table):
                notes.append(Note(f"{table.capitalize()}: {describe_statuses(counts)}"))
    return [*notes, *describe_leftovers(folder), where_to_look(folder.path, outputs)]


def describe_clusters(path: Path) -> list[Note]:
    """The summary of `extract`."""
    with open_store(path, "clusters") as store:
        written = f"Wrote {store.rows('clusters/ions'):,} clusters to {path}."
        return [*_on_extraction(store), Note(f"{written} Next: o18jax fit {path} -o results")]


def describe_comparisons(folder: Path) -> list[Note]:
    """One line for each of a cohort's comparisons, with the count of its findings."""
    with open_store(folder / "results.h5", "results") as store:
        table, sites = store.table("comparisons"), store.table("site_comparisons")
    return _findings(table, "peptide" if "sequence" in table else "protein") + _findings(sites, "site")


def _findings(table: Table, tested: str) -> list[Note]:
    notes = []
    for name in dict.fromkeys(table.get("comparison", ())):
        own = table["comparison"] == name
        q = table["q"][own]
        line = f"{name}: {(q < 0.05).sum()} of {(q >= 0).sum()} tested {tested}s differ at q < 0.05."
        if (table["reason"][own] == Untested.NO_REPLICATE).any() and not (q >= 0).any():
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
    return shortened(stored) + shortened(map(Note, describe_extraction(store.provenance)))


def shortened(notes: Iterable[Note]) -> list[Note]:
    """The first few of many similar notes, with the warnings among them."""
    notes = list(notes)
    if len(notes) > _MOST_LINES + 1:
        notes.sort(key=lambda note: note.severity != Severity.WARNING)
    more = len(notes) - _MOST_LINES
    return [*notes[:_MOST_LINES], Note(f"... and {more} more such lines")] if more > 1 else notes
